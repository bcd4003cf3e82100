"""The quantile of the total delta-v, against closed forms and against sampling."""

from dataclasses import replace

import casadi as ca
import coasts
import numpy as np
import pytest
from feature_problems import hop
from scipy import stats
from support import cart

import ocp


def feedback(problem, gains, controls=None):
    controls = np.zeros(np.shape(gains)[:2]) if controls is None else np.array(controls, dtype=float)
    times = np.arange(len(controls) + 1.0)
    states = ocp.propagate(problem.dynamics, problem.initial.mean, times, controls)
    design = ocp.Design(
        method="Given", converged=True, times=times, states=states, controls=controls, gains=gains, cost=0, delta_v=0
    )
    return ocp.assess(problem, design)


def walk(size, steps, noise=0.0, unit=1.0, **changes):
    """x+ = x + u + w, from a standard normal state."""
    x, u = ca.SX.sym("x", size), ca.SX.sym("u", size)
    return ocp.Problem(
        ocp.Dynamics(x, u, next_state=x + u, noise=noise * unit * np.eye(size)),
        ocp.Horizon(float(steps), steps),
        initial=ocp.Gaussian(np.zeros(size), unit**2 * np.eye(size)),
        cost=ocp.DeltaV(0.99, budget="tight"),
        **changes,
    )


def assert_within_its_error(budget, exact):
    assert abs(budget.tight - exact) <= budget.error < 0.015 * exact


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e7])
def test_one_correction_has_the_chi_quantile(unit):
    budget = feedback(walk(3, 1, unit=unit), [-np.eye(3)]).budget()
    assert_within_its_error(budget, unit * stats.chi(3).ppf(0.99))
    assert budget.sum == pytest.approx(unit * stats.chi(3).ppf(0.99))
    assert budget.mean == pytest.approx(unit * stats.chi(3).mean(), rel=5e-3)


def test_corrections_that_share_one_error_add_in_full():
    halves = [-np.eye(2) / 2, -np.eye(2)]
    assert_within_its_error(feedback(walk(2, 2), halves).budget(), stats.chi(2).ppf(0.99))


def test_independent_corrections_add_as_random_variables():
    # |a| + |b| <= t is a square of side sqrt(2) t.
    exact = 2**0.5 * stats.norm.ppf((1 + 0.99**0.5) / 2)
    budget = feedback(walk(1, 2, noise=1.0), -np.ones((2, 1, 1))).budget()
    assert_within_its_error(budget, exact)
    assert budget.sum == pytest.approx(2 * stats.norm.ppf(0.995))


def test_a_correction_adds_to_its_planned_burn_as_a_vector():
    planned = [[3.0, 4.0]]
    assessment = feedback(walk(2, 1), [-np.eye(2)], planned)
    assert_within_its_error(assessment.budget(), stats.rice(5.0).ppf(0.99))
    assert assessment.cost == assessment.delta_v_bound == pytest.approx(assessment.budget().tight)
    apart = feedback(walk(2, 1, execution=ocp.OpenLoopGates()), [-np.eye(2)], planned)
    assert_within_its_error(apart.budget(), 5.0 + stats.chi(2).ppf(0.99))


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9999, 1 - 1e-9])
def test_any_quantile_is_within_its_stated_error(quantile):
    budget = feedback(walk(3, 1), [-np.eye(3)]).budget(quantile)
    exact = stats.chi(3).isf(1 - quantile)
    assert abs(budget.tight - exact) <= budget.error
    assert budget.tight == pytest.approx(exact, rel=0.03)


def test_the_same_inputs_give_the_same_figure():
    assert len({feedback(walk(2, 2, noise=0.3), [-np.eye(2) / 2] * 2).budget() for _ in range(2)}) == 1


def test_without_feedback_the_budget_is_the_nominal():
    budget = feedback(walk(2, 1), np.zeros((1, 2, 2)), [[3.0, 4.0]]).budget()
    assert budget[1:] == (5.0, 5.0, 5.0, 0.0, 5.0)


@pytest.mark.parametrize("role", ["estimated", "considered", "ignored"])
def test_it_matches_the_monte_carlo_through_a_filter_with_cutoffs(role):
    x, u, bias = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("bias")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, [x[1], 0], [[0], [0.01]], impulse=[x[0], x[1] + u], parameters=bias, parameter_values=[0]),
        ocp.Horizon(10.0, 10),
        initial=ocp.Gaussian([0.0, 1.0], np.diag([0.1, 0.02]) ** 2),
        cost=ocp.DeltaV(budget="tight"),
        navigation=ocp.Observation(x[0] + bias, noise=0.03),
        schedule=ocp.Schedule(burns=[], corrections=[2, 3, 5, 8], cutoff=2.0),
        uncertain=ocp.Uncertain(bias, 0.1, role=role),
    )
    design = ocp.solve(problem, ocp.LinearTargeting(of=x[0]))
    result = ocp.monte_carlo(problem, design, 40_000)
    assert design.cost == design.delta_v_bound == pytest.approx(result.delta_v_quantile(0.99), rel=0.02)
    assert ocp.assess(problem, design).budget().mean == pytest.approx(result.delta_v.mean(), rel=0.01)


def test_another_budget_is_refused_by_name():
    with pytest.raises(ocp.InputError, match=r"DeltaV budget.*tight"):
        ocp.DeltaV(budget="loose")


@pytest.mark.parametrize(
    ("mission", "kind", "least_saving"),
    [
        (lambda: (cart(), None), ocp.CovarianceSteering, 0.03),
        pytest.param(lambda: (cart(), None), ocp.BeliefSpace, 0.03, marks=pytest.mark.slow),
        (coasts.mars_cruise, ocp.CovarianceSteering, 0.005),
        pytest.param(coasts.mars_cruise, ocp.BeliefSpace, 0.0, marks=pytest.mark.slow),
        (lambda: coasts.half_orbit(1.0, 1.0, 1e-4), ocp.CovarianceSteering, 0.02),
        pytest.param(lambda: coasts.station_keeping(55), ocp.CovarianceSteering, 0.1, marks=pytest.mark.slow),
    ],
    ids=["cart", "cart in belief space", "Mars", "Mars in belief space", "half an orbit", "a year in the NRHO"],
)
def test_a_tight_design_samples_for_less_than_the_summed_one(mission, kind, least_saving):
    summed, guess = mission()[:2]
    tight = replace(summed, cost=ocp.DeltaV(0.99, budget="tight"))
    design = ocp.solve(tight, kind(), guess=guess)
    samples = 10_000 if len(design.controls) < 100 else 3000
    result = ocp.monte_carlo(tight, design, samples)
    # Many designs share the least sum, and sample differently. These savings are on the one that Clarabel finds.
    baseline = kind(solver="clarabel") if kind is ocp.CovarianceSteering else kind()
    before = ocp.monte_carlo(summed, ocp.solve(summed, baseline, guess=guess), samples).delta_v_quantile(0.99)
    sampled = result.delta_v_quantile(0.99)
    assert result.passed, str(result)
    assert sampled <= (1 - least_saving) * before
    assert design.cost == design.delta_v_bound == pytest.approx(ocp.assess(tight, design).budget().tight, rel=1e-6)
    assert design.cost - design.delta_v == pytest.approx(sampled - design.delta_v, rel=0.05)


def test_a_correction_across_a_planned_burn_is_found_though_the_least_sum_has_none():
    problem, guess = hop(ocp.Feature.TIGHT_BUDGET)
    summed = ocp.solve(replace(problem, cost=ocp.DeltaV()), ocp.CovarianceSteering(), guess=guess)
    assert summed.cost == pytest.approx(summed.delta_v, rel=1e-4)
    assert ocp.solve(problem, ocp.CovarianceSteering(), guess=guess).cost < 0.99 * summed.cost


def test_the_least_tight_budget_is_as_low_as_a_direct_search_over_the_gains():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, [x[1], 0], impulse=[x[0], x[1] + u], noise=[[0.0], [0.01]]),
        ocp.Horizon(10.0, 5),
        initial=ocp.Gaussian([0, 0], np.diag([0.1, 0.01]) ** 2),
        cost=ocp.DeltaV(0.99, "tight"),
        constraints=ocp.DispersionBound(0.05, of=x[0], at="final"),
    )
    design = ocp.solve(problem, ocp.CovarianceSteering())
    # From SLSQP on a sampled quantile.
    gains = [[-0.05389, -0.5469], [-0.08131, -0.76106], [-0.10458, -0.71691], [-0.11755, -0.59858], [-0.0637, -0.23826]]
    searched = ocp.assess(problem, replace(design, gains=np.array(gains)[:, None]))
    assert searched.covariances[-1, 0, 0] ** 0.5 < 1.003 * 0.05
    assert design.cost < 1.03 * searched.cost
