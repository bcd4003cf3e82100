"""A distribution of the errors in which collisions are common, for importance sampling.

Their set is a thin, bent tube, which a blind search may not find. Each component here is the errors' own normal
distribution, but that the relative position y at one time is drawn about the sphere. With pi its share,

    density / the errors' own = sum pi N(y; centre, spread) / N(y; mean, covariance).

An estimate is unbiased however wrong these components are.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.conjunction._encounter import Encounter
from ocp.uncertainty import even_points, points_in_ball, square_root

_POINTS = 256
_WIDER = 3.0  # than the collisions' own spread, in variance
_NEGLIGIBLE = 10.0  # in the logarithm, below the largest share


class NearMisses:
    def __init__(self, encounters: Sequence[Encounter]) -> None:
        """Any later encounter lacks the errors of the burn."""
        from scipy.special import softmax

        log_shares = [each.grid.log_rate + np.log(each.grid.widths) for each in encounters]
        least = max(each.max() for each in log_shares) - _NEGLIGIBLE
        pairs = zip(encounters, log_shares, strict=True)
        parts = [
            _components(each, np.flatnonzero(logs >= least), encounters[0].size)
            for each, logs in pairs
            if logs.max() >= least
        ]
        logs = np.concatenate([each[each >= least] for each in log_shares])
        self._shares = softmax(logs)
        self._slopes, self._means, self._covariances, self._centres, self._spreads = map(
            np.concatenate, zip(*parts, strict=True)
        )

    def drawn(self, count: int, random: np.random.Generator) -> Array:
        which = random.choice(len(self._shares), count, p=self._shares)
        slopes = self._slopes[which]
        wanted = self._centres[which, :, None] + square_root(self._spreads)[which] @ random.standard_normal(
            (count, 3, 1)
        )
        draws = random.standard_normal((count, slopes.shape[-1], 1))
        shortfall = wanted - self._means[which, :, None] - slopes @ draws
        return (draws + slopes.mT @ np.linalg.solve(self._covariances[which], shortfall))[..., 0]

    def weights(self, draws: Array) -> Array:
        """The errors' own density over this one."""
        moved = self._slopes @ draws.T
        logs = _log_normal(moved + (self._means - self._centres)[..., None], self._spreads)
        logs += np.log(self._shares)[:, None] - _log_normal(moved, self._covariances)
        return np.exp(-np.logaddexp.reduce(logs, axis=0))


def _components(encounter: Encounter, rows: Indices, size: int) -> tuple[Array, ...]:
    from scipy.special import softmax

    grid = encounter.grid.rows(rows)
    covariances = encounter.covariances(grid.slopes)
    points, log_weights = points_in_ball(grid.mean, covariances, encounter.radius, even_points(_POINTS, 3))
    weights = softmax(log_weights, axis=1)[..., None]
    centres = np.sum(weights * points, axis=1)
    offsets = points - centres[:, None]

    # Each component also stands for the times until the next, in which the path moves on.
    steps = encounter.relative(grid.draws, grid.times)[:, 3:, None] * encounter.grid.widths[rows, None, None]
    spreads = _WIDER * (weights * offsets).mT @ offsets + steps @ steps.mT
    widest = _WIDER * covariances
    spreads = spreads @ np.linalg.solve(widest + spreads, widest)
    spreads = (spreads + spreads.mT) / 2 + encounter.covariances(0 * grid.slopes)
    slopes = np.insert(grid.slopes, [6] * (size - encounter.size), 0.0, axis=-1)
    return slopes, grid.mean, covariances, centres, spreads


def _log_normal(offsets: Array, covariances: Array) -> Array:
    """Up to a constant; of offsets (k, 3, m) under k covariances."""
    squares = np.sum(offsets * (np.linalg.inv(covariances) @ offsets), axis=1)
    return -(squares + np.linalg.slogdet(covariances)[1][:, None]) / 2
