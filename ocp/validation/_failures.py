"""Known ways to fail: their tangent planes, and a survey for those that subset simulation overlooks.

Subset simulation follows the margin downhill, so it misses a way to fail whose margin falls late and steeply. Draws
with a wider spread meet every way by its distance alone, whatever its margin does on the way there.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.uncertainty import normal_margin
from ocp.validation._proposal import Planes, Proposal
from ocp.validation._subset import Margins

FLOOR = 0.01  # of a risk. Of a smaller one it is enough to know that it is smaller.
BATCH = 2048

_DIFFERENCE = 0.02  # of a draw, for a slope
_SURVEYED_SIGMAS = 2.0  # of the wider spread, at which the least risk that counts lies
_TRIALS = 64  # flights beyond a new plane, which show how much of its risk is real
_POORLY_COVERED = 100.0  # a failure's weight, over the risk


class Failures(NamedTuple):
    """Draws that fail, (m, d); their rough probability; and tangent planes at some of them."""

    draws: Array
    risk: float
    planes: tuple[Planes, ...] = ()

    def proposal(self, random: np.random.Generator) -> Proposal | None:
        if not any(len(each.distances) for each in self.planes):
            return None
        planes = Planes(*map(np.concatenate, zip(*self.planes, strict=True)))
        return Proposal(planes, self.draws, self.risk, random)

    def joined(self, other: Failures, random: np.random.Generator) -> Failures:
        """Each is drawn from in proportion to its risk."""
        draws = np.vstack([self.draws, other.draws])
        shares = np.concatenate([np.full(len(each.draws), each.risk) / len(each.draws) for each in (self, other)])
        chosen = random.choice(len(draws), max(len(draws), BATCH), p=shares / shares.sum())
        return Failures(draws[chosen], self.risk + other.risk, self.planes + other.planes)


def tangent_planes(margins: Margins, base: Array, values: Array, risk: float, random: np.random.Generator) -> Planes:
    """At `base`, of each row and place whose plane has a risk that counts."""
    from scipy.special import ndtr

    # With one sign, all the slopes in a target smaller than the step would be alike.
    step = _DIFFERENCE * random.choice([-1.0, 1.0], len(base))
    differences = []
    with np.errstate(all="ignore"):
        for first in range(0, len(base), BATCH):
            steps = step * np.eye(min(BATCH, len(base) - first), len(base), first)
            differences.append((margins(base + steps) - values).reshape(len(steps), -1))
        slopes = np.vstack(differences).T / step
        lengths = np.linalg.norm(slopes, axis=1)
        distances = (slopes @ base - values.ravel()) / lengths
    counts = np.isfinite(distances) & (ndtr(-distances) > FLOOR**2 * risk)
    return Planes(slopes[counts] / lengths[counts, None], distances[counts].clip(min=0.0))


def overlooked(
    margins: Margins, known: Failures, stated: float, size: int, slopes: int, random: np.random.Generator
) -> Iterator[Failures]:
    """Ways to fail that the `known` ones do not cover, from `size` flights and at most so many `slopes`."""
    from scipy.special import ndtr, ndtri

    proposal = known.proposal(random)
    spread = max(normal_margin(FLOOR * stated) / _SURVEYED_SIGMAS, 1.0)
    draws = spread * random.standard_normal((size, known.draws.shape[1]))
    values = margins(draws)
    worst = values.max(axis=(1, 2))
    is_new = (worst > 0) & np.isfinite(worst)
    for planes in known.planes:
        is_new &= ~planes.separate(draws)

    for _ in range(slopes):
        if not is_new.any():
            return
        base = is_new.argmax()
        planes = tangent_planes(margins, draws[base], values[base], stated, random)
        is_new &= ~planes.separate(draws)
        is_new[base] = False
        if not len(planes.distances):
            continue
        normal = planes.normals[planes.distances.argmin()]
        beyond = float(ndtr(-planes.distances.min()))
        trials = random.standard_normal((_TRIALS, len(normal)))
        depths = -ndtri(beyond * (1 - random.random(_TRIALS)))
        trials += np.outer(depths - trials @ normal, normal)
        counts = margins(trials).max(axis=(1, 2)) > 0
        if proposal:
            counts &= proposal.weights(trials) > _POORLY_COVERED * max(beyond, stated)
        if beyond * counts.mean() > FLOOR * stated:
            yield Failures(trials[counts], beyond * float(counts.mean()), (planes,))
