"""The three cases against the optima of a separate multiple-shooting prototype."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from belief_support import case

import ocp
from ocp.cli._main import main

DARKER, LOOSE = {"navigation.slope": 1.55e-4}, {"final_bound.variance_factor": 2.5}
SWITCHES = ("thrust_at_every_epoch", "conservative_bound", "correction_noise")
ALL_ON = {f"formulation.{switch}": True for switch in SWITCHES}


def solved(name, changes=None, samples=0):
    module, params, problem = case(name, changes)
    design = module.design(params, problem)
    result = ocp.monte_carlo(problem, design, samples=samples, seed=0) if samples else None
    return module.summary(params, problem, design, result), design, result


def test_light_dark_detours(tmp_path):
    assert main(["run", "light-dark", "--out", str(tmp_path), "--no-plots", "--samples", "3000"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["objective"] == pytest.approx(3.883032, rel=1e-3)
    assert summary["largest_y"] == pytest.approx(2.7277, rel=1e-3)
    assert summary["terminal_ratio"] == pytest.approx(1.0905, rel=1e-3)
    assert summary["mc_terminal_ratio"] == pytest.approx(1.0905, rel=0.1)


@pytest.mark.slow
def test_covariance_steering_goes_straight_and_needs_the_looser_bound():
    with pytest.raises(ocp.SolveError):
        ocp.solve(case("light-dark")[2], ocp.CovarianceSteering())
    straight = ocp.solve(case("light-dark", LOOSE)[2], ocp.CovarianceSteering())
    assert np.abs(straight.states[:, 1]).max() < 1e-3
    assert straight.delta_v == pytest.approx(2.11577, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "objective"),
    [
        ("light-dark", DARKER, 4.225163),
        ("light-dark", LOOSE, 2.116440),
        ("light-dark", {"solver": "ddp"}, 3.883032),
        ("light-dark", {"solver": "ddp", **DARKER}, 4.225163),
        ("earth-mars", {}, 1.026328),
        ("earth-mars", {"solver": "ddp"}, 1.026328),
        ("earth-mars", {"shutoff_percent": 3.0}, 1.063320),
        ("earth-mars", {"shutoff_percent": 4.0}, 1.103693),
        ("halo-halo", {}, 0.322423),
        ("halo-halo", {"state_weight": 10.0, "guess.departure_share": 0.75}, 0.499800),
    ],
    ids=str,
)
def test_it_reaches_the_reference_optimum(name, changes, objective):
    assert solved(name, changes)[0]["objective"] == pytest.approx(objective, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "delta_v"),
    [("earth-mars", {}, 10206.3), ("halo-halo", {}, 316.93), ("halo-halo", {"guess.departure_share": 0.75}, 510.93)],
    ids=str,
)
def test_the_deterministic_problem_reaches_its_reference_optimum(monkeypatch, name, changes, delta_v):
    module, params, problem = case(name, changes)
    monkeypatch.setattr(module, "method", lambda params: ocp.MultipleShooting())
    found = module.design(params, problem).delta_v * problem.dynamics.units.delta_v.factor
    assert found == pytest.approx(delta_v, rel=1e-3)


@pytest.mark.slow
def test_ddp_gets_past_a_stall_along_flat_directions():
    changes = {"transfer.stages": 56, "transfer.duration": 11.29, "transfer.max_acceleration": 1.98}
    changes |= {"navigation.landmark": [4.02, 4.72], "navigation.slope": 1.17e-4, "keep_out.above_y": 2.97}
    ddp, nlp = (solved("light-dark", changes | {"solver": solver})[0]["objective"] for solver in ("ddp", "nlp"))
    assert ddp == pytest.approx(nlp, rel=1e-3)


@pytest.mark.slow
def test_the_monte_carlo_shows_what_the_options_mend_on_mars():
    paper, _, flown = solved("earth-mars", samples=10_000)
    assert paper["terminal_ratio"] > 1.05
    assert paper["mc_thrust_violation"] > 0.03
    assert flown.finding("final covariance").verdict == "violated"
    mended, design, _ = solved("earth-mars", ALL_ON, samples=10_000)
    assert mended["terminal_ratio"] <= 1
    assert mended["mc_thrust_violation"] <= 1e-3
    # An excess remains, and it goes once the first ten measurements are linear in the state.
    assert mended["mc_terminal_ratio"] > 1.2
    problem = case("earth-mars", ALL_ON)[2]
    (tracking,), x, t = problem.navigation, problem.dynamics.state, problem.dynamics.time
    model = ca.Function("model", [x, t], [tracking.expression, ca.jacobian(tracking.expression, x)])
    navigation = [replace(tracking, at=range(11, 121))]
    for k in range(1, 11):
        measurement, slope = model(design.states[k], design.times[k])
        navigation.append(replace(tracking, expression=measurement + slope @ (x - design.states[k]), at=k))
    result = ocp.monte_carlo(replace(problem, navigation=navigation), design, samples=10_000, seed=0)
    assert result.passed
    assert result.finding("final covariance").sampled == pytest.approx(mended["terminal_ratio"], rel=0.05)


@pytest.mark.slow
def test_the_noise_of_corrections_is_most_of_the_excess_on_the_high_mars_case():
    high = {"shutoff_percent": 4.0}
    runs = (solved("earth-mars", high | more, 10_000)[0] for more in ({}, {"formulation.correction_noise": True}))
    without, counted = (run["mc_terminal_ratio"] - run["terminal_ratio"] for run in runs)
    assert counted < without / 3
