"""SCvx* on a problem that has nothing to do with spacecraft: the lowest a'x on the unit circle, with x_0 >= least."""

from dataclasses import dataclass

import numpy as np
import pytest

from ocp.solvers.conic._model import ConicModel, ConicSettings
from ocp.solvers.conic._scvx import ScvxSettings, Subproblem, scvx, violation
from ocp.solvers.conic._solve import solve_conic


@dataclass
class Point:
    x: np.ndarray
    slope: np.ndarray
    least: float

    def __post_init__(self):
        self.cost = float(self.slope @ self.x)
        self.equalities, self.inequalities = np.array([self.x @ self.x - 1]), np.array([self.least - self.x[0]])
        self.infeasibility = violation(self) / 1e-7


def convexify(point, radius):
    model = ConicModel()
    step = model.variables("step", (1, 2), -radius, radius)
    return Subproblem(
        model,
        costs=[point.slope[None] @ step + point.cost],
        equalities=[2 * point.x[None] @ step + point.equalities],
        inequalities=[point.inequalities - step[:, :1]],
        steps=[step],
        decode=lambda solution: Point(point.x + step.value(solution)[0], point.slope, point.least),
    )


def minimise(slope, least):
    start, settings = Point(np.array([0.5, -0.2]), np.array(slope), least), ScvxSettings(1e-7, max_iterations=300)
    return scvx(start, convexify, lambda model, careful: solve_conic("clarabel", model, ConicSettings()), settings)


@pytest.mark.parametrize("size", [1.0, 300.0])
def test_it_converges_even_when_the_first_penalty_is_too_weak(size):
    result = minimise([size, size], least=-0.6)
    assert result.failure is None
    np.testing.assert_allclose(result.point.x, [-0.6, -0.8], atol=1e-6)


def test_it_finds_an_optimum_that_only_curvature_holds():
    result = minimise([1.0, 1.0], least=-2.0)
    assert result.failure is None
    assert result.point.cost == pytest.approx(-(2**0.5), abs=1e-4)


def test_contradictory_constraints_end_in_a_failure():
    result = minimise([1.0, 1.0], least=1.5)
    assert result.failure is not None
    assert result.point.infeasibility > 1
