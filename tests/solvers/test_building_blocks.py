"""The assemblers of nonlinear and conic programs, against plain NumPy."""

import casadi as ca
import numpy as np
import pytest

from ocp.solvers._stagewise import ProgramBuilder, Stage
from ocp.solvers.conic._affine import Affine, chain, congruence, join, smat, svec


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def central_differences(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.column_stack([(function(point + h) - function(point - h)).full() for h in steps]) / (2 * step)


def chained_builder():
    """Stages that overlap, share one variable, take data, and once hold one variable in two slots."""
    builder = ProgramBuilder(cost_scale=7.0)
    x = builder.variables(np.arange(1.0, 9.0).reshape(4, 2) / 8, [2.0, 0.1])
    shared = builder.variables([0.7], 3.0, lower=0.0)
    a, b, s, d = ca.SX.sym("a", 2), ca.SX.sym("b", 2), ca.SX.sym("s"), ca.SX.sym("d")
    link = Stage.of([a, b, s], [d], cost=d * a[0] * b[0] * s, rows=[ca.sin(a[0] * b[0]) - s * b[1], d * a[1] * s**2])
    builder.add(link, [x[[0, 1, 3]], x[[1, 0, 3]], shared.repeat(3)], [[1.0, 2.0, 3.0]], upper=[1, 10], scale=[0.5, 5])
    builder.add(Stage.of([a], cost=ca.exp(a[0] - a[1])), [x[2:]])
    return builder, x


def test_a_built_program_is_the_stated_one_over_its_scales():
    builder, positions = chained_builder()
    program = builder.program()
    x = builder.unscaled(program.guess)[positions]
    a, b, d = x[[0, 1, 3]], x[[1, 0, 3]], np.array([1, 2, 3])
    rows = np.column_stack([np.sin(a[:, 0] * b[:, 0]) - 0.7 * b[:, 1], d * a[:, 1] * 0.49]) / [0.5, 5]
    cost = 0.7 * d @ (a[:, 0] * b[:, 0]) + np.exp(x[2:, 0] - x[2:, 1]).sum()
    assert x == pytest.approx(np.arange(1, 9).reshape(4, 2) / 8)
    assert float(program.objective(program.guess)) == pytest.approx(cost / 7)
    assert program.constraints(program.guess).full().ravel() == pytest.approx(rows.ravel())
    assert program.row_upper == pytest.approx(np.full(6, 2.0))


def test_its_derivatives_match_finite_differences(rng):
    program = chained_builder()[0].program()
    w, multipliers = program.guess + 0.1 * rng.normal(size=9), rng.normal(size=6)
    gradient, jacobian = program.gradient(w).full().T, program.jacobian(w).full()
    assert gradient == pytest.approx(central_differences(program.objective, w), abs=1e-7)
    assert jacobian == pytest.approx(central_differences(program.constraints, w), abs=1e-7)
    hessian = central_differences(lambda v: 0.3 * program.gradient(v) + program.jacobian(v).T @ multipliers, w)
    assert program.hessian(w, 0.3, multipliers).full() == pytest.approx(np.triu(hessian), abs=1e-6)


def test_bounds_narrow_and_a_fixed_variable_stays_fixed():
    builder = ProgramBuilder()
    w = builder.variables([5.0, 5.0], 2.0, lower=[1.0, 0.0], upper=[1.0, 8.0])
    builder.restrict(w, 2.0, 4.0)
    program = builder.program()
    assert builder.is_fixed(w).tolist() == [True, False]
    assert np.array([program.lower, program.guess, program.upper]).tolist() == [[0.5, 1], [0.5, 2], [0.5, 2]]


def test_affine_arithmetic_commutes_with_evaluation(rng):
    def stack(width):
        return Affine(rng.normal(size=(4, 3, width)), rng.integers(9, size=(4, width)), rng.normal(size=(4, 3)))

    a, b, w = stack(2), stack(5), rng.normal(size=9)
    A, B, factors, M = a.value(w), b.value(w), rng.normal(size=(4, 3)), rng.normal(size=(4, 2, 3))
    assert A[1] == pytest.approx(a.coefficients[1] @ w[a.columns[1]] + a.constant[1])
    assert (2 - factors * a + b / 4 - (-a)).value(w) == pytest.approx(2 - factors * A + B / 4 + A)
    assert (M @ a).value(w) == pytest.approx(np.einsum("kij,kj->ki", M, A))
    assert a[1:3, [2, 0]].value(w) == pytest.approx(A[1:3, [2, 0]])
    assert join(a, b[:, :1]).value(w) == pytest.approx(np.hstack([A, B[:, :1]]))
    assert chain(a, b, Affine.of_constant(factors)).value(w) == pytest.approx(np.vstack([A, B, factors]))
    values, rows, columns = b.triplets()
    assert np.bincount(rows, values * w[columns]) == pytest.approx((B - b.constant).ravel())


def test_svec_is_the_scaled_lower_triangle_by_columns(rng):
    root = 2**0.5
    assert svec(np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])) == pytest.approx([1, 2 * root, 3 * root, 4, 5 * root, 6])
    X, Y = (M + M.mT for M in rng.normal(size=(2, 3, 5, 5)))
    outer = rng.normal(size=(3, 2, 5))
    assert smat(svec(X)) == pytest.approx(X)
    assert np.vecdot(svec(X), svec(Y)) == pytest.approx(np.linalg.trace(X @ Y))
    assert (congruence(outer) @ svec(X)[..., None])[..., 0] == pytest.approx(svec(outer @ X @ outer.mT))
