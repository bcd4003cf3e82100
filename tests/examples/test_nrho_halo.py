import json
from pathlib import Path

import numpy as np
import pytest
from support import cr3bp_rate, scipy_segment

import ocp
from ocp.cli._main import main
from ocp.cli._parameters import read_parameters
from ocp.examples import nrho_halo, nrho_reference
from ocp.models import CR3BP

SYSTEM = CR3BP()
SHIPPED = Path(nrho_halo.__file__).with_name("nrho-halo-reference.csv")
ROW = ",1,0,0,0,0,0,0,0,0\n"


def delta_v_of_valid_transfer(path):
    """In m/s, once SciPy has flown each segment."""
    transfer = read_parameters("nrho-halo")[1]["transfer"]
    times, states, controls = np.hsplit(np.loadtxt(path, delimiter=",", skiprows=1), [1, 7])
    rate, lengths = cr3bp_rate(SYSTEM.mass_ratio), np.diff(times.ravel())
    ends = [scipy_segment(rate, *step, np.zeros((6, 1)))[0] for step in zip(states, controls, lengths, strict=False)]
    assert np.array(ends) == pytest.approx(states[1:], abs=1e-6)
    assert states[[0, -1]] == pytest.approx(np.array([transfer["initial_state"], transfer["final_state"]]), abs=1e-12)
    assert lengths.sum() == pytest.approx(transfer["duration_days"] * SYSTEM.day)
    sizes = np.linalg.norm(controls[:-1], axis=1)
    assert sizes.max() <= transfer["max_acceleration_mm_s2"] * SYSTEM.mm_s2 * (1 + 1e-6)
    return sizes @ lengths / SYSTEM.m_s


def test_the_shipped_reference_is_a_valid_transfer():
    assert delta_v_of_valid_transfer(SHIPPED) == pytest.approx(412.95, abs=0.01)


@pytest.mark.parametrize(
    "content",
    [
        None,
        "",
        "t,x\n0,1\n1,2\n",
        "{header}\n0" + ROW,
        "{header}\n1" + ROW + "0" + ROW,
        "{header}\n0" + ROW + "nan" + ROW,
    ],
    ids=["absent", "empty", "other columns", "one row", "backward", "not finite"],
)
def test_a_bad_reference_file_is_bad_input(content, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if content is not None:
        Path("mine.csv").write_text(content.format(header=nrho_halo.COLUMNS))
    Path("case.toml").write_text('case = "nrho-halo"\nreference.file = "mine.csv"\n')
    assert main(["run", "case.toml"]) == 2
    assert "reference.file" in capsys.readouterr().err


def test_the_rebuild_refuses_a_missing_folder_at_once(tmp_path):
    with pytest.raises(SystemExit, match="2"):
        nrho_reference.main([str(tmp_path / "absent" / "out.csv")])


@pytest.mark.slow
def test_the_reference_is_rebuilt_from_the_two_orbits(tmp_path):
    assert nrho_reference.main([str(tmp_path / "out.csv")]) == 0
    assert delta_v_of_valid_transfer(tmp_path / "out.csv") <= 420
    params = read_parameters("nrho-halo", {"reference.file": str(tmp_path / "out.csv")})[1]
    assert len(nrho_halo.stored_guess(params).controls) == 200


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "value"), [("segments", 120), ("duration_days", 60.0), ("max_acceleration_mm_s2", 0.25)], ids=str
)
def test_the_reference_is_fitted_to_other_parameters(key, value):
    params = read_parameters("nrho-halo", {f"transfer.{key}": value})[1]
    design = nrho_halo.deterministic(params, nrho_halo.problem(params), nrho_halo.stored_guess(params))
    assert "minimum energy" not in {step.phase for step in design.history}
    assert design.delta_v / SYSTEM.m_s == pytest.approx(412.95, rel=0.05)


@pytest.mark.slow
def test_the_robust_transfer(tmp_path):
    assert main(["run", "nrho-halo", "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["mc_passed"]
    assert summary["dv_deterministic_m_s"] < summary["dv_nominal_m_s"] < summary["mc_dv99_m_s"] < summary["dv99_m_s"]
    assert summary["dv99_m_s"] <= 446
    bound = np.repeat([500 * SYSTEM.km, 3 * SYSTEM.m_s], 3)
    assert np.linalg.eigvalsh(ocp.load(tmp_path / "design.npz").covariances / np.outer(bound, bound)).max() < 1.001
    assert (tmp_path / "figure-lyapunov-exponent.png").exists()
