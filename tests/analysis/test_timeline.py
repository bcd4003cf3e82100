"""Measurements at any epoch, and one prior over the state and the parameters."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from analysis_support import with_gains

import ocp

x, u, push = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("push")
DENSITY, NOISE = 2e-3, 0.05
CART = ocp.Dynamics(
    x, u, [x[1], push], [[0.0], [DENSITY]], impulse=[x[0], x[1] + u], parameters=push, parameter_values=[0.0]
)
INDEPENDENT = np.diag([0.1, 0.01, 1e-3]) ** 2
CORRELATED = INDEPENDENT + 0.8 * 0.01 * 1e-3 * np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
EPOCHS = np.sort(np.random.default_rng(0).uniform(0, 20, 25))


def tracked(nodes, corrections, navigation, prior=INDEPENDENT, **changes):
    parts = {
        "initial": ocp.Estimate([0, 0], error=prior),
        "cost": ocp.DeltaV(0.99),
        "navigation": navigation,
        "uncertain": ocp.Uncertain(push, 1e-3, name="push"),
        "schedule": ocp.Schedule(burns=[], corrections=corrections, cutoff=1.3),
    }
    return ocp.Problem(CART, ocp.Horizon(times=nodes), **(parts | changes))


def sparse(**changes):
    return tracked([0, 6, 16, 20], [1, 2], ocp.Observation(x[0], NOISE, times=EPOCHS), **changes)


def assessed(problem, corrections):
    gains = np.zeros((len(problem.horizon.times) - 1, 1, 2))
    gains[corrections] = [[-0.1, -1.0]]
    return ocp.assess(problem, with_gains(problem, gains))


def textbook_filter(covariance, end):
    """Of (position, velocity, push)."""
    now = 0.0
    for epoch in [*EPOCHS, end]:
        h = epoch - now
        transition = np.array([[1, h, h**2 / 2], [0, 1, h], [0, 0, 1]])
        noise = DENSITY**2 * np.array([[h**3 / 3, h**2 / 2, 0], [h**2 / 2, h, 0], [0, 0, 0]])
        covariance = transition @ covariance @ transition.T + noise
        if epoch < end:
            covariance = covariance - np.outer(covariance[0], covariance[0]) / (covariance[0, 0] + NOISE**2)
        now = epoch
    return covariance


@pytest.mark.parametrize("prior", [INDEPENDENT, CORRELATED], ids=["independent", "correlated"])
def test_the_knowledge_is_that_of_a_textbook_filter(prior):
    knowledge = assessed(sparse(prior=prior), [1, 2]).error_covariances[-1]
    np.testing.assert_allclose(knowledge[:2, :2], textbook_filter(prior, 20.0)[:2, :2], rtol=1e-8)


def test_measurements_between_nodes_disperse_as_they_would_on_nodes():
    nodes = np.union1d([0, 6, 16, 20], EPOCHS)
    corrections = np.searchsorted(nodes, [6, 16])
    dense = tracked(nodes, corrections, ocp.Observation(x[0], NOISE, at=np.searchsorted(nodes, EPOCHS)))
    expected = assessed(dense, corrections).covariances[-1]
    np.testing.assert_allclose(assessed(sparse(), [1, 2]).covariances[-1], expected, rtol=1e-8)


@pytest.mark.parametrize("filter", ["extended", "linearised"])
def test_the_samples_disperse_as_predicted(filter):
    problem = sparse(prior=CORRELATED, filter=filter, constraints=ocp.DispersionBound(0.1, of=x[0], at="final"))
    design = ocp.solve(problem, ocp.CovarianceSteering())
    result = ocp.monte_carlo(problem, design, 20_000)
    assert result.passed
    np.testing.assert_allclose(np.diag(result.covariances[-1]), np.diag(design.covariances[-1]), rtol=0.04)


def test_a_requirement_on_a_parameter_counts_its_correlation_with_the_state():
    """With no feedback and no noise, the velocity less 20 push is the initial velocity."""
    bound = ocp.DispersionBound(0.02, of=x[1] - 20 * push, at="final", name="drift")
    quiet = ocp.Dynamics(x, u, [x[1], push], impulse=[x[0], x[1] + u], parameters=push, parameter_values=[0.0])
    problem = replace(tracked([0, 10, 20], [], (), constraints=bound), dynamics=quiet)
    design = ocp.solve(problem, ocp.CovarianceSteering())
    finding = ocp.monte_carlo(problem, design, 20_000).finding("drift")
    (check,) = (check for check in design.checks if check.name == "drift")
    assert check.violation == pytest.approx(0.5**2 - 1, rel=1e-6)
    assert finding.sampled == pytest.approx(0.5**2, rel=0.02)  # in variance


def test_a_delivery_to_a_body_whose_place_is_uncertain():
    body = ca.SX.sym("body")
    dynamics = ocp.Dynamics(x, u, [x[1], 0], impulse=[x[0], x[1] + u], parameters=body, parameter_values=[0.0])
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=[0, 5, 10]),
        initial=[0, 0],
        cost=ocp.DeltaV(0.99),
        uncertain=ocp.Uncertain(body, 1.0),
        navigation=ocp.Observation(body - x[0], 1e-4, times=[2.5]),
        schedule=ocp.Schedule(burns=[], corrections=[1]),
        constraints=ocp.DispersionBound(0.1, of=body - x[0], at="final", name="miss"),
    )
    design = ocp.solve(problem, ocp.CovarianceSteering())
    # Nine tenths of the body's offset are flown out in 5 s, and 2.576 sigma hold 99 % of that.
    assert design.cost == pytest.approx(2.576 * 0.9 / 5, rel=2e-3)
    assert ocp.monte_carlo(problem, design, 10_000).finding("miss").sampled == pytest.approx(1.0, abs=0.03)


def test_a_truth_with_noisier_tracking_fails_the_design():
    bound = ocp.DispersionBound(0.1, of=x[0], at="final")
    problem = sparse(constraints=bound)
    truth = replace(problem, navigation=ocp.Observation(x[0], 10 * NOISE, times=EPOCHS))
    assert not ocp.monte_carlo(problem, ocp.solve(problem, ocp.CovarianceSteering()), 2000, truth=truth).passed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1.0, 21.0]}, "times"),
        ({"times": [1.0, 1.0]}, "times"),
        ({"times": [np.nan]}, "times"),
        ({"times": [1.0], "at": [0]}, "times"),
    ],
)
def test_bad_epochs_are_refused(arguments, message):
    with pytest.raises(ocp.InputError, match=message):
        tracked([0, 6, 16, 20], [1, 2], ocp.Observation(x[0], NOISE, **arguments))
