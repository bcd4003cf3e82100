"""Where the phases lie on a problem's one grid, and what its added states hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.formulation._legend import Legend
from ocp.problem import Entries, Feature


@dataclass(frozen=True)
class Leg:
    """The nodes `first` to `last`: a phase, or the one segment of no length that holds a phase's jump.

    Attributes:
        entries: Those of the control that act in it.
        jumps: Each of its segments starts with a jump.
        is_linear: Its control is.
    """

    first: int
    last: int
    duration_bounds: tuple[float, float] | None
    entries: Entries
    jumps: bool
    name: str = ""
    is_linear: bool = False

    @property
    def nodes(self) -> slice:
        return slice(self.first, self.last + 1)

    @property
    def segments(self) -> slice:
        return slice(self.first, self.last)

    def duration(self, times: Array) -> float:
        return float(times[self.last] - times[self.first])

    def stretched(self, times: Array, factor: float) -> Array:
        """The grid with this leg longer by a factor, and the later ones moved along."""
        elapsed = np.clip(times - times[self.first], 0.0, self.duration(times))
        return times + (factor - 1) * elapsed


class Memory(NamedTuple):
    """Constant states that hold the value of a function of (x, u, t) at one node, for use at another."""

    places: list[int]
    function: ca.Function
    node: int


@dataclass(frozen=True, eq=False)
class Layout:
    """The user's `own` states come first. Free parameters, memories, integrals and the phase counter follow.

    Attributes:
        legs: Empty for a single phase.
        added, sizes: A first guess of the added states, and their least typical sizes.
        states, controls: The phases' own guesses on the grid, (N + 1, own) and (N, nu), if they have any.
        features: What the added parts ask of a method, and their names.
    """

    legend: Legend
    added: Array = field(default_factory=lambda: np.zeros(0))
    sizes: Array = field(default_factory=lambda: np.zeros(0))
    legs: tuple[Leg, ...] = ()
    memories: tuple[Memory, ...] = ()
    states: Array | None = None
    controls: Array | None = None
    features: Mapping[Feature, list[str]] = field(default_factory=dict)

    @property
    def own(self) -> int:
        return len(self.legend.states)

    def progress(self) -> Array:
        """The counter at each node: it rises evenly from i to i + 1 over leg i."""
        ends = [0, *(leg.last for leg in self.legs)]
        return np.interp(np.arange(ends[-1] + 1), ends, np.arange(len(ends)))

    def counter_steps(self) -> Array:
        """By how much each leg's segments raise the counter. They are the model's last parameters."""
        return np.array([1 / (leg.last - leg.first) for leg in self.legs])
