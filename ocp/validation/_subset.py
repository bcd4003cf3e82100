"""Subset simulation: reach a rare failure through a chain of ever rarer events (Au and Beck, 2001).

Each level keeps the tenth of its flights that came nearest to failing, and grows a Markov chain from each. A step is

    u+ = sqrt(1 - s^2) u + s n,      n standard normal,

which leaves the draws' distribution as it is in any dimension, and is kept if the flight is still in the level's event.
The size s adapts to the share that is kept (Papaioannou and others, 2015).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ocp._support.arguments import Array, Indices

# From draws (flights, d) to (flights, places, rows). A flight fails at a place if any row is positive there.
Margins: TypeAlias = Callable[[Array], Array]

CHAIN = 10  # states in each, and so the factor by which a level is rarer than the last

_FIRST_STEP = 0.6
_STUCK_STEP = 0.05  # a flat limit has 0.2 at one in a billion
_BEST_ACCEPTANCE = 0.4
_THIN = 0.1  # the seeds' standard deviation in a direction
_SEEDS_PER_DRAW = 4  # with fewer, their covariance shows no direction
_ENOUGH_FAILURES = 0.05  # a share of the flights, with which no further level is needed


class Population(NamedTuple):
    """Flights, given an event of this `probability` that every failure lies in.

    Attributes:
        roots: The independent flight that each one descends from.
        stuck_at: The probability of the first level whose chains could hardly move, or 0.
    """

    draws: Array
    margins: Array
    roots: Indices
    probability: float
    stuck_at: float = 0.0

    @property
    def failed(self) -> np.ndarray:
        """(flights, places)."""
        return self.margins.max(axis=2) > 0

    def by_root(self, failed: np.ndarray) -> Array:
        """Independent parts of each column's probability; (roots, columns)."""
        roots, groups = np.unique(self.roots, return_inverse=True)
        parts = np.zeros((len(roots), failed.shape[1]))
        np.add.at(parts, groups, failed * self.probability / len(failed))
        return parts


def deepest_level(
    margins: Margins, dimension: int, size: int, levels: int, floor: float, random: np.random.Generator
) -> Population:
    """Levels of `size` flights, until failures are common, or the event is rarer than `floor`, or the `levels` end."""
    chains = size // CHAIN
    draws = random.standard_normal((chains * CHAIN, dimension))
    population = Population(draws, margins(draws), np.arange(len(draws)), 1.0)
    units = _deviations(population.margins)

    def nearness(values: Array) -> Array:
        return (values / units).max(axis=(1, 2))

    step = _FIRST_STEP
    for _ in range(levels - 1):
        if population.failed.any(axis=1).mean() >= _ENOUGH_FAILURES or population.probability < floor:
            break
        scores = nearness(population.margins)
        threshold = np.sort(scores)[-chains - 1]
        seeds = np.flatnonzero(scores > threshold)
        if not len(seeds):  # all are alike, so nothing shows the way
            break
        probability = population.probability * len(seeds) / len(scores)
        seeds = np.resize(seeds, chains)

        states = [(population.draws[seeds], population.margins[seeds])]
        axes, widths = _thin_directions(states[0][0])
        for _ in range(CHAIN - 1):
            draws, values = states[-1]
            fresh = random.standard_normal(draws.shape)
            proposed = _stepped(draws, fresh, step)
            proposed += (_stepped(draws @ axes, fresh @ axes, step * widths) - proposed @ axes) @ axes.T
            found = margins(proposed)
            is_kept = nearness(found) > threshold
            states.append(
                (np.where(is_kept[:, None], proposed, draws), np.where(is_kept[:, None, None], found, values))
            )
            step = min(step * np.exp(is_kept.mean() - _BEST_ACCEPTANCE), 1.0)
        draws, values = map(np.concatenate, zip(*states, strict=True))
        stuck_at = population.stuck_at or probability * (step < _STUCK_STEP)
        population = Population(draws, values, np.tile(population.roots[seeds], CHAIN), probability, stuck_at)
    return population


def _stepped(draws: Array, fresh: Array, step: Array | float) -> Array:
    return np.sqrt(1 - step**2) * draws + step * fresh


def _thin_directions(seeds: Array) -> tuple[Array, Array]:
    """As columns, with the seeds' deviation in each. One step for all would be as short as the thinnest needs."""
    count, dimension = seeds.shape
    if count < _SEEDS_PER_DRAW * dimension:
        return np.zeros((dimension, 0)), np.zeros(0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(seeds.T)))
    is_thin = variances < _THIN**2
    return axes[:, is_thin], np.sqrt(variances[is_thin].clip(min=0.0))


def _deviations(margins: Array) -> Array:
    """Of each row at each place, which puts rows of different units on one scale."""
    finite = np.ma.masked_invalid(margins)
    return np.maximum(finite.std(axis=0).filled(0.0), np.finfo(float).tiny ** 0.5)
