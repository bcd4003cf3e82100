"""First guesses for a transfer about one body: Lambert arcs for impulses, and spirals for a thrust."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, positive, vector
from ocp.problem import Guess

_MOST_STARTS = 3
_IN_LINE = 1e-6  # the sine of an angle between two positions that span no plane
_EDGE = 1e-9  # of Lambert's variable, from where the time of flight is infinite


class _Ends(NamedTuple):
    """In three dimensions. `angle` turns the first position into the last about `normal`, the way that it moves."""

    first: Array
    last: Array
    normal: Array
    angle: float


@dataclass(frozen=True)
class TwoBodyStarts:
    gm: float
    impulsive: bool

    def __call__(self, initial: Array, target: Array, times: Array) -> list[Guess]:
        """The few that need the least delta-v; none unless both positions are stated."""
        size = len(initial) // 2
        first, last = (np.pad(state.reshape(2, size), [(0, 0), (0, 3 - size)]) for state in (initial, target))
        if np.isnan([*first, last[0]]).any() or (ends := _ends(first, last)) is None:
            return []
        offers = self._arcs(ends, times) if self.impulsive else self._spirals(ends, times)
        kept = [*range(size), *range(3, 3 + size)]
        best = sorted(offers, key=lambda offer: np.linalg.norm(offer[1], axis=1).sum())[:_MOST_STARTS]
        return [Guess(None if states is None else states[:, kept], controls[:, :size]) for states, controls in best]

    def _arcs(self, ends: _Ends, times: Array) -> Iterator[tuple[Array | None, Array]]:
        """One burn on departure, and one on arrival if the grid has it. The states follow from flying them."""
        for departure, arrival in lambert_velocities(self.gm, ends, times[-1] - times[0]):
            controls = np.zeros((len(times) - 1, 3))
            controls[0] = departure - ends.first[1]
            if times[-1] == times[-2]:
                controls[-1] += np.nan_to_num(ends.last[1] - arrival)
            yield None, controls

    def _spirals(self, ends: _Ends, times: Array) -> Iterator[tuple[Array | None, Array]]:
        """The radius changes evenly. The turns are about those of circular motion at each radius."""
        share = (times - times[0]) / (times[-1] - times[0])
        radii = np.interp(share, [0, 1], np.linalg.norm([ends.first[0], ends.last[0]], axis=1))
        rates = np.sqrt(self.gm / radii**3)
        circling = np.append(0.0, np.cumsum(np.diff(times) * (rates[:-1] + rates[1:]) / 2))
        nearest = round((circling[-1] - ends.angle) / (2 * np.pi))
        outward = ends.first[0] / radii[0]
        ahead = np.cross(ends.normal, outward)
        for turns in range(max(nearest - 1, 0), nearest + 2):
            factor = (ends.angle + 2 * np.pi * turns) / circling[-1]
            cosine, sine = np.cos(factor * circling)[:, None], np.sin(factor * circling)[:, None]
            radial, along = cosine * outward + sine * ahead, cosine * ahead - sine * outward
            climb = (radii[-1] - radii[0]) / (times[-1] - times[0])
            velocities = climb * radial + (factor * rates * radii)[:, None] * along
            # What keeps an orbit near a circle as its radius changes.
            thrust = (climb * rates / 2)[:, None] * along
            if turns == nearest or 0.5 < factor < 2:
                yield np.hstack([radii[:, None] * radial, velocities]), thrust[:-1]


def _ends(first: Array, last: Array) -> _Ends | None:
    """None for a path with no plane, such as a fall."""
    momentum = np.cross(*first)
    if not (momentum.any() and last[0].any()):
        return None
    outward, arrival = first[0] / np.linalg.norm(first[0]), last[0] / np.linalg.norm(last[0])
    normal = np.cross(outward, arrival)
    if np.linalg.norm(normal) < _IN_LINE:
        normal = momentum
    normal = normal / np.linalg.norm(normal) * (1 if normal @ momentum >= 0 else -1)
    angle = np.arctan2(normal @ np.cross(outward, arrival), outward @ arrival) % (2 * np.pi)
    return _Ends(first, last, normal, float(angle))


def lambert(gm: float, departure: Any, arrival: Any, duration: float) -> Array:
    """The state (6,) that coasts from one position to the other in that time, within one turn.

    `departure` is a position and a velocity, whose sense of rotation the arc keeps. `arrival` starts with a position.
    """
    first = vector(departure, "lambert departure", 6).reshape(2, 3)
    ends = _ends(first, np.pad(vector(arrival, "lambert arrival")[:3], (0, 3)).reshape(2, 3))
    arcs = lambert_velocities(positive(gm, "lambert gm"), ends, positive(duration, "lambert duration")) if ends else ()
    for velocity, _ in arcs:
        return np.append(first[0], velocity)
    raise InputError("lambert: expected two places apart, and a departure with a plane of motion")


def lambert_velocities(gm: float, ends: _Ends, duration: float) -> Iterator[tuple[Array, Array]]:
    """The velocities at both ends of each prograde arc, after Izzo, Revisiting Lambert's problem (2015).

    The plane is given, so a transfer through half a turn is no special case.
    """
    from scipy.optimize import brentq, minimize_scalar

    near, far = np.linalg.norm([ends.first[0], ends.last[0]], axis=1)
    chord = np.linalg.norm(ends.last[0] - ends.first[0])
    if chord < _IN_LINE * near:
        return
    semiperimeter = (near + far + chord) / 2
    shape = np.sqrt(near * far) * np.cos(ends.angle / 2) / semiperimeter  # his lambda
    wanted = duration * np.sqrt(2 * gm / semiperimeter**3)

    def y_of(x: float) -> float:
        return np.sqrt(1 - shape**2 * (1 - x**2))

    def lateness(x: float, turns: int) -> float:
        y, energy = y_of(x), 1 - x**2
        sine = (y - x * shape) * abs(energy) ** 0.5
        angle = np.arctan2(sine, x * y + shape * energy) if energy > 0 else np.arcsinh(sine)
        return ((angle + turns * np.pi) / abs(energy) ** 0.5 - x + shape * y) / energy - wanted

    roots = [brentq(lateness, _EDGE - 1, 2 + 2 / wanted, args=(0,))]
    for turns in itertools.count(1):
        quickest = minimize_scalar(lateness, bounds=(_EDGE - 1, 1 - _EDGE), args=(turns,), method="bounded")
        if quickest.fun > 0:
            break
        roots += [brentq(lateness, quickest.x, edge, args=(turns,)) for edge in (_EDGE - 1, 1 - _EDGE)]
    momentum = np.sqrt(gm * semiperimeter / 2)
    descent = (near - far) / chord

    def velocity(position: Array, radial: float, across: float) -> Array:
        return momentum * (radial * position + across * np.cross(ends.normal, position)) / (position @ position)

    for x in roots:
        y = y_of(x)
        across = np.sqrt(max(1 - descent**2, 0.0)) * (y + shape * x)
        yield (
            velocity(ends.first[0], (shape * y - x) - descent * (shape * y + x), across),
            velocity(ends.last[0], -(shape * y - x) - descent * (shape * y + x), across),
        )
