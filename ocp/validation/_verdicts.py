"""Judge sampled figures against required ones, allowing for the sampling error."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.uncertainty import normal_margin

CONFIDENCE = 0.99
BUDGET = "delta-v budget"  # the name of the finding on `Design.delta_v_bound`
TARGET = "target"  # and of that on the final mean
_ALLOWED_MISS = 1.0  # in standard deviations of the final state
_NORMAL_SCATTER = 2.0  # the variance of a standard normal's square


@dataclass(frozen=True)
class Finding:
    """One requirement against the samples, at the node where it fares worst.

    Attributes:
        kind: "risk" compares probabilities. "dispersion" compares the mean square miss over its bound with 1.
            "offset" compares the final mean's distance from the target, in standard deviations, with 1.
        interval: Holds the true value with 99 % confidence, at all the constraint's nodes together. For a
            risk it is the exact binomial (Clopper-Pearson) interval; for a dispersion it widens with heavy tails.
        between: As `sampled`, but at the worst of three instants inside each segment; None if the requirement does not
            hold along a path. The requirement is made at the nodes, so this has no part in the verdict.
        samples_needed: For a risk, the fewest samples that could show it to be met.
        node: None for a requirement about the whole flight.
    """

    name: str
    kind: str
    promised: float
    sampled: float
    interval: tuple[float, float]
    node: int | None
    between: float | None = None
    samples_needed: int | None = None
    _term: int | None = field(default=None, repr=False, compare=False)  # its constraint's index

    @property
    def verdict(self) -> str:
        """ "met" or "violated" if the whole interval says so, and otherwise "consistent"."""
        low, high = self.interval
        return "met" if high <= self.promised else "consistent" if low <= self.promised else "violated"


def risk_finding(name: str, risk: float, breaches: Array, samples: int, nodes: Indices | None = None) -> Finding:
    """`breaches` counts the samples that fail at each of `nodes`."""
    from scipy.special import betaincinv

    count, tail = int(breaches.max()), (1 - CONFIDENCE) / (2 * len(breaches))
    low = betaincinv(count, samples - count + 1, tail) if count else 0.0
    high = betaincinv(count + 1, samples - count, 1 - tail) if count < samples else 1.0
    node = None if nodes is None else int(nodes[breaches.argmax()])
    needed = math.ceil(math.log(tail) / math.log1p(-risk))  # with no breach, the upper end is 1 - tail^(1 / samples)
    return Finding(name, "risk", risk, count / samples, (float(low), float(high)), node, samples_needed=needed)


def dispersion_finding(name: str, ratios: Array, scatter: Array, samples: int, size: int, nodes: Indices) -> Finding:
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
    return Finding(name, "dispersion", 1.0, ratio, interval, int(nodes[worst]))


def target_finding(misses: Array, deviations: Array, samples: int, node: int) -> Finding:
    """The mean miss of each component, and the samples' standard deviation, both over that component's unit."""
    errors = normal_margin((1 - CONFIDENCE) / (2 * len(misses))) * deviations / samples**0.5
    sizes = np.abs(misses)
    interval = float((sizes - errors).max(initial=0.0)), float((sizes + errors).max())
    return Finding(TARGET, "offset", _ALLOWED_MISS, float(sizes.max()), interval, node)
