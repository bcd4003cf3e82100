"""The time grid, and the choice of nodes on it."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, assign, choice, count, finite_array, number, positive, vector
from ocp.problem._features import Feature

MAX_SEGMENTS = 100_000


@dataclass(frozen=True)
class Span:
    """All of one phase: its nodes `first` to `last`, and the path between them."""

    first: int
    last: int


@dataclass(frozen=True)
class Throughout:
    """Some nodes, and every instant between those that follow each other."""

    nodes: Any


ALWAYS = "always"
Nodes: TypeAlias = str | int | Iterable[int] | Span | Throughout
_NAMED_NODES = {"initial": (0,), "final": (-1,)}


@dataclass(frozen=True, eq=False)
class Horizon:
    """N segments between N + 1 nodes. Give `duration` and `segments`, or `times`.

    Args:
        duration, segments, start: A uniform grid.
        times: Increasing node times. With impulsive dynamics a time may repeat: a last segment of no
            length is a burn on arrival.
        duration_bounds: (shortest, longest) frees the final time. The grid then stretches as a whole,
            and its stated length is the first guess.
        hold: The nominal control and the gain stay the same over this many segments in a row.
        min_spacing: Frees the times of the inner nodes, the grid being their first guess. It is the least
            length of a segment: one number, or one for each. A segment of no length stays so, and the
            final time moves only within `duration_bounds`.
        control: "constant" over each segment; or "linear": continuous, with `controls[k]` its value at node k. The last
            segment of a burn or a phase goes on along the line of the one before. A correction is still held.
        start_bounds: (earliest, latest) frees the time of the first node, and the whole grid moves with it.
    """

    duration: float | None = None
    segments: int | None = None
    _: KW_ONLY
    start: float = 0.0
    times: Any = None
    duration_bounds: tuple[float, float] | None = None
    hold: int = 1
    min_spacing: Any = None
    control: str = "constant"
    start_bounds: tuple[float, float] | None = None
    _grid: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        grid = self._uniform_grid() if self.times is None else self._given_grid()
        assign(self, _grid=grid, hold=count(self.hold, "Horizon hold"))
        if (len(grid) - 1) % self.hold:
            raise InputError(f"Horizon hold: expected a divisor of {len(grid) - 1} segments, got {self.hold}")
        if self.duration_bounds is not None:
            shortest, longest = vector(self.duration_bounds, "Horizon duration_bounds", 2).tolist()
            if not 0 < shortest <= grid[-1] - grid[0] <= longest:
                raise InputError(
                    "Horizon duration_bounds: expected 0 < shortest <= duration <= longest, "
                    f"got {shortest:g}, {grid[-1] - grid[0]:g}, {longest:g}"
                )
            assign(self, duration_bounds=(shortest, longest))
        if choice(self.control, "Horizon control", ("constant", "linear")) == "linear" and self.hold > 1:
            raise InputError('Horizon control: expected "constant" beside hold')
        if self.start_bounds is not None:
            earliest, latest = vector(self.start_bounds, "Horizon start_bounds", 2).tolist()
            if not earliest <= grid[0] <= latest:
                raise InputError(
                    f"Horizon start_bounds: expected {grid[0]:g}, the start, inside, got {earliest:g} to {latest:g}"
                )
            assign(self, start_bounds=(earliest, latest))
        if self.min_spacing is not None:
            assign(self, min_spacing=self._checked_spacing())

    def _checked_spacing(self) -> Array:
        lengths, given = np.diff(self._grid), vector(self.min_spacing, "Horizon min_spacing")
        if len(given) not in (1, len(lengths)):
            raise InputError(f"Horizon min_spacing: expected one number or {len(lengths)}, got {len(given)}")
        least = np.where(lengths > 0, given, 0.0)
        if (least[lengths > 0] <= 0).any():
            raise InputError(f"Horizon min_spacing: expected positive lengths, got {least[lengths > 0].min():g}")
        longest = lengths.sum() if self.duration_bounds is None else self.duration_bounds[1]
        if least.sum() > longest * (1 + 1e-12):
            raise InputError(f"Horizon min_spacing: expected a sum of at most {longest:g}, got {least.sum():g}")
        return finite_array(least, "Horizon min_spacing")

    def _uniform_grid(self) -> Array:
        if self.duration is None or self.segments is None:
            raise InputError("Horizon: expected duration and segments, or times")
        duration = positive(self.duration, "Horizon duration")
        segments = count(self.segments, "Horizon segments", most=MAX_SEGMENTS)
        start = number(self.start, "Horizon start")
        return finite_array(start + np.linspace(0.0, duration, segments + 1), "Horizon")

    def _given_grid(self) -> Array:
        if self.duration is not None or self.segments is not None or self.start != 0:
            raise InputError("Horizon: expected times alone, got duration, segments or start as well")
        times = vector(self.times, "Horizon times")
        count(len(times) - 1, "Horizon times, segments between them", most=MAX_SEGMENTS)
        if (np.diff(times) < 0).any() or times[-1] == times[0]:
            k = int(np.diff(times).argmin())
            raise InputError(f"Horizon times: expected increasing times, got {times[k + 1]:g} after {times[k]:g}")
        assign(self, times=times)
        return times

    def _features(self) -> list[Feature]:
        used = {
            Feature.HELD_CONTROL: self.hold > 1,
            Feature.FREE_START: self.start_bounds is not None,
            Feature.FREE_NODE_TIMES: self.min_spacing is not None,
        }
        return [feature for feature, present in used.items() if present]


def stretched(times: Array, duration: float) -> Array:
    """The same grid with another total length."""
    return times[0] + (times - times[0]) * (duration / (times[-1] - times[0]))


def without_instants(at: Nodes) -> tuple[Nodes, bool]:
    """The nodes alone, and whether the instants between them were chosen too."""
    if isinstance(at, Throughout):
        return at.nodes, True
    return ("all", True) if isinstance(at, str) and at == ALWAYS else (at, False)


def span_of(at: Nodes, segments: int) -> Span | None:
    """The stretch of path that a choice covers; None for one of single nodes."""
    return at if isinstance(at, Span) else Span(0, segments) if at == "all" else None


def node_choice(at: Nodes, what: str, *, label: str = " at") -> str | tuple[int, ...] | Span:
    """ "all", or node indices in which negative ones count from the end."""
    if isinstance(at, Span):
        return at
    if isinstance(at, str):
        if at == "all" or at in _NAMED_NODES:
            return _NAMED_NODES.get(at, at)
    else:
        indices: list[Any] = list(at) if isinstance(at, Iterable) else [at]
        if indices and all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in indices):
            return tuple(int(i) for i in indices)
    raise InputError(f'{what}{label}: expected "all", "initial", "final" or node indices, got {at!r}')


def resolve_nodes(at: Nodes, segments: int, what: str, *, on_control: bool = False, label: str = " at") -> Indices:
    """Sorted indices of the chosen nodes. The final node has no control."""
    chosen, last = node_choice(at, what), segments - on_control
    if chosen == "all":
        return np.arange(last + 1)
    if isinstance(chosen, Span):
        return np.arange(chosen.first, chosen.last + 1 - on_control)
    indices = np.array(chosen)
    nodes = np.where(indices < 0, indices + segments + 1, indices)
    outside = (nodes < 0) | (nodes > last)
    if outside.any():
        reason = ", since the final node has no control" if on_control else ""
        raise InputError(f"{what}{label}: expected nodes 0 to {last}{reason}, got {indices[outside][0]}")
    return np.unique(nodes)
