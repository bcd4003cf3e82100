"""States whose size says nothing of how they change: those at rounding level, and those far from the origin."""

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.kernels._kernel import Kernel

INERTIA = np.array([870.3, 870.3, 1411.9])
TIMES = np.linspace(0, 20, 6)
TORQUE = np.array([4.1, -2.3])


@pytest.fixture(params=["compiled", "interpreted"])
def integrator(request, monkeypatch):
    if request.param == "interpreted":
        monkeypatch.setattr(Kernel, "of", lambda _: None)


def symmetric_body():
    """The body rates, then the first and second integrals of the rate about the axis of symmetry."""
    x, u = ca.SX.sym("x", 5), ca.SX.sym("u", 2)
    rates = x[:3]
    return ocp.Dynamics(x, u, ca.vertcat((ca.vertcat(u, 0) - ca.cross(rates, INERTIA * rates)) / INERTIA, x[2:4]))


@pytest.mark.parametrize("start", [[0, 0, 0], [0.13, 0, 0], [0.13, 0.07, 0], [0.13, 0.07, 1e-15]])
def test_a_rate_that_is_zero_but_for_rounding(start, integrator):
    dynamics, start = symmetric_body(), [*start, 0, 0]
    exact = start + np.outer(TIMES, [*TORQUE / INERTIA[:2], 0, 0, 0])
    path = ocp.propagate(dynamics, start, TIMES, TORQUE)
    assert path == pytest.approx(exact, abs=1e-11)

    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=TIMES),
        initial=ocp.Gaussian(start, np.diag([1e-6, 1e-6, 0, 0, 0])),
        target=[*exact[-1, :2], None, None, None],
        cost=ocp.Quadratic(control=np.eye(2)),
    )
    assert ocp.assess(problem, ocp.Guess(path, TORQUE)).passed
    assert ocp.solve(problem, ocp.MultipleShooting()).controls == pytest.approx(np.tile(TORQUE, (5, 1)), rel=1e-5)


@pytest.mark.parametrize("method", [ocp.CovarianceSteering(), ocp.MultipleShooting()], ids=["steering", "shooting"])
@pytest.mark.parametrize(
    ("start", "offset"), [([0, 1.5e8, 0, -30, 0, 0], [0, 4, 0]), ([1e8, 1.1e8, 2e7, -21, 19, 5], [0.8, -0.5, 0.2])]
)
def test_a_small_offset_far_from_the_sun_costs_what_it_does_in_free_space(method, start, offset):
    dynamics = ocp.models.two_body(1.32712440041e11, impulsive=True)
    times, sigmas = np.linspace(0, 3600, 5), np.diag([0.1] * 3 + [1e-4] * 3)
    coast = ocp.propagate(dynamics, start, times)
    target = coast[-1] + [*offset, 0, 0, 0]
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=times),
        initial=ocp.Gaussian(start, sigmas**2),
        target=ocp.Gaussian(target, (2 * sigmas) ** 2),
        cost=ocp.DeltaV(0.99),
        navigation=ocp.Observation(dynamics.state, noise=0.1 * sigmas),
    )
    design = ocp.solve(problem, method, guess=ocp.Guess(coast))
    assert design.delta_v == pytest.approx(2 * np.linalg.norm(offset) / times[-2], rel=1e-3)
    assert ocp.propagate(dynamics, start, times, design.controls)[-1, :3] == pytest.approx(target[:3], abs=1e-3)
