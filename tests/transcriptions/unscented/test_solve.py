"""The method on a two-body rendezvous, with no kernel."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from coasts import mars_cruise
from scipy.integrate import solve_ivp
from unscented_support import RADIUS, drifter, rendezvous, solved

import ocp


def test_each_freedom_saves_fuel():
    differential, optimal = solved("differential")[1], solved("optimal")[1]
    hohmann = (2 * RADIUS / (1 + RADIUS)) ** 0.5 - 1 + (1 - (2 / (1 + RADIUS)) ** 0.5) / RADIUS**0.5
    assert hohmann <= optimal.delta_v < 1.01 * hohmann
    assert optimal.cost < differential.cost < differential.details["sequential_cost"]


@pytest.mark.parametrize("guidance", ["differential", "optimal"])
def test_the_monte_carlo_confirms_the_design(guidance):
    problem, design = solved(guidance)
    result = ocp.monte_carlo(problem, design, 10_000)
    assert result.passed
    assert np.trace(result.covariances[-1, :2, :2]) == pytest.approx(np.trace(design.covariances[-1, :2, :2]), rel=0.1)
    assert result.delta_v_quantile(0.9973) - design.delta_v == pytest.approx(design.cost - design.delta_v, rel=0.15)


def test_scipy_flies_the_nominal_to_the_moving_target():
    design = solved("optimal")[1]
    x = design.states[0]
    for burn, length in zip(design.controls, np.diff(design.times), strict=True):
        x = x + np.append([0, 0], burn)
        if length:
            rate = lambda t, x: np.append(x[2:], -x[:2] / np.linalg.norm(x[:2]) ** 3)  # noqa: E731
            x = solve_ivp(rate, (0, length), x, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    angle = np.pi + (design.times[-1] - np.pi * ((1 + RADIUS) / 2) ** 1.5) / RADIUS**1.5
    assert x[:2] == pytest.approx(RADIUS * np.array([np.cos(angle), np.sin(angle)]), abs=1e-6)
    assert np.diff(design.times)[:-1].min() >= 0.3 - 1e-9
    assert design.times[-1] == design.times[-2]
    assert not design.controls[1:5].any()


def test_units_do_not_change_the_design():
    problem, guess = rendezvous(length=7e6, time=900.0)
    design = ocp.solve(problem, ocp.UnscentedGuidance(guidance="differential"), guess=guess)
    assert design.cost * 900 / 7e6 == pytest.approx(solved("differential")[1].cost, rel=1e-5)
    assert design.times / 900 == pytest.approx(solved("differential")[1].times, abs=1e-2)


def test_a_first_schedule_that_breaks_the_spacing_is_mended():
    problem, guess = rendezvous(bound=1e-3)
    horizon = dataclasses.replace(problem.horizon, min_spacing=[1.4, 0.3, 0.3, 0.3, 0.3, 0.0])
    problem = dataclasses.replace(problem, horizon=horizon)
    design = ocp.solve(problem, ocp.UnscentedGuidance(guidance="differential"), guess=guess)
    assert design.times[1] == pytest.approx(1.4, abs=1e-3)


def test_a_saved_design_evaluates_to_itself(tmp_path):
    problem, design = solved("optimal")
    design.save(tmp_path / "design.npz")
    again = ocp.UnscentedGuidance().evaluate(problem, ocp.load(tmp_path / "design.npz"))
    assert again.converged
    assert again.times == pytest.approx(design.times)
    assert again.cost == pytest.approx(design.cost, rel=1e-9)


@pytest.mark.parametrize("kind", ["dispersion", "covariance"])
def test_the_optimal_gain_corrects_just_enough(kind):
    """From x ~ N(0, 1), a gain of -0.75 / 2 leaves 0.25 after two units of time. There is no guess."""
    dynamics = drifter()
    bound = ocp.DispersionBound(0.25, of=dynamics.state[0], at="final")
    if kind == "covariance":
        bound = ocp.CovarianceBound(np.diag([0.25, 10.0]) ** 2, at="final")
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=[0, 2]),
        initial=ocp.Gaussian([0, 0], np.diag([1.0, 0.0])),
        target=[1.0, None],
        cost=ocp.DeltaV(0.9973),
        constraints=bound,
    )
    design = ocp.solve(problem, ocp.UnscentedGuidance(gain_bound=None))
    assert design.gains[0, 0, 0] == pytest.approx(-0.375, rel=2e-3)
    assert design.cost == pytest.approx(0.5 + 3 * 0.375, rel=2e-3)


def test_a_free_final_time_stretches_the_grid():
    """The burn costs 1 / T and the time T / 4, which is least at T = 2."""
    x, u, t = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("t")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, ca.vertcat(x[1], 0), impulse=x + ca.vertcat(0, u), time=t),
        ocp.Horizon(times=[0, 0.5, 1.5], duration_bounds=(1, 5)),
        initial=[0, 0],
        target=[1.0, None],
        cost=[ocp.DeltaV(), ocp.FinalCost(t / 4)],
    )
    design = ocp.solve(problem, ocp.UnscentedGuidance(guidance="differential"))
    assert design.times == pytest.approx([0, 2 / 3, 2], rel=1e-2)
    assert design.cost == pytest.approx(1.0, rel=1e-4)


def test_a_bound_below_the_navigation_error_fails_by_name():
    problem, guess = rendezvous(bound=1e-6)
    with pytest.raises(ocp.SolveError, match="miss is violated") as caught:
        ocp.solve(problem, ocp.UnscentedGuidance(guidance="differential", max_iterations=10), guess=guess)
    assert not caught.value.design.converged


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: {"navigation": ocp.Observation(x, np.eye(4))}, "filtered observations"),
        (lambda x: {"constraints": ocp.ControlLimit(1, risk=0.1)}, "a control limit with a risk"),
        (lambda x: {"cost": ocp.FinalCost(x[0])}, "no DeltaV"),
    ],
)
def test_what_it_cannot_honour_is_refused_by_name(change, words):
    problem, _ = rendezvous()
    with pytest.raises(ocp.UnsupportedError, match=words):
        ocp.solve(dataclasses.replace(problem, **change(problem.dynamics.state)), ocp.UnscentedGuidance())


def test_other_methods_refuse_its_features():
    problem, _ = rendezvous()
    with pytest.raises(ocp.UnsupportedError, match=r"free node times.*Unscented"):
        ocp.solve(problem, ocp.CovarianceSteering())
    with pytest.raises(ocp.UnsupportedError, match="free node times"):
        ocp.solve(problem, ocp.MultipleShooting())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ocp.UnscentedGuidance(cost="mean"), "cost: expected one of"),
        (lambda: ocp.UnscentedGuidance(miss_weights=[1, -1]), "miss_weights"),
        (lambda: ocp.UnscentedGuidance(miss_weights=[1, 1]).evaluate(*rendezvous()), "a vector of 4"),
        (lambda: ocp.UnscentedGuidance().evaluate(*rendezvous(), np.ones((6, 2, 4))), "zeros at node 0"),
        (lambda: ocp.UnscentedGuidance().evaluate(*rendezvous(), np.ones((2, 4))), "gains: expected shape"),
        (lambda: ocp.Horizon(times=[0, 1, 2], min_spacing=1.5), "a sum of at most 2"),
        (lambda: ocp.Horizon(times=[0, 1, 2], min_spacing=[1, 0]), "positive lengths"),
        (lambda: ocp.Horizon(times=[0, 1, 2], min_spacing=[1, 1, 1]), "one number or 2"),
        (lambda: rendezvous(navigation=ocp.NavigationError(np.eye(4), cutoff=0.5)), "cutoff: expected at most 0.3"),
        (lambda: rendezvous(navigation=ocp.NavigationError(np.eye(3))), "a 4 x 4 matrix"),
        (lambda: rendezvous(navigation=[ocp.NavigationError(np.eye(4))] * 2), "NavigationError alone"),
        (lambda: rendezvous(execution=ocp.OpenLoopGates(at=[6])), "OpenLoopGates at"),
        (lambda: rendezvous(unmodelled=ocp.GaussMarkov([1.0], 1.0)), "expected 4 rows"),
        (lambda: ocp.GaussMarkov([1.0], 0.0), "correlation_time"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ocp.InputError, match=words):
        call()


@pytest.mark.parametrize("guidance", ["differential", "optimal"])
def test_the_default_weights_meet_the_ellipse_at_mars(guidance, capfd):
    problem, guess, _ = mars_cruise(filtered=False)
    design = ocp.solve(problem, ocp.UnscentedGuidance(guidance=guidance), guess=guess)
    assert ocp.monte_carlo(problem, design).passed
    assert design.cost < 12.5e-3
    assert capfd.readouterr() == ("", "")
