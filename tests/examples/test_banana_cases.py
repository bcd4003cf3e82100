import json

import numpy as np
import pytest

from ocp.cli._main import main

BANANA_MM_S = [-0.80110, -58.82030, 72.11]


@pytest.fixture
def run(tmp_path):
    def run(case, text="", samples=0, status=0, plots=False):
        file, out = tmp_path / "case.toml", tmp_path / "out"
        file.write_text(f'case = "{case}"\n{text}')
        assert (
            main(["run", str(file), "--out", str(out), "--samples", str(samples), *["--no-plots"] * (not plots)])
            == status
        )
        return None if status else json.loads((out / "summary.json").read_text())

    return run


@pytest.mark.parametrize(
    ("text", "burn", "satisfaction"),
    [('method = "lincov"', [-1.15415, -58.74278, 72.11], 0.8837), ("", BANANA_MM_S, 0.9797)],
)
def test_asteroid(run, text, burn, satisfaction):
    summary = run("asteroid", text, samples=20_000)
    np.testing.assert_allclose(1e3 * np.array(summary["burn_m_s"]), burn, atol=1e-4)
    error = (satisfaction * (1 - satisfaction) / 20_000) ** 0.5
    assert summary["mc_satisfaction"] == pytest.approx(satisfaction, abs=3 * error)


@pytest.mark.parametrize("form", ["sampled", "integral"])
def test_asteroid_forms_agree(run, form):
    summary = run("asteroid", f'banana.form = "{form}"')
    np.testing.assert_allclose(1e3 * np.array(summary["burn_m_s"]), BANANA_MM_S, atol=5e-3)


def test_asteroid_with_a_free_plane(run):
    summary = run("asteroid", "burn.hold_z = false")
    np.testing.assert_allclose(1e3 * np.array(summary["burn_m_s"]), [0.80087, -51.90865, 43.99511], atol=1e-3)


def test_an_impossible_box_names_the_face(run, capsys):
    run("asteroid", "box.upper_m = [496.0, 80.0, 25.0]", status=1)
    assert "face (risk) is violated" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("case", "text"),
    [
        ("asteroid", "box.lower_m = [506.0, -80.0, -25.0]"),
        ("asteroid", "orbit.initial_position_m = [0, 0, 0]"),
        ("free-return", "burn1.after_flyby_days = 3.8"),
        ("free-return", "burn2.altitude_km = [132.0, 118.0]"),
    ],
)
def test_contradictory_parameters_are_named(run, capsys, case, text):
    run(case, text, status=2)
    assert text.split()[0] in capsys.readouterr().err


def test_free_return(run):
    summary = run("free-return", samples=10_000)
    burns = [summary[f"{name}_dv_m_s"] for name in ("naive", "burn1", "burn2")]
    assert burns == pytest.approx([6.4863, 2.8709, 61.348], abs=1e-3)
    assert summary["mc_violation"] == pytest.approx(0.0027, abs=0.0016)
    assert summary["mc_violation_true"] == pytest.approx(0.1242, abs=0.01)
    assert summary["mc_naive_violation"] == pytest.approx(0.6285, abs=0.015)
    assert summary["mc_passed"]


@pytest.mark.slow
def test_free_return_by_lincov(run):
    summary = run("free-return", 'method = "lincov"', samples=100_000)
    assert [summary["burn1_dv_m_s"], summary["burn2_dv_m_s"]] == pytest.approx([3.3530, 56.77], abs=1e-3)
    assert summary["mc_violation"] == pytest.approx(0.0074, abs=0.0012)


@pytest.mark.slow
def test_free_return_for_the_true_corridor(run):
    summary = run("free-return", 'corridor_frame = "sample"', samples=100_000)
    assert summary["burn1_dv_m_s"] == pytest.approx(4.404, abs=1e-3)
    assert summary["mc_violation_true"] < 0.004


@pytest.mark.slow
def test_a_corridor_that_lincov_meets_with_almost_no_burn(run):
    errors = "position_error_km = [0, 0, 0]\nvelocity_error_m_s = [0, 0, 0]"
    summary = run("free-return", f"[burn1]\n{errors}\naltitude_km = [0, 900]\nflight_path_deg = [-20, 20]", 20_000)
    assert summary["burn1_dv_m_s"] > 0.1
    assert summary["mc_violation"] < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("burn", ["burn1", "burn2"])
def test_an_impossible_corridor_names_the_face(run, capsys, burn):
    run("free-return", f"{burn}.altitude_km = [150.0, 151.0]", status=1)
    assert f"{burn}: too " in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("samples", [0, 500])
@pytest.mark.parametrize(("case", "figure"), [("asteroid", "arrival-in-the-box"), ("free-return", "burn-2")])
def test_figures(run, tmp_path, case, figure, samples):
    run(case, samples=samples, plots=True)
    assert (tmp_path / "out" / f"figure-{figure}.png").stat().st_size > 10_000
