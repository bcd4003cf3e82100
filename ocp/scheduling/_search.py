"""Search a grid of epochs: from many starts, move one burn at a time to the best place anywhere in the flight."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ocp._support import is_out_of_time
from ocp._support.arguments import Array, Indices
from ocp.scheduling._budgets import Budgets
from ocp.scheduling._flight import Flight
from ocp.scheduling._rules import Rules

_RANDOM_STARTS = 400
_TRIES = 20  # for each, since most may break the rules
_DESCENTS = 6
_ENOUGH_BURNS = 60_000  # priced in all, after which no further descent starts
_BATCH_BURNS = 2000
_ROUGH_DRAWS, _FINE_DRAWS = 2048, 32_768
_SHORTLIST = 8  # of each set of rough figures, which are then refined
_SHIFTS = -3, -2, -1, 1, 2, 3  # of two neighbours together, along a valley
_LOCAL = 16  # epochs
_BETTER = 1 - 1e-4


class Search:
    """For so many burns as the `rules` have windows. A schedule is a row of indices into `epochs`."""

    def __init__(self, flight: Flight, rules: Rules, epochs: Array) -> None:
        self.epochs = epochs
        self._flight = flight
        self._rules = rules
        self._count = len(rules.windows)
        self._burns = flight.burns(self._count)
        self._nodes = flight.grid.nodes_at(epochs)
        self._rough: dict[bytes, float] = {}
        self._fine: dict[bytes, float] = {}

    def minima(self, guesses: Sequence[Array]) -> list[tuple[float, Array]]:
        """The local ones, as costs and times, the best first. The `guesses` are times, and may break the rules."""
        random = np.random.default_rng(0)
        first, last = (
            np.searchsorted(self.epochs, edge).clip(max=len(self.epochs) - 1) for edge in self._rules.windows.T
        )
        drawn = np.sort(random.integers(first, last + 1, (_TRIES * _RANDOM_STARTS, self._count)), axis=1)
        drawn = self._allowed(np.vstack([self.nearest(self._rules.earliest(self.epochs)), drawn]))[:_RANDOM_STARTS]
        starts = drawn[np.argsort(self._costs(drawn, _ROUGH_DRAWS), kind="stable")]
        given = self._allowed(
            np.array([self.nearest(each) for each in guesses], dtype=np.intp).reshape(-1, self._count)
        )

        found: dict[bytes, Indices] = {}
        for start in np.vstack([starts[:1], given, starts[1:]])[:_DESCENTS]:
            end = self.descended(start)
            found[end.tobytes()] = end
            if len(self._rough) * len(self._burns.acts) > _ENOUGH_BURNS or is_out_of_time():
                break
        return sorted(((self.cost(each), self.epochs[each]) for each in found.values()), key=lambda each: each[0])

    def descended(self, schedule: Indices, *, is_local: bool = False) -> Indices:
        """If it `is_local`, a burn goes only a few epochs in one move."""
        burn = unchanged = 0
        while unchanged < self._count and not is_out_of_time():
            options = self._allowed(np.vstack([*self._moves(schedule, burn, is_local)]))
            shortlist = options[np.argsort(self._costs(options, _ROUGH_DRAWS), kind="stable")[:_SHORTLIST]]
            costs = self._costs(shortlist, _FINE_DRAWS)
            unchanged += 1
            if costs.min() < _BETTER * self.cost(schedule):
                schedule, unchanged = shortlist[costs.argmin()], 0
            burn = (burn + 1) % self._count
        return schedule

    def nearest(self, times: Array) -> Indices:
        return np.abs(times[:, None] - self.epochs).argmin(axis=1)

    def cost(self, schedule: Indices) -> float:
        return float(self._costs(schedule[None], _FINE_DRAWS)[0])

    def along(self, schedule: Indices, burn: int) -> Array:
        """The cost with that burn at each epoch and the others held; NaN where the rules forbid it."""
        options = np.tile(schedule, (len(self.epochs), 1))
        options[:, burn] = np.arange(len(self.epochs))
        is_allowed = self._rules.allow(self.epochs[options])
        costs = np.full(len(options), np.nan)
        costs[is_allowed] = self._costs(options[is_allowed], _FINE_DRAWS)
        return costs

    def _moves(self, schedule: Indices, burn: int, is_local: bool) -> Iterator[Indices]:
        places = np.arange(len(self.epochs))
        places = places[np.abs(places - schedule[burn]) <= _LOCAL] if is_local else places
        options = np.tile(schedule, (len(places), 1))
        options[:, burn] = places
        yield np.sort(options, axis=1)
        yield self._pushed(options[(np.diff(options) >= 0).all(axis=1)], burn)
        pair = np.isin(np.arange(self._count), [burn, burn + 1])
        yield (schedule + np.outer(_SHIFTS, pair)).clip(0, len(self.epochs) - 1)

    def _pushed(self, schedules: Indices, burn: int) -> Indices:
        """With the other burns as far from that one as the least spacing needs."""
        epochs, spacing = self.epochs, self._rules.spacing - self._rules.rounding
        for later in range(burn + 1, self._count):
            soonest = np.searchsorted(epochs, epochs[schedules[:, later - 1]] + spacing)
            schedules[:, later] = np.maximum(schedules[:, later], soonest).clip(max=len(epochs) - 1)
        for earlier in reversed(range(burn)):
            latest = np.searchsorted(epochs, epochs[schedules[:, earlier + 1]] - spacing) - 1
            schedules[:, earlier] = np.minimum(schedules[:, earlier], latest).clip(min=0)
        return schedules

    def _allowed(self, schedules: Indices) -> Indices:
        return schedules[self._rules.allow(self.epochs[schedules])]

    def _costs(self, schedules: Indices, draws: int) -> Array:
        known = self._rough if draws == _ROUGH_DRAWS else self._fine
        new = np.array(list({each.tobytes(): each for each in schedules if each.tobytes() not in known}.values()))
        size = max(_BATCH_BURNS // len(self._burns.acts), 1)
        for first in range(0, len(new), size):
            batch = new[first : first + size]
            with np.errstate(all="ignore"):
                costs = Budgets(self._flight, self._burns, self._nodes[batch]).costs(draws)
            known.update(zip((each.tobytes() for each in batch), costs.tolist(), strict=True))
        return np.array([known[each.tobytes()] for each in schedules])
