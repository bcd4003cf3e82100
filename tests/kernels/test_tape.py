import casadi as ca
import numpy as np
import pytest

from ocp.kernels import _kernel, _stages, side_by_side, table_rows
from ocp.kernels._operations import CODES, EXPRESSIONS

STAGES = 203  # more than one pass, and no whole number of vectors


@pytest.fixture(autouse=True)
def whatever_the_size(monkeypatch):
    monkeypatch.setattr(_stages, "_LEAST_WORK", 0)


def assert_same(function, *arguments):
    """Interpreted, and then compiled."""
    fast = side_by_side(function, STAGES)
    kernel = _stages._kernel_of(function)
    for rows in (0, 100 * _kernel._ROWS_TO_REPAY):
        kernel.spend(1000 * rows)
        assert bool(kernel._code) == bool(rows)
        for found, expected in zip(fast.call(arguments), function.map(STAGES).call(arguments), strict=True):
            assert found.sparsity() == expected.sparsity()
            np.testing.assert_array_equal(found.full(), expected.full())


def test_each_operation_rounds_as_casadis_does():
    z = ca.SX.sym("z", 2)
    value = ca.vertcat(z[0] * z[1] + z[0])  # with no fused multiply-add
    for name, text in EXPRESSIONS.items():
        second = 2.5 if name == "constpow" else z[1]
        value = ca.vertcat(
            value, ca.SX.binary(CODES[name], z[0], second) if "y" in text else ca.SX.unary(CODES[name], z[0])
        )
    points = np.random.default_rng(0).normal(size=(2, STAGES))
    points[:, :6] = [[0, 0, 1, 2, np.nan, np.inf], [0, 1, 0, 2, 1, 1]]
    assert_same(ca.Function("f", [z], [value]), points)


@pytest.mark.parametrize("listing", ["as it is", "in another format"])
def test_matrix_expressions_with_sparse_results_and_an_empty_input(listing, monkeypatch):
    if listing == "in another format":
        monkeypatch.setattr(ca.Function, "str", lambda *_: "Algorithm:\nsomething else")
    z, nothing = ca.MX.sym("z", 3), ca.MX.sym("nothing", 0)
    product = z @ z.T @ ca.diag(z / np.pi - 1)
    function = ca.Function("f", [z, nothing], [ca.triu(product), ca.sumsqr(z)]).expand()
    assert_same(function.wrap(), np.random.default_rng(1).normal(size=(3, STAGES)), ca.DM(0, STAGES))


def test_any_other_operation_is_called():
    z = ca.SX.sym("z")
    mapped = side_by_side(ca.Function("f", [z], [ca.erfinv(z)]), STAGES)
    assert ca.erf(mapped(0.5)).full() == pytest.approx(0.5)


def test_a_table_and_a_users_spline_with_their_derivatives():
    z = ca.SX.sym("z", 2)
    row = table_rows(np.arange(12.0).reshape(4, 3) ** 2, z[0])
    grid = np.linspace(-9, 9, 10)
    spline = ca.interpolant("spline", "bspline", [grid], np.sin(grid))
    value = (row[0] + row[2] * z[0]) * spline(z[1]) * z[1]
    points = np.random.default_rng(2).normal(2, 2, size=(2, STAGES))
    assert_same(ca.Function("f", [z], [value, *ca.hessian(value, z)]), points)
