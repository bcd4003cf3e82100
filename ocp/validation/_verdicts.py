"""Judge sampled figures against required ones, allowing for the sampling error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ocp._support.arguments import Array
from ocp.uncertainty import normal_margin
from ocp.validation._scenario import Place

CONFIDENCE = 0.99
BUDGET = "delta-v budget"  # the name of the finding on `Design.delta_v_bound`
TARGET = "target"  # and of that on the final mean
_ALLOWED_MISS = 1.0  # in standard deviations of the final state
_RESOLUTION = 3.0  # times the requirement
_NORMAL_SCATTER = 2.0  # the variance of a standard normal's square


@dataclass(frozen=True)
class Finding:
    """One requirement against the samples, where it fares worst.

    Attributes:
        kind: "risk" compares probabilities. "dispersion" compares the mean square miss over its bound with 1.
            "offset" compares the final mean's distance from the target, in standard deviations, with 1.
        interval: Holds the true value with 99 % confidence, at all the constraint's nodes together. For a
            risk it is the exact binomial (Clopper-Pearson) interval; for a dispersion it widens with heavy tails.
        between: As `sampled`, but at the worst instant between the nodes, or in a drift; None if the requirement does
            not hold along a path. It counts in `sampled` too if the requirement holds at all times.
        samples_needed: For a risk, the fewest plain samples that could show it to be met.
        node, time: Where it fares worst; between nodes, the one before. A joint risk has no node.
        rare_flights: The further flights from which a small risk was estimated; 0 if the plain samples judged it.
        miss: For the target, the final mean less the target, in the problem's units; NaN where none is stated.
    """

    name: str
    kind: str
    promised: float
    sampled: float
    interval: tuple[float, float]
    node: int | None
    between: float | None = None
    samples_needed: int | None = None
    time: float | None = None
    rare_flights: int = 0
    miss: tuple[float, ...] | None = None
    _term: int | None = field(default=None, repr=False, compare=False)  # its constraint's index
    _between: Finding | None = field(default=None, repr=False, compare=False)  # if it is stated only at the nodes
    _at_most: float | None = field(default=None, repr=False, compare=False)  # a tighter upper end than the interval's

    @property
    def verdict(self) -> str:
        """ "met" or "violated" if the whole interval says so, and otherwise "consistent"."""
        low, high = self.interval
        return "met" if high <= self.promised else "consistent" if low <= self.promised else "violated"

    @property
    def is_resolved(self) -> bool:
        """It is met or violated, or at least shown to be within a factor of 3 of the requirement."""
        at_most = self.interval[1] if self._at_most is None else self._at_most
        return self.verdict != "consistent" or at_most <= _RESOLUTION * self.promised


def risk_finding(name: str, risk: float, breaches: Array, samples: int, places: Sequence[Place] = ()) -> Finding:
    """`breaches` counts the samples that fail at each of the `places`."""
    from scipy.special import betaincinv

    count = int(breaches.max())

    def upper_end(tail: float) -> float:
        return float(betaincinv(count + 1, samples - count, 1 - tail)) if count < samples else 1.0

    tail = (1 - CONFIDENCE) / (2 * len(breaches))
    low = float(betaincinv(count, samples - count + 1, tail)) if count else 0.0
    needed = math.ceil(math.log(tail) / math.log1p(-risk))  # with no breach, the upper end is 1 - tail^(1 / samples)
    finding = Finding(name, "risk", risk, count / samples, (low, upper_end(tail)), None, samples_needed=needed)
    # The worst place's own count bounds the largest risk, however many places there are.
    finding = replace(finding, _at_most=upper_end((1 - CONFIDENCE) / 2) if samples >= needed else 1.0)
    return _at(finding, places[int(breaches.argmax())]) if places else finding


def _at(finding: Finding, place: Place) -> Finding:
    return replace(finding, node=place.node, time=place.time)


def dispersion_finding(
    name: str, ratios: Array, scatter: Array, samples: int, size: int, places: Sequence[Place]
) -> Finding:
    """`ratios` are largest eigenvalues of whitened second moments with `size` rows, and so means of squares.

    With n samples the largest singular value of normal data errs by more than (sqrt(size) + t) / sqrt(n)
    with probability exp(-t^2 / 2) at most (Davidson and Szarek). `scatter` is the variance of those squares. Where
    it is larger than a normal's, the samples count for proportionally fewer.
    """
    worst = int(ratios.argmax())
    ratio = float(ratios[worst])
    heaviness = float(np.nan_to_num(scatter[worst] / _NORMAL_SCATTER / ratio / ratio, nan=np.inf)) if ratio > 0 else 1.0
    worth = max(samples / max(heaviness, 1.0), 1.0)
    t = (2 * np.log(2 * len(ratios) / (1 - CONFIDENCE))) ** 0.5
    under = t / worth**0.5
    over = under + (size / samples) ** 0.5
    interval = ratio / (1 + over) ** 2, ratio / (1 - under) ** 2 if under < 1 else np.inf
    return _at(Finding(name, "dispersion", 1.0, ratio, interval, None), places[worst])


def target_finding(misses: Array, deviations: Array, samples: int, place: Place) -> Finding:
    """The mean miss of each component, and the samples' standard deviation, both over that component's unit."""
    errors = normal_margin((1 - CONFIDENCE) / (2 * len(misses))) * deviations / samples**0.5
    sizes = np.abs(misses)
    interval = float((sizes - errors).max(initial=0.0)), float((sizes + errors).max())
    return _at(Finding(TARGET, "offset", _ALLOWED_MISS, float(sizes.max()), interval, None), place)
