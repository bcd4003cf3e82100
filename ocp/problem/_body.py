"""What a figure draws around a trajectory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, finite_array, instance, positive, vector


@dataclass(frozen=True, eq=False)
class Body:
    """A planet, a station or a landmark, for `Dynamics(bodies=)`. It appears in figures, and changes no equation.

    Args:
        position: Its place in the first few states. For one that moves, a function from m times to m rows.
        radius: In the same unit. A body that is too small to see gets a dot.
    """

    name: str
    position: Any
    radius: float = 0.0

    def __post_init__(self) -> None:
        instance(self.name, "Body name", str)
        assign(self, radius=positive(self.radius, "Body radius", or_zero=True))
        if not callable(self.position):
            assign(self, position=vector(self.position, "Body position"))

    def _track(self, times: Array) -> Array:
        """Shape (m, n)."""
        if not callable(self.position):
            return np.tile(self.position, (len(times), 1))
        track = finite_array(self.position(times), f"Body {self.name} position")
        if track.ndim != 2 or len(track) != len(times):
            raise InputError(f"Body {self.name} position: expected a row for each time, got shape {track.shape}")
        return track
