"""When a burn may be."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Mask


@dataclass(frozen=True)
class Rules:
    """For M burns in time order.

    Attributes:
        windows: (M, 2), the earliest and the latest time of each.
        blackouts: (any, 2). A burn may be at either end of one.
        spacing, clearance: The least time between two of them, and from one of the burns that are `fixed` in time.
        rounding: Two times this close are the same.
        key, text: How a message names the arguments, and a time.
    """

    windows: Array
    blackouts: Array
    spacing: float
    clearance: float
    fixed: Array
    rounding: float
    key: str
    text: Callable[[float], str]

    def allow(self, times: Array) -> Mask:
        """Over the last axis."""
        first, last = self.windows.T
        is_inside = (times >= first - self.rounding) & (times <= last + self.rounding) & ~self.is_barred(times)
        return is_inside.all(axis=-1) & (np.diff(times) >= self.spacing - self.rounding).all(axis=-1)

    def is_barred(self, times: Array) -> Mask:
        starts, ends = self.barred.T
        return ((times[..., None] > starts + self.rounding) & (times[..., None] < ends - self.rounding)).any(axis=-1)

    @property
    def barred(self) -> Array:
        return np.vstack([self.blackouts, self.fixed[:, None] + [-self.clearance, self.clearance]])

    def earliest(self, grid: Array | None = None) -> Array:
        """The first times that keep the rules, among those of any `grid`. Raises `InputError` if there are none."""
        times: list[float] = []
        for number, (first, last) in enumerate(self.windows.tolist(), 1):
            soonest = max(first, times[-1] + self.spacing if times else first)
            options = np.sort(np.append(self.barred[:, 1], soonest)) if grid is None else grid
            options = options[(options >= soonest - self.rounding) & ~self.is_barred(options)]
            if not len(options) or options[0] > last + self.rounding:
                raise InputError(self._refusal(number, first, last, soonest))
            times.append(float(options[0]))
        return np.array(times)

    def _refusal(self, number: int, first: float, last: float, soonest: float) -> str:
        causes = {
            f"the least spacing after burn {number - 1}": soonest > first,
            "the blackouts": ((self.blackouts[:, 0] < last) & (self.blackouts[:, 1] > soonest)).any(),
            "the least spacing from a planned burn": (
                np.abs(self.fixed - self.fixed.clip(soonest, last)) < self.clearance
            ).any(),
        }
        cause = " and ".join(name for name, applies in causes.items() if applies) or "the nodes that it may take"
        window = f"that of burn {number} of {len(self.windows)}, {self.text(first)} to {self.text(last)}"
        return f"{self.key}windows: {window}, cannot hold it, given {cause}"
