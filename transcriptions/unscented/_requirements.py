"""The bounds and risks as smooth figures of the sigma points, each of which must be at most zero.

A figure is about the logarithm of a variance over what is allowed, so that one penalty suits them all.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import bound_whitening
from ocp.formulation import Statement, Trajectory
from ocp.kernels import Batch
from ocp.problem import ChanceTerm, SpreadTerm
from ocp.propagation import Scales, constraint_rows
from ocp.uncertainty import normal_margin

POWER = 32  # the norm of the eigenvalues that stands, smoothly and from above, for the largest
FLOOR = 1e-12  # of a whitened variance; keeps the figure of no dispersion smooth
_LEAST_MARGIN = 1e-6  # of a chance constraint's reach: the unit of a row that nothing spreads


class Bound(NamedTuple):
    """A bound on the dispersion, or one row of a chance constraint, at one node."""

    term: SpreadTerm | ChanceTerm
    node: int
    whitening: Array  # (rows, size): for a chance constraint, its one row over that row's margin
    slope: Array  # (size, nx), of the bounded function on the reference


def bounds_of(statement: Statement, reference: Trajectory, scales: Scales, deviations: Sequence[Array]) -> list[Bound]:
    """`deviations` are those of the points about the reference, (nx, m) at each node.

    No design changes the dispersion at the first node, so only verification looks at that.
    """
    nx = len(scales.state)
    bounds = []
    for term in statement.terms(SpreadTerm):
        rows = constraint_rows(term, reference)
        whitening = bound_whitening(term, rows, scales)
        for node, slope in zip(rows.nodes.tolist(), rows.slope[..., :nx], strict=True):
            bounds.append(Bound(term, node, whitening, slope))
    for chance in statement.terms(ChanceTerm) if statement.has_errors else ():
        rows = constraint_rows(chance, reference)
        for node, slope, reach in zip(rows.nodes.tolist(), rows.slope[..., :nx], rows.reach(scales), strict=True):
            sigmas = np.nan_to_num((slope @ deviations[node]).std(axis=1))
            units = abs(normal_margin(chance.row_risk)) * sigmas + _LEAST_MARGIN * reach
            selectors = np.diag(1 / np.where(units > 0, units, 1.0))
            bounds += [Bound(chance, node, selector[None], slope) for selector in selectors]
    return [bound for bound in bounds if bound.node or (isinstance(bound.term, ChanceTerm) and _can_move(statement))]


def spread_figure(values: Array, total: bool) -> tuple[Array, Array]:
    """log(trace P^p) / p for the covariance P of whitened `values` (..., size, m), and its gradient in them."""
    power = 1 if total else POWER
    count = values.shape[-1]
    variances, axes = np.linalg.eigh(np.nan_to_num(values @ values.mT / count))
    variances = np.maximum(variances, 0.0) + FLOOR
    largest = variances[..., -1:]
    shares = (variances / largest) ** power
    trace = shares.sum(axis=-1, keepdims=True)
    slope = (axes * (shares / (trace * variances))[..., None, :]) @ axes.mT
    return (np.log(largest) + np.log(trace) / power)[..., 0], 2 / count * slope @ values


def chance_figure(mean: Array, values: Array, risk: float) -> tuple[Array, Array, Array]:
    """2 asinh(mean + z sigma), and its gradients in the `mean` (...,) and in the centred `values` (..., 1, m)."""
    quantile = normal_margin(risk)
    sigma = np.sqrt(np.mean(values**2, axis=(-2, -1)) + FLOOR)
    excess = mean + quantile * sigma
    on_mean = 2 / np.hypot(1.0, excess)
    on_values = (on_mean * quantile / (values.shape[-1] * sigma))[..., None, None] * values
    return 2 * np.arcsinh(excess), on_mean, on_values


@functools.lru_cache(maxsize=64)
def bounded_function(term: SpreadTerm | ChanceTerm) -> Batch:
    """(x, t) -> the function, and its slopes in t and in x."""
    x, u, t = term.function.sx_in()
    value = term.function(x, u, t)
    return Batch([x, t], [value, ca.jacobian(value, t)], [ca.jacobian(value, x)])


def _can_move(statement: Statement) -> bool:
    return bool(np.isnan(statement.initial_mean).any())
