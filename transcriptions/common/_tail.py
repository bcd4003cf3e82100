"""A price for each command that has the slope of the quantile of the total delta-v.

The quantile's slope in anything is the mean slope of the total over the flights at that quantile. A method sees only
each command's planned part p and covariance Y, so it pays

    w (|p| + trace(G Y)),

where w G is the quantile's slope in Y. The quantile itself grows as the root of Y, so this price keeps a step short.
That is needed, since the price knows nothing of how the step changes the correlations between commands.
"""

from __future__ import annotations

import math

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import BLOCK, Total, sampled_quantile
from ocp.problem import Actuator
from ocp.uncertainty import largest_deviation, matrix_power, sandwich

_SEED = 1  # not that of the analysis, which judges the result
_BAND = 1000  # draws that stand for the flights at the quantile
_BAND_EDGES = 0.4, 2.0  # the share of all draws that cost more than these, over the risk
_LEAST_RISK = 1e-3  # the tail has much the same shape further out, and would take too many draws
_LEAST_WEIGHT = 1e-2  # the lossless convexification needs a price on every direction
_SHARE_OF_CORRECTION = 1e-2
_SHARE_OF_BURN = 1e-6


class Tail:
    """The draws of a total near its quantile.

    Attributes:
        allowance: The quantile, less the nominal.
    """

    def __init__(self, total: Total, quantile: float) -> None:
        self._total = total
        risk = float(np.clip(1 - quantile, _LEAST_RISK, 0.5))
        first, last = (round(BLOCK * edge * risk) for edge in _BAND_EDGES)
        random = np.random.default_rng(_SEED)
        excesses = []
        bands = []
        for _ in range(math.ceil(_BAND / (last - first))):
            drawn = list(total.corrections.drawn(random))
            excesses.append(total.excess(drawn))
            chosen = np.argsort(-excesses[-1])[first:last]
            bands.append([correction[:, chosen] for correction, _ in drawn])
        high, self.allowance, low = (
            sampled_quantile(np.concatenate(excesses), share) for share in (first / BLOCK, risk, last / BLOCK)
        )

        # A direction with no variance has no slope to measure, so every one gets a little of its own.
        control = total.spreads
        blur = np.zeros(control.shape[1])
        for actuator in total.weights:
            spread = largest_deviation(actuator.block(control)).max()
            burn = actuator.sizes(total.plant.trajectory.controls).max()
            least = _SHARE_OF_BURN * total.plant.scales.control[list(actuator.entries)].max() * (not spread)
            blur[list(actuator.entries)] = max(_SHARE_OF_CORRECTION * spread, _SHARE_OF_BURN * burn, least)
        band = np.concatenate(bands, axis=-1)
        self._band = band + blur[:, None] * random.standard_normal(band.shape)  # (M, nu, draws)
        self._covariances = control + np.diag(blur**2)
        # The growth of the total over which its risk falls by a factor e.
        blurred = (blur[each.entries[0]] * weights.max(initial=0.0) for each, weights in total.weights.items())
        self._decay = max((high - low) / math.log(last / first), *blurred)

    def prices(self, weights: Array) -> Array:
        """G at each node, (N, nu, nu), from `weights` that may come from other designs' tails."""
        total = self._total
        planned = total.plant.trajectory.controls * total.plant.statement.execution.on_corrections
        prices = np.zeros_like(weights)
        for actuator in total.weights:
            spreads = np.sum(actuator.block(weights * self._covariances), axis=(1, 2))
            sizes = np.sqrt(actuator.sizes(planned) ** 2 + spreads)
            rows, columns = np.ix_(actuator.entries, actuator.entries)
            prices[:, rows, columns] = actuator.block(weights) / (2 * sizes[:, None, None])
        return prices

    def weights(self, *, cancelling: bool) -> Array:
        """C at each node, (N, nu, nu): G without its scale, such that a command is worth sqrt(|p|^2 + trace(C Y))."""
        weights = np.zeros_like(self._covariances) + np.eye(self._covariances.shape[1])
        for actuator in self._total.weights:
            entries = np.array(actuator.entries)
            places = np.ix_(self._total.corrections.nodes, entries, entries)
            weights[places] = self._weights_of(actuator, cancelling)
        return weights

    def _weights_of(self, actuator: Actuator, cancelling: bool) -> Array:
        """Stretch a correction d to (I + E) d. Then Y changes by E Y + Y E, and the quantile by w trace(E M), where M
        is the band's covariance of d with the command's direction e. So the slope w G in Y solves G Y + Y G = M.
        That root has this slope if C = 2 a G, where a = h + sqrt(h^2 + |p|^2) and h = trace(G Y).

        Along the mean of e, a correction adds to the total linearly. That is free if it is `cancelling`: what one burn
        adds, tight bounds make another take back. Otherwise it adds to the total's variance, and
        w E[e] E[e]' / (2 decay) to G.
        """
        total = self._total
        covariances = actuator.block(self._covariances[total.corrections.nodes])
        band = self._band[:, actuator.entries]
        commands = total.planned[:, actuator.entries, None] + band
        directions = commands / np.linalg.norm(commands, axis=1, keepdims=True)
        mean = directions.mean(axis=2, keepdims=True)
        moments = (directions - mean) @ band.mT / band.shape[2]
        variances, axes = np.linalg.eigh(covariances)
        turned = sandwich(axes.mT, moments + moments.mT) / 2
        slopes = sandwich(axes, turned / (variances[:, :, None] + variances[:, None, :]))
        if not cancelling:
            slopes += total.weights[actuator][:, None, None] * mean @ mean.mT / (2 * self._decay)

        half = np.sum(slopes * covariances, axis=(1, 2))
        sizes = half + np.hypot(half, actuator.sizes(total.planned))
        return matrix_power(2 * sizes[:, None, None] * slopes, 1.0, lowest=_LEAST_WEIGHT)
