"""The sigma-point map against closed forms, and its derivatives against differences."""

import casadi as ca
import numpy as np
import pytest
from unscented_support import along, awkward, drifter

import ocp
from ocp.propagation._scales import typical_scales
from ocp.transcriptions.unscented._legs import Shooting
from ocp.transcriptions.unscented._program import BoundPenalty, program_of
from ocp.transcriptions.unscented._requirements import bounds_of
from ocp.transcriptions.unscented._round import RoundProgram
from ocp.transcriptions.unscented._variables import GainOffsets, GuidanceVariables

AT_REST = ocp.Guess(states=[0.0, 0.0])


def drifting(times, spread=0.0, **parts):
    initial = ocp.Gaussian([0.0, 0.0], np.diag([spread**2, 0.0]))
    return ocp.Problem(drifter(), ocp.Horizon(times=times), initial=initial, cost=ocp.DeltaV(0.9973), **parts)


def test_differential_guidance_has_its_closed_form():
    h, q = 2.0, 3.0
    design = ocp.UnscentedGuidance(miss_weights=[1, q]).evaluate(drifting([0, h], spread=0.1), AT_REST)
    gain = h / (h**2 + q)
    assert design.gains[0, 0] == pytest.approx([-gain, -1.0])
    assert design.covariances[-1, 0, 0] == pytest.approx((0.1 * (1 - h * gain)) ** 2)
    # One normal correction: three times its rms is its 99.73 % quantile, which the budget covers closely.
    assert design.cost == pytest.approx(3 * 0.1 * gain, rel=1e-4)
    assert design.cost < design.delta_v_bound < 1.04 * design.cost


def test_the_papers_cost_is_the_mean_and_three_deviations_of_the_points():
    design = ocp.UnscentedGuidance(miss_weights=[1, 0], cost="paper").evaluate(drifting([0, 1], spread=0.1), AT_REST)
    totals = 0.1 * 2**0.5 * np.array([1, 0, 1, 0])
    assert design.cost == pytest.approx(totals.mean() + 3 * totals.std(), rel=1e-4)


def test_a_navigation_error_grows_over_the_cutoff_in_the_map_and_in_flight():
    navigation = ocp.NavigationError(np.diag([0.01, 0.02]) ** 2, cutoff=0.5, at=[1])
    problem = drifting([0, 1, 3], spread=1.0, navigation=navigation)
    design = ocp.UnscentedGuidance(miss_weights=[1, 0]).evaluate(problem, AT_REST)
    variance = 0.01**2 + (0.02 * 2.5) ** 2
    assert not design.gains[0].any()
    assert design.covariances[-1, 0, 0] == pytest.approx(variance)
    assert ocp.monte_carlo(problem, design, 20_000).covariances[-1, 0, 0] == pytest.approx(variance, rel=0.04)


@pytest.mark.parametrize(("kind", "points", "variance"), [("shared", 8, 0.0), ("independent", 12, 2e-4)])
def test_a_shared_navigation_error_can_cancel_itself(kind, points, variance):
    problem = drifting([0, 1, 2, 3], navigation=ocp.NavigationError(np.diag([1e-4, 0.0]), at=[1, 2]))
    gains = np.array([[[0.0, 0.0]], [[1.0, 0.0]], [[-1.0, 1.0]]])
    design = ocp.UnscentedGuidance(navigation_error=kind).evaluate(problem, AT_REST, gains)
    assert design.details["sigma_points"].shape == (4, points, 2)
    assert design.covariances[-1, 1, 1] == pytest.approx(variance, abs=1e-15)


def test_only_the_planned_burn_errs_and_corrections_are_paid_apart():
    problem = drifting([0, 1, 2], execution=ocp.OpenLoopGates(proportional_magnitude=0.1, at=[0]))
    nominal = ocp.Guess([[0, 0], [1, 1], [3, 2]], [1.0, 1.0])
    design = ocp.UnscentedGuidance(miss_weights=[1, 0]).evaluate(problem, nominal)
    result = ocp.monte_carlo(problem, design, 20_000)
    assert design.control_covariances[1, 0, 0] == pytest.approx(0.2**2)
    assert result.covariances[-1, 0, 0] < 1e-20
    assert result.delta_v.mean() == pytest.approx(2 + 0.2 * (2 / np.pi) ** 0.5, abs=0.004)


def test_a_gauss_markov_acceleration_spreads_the_speed_as_theory_says():
    sigma, tau, duration = 0.3, 0.7, 3.0
    problem = drifting([0, 0.1, duration], unmodelled=ocp.GaussMarkov([0.0, sigma], tau))
    design = ocp.UnscentedGuidance().evaluate(problem, AT_REST, np.zeros((2, 1, 2)))
    variance = 2 * sigma**2 * tau * (duration - tau * (1 - np.exp(-duration / tau)))
    assert not design.covariances.any()
    assert ocp.monte_carlo(problem, design, 40_000).covariances[-1, 1, 1] == pytest.approx(variance, rel=0.03)


def awkward_program(errors, penalty, plain=False):
    statement, start = awkward(plain)
    setup = ocp.UnscentedGuidance(cost="paper")._setup(statement)
    scales = typical_scales(statement, start)
    shooting = Shooting(setup, start, scales, np.tile(np.eye(3), (3, 1, 1)), 0.01)
    variables = GuidanceVariables(shooting, epochs=True, gains=GainOffsets(np.zeros((3, 2, 3)), np.ones((2, 3)), 1.0))
    bounds = bounds_of(statement, start, scales, [setup.points.initial] * 4)
    return program_of(RoundProgram(shooting, variables, errors, 0.5, 0.2, 0.1, bounds), penalty)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("errors", ["linear", "nonlinear"])
def test_the_gradients_are_exact(errors, plain):
    program, random = awkward_program(errors, None, plain), np.random.default_rng(0)
    w = 0.03 * random.standard_normal(len(program.guess))
    for direction in random.standard_normal((3, len(w))):
        slope = program.gradient(w).full().T @ direction
        assert slope == pytest.approx(along(program.objective, w, direction), rel=1e-6)
        slopes = program.jacobian(w).full() @ direction
        assert slopes == pytest.approx(along(program.constraints, w, direction), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("plain", [False, True])
def test_the_hessian_is_that_of_the_linear_map(plain):
    program = awkward_program("linear", BoundPenalty(np.linspace(0.1, 0.3, 7 if plain else 3), 2.0), plain)
    random = np.random.default_rng(1)
    w, direction = random.standard_normal((2, len(program.guess))) * [[0.03], [1.0]]
    multipliers = random.standard_normal(len(program.row_lower))
    expected = along(lambda w: 0.7 * program.gradient(w) + program.jacobian(w).T @ multipliers, w, direction)
    product = ca.triu2symm(program.hessian(w, 0.7, multipliers)).full() @ direction
    assert np.abs(product - expected).max() < 1e-4 * np.abs(expected).max()
