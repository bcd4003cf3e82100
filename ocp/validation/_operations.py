"""A problem's operations, for one block of flights.

Every chance is decided by a standard normal draw, so that the estimator of small risks can steer it like any error.
"""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from ocp._support.arguments import Array, Mask
from ocp.problem import LeastBurn, MissedCorrection, Operation, Outages, Outliers
from ocp.uncertainty import normal_margin
from ocp.validation._draws import Normals
from ocp.validation._scenario import Scenario

Kind = TypeVar("Kind", bound=Operation)

_FAR_TAIL = 6.0  # standard deviations of the number of outages that begin in one segment


class Operations:
    """Attributes:
    met: For each operation, the flights that it has changed.
    """

    def __init__(self, scenario: Scenario, samples: int, random: Normals) -> None:
        self._scenario = scenario
        self._samples = samples
        self._random = random
        self._out_until = np.full(samples, -np.inf)
        self.met = {operation: np.zeros(samples, dtype=bool) for operation in scenario.truth.operations}

    def of(self, kind: type[Kind]) -> list[Kind]:
        return [operation for operation in self.met if isinstance(operation, kind)]

    def acts(self, operation: Operation, would: Mask) -> Mask:
        """In which of the flights that it `would` change."""
        does = would & (operation != self._scenario.idle)
        self.met[operation] |= does
        return does

    def skipped(self, planned: Array, commands: Array) -> Mask:
        """The flights that leave out this node's correction."""
        skips = np.zeros(self._samples, dtype=bool)
        for least in self.of(LeastBurn) if not planned.any() else ():
            skips |= self.acts(least, np.linalg.norm(commands, axis=1) < least.size)
        for missed in self.of(MissedCorrection):
            skips |= self.acts(missed, self._happens(missed.probability))
        return skips

    def availability(self, start: float, end: float) -> Array:
        """The share of a segment for which each flight has its thrust."""
        lost = np.zeros(self._samples)
        for outages in self.of(Outages) if end > start else ():
            from scipy.special import log_ndtr  # slow to import

            expected = outages.rate * (end - start)
            most = min((end - start) / outages.duration, expected + _FAR_TAIL * (1 + expected**0.5))
            waits = -log_ndtr(self._random.standard_normal((self._samples, math.ceil(most)))) / outages.rate
            lost = self._out_until.clip(start, end) - start
            now = np.maximum(self._out_until, start)
            for wait in waits.T:
                begins = now + wait
                now = begins + outages.duration
                lost += (np.minimum(now, end) - begins).clip(min=0.0)
                self._out_until = np.where(begins < end, now, self._out_until)
            lost *= self.acts(outages, lost > 0) / (end - start)
        return 1 - lost

    def noise_factors(self, sensor: str) -> Array:
        """On the noise of each flight's measurement, (samples, 1)."""
        factors = np.ones(self._samples)
        for outliers in self.of(Outliers):
            if outliers.of in (None, sensor):
                factors[self.acts(outliers, self._happens(outliers.probability))] = outliers.size
        return factors[:, None]

    def _happens(self, probability: float) -> Mask:
        return self._random.standard_normal((self._samples, 1))[:, 0] > normal_margin(probability)
