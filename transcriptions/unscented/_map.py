"""The sigma-point map from the first node to the last, its cost and dispersions, and their derivatives.

The map is eqs. 7, 8 and 11 to 13 of Martinelli et al., and the cost their eqs. 18 to 22.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import proportional_covariance
from ocp.problem import SpreadTerm
from ocp.transcriptions.unscented._legs import LegArrays
from ocp.transcriptions.unscented._requirements import Bound, chance_figure, spread_figure
from ocp.transcriptions.unscented._setup import Setup
from ocp.transcriptions.unscented._transport import Adjoint, Linear, Nonlinear

TINY = 1e-150


class Sweep:
    """The points are drawn once and never resampled.

    Attributes:
        deviations: N + 1 arrays (..., nx, m) of the true states from the nominal, before the burns.
        corrections: N arrays (..., nu, m).
        figures: (..., 1 + len(bounds)): the cost of the corrections, whose norms are rounded off by `rounding`,
            and the figure of each bound.
    """

    def __init__(
        self,
        setup: Setup,
        transport: Linear | Nonlinear,
        bounds: Sequence[Bound] = (),
        rounding: float = 0.0,
        shared: tuple[Sweep, int] | None = None,
    ) -> None:
        """`shared` is another sweep, and how many first legs it has in common with this one.

        Those are not flown again, and `pull_back` leaves them out.
        """
        self.transport = transport
        self._setup = setup
        self._bounds = bounds
        points = transport.points
        self.deviations = [points.initial]
        self.corrections: list[Array] = []
        self._estimates = [(points.initial + points.navigation[0]) * (not setup.carried[0])]
        self._first = 0
        if shared is not None:
            other, self._first = shared
            self.deviations = other.deviations[: self._first + 1]
            self.corrections = other.corrections[: self._first]
            self._estimates = other._estimates[: self._first + 1]
        self._segments = {node: self._fly(node) for node in range(self._first, len(points.execution))}

        self._sizes = [np.sqrt(np.einsum("...ij,...ij->...j", v, v) + rounding**2 + TINY) for v in self.corrections]
        totals = np.asarray(sum(self._sizes)) - len(self._sizes) * rounding
        cost, self._cost_slope = _statistic(totals, setup.cost, setup.sigmas)
        self._judged = [self._judge(bound) for bound in bounds]
        self.figures = np.stack(np.broadcast_arrays(cost, *(figure for figure, _ in self._judged)), axis=-1)

    def pull_back(self, weights: Array, bar: LegArrays) -> None:
        """Add to `bar` the derivatives of sum(weights * figures) in the legs' entries."""
        on_truth = on_estimate = np.zeros((*bar.state.shape[:-2], *self.transport.points.initial.shape))
        on_totals = weights[..., :1] * self._cost_slope
        for node in reversed(range(self._first, len(self.deviations))):
            if node in self._segments:
                on_corrections = self.corrections[node] * (on_totals / self._sizes[node])[..., None, :]
                on_truth, on_estimate = self._segments[node](bar, on_truth, on_estimate, on_corrections)
            for index, bound in enumerate(self._bounds):
                if bound.node == node:
                    on_truth = on_truth + self._judged[index][1](bar, weights[..., 1 + index])

    def _fly(self, node: int) -> Adjoint:
        """Append the node's corrections, and the next node's deviations and estimates."""
        legs = self.transport.legs
        A, B, G = (matrix[..., node, :, :] for matrix in (legs.A, legs.B, legs.G))
        estimates = self._estimates[node]
        corrections = G @ estimates
        errors, back_through_errors = self._execution_errors(node, corrections)
        truth, estimate, back_across = self.transport.cross(node, self.deviations[node], corrections + errors)
        # With no new orbit solution, the estimate's error is carried on. It is small, so the linear map serves.
        is_carried = self._setup.carried[node + 1]
        unknown = estimates - self.deviations[node]
        if is_carried:
            estimate = truth + A @ unknown - B @ errors
        self.corrections.append(corrections)
        self.deviations.append(truth)
        self._estimates.append(estimate)

        def adjoint(bar: LegArrays, on_truth: Array, on_estimate: Array, on_corrections: Array) -> tuple[Array, Array]:
            on_unknown: Array | float = 0.0
            on_errors: Array | float = 0.0
            if is_carried:
                bar.A[..., node, :, :] += on_estimate @ unknown.mT
                bar.B[..., node, :, :] -= on_estimate @ errors.mT
                on_unknown = A.mT @ on_estimate
                on_errors = -B.mT @ on_estimate
                on_truth = on_truth + on_estimate
                on_estimate = np.zeros_like(on_estimate)
            on_truth, on_pushes = back_across(bar, on_truth, on_estimate)
            on_corrections = on_corrections + on_pushes + back_through_errors(bar, on_pushes + on_errors)
            bar.G[..., node, :, :] += on_corrections @ estimates.mT
            return on_truth - on_unknown, G.mT @ on_corrections + on_unknown

        return adjoint

    def _execution_errors(self, node: int, corrections: Array) -> tuple[Array, Adjoint]:
        """(R R + the proportional error of the corrections' covariance)^(1/2) times the points' draws."""
        gates = self._setup.statement.execution
        draws = self.transport.points.execution[node]
        R = self.transport.legs.R[..., node, :, :]

        def of_nominal(bar: LegArrays, on_errors: Array) -> float:
            bar.R[..., node, :, :] += on_errors @ draws.T
            return 0.0

        if not (self._setup.corrections_err and self._setup.corrections[node] and draws.any()):
            return R @ draws, of_nominal
        count = corrections.shape[-1]
        covariance = R @ R.mT + proportional_covariance(gates, corrections @ corrections.mT / count)
        variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
        sigmas = np.sqrt(np.maximum(variances, TINY))

        def adjoint(bar: LegArrays, on_errors: Array) -> Array:
            # Along the axes, d root_ij = d covariance_ij / (sigma_i + sigma_j).
            on_root = axes.mT @ on_errors @ draws.T @ axes
            on_covariance = axes @ (on_root / (sigmas[..., None] + sigmas[..., None, :])) @ axes.mT
            twice_symmetric = on_covariance + on_covariance.mT
            bar.R[..., node, :, :] += twice_symmetric @ R
            return proportional_covariance(gates, twice_symmetric) @ corrections / count

        return (axes * sigmas[..., None, :]) @ axes.mT @ draws, adjoint

    def _judge(self, bound: Bound) -> tuple[Array, Adjoint]:
        """The bound's figure. Its adjoint takes the figure's weight, and gives the derivatives in the deviations."""
        deviations = self.deviations[bound.node]
        values, back_from_values = self.transport.view(bound, deviations)
        if isinstance(bound.term, SpreadTerm):
            figure, on_values = spread_figure(values, bound.term.total)
            return figure, lambda bar, weight: back_from_values(bar, weight[..., None, None] * on_values)
        mean, back_from_mean = self.transport.mean(bound, deviations)
        figure, on_mean, on_values = chance_figure(mean, values, bound.term.row_risk)

        def adjoint(bar: LegArrays, weight: Array) -> Array:
            return back_from_values(bar, weight[..., None, None] * on_values) + back_from_mean(bar, weight * on_mean)

        return figure, adjoint


def _statistic(totals: Array, kind: str, sigmas: float) -> tuple[Array, Array]:
    """The cost of the points' `totals` (..., m), and its gradient: z rms, or the paper's mean + z std."""
    count = totals.shape[-1]
    share = 1 / count if kind == "paper" else 0.0
    mean = share * totals.sum(axis=-1, keepdims=True)
    deviation = np.sqrt(np.mean((totals - mean) ** 2, axis=-1, keepdims=True) + TINY)
    return (mean + sigmas * deviation)[..., 0], share + sigmas * (totals - mean) / (count * deviation)
