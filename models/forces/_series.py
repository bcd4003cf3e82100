"""A smooth function of time as Chebyshev polynomials, for use inside CasADi expressions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ocp._support import InputError
from ocp._support.arguments import Array, finite_array
from ocp.problem import is_symbolic
from ocp.propagation import interpret

# The numbers of pieces and the degrees to try, cheapest first.
_SHAPES = [(1, degree) for degree in range(8, 257, 8)] + [(2**power, 12) for power in range(4, 15)]
_EVEN_GRID = {"lookup_mode": ["exact"]}
_TOLERANCE = 1e-11  # of the largest value


class Series:
    """Fits `values`, which maps times (m,) to rows (m, n), with one polynomial or, failing that, with many.

    One polynomial is plain arithmetic, which kernels vectorise, but its degree grows with the span. Many sit in a
    table that the expression calls, at a cost that does not. Outside the span an expression is NaN, which stops an
    integration, and a number is an `InputError`.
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
        fits = (_fitted(values, span, pieces, degree, tolerance) for pieces, degree in _SHAPES)
        coefficients = next((fit * scale for fit in fits if fit is not None), None)
        if coefficients is None:
            raise InputError(f"{what}: expected a span that {_SHAPES[-1][0]:,} polynomials can cover, got a longer one")
        pieces, terms, size = coefficients.shape
        t = ca.SX.sym("t")
        place, chosen = (t - span[0]) * (pieces / (span[1] - span[0])), ca.DM(coefficients[0].T)
        if pieces > 1:
            table = ca.interpolant("table", "linear", [np.arange(float(pieces))], coefficients.ravel(), _EVEN_GRID)
            index = ca.fmin(ca.fmax(ca.floor(place), 0), pieces - 1)
            place, chosen = place - index, ca.reshape(table(index), size, terms)
        s = 2 * place - 1
        s += 1e-30 * ca.sqrt(1 + 1e-6 - s * s)  # NaN outside the span, with no branch
        basis = [ca.SX(1), s]
        while len(basis) < terms:
            basis.append(2 * s * basis[-1] - basis[-2])
        self._function = ca.Function("series", [t], [chosen @ ca.vertcat(*basis)], {"cse": True})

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


def _fitted(
    values: Callable[[Array], Array], span: tuple[float, float], pieces: int, degree: int, tolerance: float
) -> Array | None:
    """Coefficients (pieces, degree + 1, n), if accurate. The nodes include each piece's ends, so the pieces meet."""
    points = chebyshev.chebpts2(2 * degree + 1)  # every other one is a node, and the rest test the fit
    basis, shares = chebyshev.chebvander(points, degree), (np.arange(pieces)[:, None] + (1 + points) / 2) / pieces
    samples = values(np.interp(shares.ravel(), (0, 1), span)).reshape(pieces, len(points), -1)
    coefficients = np.linalg.solve(basis[::2], samples[:, ::2])
    accurate = np.abs(basis @ coefficients - samples).max() <= tolerance * np.abs(samples).max()
    return np.asarray(coefficients, dtype=float) if accurate else None
