"""Risks too small for plain samples, by importance sampling about the failures that subset simulation finds.

A draw from the proposal counts with the weight w, the ratio of the two densities. The estimate is unbiased for any
proposal, but its variance is small only if every way to fail is covered. The subset's failures show whether it is:
their mean weight, over the risk, is the relative variance of one flight. Where that is too large, the remaining flights
go to subset simulation instead.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.validation._failures import BATCH, FLOOR, Failures, overlooked, tangent_planes
from ocp.validation._proposal import Proposal
from ocp.validation._subset import CHAIN, Margins, Population, deepest_level

_SEARCH_SHARE = 0.05  # of the flights, for each level of the first subset simulation
_SLOPE_SHARE = 0.2  # at most, for the tangent planes
_SLOPE_ROUNDS = 4
_MOST_BASES = 32  # failures at which planes are found, in one round
_GOOD_VARIANCE = 8.0  # of one flight. A flat limit at one in a million has 5.
_WANTED_ERROR = 0.025  # relative; no more flights are spent beyond it
_WORST_ERROR = 0.15  # relative; subset simulation does as well
_MOST_ENTRIES = 20_000_000  # of the draws that are held at once


class RareRisks(NamedTuple):
    """Estimates of some probabilities, each a sum of independent parts.

    Attributes:
        risks, variances: For each place, and last for any of them.
        grain: How large one more part might have been.
    """

    risks: Array
    variances: Array
    grain: float

    @classmethod
    def of(cls, parts: Array, least_grain: float = 0.0) -> RareRisks:
        whole = parts[:, -1]
        grain = (whole @ whole) / whole.sum() if whole.any() else 0.0
        return cls(parts.sum(axis=0), np.sum(parts**2, axis=0), max(float(grain), least_grain))

    def interval(self, tail: float) -> tuple[Array, Array]:
        """The gamma interval for weighted rare counts (Fay and Feuer, 1997), with this `tail` on each side."""
        low = _gamma_quantile(self.risks, self.variances, tail)
        return low, _gamma_quantile(self.risks + self.grain, self.variances + self.grain**2, 1 - tail)


def rare_risks(margins: Margins, dimension: int, stated: float, flights: int, random: np.random.Generator) -> RareRisks:
    """From no more than so many `flights`."""
    counted = _Counted(margins, flights)
    most = max(_MOST_ENTRIES // dimension, CHAIN**2)
    size = min(round(_SEARCH_SHARE * flights), most)
    found = deepest_level(counted, dimension, size, flights // size, FLOOR * stated, random)
    estimate = _by_subsets([found])
    is_negligible = estimate.risks[-1] < FLOOR * stated
    slopes = round(_SLOPE_SHARE * flights) // dimension
    known = _covered(counted, found, 0 if is_negligible else min(slopes, counted.left // dimension), random)

    slopes = min(slopes, _MOST_BASES, (counted.left // 2 - size) // dimension)
    others = list(overlooked(counted, known, stated, size, slopes, random)) if slopes > 0 else []
    if is_negligible and not others:
        # In a thin slab the chains stop short of a failure, and that shows nothing.
        return estimate._replace(grain=max(estimate.grain, found.stuck_at))
    for other in others:
        known = known.joined(other, random)
    if proposal := known.proposal(random):
        variance = float(_weights(known, proposal).mean() / known.risk)
        if others or variance < _WORST_ERROR**2 * counted.left:
            return _by_importance(counted, proposal, min(BATCH, most), variance, random)

    levels = round(-math.log(found.probability, CHAIN)) + 2
    size = min(counted.left // levels, most)
    if size < CHAIN**2:
        return estimate
    return _by_subsets([found, deepest_level(counted, dimension, size, levels, FLOOR * stated, random)])


class _Counted:
    def __init__(self, margins: Margins, flights: int) -> None:
        self._margins = margins
        self.left = flights

    def __call__(self, draws: Array) -> Array:
        self.left -= len(draws)
        return self._margins(draws)


def _by_subsets(populations: list[Population]) -> RareRisks:
    """Independent runs count by their sizes."""
    total = sum(len(each.draws) for each in populations)
    parts = [each.by_root(_with_any(each.failed)) * len(each.draws) / total for each in populations]
    # With no failure at all, the next would have come with its whole chain.
    return RareRisks.of(np.vstack(parts), CHAIN * max(each.probability for each in populations) / total)


def _covered(margins: Margins, found: Population, slopes: int, random: np.random.Generator) -> Failures:
    """With the planes at no more than so many of them. Each round adds those of the failures that are covered worst."""
    has_failed = found.failed.any(axis=1)
    values = found.margins[has_failed]
    known = Failures(found.draws[has_failed], found.probability * has_failed.mean())
    count = int(np.clip(slopes // _SLOPE_ROUNDS, 1, _MOST_BASES))
    weights = np.ones(len(values))
    for _ in range(min(slopes // count, _SLOPE_ROUNDS)):
        bases = random.choice(len(values), count, p=weights / weights.sum())
        planes = [tangent_planes(margins, known.draws[base], values[base], known.risk, random) for base in bases]
        known = known._replace(planes=(*known.planes, *planes))
        if not (proposal := known.proposal(random)):
            break
        weights = _weights(known, proposal)
        if weights.mean() < _GOOD_VARIANCE * known.risk:
            break
    return known


def _weights(known: Failures, proposal: Proposal) -> Array:
    return np.minimum(proposal.weights(known.draws), 1.0)


def _by_importance(
    margins: _Counted, proposal: Proposal, batch: int, variance: float, random: np.random.Generator
) -> RareRisks:
    """`variance` is the relative one that the subset's failures foretell. It counts even if the flights show less."""
    batches: list[Array] = []
    while True:
        draws = proposal.drawn(min(batch, margins.left), random)
        batches.append(_with_any(margins(draws).max(axis=2) > 0) * proposal.weights(draws)[:, None])
        parts = np.vstack(batches)
        estimate = RareRisks.of(parts / len(parts))
        grain = max(estimate.grain, variance * estimate.risks[-1] / len(parts)) or np.inf
        if not margins.left or grain < _WANTED_ERROR**2 * estimate.risks[:-1].max():
            return RareRisks(estimate.risks, np.maximum(estimate.variances, grain * estimate.risks), grain)


def _with_any(failed: np.ndarray) -> np.ndarray:
    return np.column_stack([failed, failed.any(axis=1)])


def _gamma_quantile(mean: Array, variance: Array, probability: float) -> Array:
    from scipy.special import gammaincinv

    with np.errstate(all="ignore"):
        quantile = gammaincinv(mean**2 / variance, probability) * variance / mean
    return np.where(mean > 0, np.nan_to_num(quantile, nan=float(probability > 0.5)), 0.0).clip(max=1.0)
