"""A trajectory with impulses, which can be read at any time."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import INTEGRATION_TOLERANCE
from ocp.formulation import Trajectory
from ocp.mission._clock import SAME_TIME
from ocp.models.forces import Ephemeris
from ocp.problem import Dynamics
from ocp.propagation import Flow, Scales

_SEGMENTS = 100  # at least. Beside the events, nodes serve the figures and keep each integration short.
_SEARCH_POINTS = 4000
_ZOOM_POINTS = 33
_ZOOMS = 4


@dataclass(frozen=True, eq=False)
class Course:
    """The controls of the `trajectory` are impulses, and each state is that before its node's."""

    dynamics: Dynamics
    trajectory: Trajectory

    @functools.cached_property
    def flow(self) -> Flow:
        sizes = np.abs(self.trajectory.states).reshape(-1, 2, 3).max(axis=(0, 2)).repeat(3)
        return Flow(self.dynamics._model, Scales(sizes, sizes[3:]), INTEGRATION_TOLERANCE)

    @property
    def burns(self) -> dict[float, Array]:
        """By their times."""
        times, _, controls = self.trajectory
        return {float(t): burn for t, burn in zip(times, controls, strict=False) if burn.any()}

    def nodes_before(self, times: Array) -> Indices:
        return (np.searchsorted(self.trajectory.times, times, side="right") - 1).clip(min=0)

    def states_at(self, times: Array) -> Array:
        """Shape (m, 6)."""
        grid = self.trajectory.times
        times = times.clip(grid[0], grid[-1])
        nodes = self.nodes_before(times)
        return self.flow.inside(self.trajectory, nodes, times, times > grid[nodes])

    def closest_approach(self, ephemeris: Ephemeris, body: str, near: float) -> float:
        """When the body is passed: next if it is being approached `near` that time, and otherwise last.

        An approach that the flight does not complete ends with the flight.
        """

        def distances(times: Array) -> Array:
            return np.linalg.norm(self.states_at(times)[:, :3] - ephemeris.position(body, times), axis=1)

        times = np.linspace(self.trajectory.times[0], self.trajectory.times[-1], _SEARCH_POINTS)
        padded = np.pad(distances(times), 1, constant_values=np.inf)
        place = int(np.abs(times - near).argmin())
        while step := int(padded[place : place + 3].argmin()) - 1:
            place += step
        for _ in range(_ZOOMS):
            times = np.linspace(times[max(place - 1, 0)], times[min(place + 1, len(times) - 1)], _ZOOM_POINTS)
            place = int(distances(times).argmin())
        return float(times[place])


def grid_through(events: Iterable[float], duration: float) -> Array:
    """Nodes at both ends and at each event, and more where those lie far apart. The first of two like times counts."""
    kept = [0.0, duration]
    for time in events:
        if np.abs(np.subtract(kept, time)).min() > SAME_TIME:
            kept.append(time)
    parts = [
        np.linspace(start, end, math.ceil(_SEGMENTS * (end - start) / duration), endpoint=False)
        for start, end in itertools.pairwise(sorted(kept))
    ]
    return np.concatenate([*parts, [duration]])


def node_at(times: Array, time: float) -> int:
    return int(np.abs(times - time).argmin())
