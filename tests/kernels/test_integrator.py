"""What the integrator saves changes no result."""

import casadi as ca
import numpy as np
import pytest
from export_support import needs_compiler

from ocp.kernels import SHORT_SPAN, Batch, InitialValueProblem, Integrator, interpret, table_rows

pytestmark = needs_compiler
ROWS = 1000


def integrated(ends, first_step, tolerance=1e-9):
    """dy/dt = cos(t) y from y = 1, beside an entry that cannot be integrated and that no result needs."""
    t, y, end = ca.SX.sym("t"), ca.SX.sym("y", 2), ca.SX.sym("end")
    rate = ca.vertcat(ca.cos(t) * y[0], ca.sqrt(-y[1]))
    integrator = Integrator(InitialValueProblem(t, y, rate, ca.SX.ones(2), 0.0, end, first_step), [end], [y[0]])
    values, steps = integrator(ends, floors=np.ones(2), tolerances=np.full(2, tolerance))
    return values[:, 0], steps[:, 0]


def test_the_short_pair_takes_only_the_spans_that_it_crosses_within_the_tolerance():
    ends = np.geomspace(1e-3, 30, ROWS)
    values, steps = integrated(ends, 1 / SHORT_SPAN)
    is_short = steps == SHORT_SPAN
    assert is_short[ends < 0.03].all() and not is_short[ends > 0.5].any()
    assert values[is_short] == pytest.approx(np.exp(np.sin(ends[is_short])), rel=1e-9)
    np.testing.assert_array_equal(values[~is_short], integrated(ends, 1.0)[0][~is_short])


@pytest.mark.parametrize("first_step", [1.0, 1 / SHORT_SPAN])
def test_a_row_owes_nothing_to_its_neighbours(first_step):
    ends = np.random.default_rng(0).choice([0.01, 3.0, 40.0], ROWS)
    for end in set(ends):
        (alone,), _ = integrated([end], first_step)
        assert (integrated(ends, first_step)[0][ends == end] == alone).all()
        assert (integrated(np.full(ROWS, end), first_step)[0] == alone).all()


@pytest.mark.parametrize("shared", range(4))
def test_folding_what_all_rows_share_changes_no_bit(shared):
    a, b = ca.SX.sym("a", 2), ca.SX.sym("b", 2)
    row = table_rows(np.arange(6.0).reshape(3, 2) + 0.1, a[0])
    product = a[0] * b[0]
    value = ca.vertcat(row * ca.sin(a[1]) + b, row[1], product + product, product - a[1], b[1] - a[1] ** 2, a[0])
    random = np.random.default_rng(shared)
    arguments = [random.normal(1, 1, (1 if shared >> bit & 1 else ROWS, 2)) for bit in range(2)]
    rows = np.hstack(np.broadcast_arrays(*arguments))
    expected = interpret(ca.Function("f", [ca.vertcat(a, b)], [value]), rows)
    np.testing.assert_array_equal(Batch([a, b], [value])(*arguments)[0], expected)
