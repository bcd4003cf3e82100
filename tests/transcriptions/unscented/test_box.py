"""Burns that exist only to meet a chance constraint."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import ocp


@pytest.mark.parametrize(("distance", "half_width"), [(400.0, 60.0), (3000.0, 60.0), (20000.0, 500.0)])
def test_one_burn_into_a_box_reaches_its_near_side_less_the_back_off(distance, half_width):
    dynamics = ocp.models.clohessy_wiltshire(0.0011, impulsive=True)
    times, start, sigmas = [0.0, 2000.0], [0, distance, 0, 0, 0, 0], np.repeat([1.0, 1e-3], 3)
    x = dynamics.state
    sides = [x[0] <= half_width, x[0] >= -half_width, x[1] <= half_width, x[1] >= -half_width]
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=times),
        initial=ocp.Gaussian(start, np.diag(sigmas**2)),
        cost=ocp.DeltaV(0.99),
        constraints=ocp.Chance(sides, risk=0.02, at="final"),
        schedule=ocp.Schedule(corrections=[]),
    )
    transition = ocp.propagate(dynamics, np.eye(6), times)[-1].T[:2]
    room = half_width - norm.isf(0.02 / 4) * np.linalg.norm(transition * sigmas, axis=1)

    def burn(radial):
        return np.linalg.norm(np.linalg.solve(transition[:, 3:5], [radial, room[1] - distance]))

    least = minimize_scalar(burn, bounds=(-room[0], room[0])).fun
    assert least * (1 - 1e-4) <= ocp.solve(problem, ocp.UnscentedGuidance()).cost <= 1.02 * least
