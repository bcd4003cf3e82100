"""`ocp run FILE.py`, and the gallery that is written for it."""

import json
import shutil
from pathlib import Path

import pytest

from ocp.cli._main import main

GALLERY = Path(__file__).parents[2] / "examples" / "gallery"
QUICK = ["--samples", "0", "--no-plots"]
CART = '''"""A cart."""
import casadi as ca
import ocp
from distances import DISTANCE

x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
cart = ocp.Dynamics(x, u, [x[1], u])
problem = ocp.Problem(cart, ocp.Horizon(1, 100), initial=[0, 0], target=[DISTANCE, 0], cost=ocp.RunningCost(u**2))
if __name__ == "__main__":
    raise SystemExit(3)
'''


def run(source, folder, *options):
    assert main(["run", str(source), "--out", str(folder), *options]) == 0
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture
def cart(tmp_path):
    (tmp_path / "distances.py").write_text("DISTANCE = 1")
    (tmp_path / "my cart.py").write_text(CART)
    return tmp_path / "my cart.py"


def test_a_file_gets_a_result_folder_that_outlives_it(cart, tmp_path):
    summary = run(cart, tmp_path / "out", "--samples", "50")
    assert summary["cost"] - summary["grid_cost"] == pytest.approx(12, rel=1e-5)
    assert (summary["case"], summary["converged"], summary["mc_passed"]) == ("my cart", True, True)
    assert "<h1>A cart</h1>" in (tmp_path / "out" / "report.html").read_text()
    cart.unlink()
    moved = shutil.move(tmp_path / "out", tmp_path / "moved")
    assert main(["export", str(moved), "--csv", str(tmp_path / "a.csv"), "--c", str(tmp_path / "c"), "--nlp"]) == 0
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 102
    assert run(moved / "params.toml", tmp_path / "again", *QUICK)["cost"] == summary["cost"]


def test_an_export_is_refused_once_the_problem_has_changed(cart, tmp_path, capsys, monkeypatch):
    run(cart, tmp_path / "out", *QUICK)
    monkeypatch.setattr("distances.DISTANCE", 2)
    assert main(["export", str(tmp_path / "out"), "--c", str(tmp_path / "c")]) == 2
    assert "no longer the one that was solved: target" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1", "expected it to define `problem`"),
        ("problem = 1", "problem: expected Problem, got int"),
        ("\nproblem = 1 / 0", "line 2: ZeroDivisionError"),
        ("problem = (", "SyntaxError"),
        ("import ocp\nocp.Horizon(-1, 2)", "line 2: Horizon duration"),
        ("raise SystemExit(0)", "expected no exit"),
        (CART + "method = ocp.MultipleShooting", "method: expected Method"),
        (CART + "guess = ocp.Guess(lambda t: missing)", "line 11: NameError"),
    ],
)
def test_a_fault_in_the_file_is_one_line_that_says_where(cart, text, message, tmp_path, capsys):
    cart.write_text(text)
    assert main(["run", str(cart), "--out", str(tmp_path / "out"), *QUICK]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "published", "tolerance"),
    [("delta_3", -7529.71, 1e-5), ("burn_coast_burn", 0.3995, 1e-4), ("dynamic_soaring", 0.0636, 2e-3)],
)
def test_the_gallery_meets_its_published_optima(name, published, tolerance, tmp_path):
    assert run(GALLERY / f"{name}.py", tmp_path, *QUICK)["cost"] == pytest.approx(published, rel=tolerance)


def test_two_phases_under_uncertainty_pass_their_monte_carlo(tmp_path):
    summary = run(GALLERY / "kick_and_ion.py", tmp_path, "--no-plots")
    assert summary["mc_passed"]
    assert summary["dv_nominal_m_s"] < summary["mc_dv_quantile_m_s"] < summary["dv_budget_m_s"]


@pytest.mark.slow
def test_a_file_is_certified(tmp_path):
    assert "margin_cost" in run(GALLERY / "kick_and_ion.py", tmp_path, "--certify", "--no-plots")
