"""A smooth function of time as polynomials in pieces, for use inside CasADi expressions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, finite_array
from ocp.kernels import WHOLE, Batch, interpret, table_rows, whole_table_rows
from ocp.problem import is_symbolic

_DEGREE = 10
_MOST_HALVINGS = 20
_MOST_PIECES = 2**16
_TOLERANCE = 1e-11  # of the largest value
_END_ROUNDING = 1e-6  # of the span


class Series:
    """Fits `values`, which maps times (m,) to rows (m, n), with polynomials that are as short as each place needs.

    They sit in a table, so the expression has the same form and cost for any span. Outside the span an expression is
    NaN, which stops an integration, and a number is an `InputError`.
    """

    def __init__(
        self,
        values: Callable[[Array], Array],
        span: tuple[float, float],
        what: str,
        scale: Any = 1.0,
        tolerance: float = _TOLERANCE,
    ) -> None:
        """The series stands for `values` times `scale`, which lets components in unlike units weigh alike."""
        self.span, self._what = span, what
        starts, widths, coefficients = _pieces(values, span, tolerance, what)
        size = coefficients.shape[2]
        cells = int(widths.sum())

        t = ca.SX.sym("t")
        place = (t - span[0]) * (cells / (span[1] - span[0]))
        owners = np.arange(len(starts), dtype=float).repeat(widths)
        piece = place if len(starts) == cells else table_rows(owners[:, None], place)
        row = whole_table_rows(
            np.column_stack([(coefficients * scale).reshape(len(starts), -1), starts, 2 / widths]), piece
        )
        start, per_cell = (row[-2:] * (1 / WHOLE)).elements()
        s = (place - start) * per_cell - 1
        s += 1e-30 * ca.sqrt(1 + _END_ROUNDING * cells - s * s)  # NaN outside the span, with no branch
        value = ca.SX.zeros(size)
        for coefficient in reversed(ca.vertsplit(row[:-2], size)):
            value = value * s + coefficient
        self._function = ca.Function("series", [t], [value * (1 / WHOLE)])

    def __call__(self, times: Any) -> Any:
        """A column for a CasADi expression; for numbers, shape (*times.shape, n)."""
        return self._evaluate(self._function, times)

    def with_rate(self, times: Any) -> Any:
        """The value followed by its derivative in time."""
        return self._evaluate(self._with_rate, times)

    @functools.cached_property
    def _with_rate(self) -> ca.Function:
        t = ca.SX.sym("t")
        value = self._function(t)
        return ca.Function("series", [t], [ca.densify(ca.vertcat(value, ca.jacobian(value, t)))], {"cse": True})

    def _evaluate(self, function: ca.Function, times: Any) -> Any:
        if is_symbolic(times):
            return function(times)
        instants = within(times, self.span, self._what)
        return interpret(function, instants.reshape(-1, 1)).reshape(*instants.shape, function.numel_out(0))


def within(times: Any, span: tuple[float, float], what: str) -> Array:
    instants = finite_array(times, f"{what} time")
    outside = np.abs(instants - np.clip(instants, *span)) > 1e-12 * (span[1] - span[0])
    if outside.any():
        got = instants[outside].flat[0]
        raise InputError(f"{what} time: expected {span[0]:.10g} to {span[1]:.10g}, its span, got {got:.10g}")
    return instants


def converted(change: ca.Function, states: Any, t: Any, span: tuple[float, float], what: str) -> Any:
    """A `change` of axes, (state, t) -> state, applied to CasADi expressions or to numbers (..., 6)."""
    if is_symbolic(states) or is_symbolic(t):
        return change(states, t)
    rows, times = finite_array(states, f"{what} states"), within(t, span, what)
    if rows.shape[-1:] != (6,) or times.shape not in ((), rows.shape[:-1]):
        raise InputError(
            f"{what}: expected states of 6 components and one time or one for each, "
            f"got shapes {rows.shape} and {times.shape}"
        )
    return np.reshape(_batch_of(change)(rows, times)[0], rows.shape)


_batch_of = functools.lru_cache(maxsize=16)(Batch.of)


def _pieces(
    values: Callable[[Array], Array], span: tuple[float, float], tolerance: float, what: str
) -> tuple[Indices, Indices, Array]:
    """Halve each piece until it fits. Their starts and widths, in order, count in lengths of the shortest.

    The coefficients, (pieces, degree + 1, n), are those of the powers of s, which spans -1 to 1 in each piece.
    The nodes are Chebyshev's, with each piece's ends, so the pieces meet.
    """
    points = chebyshev.chebpts2(2 * _DEGREE + 1)  # every other one is a node, and the rest test the fit
    powers = np.vander(points, _DEGREE + 1, increasing=True)
    fits = []
    starts, largest = np.zeros(1), 0.0
    for width in 0.5 ** np.arange(1, _MOST_HALVINGS + 1):
        starts = np.append(starts, starts + width)
        if len(starts) > _MOST_PIECES:
            break
        shares = starts[:, None] + width * (1 + points) / 2
        samples = values(np.interp(shares.ravel(), (0, 1), span)).reshape(*shares.shape, -1)
        largest = max(largest, np.abs(samples).max())
        coefficients = np.linalg.solve(powers[::2], samples[:, ::2])
        fits_well = np.abs(powers @ coefficients - samples).max(axis=(1, 2)) <= tolerance * largest
        fits.append((starts[fits_well], np.full(fits_well.sum(), width), coefficients[fits_well]))
        starts = starts[~fits_well]
        if not len(starts):
            starts, widths, pieces = map(np.concatenate, zip(*fits, strict=True))
            order = starts.argsort()
            return (starts[order] / width).astype(np.intp), (widths[order] / width).astype(np.intp), pieces[order]
    near = np.interp(starts[0], (0, 1), span)
    raise InputError(f"{what}: expected a smooth path, got one that jumps near t = {near:.6g}, or too long a span")
