"""A nominal that only coasts gives no hint of the controls' size, and every method has to cope."""

import numpy as np
import pytest

import ocp
from ocp.models import CR3BP

SYSTEM = CR3BP()


def halo(limit):
    """Two revolutions of an unstable orbit, and the coast along it."""
    orbit = SYSTEM.periodic_orbit([0.823383959653906, 0, 0.010388134109586, 0, 0.128105259453086, 0])
    dynamics, times = SYSTEM.dynamics(), np.linspace(0, 2 * orbit.period, 25)
    coast = ocp.propagate(dynamics, orbit.state, times)

    def sigmas(km, m_s):
        return np.diag([km * SYSTEM.km] * 3 + [m_s * SYSTEM.m_s] * 3)

    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(duration=times[-1], segments=24),
        initial=ocp.Gaussian(coast[0], sigmas(20, 0.1) ** 2),
        target=ocp.Gaussian(coast[-1], sigmas(50, 0.5) ** 2),
        cost=ocp.DeltaV(quantile=0.99),
        constraints=[ocp.ControlLimit(limit * SYSTEM.mm_s2, risk=0.01)] if limit else [],
        navigation=ocp.Observation(dynamics.state, noise=sigmas(1, 0.01)),
    )
    return problem, ocp.Guess(coast)


@pytest.mark.parametrize("guessed", [True, False])
def test_the_nominal_is_an_exact_coast(guessed):
    problem, coast = halo(limit=0.1)
    assert not ocp.solve(problem, ocp.MultipleShooting(), guess=coast if guessed else None).controls.any()


@pytest.mark.parametrize("limit", [0.1, pytest.param(None, marks=pytest.mark.slow)])
def test_steering_and_belief_space_agree_on_the_budget(limit):
    problem, coast = halo(limit)
    steered, believed = (ocp.solve(problem, kind(), guess=coast) for kind in (ocp.CovarianceSteering, ocp.BeliefSpace))
    assert believed.cost == pytest.approx(steered.cost, rel=0.01)
    assert ocp.monte_carlo(problem, believed, samples=2000).passed
