"""A first guess as a user states it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import assign, finite_array, vector


@dataclass(frozen=True, eq=False)
class Guess:
    """Where a solver starts. The problem's boundary values always replace the guess's.

    Args:
        states: A function of time, one state, or one row per node of any grid. By default a straight line
            from the initial state to the target, or a coast bent towards the target if that fits far better.
        controls: A function of time, one control, or one row per segment of any grid. By default zero.
        times: The grid of those rows; it is stretched over the horizon. By default the problem's grid if
            the rows fit it, and a uniform one if not.
    """

    states: Any = None
    controls: Any = None
    _: KW_ONLY
    times: Any = None

    def __post_init__(self) -> None:
        for name in ("states", "controls"):
            value = getattr(self, name)
            if value is not None and not callable(value):
                assign(self, **{name: finite_array(value, f"Guess {name}")})
        if self.times is not None:
            times = vector(self.times, "Guess times")
            if (np.diff(times) < 0).any() or times[-1] == times[0]:
                raise InputError(f"Guess times: expected increasing times, got {times}")
            assign(self, times=times)
