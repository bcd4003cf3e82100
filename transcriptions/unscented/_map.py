"""The sigma-point map from the first node to the last, its cost and dispersions, and their derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ocp.analysis._checks import bound_whitening
from ocp.problem._arrays import Array
from ocp.problem._guess import Trajectory
from ocp.problem._terms import SpreadTerm
from ocp.propagation._nominal import constraint_rows
from ocp.propagation._scales import Scales
from ocp.transcriptions.unscented._legs import Legs
from ocp.transcriptions.unscented._plan import Plan
from ocp.transcriptions.unscented._transport import Bound, Linear, Nonlinear

_POWER = 32  # the norm of the eigenvalues that stands, smoothly and from above, for the largest
_FLOOR = 1e-12  # of a bound; keeps the logarithm of no dispersion finite
_TINY = 1e-150


class Sweep:
    """The points are drawn once and never resampled.

    Attributes:
        deviations: N + 1 arrays (..., nx, m) of the true states from the nominal, before the burns.
        corrections: N arrays (..., nu, m).
        figures: (..., 1 + len(bounds)): the cost of the corrections, whose norms are rounded off by `rounding`,
            and the logarithm of each variance over its bound.
    """

    def __init__(self, plan: Plan, transport: Linear | Nonlinear, bounds: Sequence[Bound] = (), rounding: float = 0.0):
        self.transport, self._bounds = transport, bounds
        legs, points = transport.legs, transport.points
        self.deviations, self._estimates = [points.initial], [points.initial + points.navigation[0]]
        self.corrections: list[Array] = []
        self._crossings = []
        for k, errors in enumerate(points.execution):
            self.corrections.append(legs.G[..., k, :, :] @ self._estimates[k])
            pushes = self.corrections[k] + legs.R[..., k, :, :] @ errors
            truth, estimate, adjoint = transport.cross(k, self.deviations[k], pushes)
            self.deviations.append(truth)
            self._estimates.append(estimate)
            self._crossings.append(adjoint)
        self._sizes = [np.sqrt(np.einsum("...ij,...ij->...j", v, v) + rounding**2 + _TINY) for v in self.corrections]
        totals = np.sum(self._sizes, axis=0) - len(self._sizes) * rounding
        cost, self._cost_slope = statistic(totals, plan.cost, plan.sigmas)
        self._views = [transport.view(bound, self.deviations[bound.node]) for bound in bounds]
        self._spreads = [
            _spread(values, bound.term.total) for bound, (values, _) in zip(bounds, self._views, strict=True)
        ]
        self.figures = np.stack(np.broadcast_arrays(cost, *(value for value, _ in self._spreads)), axis=-1)

    def pull_back(self, weights: Array, bar: Legs) -> None:
        """Add to `bar` the derivatives of sum(weights * figures) in the legs' entries."""
        legs, points = self.transport.legs, self.transport.points
        on_truth = on_estimate = np.zeros((*bar.state.shape[:-2], *points.initial.shape))
        on_totals = weights[..., :1] * self._cost_slope
        for k in reversed(range(len(self._crossings))):
            for i in (i for i, bound in enumerate(self._bounds) if bound.node == k + 1):
                on_truth = on_truth + self._views[i][1](bar, weights[..., 1 + i, None, None] * self._spreads[i][1])
            on_truth, on_pushes = self._crossings[k](bar, on_truth, on_estimate)
            on_corrections = on_pushes + self.corrections[k] * (on_totals / self._sizes[k])[..., None, :]
            bar.R[..., k, :, :] += on_pushes @ points.execution[k].T
            bar.G[..., k, :, :] += on_corrections @ self._estimates[k].mT
            on_estimate = legs.G[..., k, :, :].mT @ on_corrections


def bounds_of(plan: Plan, reference: Trajectory, scales: Scales) -> list[Bound]:
    """No design changes the dispersion at the first node, so only verification looks at that."""
    bounds = []
    for term in plan.statement.terms(SpreadTerm):
        rows = constraint_rows(term, reference)
        whitening, slopes = bound_whitening(term, rows, scales), rows.slope[..., : len(scales.state)]
        bounds += [Bound(term, int(k), whitening, slope) for k, slope in zip(rows.nodes, slopes, strict=True) if k]
    return bounds


def statistic(totals: Array, kind: str, sigmas: float) -> tuple[Array, Array]:
    """The cost of the points' `totals` (..., m), and its gradient: z rms, or the paper's mean + z std."""
    share = 1 / totals.shape[-1] if kind == "paper" else 0.0
    mean = share * totals.sum(axis=-1, keepdims=True)
    deviation = np.sqrt(np.mean((totals - mean) ** 2, axis=-1, keepdims=True) + _TINY)
    return (mean + sigmas * deviation)[..., 0], share + sigmas * (totals - mean) / (totals.shape[-1] * deviation)


def _spread(values: Array, total: bool) -> tuple[Array, Array]:
    """log(trace P^p) / p for the covariance P of whitened `values` (..., size, m), and its gradient in them."""
    power, m = 1 if total else _POWER, values.shape[-1]
    variances, axes = np.linalg.eigh(np.nan_to_num(values @ values.mT / m))
    variances = np.maximum(variances, 0.0) + _FLOOR
    largest = variances[..., -1:]
    shares = (variances / largest) ** power
    trace = shares.sum(axis=-1, keepdims=True)
    slope = (axes * (shares / (trace * variances))[..., None, :]) @ axes.mT
    return (np.log(largest) + np.log(trace) / power)[..., 0], 2 / m * slope @ values
