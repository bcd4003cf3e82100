"""A line search over the flight time that needs only to rank its attempts, so infeasible ones can guide it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ocp._support import is_out_of_time

# (0, fuel) for a landing. Any other attempt has a higher first entry, and then how far it is from a landing.
Rank: TypeAlias = tuple[int, float]

_GOLDEN = (3 - 5**0.5) / 2
_LONGEST_STRIDE = 1.6
_SCAN_POINTS = 12
_FAILURE_RESOLUTION = 5e-3  # of the duration: a narrower window of landings may be missed
_ACCELERATION = 1.2  # the power by which a stride grows
_NARROW = 0.1  # of the duration: a bracket with equal ends may still hide a minimum unless it is this narrow


def search_duration(
    rank: Callable[[float], Rank],
    first: float,
    span: tuple[float, float],
    stride: float,
    tolerance: float,
    max_attempts: int,
) -> tuple[float, bool]:
    """The best duration within `span`, and whether the search ended before its attempts ran out.

    It walks downhill from `first`, by the factor `stride` at first, until the best attempt is bracketed. Golden
    sections then close in until both neighbours are within `tolerance` of the best's fuel or of its duration.
    """
    ranks = {first: rank(first)}
    scan = np.geomspace(*span, _SCAN_POINTS).tolist() if span[0] < span[1] else []
    while True:
        best = min(ranks, key=ranks.__getitem__)
        duration = _next_duration(ranks, best, span, stride, tolerance)
        if duration is None and ranks[best][0]:
            # Before giving up, look everywhere: failures that rank alike give the walk no direction.
            duration = next((point for point in scan if point not in ranks), None)
        if duration is None or len(ranks) >= max_attempts or is_out_of_time():
            return best, duration is None
        ranks[duration] = rank(duration)


def _next_duration(
    ranks: dict[float, Rank], best: float, span: tuple[float, float], stride: float, tolerance: float
) -> float | None:
    below = max((duration for duration in ranks if duration < best), default=best)
    above = min((duration for duration in ranks if duration > best), default=best)
    stride = min(max(stride, (above / below) ** _ACCELERATION), _LONGEST_STRIDE)
    if above == best < span[1]:
        return min(best * stride, span[1])
    if below == best > span[0]:
        return max(best / stride, span[0])
    kind, value = ranks[best]
    resolution = max(tolerance, _FAILURE_RESOLUTION) if kind else tolerance
    flat = all(ranks[end][0] == kind and ranks[end][1] - value <= tolerance * value for end in (below, above))
    far = below if best - below > above - best else above
    if abs(far - best) <= resolution * best or (flat and (kind or above - below <= _NARROW * best)):
        return None
    return best + _GOLDEN * (far - best)
