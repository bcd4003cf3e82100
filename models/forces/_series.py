"""A smooth function of time as polynomials in pieces, for use inside CasADi expressions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ocp._support import InputError
from ocp._support.arguments import Array, finite_array
from ocp.kernels import interpret, table_rows
from ocp.problem import is_symbolic

_DEGREE = 10
_PIECES = [2**power for power in range(1, 17)]  # to try
_TOLERANCE = 1e-11  # of the largest value
_END_ROUNDING = 1e-6  # of the span


class Series:
    """Fits `values`, which maps times (m,) to rows (m, n), with as many polynomials as it takes.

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
        fits = (_fitted(values, span, pieces, tolerance) for pieces in _PIECES)
        coefficients = next((fit * scale for fit in fits if fit is not None), None)
        if coefficients is None:
            raise InputError(f"{what}: expected a span that {_PIECES[-1]:,} polynomials can cover, got a longer one")
        pieces, _, size = coefficients.shape

        t = ca.SX.sym("t")
        place = (t - span[0]) * (pieces / (span[1] - span[0]))
        # Each row ends in its own number, which is where its piece starts.
        row = table_rows(np.column_stack([coefficients.reshape(pieces, -1), np.arange(pieces)]), place)
        s = 2 * (place - row[-1]) - 1
        s += 1e-30 * ca.sqrt(1 + _END_ROUNDING * pieces - s * s)  # NaN outside the span, with no branch
        value = ca.SX.zeros(size)
        for coefficient in reversed(ca.vertsplit(row[:-1], size)):
            value = value * s + coefficient
        self._function = ca.Function("series", [t], [value])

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


def _fitted(values: Callable[[Array], Array], span: tuple[float, float], pieces: int, tolerance: float) -> Array | None:
    """Coefficients (pieces, degree + 1, n) of the powers of s, which spans -1 to 1 in each; None if inaccurate.

    The nodes are Chebyshev's, with each piece's ends, so the pieces meet.
    """
    points = chebyshev.chebpts2(2 * _DEGREE + 1)  # every other one is a node, and the rest test the fit
    powers = np.vander(points, _DEGREE + 1, increasing=True)
    shares = (np.arange(pieces)[:, None] + (1 + points) / 2) / pieces
    samples = values(np.interp(shares.ravel(), (0, 1), span)).reshape(pieces, len(points), -1)
    coefficients = np.linalg.solve(powers[::2], samples[:, ::2])
    is_accurate = np.abs(powers @ coefficients - samples).max() <= tolerance * np.abs(samples).max()
    return np.asarray(coefficients, dtype=float) if is_accurate else None
