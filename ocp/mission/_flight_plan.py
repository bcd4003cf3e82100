"""A mission with its corrections at given epochs, as a problem."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.formulation import Problem
from ocp.mission._baseline import Baseline
from ocp.mission._burns import Burn, burns_of, without_data
from ocp.mission._clock import SAME_TIME
from ocp.mission._course import grid_through, node_at
from ocp.mission._delivery import Quantity
from ocp.mission._errors import gates_of
from ocp.mission._schema import keyed
from ocp.mission._tables import Corrections, Execution
from ocp.mission._tracking import dates_of
from ocp.problem import (
    Constraint,
    ConstraintSpec,
    DeltaV,
    Estimate,
    Gates,
    Guess,
    Horizon,
    NavigationError,
    NavigationSpec,
    Observation,
    Output,
    Schedule,
)

_UNTRACKED_SEGMENTS = 50  # of a cruise
_ANGLE_ROOM = 0.5  # of its bound, by which a cruise's entry angle may differ from its file's


class FlightPlan:
    """Attributes:
    times: Of the nodes.
    guidance: As the file has it; "none" if there is nothing to correct.
    """

    def __init__(self, baseline: Baseline, corrections: Corrections | None) -> None:
        mission = baseline.mission
        self.baseline = baseline
        self.table = table = corrections or Corrections(epochs=())
        self.burns = burns_of(baseline, table)
        self.guidance = table.guidance if corrections and self.burns else "none"
        self.times = self._cruise_grid() if mission._is_cruise else self._grid()
        self.cautions = list(baseline.cautions)

        bounds = [each.constraint(self.node(each.time)) for each in baseline.measures if each.bound is not None]
        if self.guidance != "none" and not (mission.tracking or mission.orbit_accuracy):
            raise InputError(
                "corrections: expected a [tracking] table, since a correction acts on what is tracked, "
                "or else [[orbit_accuracy]]"
            )
        if self.guidance == "optimal" and not (bounds or baseline.path_limits):
            raise InputError('corrections.guidance: "optimal" needs a bound to meet in a [delivery] table, got none')
        if self.guidance != "none" and mission.tracking:
            self.cautions += without_data(self.burns, np.concatenate([track.times for track in baseline.tracks]))

        states = baseline.states_at(self.times)
        controls = np.zeros((len(self.times) - 1, 3))
        for time, change in baseline.course.burns.items():
            controls[self.node(time)] = change
        self.guess = Guess(states, controls, times=self.times)
        self.problem = Problem(
            baseline.dynamics,
            Horizon(times=self.times),
            initial=Estimate(states[0], error=baseline.knowledge, spread=baseline.spread),
            target=[*states[-1, :3], None, None, None] if baseline.chooses_burns and self.burns else None,
            cost=self._cost(),
            constraints=[*bounds, *self._on_the_nominal(), *baseline.path_limits],
            navigation=self._navigation(),
            execution=self._execution(),
            schedule=self._schedule(),
            uncertain=baseline.uncertain,
            kicks=baseline.kicks,
            operations=list(mission.operations._parts()) if mission.operations else (),
            outputs=[Output(each.label, each.expression, at=self.node(each.time)) for each in baseline.measures],
        )

    def node(self, time: float) -> int:
        return node_at(self.times, time)

    def nodes(self, burns: list[Burn]) -> list[int]:
        return [self.node(burn.time) for burn in burns]

    @property
    def guided(self) -> list[Burn]:
        """The burns that carry a correction."""
        return [burn for burn in self.burns if burn.aim and self.guidance != "none"]

    @property
    def planned(self) -> list[Burn]:
        """Those that are part of the nominal."""
        return [burn for burn in self.burns if burn.planned is not None or self.baseline.chooses_burns]

    @property
    def _events(self) -> list[float]:
        return [burn.time for burn in self.burns] + [measure.time for measure in self.baseline.measures]

    @property
    def _cutoffs(self) -> list[float]:
        return [max(burn.time - burn.cutoff, 0.0) for burn in self.burns]

    def _grid(self) -> Array:
        return grid_through(self._events + self._cutoffs, self.baseline.clock.duration)

    def _cruise_grid(self) -> Array:
        """The designs that are stored for cruises have a node at each epoch of the tracking, and none at a cut-off."""
        clock, mission = self.baseline.clock, self.baseline.mission
        dates = [clock.start + (clock.end - clock.start) * k / _UNTRACKED_SEGMENTS for k in range(_UNTRACKED_SEGMENTS)]
        regular = clock.times_of(dates_of(mission.tracking[0], "tracking", clock) if mission.tracking else dates)
        times = np.unique([0.0, *regular, *self._events, *self._cutoffs * bool(mission.orbit_accuracy), clock.duration])
        return times[np.diff(times, prepend=-np.inf) > SAME_TIME]

    def _cost(self) -> DeltaV:
        table, is_cruise = self.table, self.baseline.mission._is_cruise
        executed = not is_cruise if table.executed is None else table.executed
        return DeltaV(table.quantile, table.budget or ("sum" if is_cruise else "tight"), executed=executed)

    def _on_the_nominal(self) -> Iterator[ConstraintSpec]:
        baseline = self.baseline
        for number, (time, change) in enumerate(baseline.course.burns.items(), 1):
            yield Constraint(baseline.dynamics.control == change, at=self.node(time), name=f"planned burn {number}")
        # One burn is spent on the final position, and a second can keep the file's entry angle.
        for measure in baseline.measures if baseline.chooses_burns and len(self.burns) > 1 else ():
            if measure.quantity is Quantity.ENTRY_ANGLE and measure.bound and baseline.file:
                offset = measure.expression - baseline.file.value_of(measure)
                room = _ANGLE_ROOM * measure.bound
                yield Constraint(
                    [offset <= room, offset >= -room], at=self.node(measure.time), name="the file's entry angle"
                )

    def _schedule(self) -> Schedule:
        if self.guidance == "none":
            # The burns keep their execution error, so that only the law differs from the other two.
            return Schedule(burns=self.nodes(self.burns), corrections=[])
        cutoffs = [burn.cutoff for burn in self.guided]
        return Schedule(burns=self.nodes(self.planned), corrections=self.nodes(self.guided), cutoff=cutoffs or 0.0)

    def _execution(self) -> list[Gates] | Gates:
        mission = self.baseline.mission
        usual = mission.execution or Execution()
        large = self.nodes(self.planned)
        small = [node for node in self.nodes(self.burns) if node not in large]
        if mission.planned_execution is None or not large:
            return gates_of(usual)
        own = gates_of(mission.planned_execution, large)
        return [own, gates_of(usual, small)] if small else own

    def _navigation(self) -> list[NavigationSpec]:
        if solutions := list(self._orbit_solutions()):
            return solutions
        # A problem with no navigation at all would know its state exactly.
        return [*self.baseline.observations] or [Observation(0.0, 1.0, at="initial", name="no tracking")]

    def _orbit_solutions(self) -> Iterator[NavigationSpec]:
        cutoffs = [burn.time - burn.cutoff for burn in self.guided if len(self.solution_starts)]
        for node in dict.fromkeys(map(self.node, cutoffs)):
            yield NavigationError(self.orbit_solution(float(self.times[node])), at=node, name="orbit solutions")

    @functools.cached_property
    def solution_starts(self) -> Array:
        """Of the entries of `orbit_accuracy`."""
        clock, entries = self.baseline.clock, self.baseline.mission.orbit_accuracy
        keys = keyed("orbit_accuracy", entries)
        dates = [
            clock.plain(each.start or clock.start, f"{key}.start") for key, each in zip(keys, entries, strict=True)
        ]
        if dates != sorted(set(dates)):
            raise InputError(f"orbit_accuracy.start: expected dates in order, got {', '.join(map(str, dates))}")
        return clock.times_of(dates)

    def orbit_solution(self, time: float) -> Array:
        """The covariance of one that is made then."""
        entries = self.baseline.mission.orbit_accuracy
        keys = keyed("orbit_accuracy", entries)
        index = int(np.searchsorted(self.solution_starts, time + SAME_TIME)) - 1
        if index < 0:
            raise InputError(f"{keys[0]}.start: expected a date by the first cut-off, {self.baseline.clock.text(time)}")
        return self.baseline.covariance(entries[index], keys[index], time)
