"""A mission's corrections, at the epochs that a search finds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from ocp._support import InputError, SolveError
from ocp._support.arguments import Array
from ocp.design import Design
from ocp.mission._baseline import Baseline
from ocp.mission._burns import Burn
from ocp.mission._clock import HOUR, Clock
from ocp.mission._flight_plan import FlightPlan
from ocp.mission._guidance import designed, method_for
from ocp.mission._reference import SAME_BURN
from ocp.mission._tables import Window
from ocp.scheduling import Chooser, EpochChoice, Moving, Rules, Solved, choice_of
from ocp.transcriptions import Method
from ocp.transcriptions.targeting import Aim, LinearTargeting

_KEY = "corrections."
_SECOND = 1.0  # to which a chosen epoch is rounded


def chosen(plan: FlightPlan) -> tuple[EpochChoice, FlightPlan]:
    """From the plan of the first guess."""
    if not any(burn.planned is None for burn in plan.burns):
        raise InputError(f"{_KEY}choose: expected an epoch apart from the planned burns as a first guess, got none")
    moving = _Corrections.of(plan.problem, _law(plan), None, plan.baseline.chooses_burns, plans={b"": plan})
    choice = choice_of(Chooser(moving, moving.rules_for, plan.table.most))
    return choice, next(each for each in moving.plans.values() if each.problem is choice.problem)


def spans_of(windows: tuple[Window, ...], key: str, clock: Clock) -> Array:
    """(any, 2), in seconds from the start."""
    dates = [clock.plain(date, _KEY + key) for window in windows for date in window]
    for index, (first, last) in enumerate(zip(dates[::2], dates[1::2], strict=True)):
        if last < first:
            raise InputError(f"{_KEY}{key}[{index}]: expected [from, to] in order, got {first} and {last}")
    return clock.times_of(dates).reshape(-1, 2)


def _law(plan: FlightPlan) -> Method:
    """Unless it names its delivery, a correction aims at the next one from wherever it is."""
    if plan.guidance == "optimal" or plan.table.aims:
        return method_for(plan)
    return LinearTargeting(of=[Aim(each.aim, at=plan.node(each.time)) for each in plan.baseline.arrivals])


@dataclass(frozen=True, eq=False)
class _Corrections(Moving):
    """Each solve is that of the file with those epochs in it. One that is listed at a planned burn stays there."""

    plans: dict[bytes, FlightPlan]

    @property
    def _stated(self) -> FlightPlan:
        return self.plans[b""]

    @property
    def _clock(self) -> Clock:
        return self._stated.baseline.clock

    @property
    def _free(self) -> list[Burn]:
        return [burn for burn in self._stated.burns if burn.planned is None]

    def text(self, time: float) -> str:
        return self._clock.text(time)

    def snapped(self, times: Array) -> Array:
        return self._clock.times_of([self._clock.date_of(time) for time in times])

    def accuracy(self, node: int, times: Array) -> Array | None:
        if not self._stated.baseline.mission.orbit_accuracy:
            return None
        return np.array([self._stated.orbit_solution(max(time, self._first_solution, 0.0)) for time in times])

    def rules_for(self, count: int) -> Rules:
        table, arrivals = self._stated.table, self._stated.baseline.arrivals
        windows = spans_of(table.windows, "windows", self._clock)
        if len(windows) > 1:
            windows = windows[[burn.number - 1 for burn in self._free]]
        blackouts = spans_of(table.blackouts, "blackouts", self._clock)
        rules = self.rules(count, windows, blackouts, max(HOUR * table.least_spacing_hours, _SECOND), _KEY)

        like = self._like(count)
        aimed = [burn.aim.time if table.aims and burn.aim else max(each.time for each in arrivals) for burn in like]
        soonest = [self._first_solution + burn.cutoff if self._first_solution > 0 else 0.0 for burn in like]
        first, last = rules.windows.T
        windows = np.column_stack([np.maximum(first, soonest), np.minimum(last, np.array(aimed) - _SECOND)])
        # Any closer to a planned burn, and it would be that burn's own.
        return replace(rules, windows=windows, clearance=max(rules.spacing, SAME_BURN + _SECOND))

    def solved(self, times: Array | None, near: Design | None = None) -> Solved:
        plan = self._stated if times is None else self.plans.setdefault(times.tobytes(), self._plan_at(times))
        times = self.timeline.times[self.nodes] if times is None else times
        try:
            return Solved(times, plan.problem, method_for(plan), designed(plan, plan.problem, False))
        except SolveError as error:
            return Solved(times, plan.problem, method_for(plan), error.design, error)
        except InputError as error:  # a nominal that leaves its file
            if plan is self._stated:
                raise
            return Solved(times, plan.problem, method_for(plan), None, SolveError(str(error)))

    @property
    def _first_solution(self) -> float:
        return float(self._stated.solution_starts[:1].sum())

    def _like(self, count: int) -> list[Burn]:
        return self._free if count == len(self._free) else self._free[:1] * count

    def _plan_at(self, times: Array) -> FlightPlan:
        baseline, table = self._stated.baseline, self._stated.table
        listed: list[tuple[datetime, int]] = [
            (self._clock.date_of(time), burn.number - 1)
            for time, burn in zip(times, self._like(len(times)), strict=True)
        ]
        dates = self._clock.epochs_of(table)
        staying = [burn.number - 1 for burn in self._stated.burns if burn.number and burn.planned is not None]
        epochs, places = zip(*sorted(listed + [(dates[place], place) for place in staying]), strict=True)
        table = table._at(epochs, places)
        if baseline.mission._is_cruise:  # it measures at its corrections
            baseline = Baseline(replace(baseline.mission, corrections=table))
        return FlightPlan(baseline, table)
