"""A designed flight between two times, as a problem of its own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocp._support import InputError, UnsupportedError
from ocp._support.arguments import Array, Indices, Mask
from ocp.design import Design, trajectory_of
from ocp.formulation import Problem, Timeline, timeline_of
from ocp.problem import Gates, Horizon, NavigationError, Observation, Outliers, Schedule
from ocp.propagation import Flow, matching_statement, typical_scales

_SAME_TIME = 1e-9  # of the flight's duration


@dataclass(frozen=True)
class Window:
    """Node k of the window is node `first` + k of the flight, but that its two ends may lie inside segments.

    The measurements at its start belong to the past, unless it starts the flight's own history `from_launch`.
    """

    problem: Problem
    design: Design
    times: Array
    first: int
    from_launch: bool = False

    @classmethod
    def after(cls, problem: Problem, design: Design, time: float) -> Window:
        times = design.times
        statement = matching_statement(problem, design, "replan")
        if problem._flattened or statement.segments != problem._statement.segments:
            raise UnsupportedError("replan cannot honour phases, free parameters, links, integrals or a refined grid")
        if len(design.controls) != statement.segments:
            raise UnsupportedError("replan cannot honour a design on a grid of its own")
        rounding = _SAME_TIME * np.ptp(times)
        if not times[0] - rounding <= time < times[-1] - rounding:
            raise InputError(f"replan time: expected {times[0]:g} to before {times[-1]:g}, got {time:g}")
        first = int(np.searchsorted(times, time - rounding))
        if times[first] <= time + rounding:
            return cls(problem, design, times[first:], first)
        if statement.model.discrete:
            raise InputError(f"replan time: expected that of a node, since the model is discrete, got {time:g}")
        return cls(problem, design, np.append(time, times[first:]), first - 1)

    @property
    def past(self) -> Window:
        """For one that starts between two nodes."""
        times = np.append(self.design.times[: self.first + 1], self.times[0])
        return Window(self.problem, self.design, times, 0, from_launch=True)

    @property
    def segments(self) -> int:
        return len(self.times) - 1

    @property
    def starts_between(self) -> bool:
        return bool(self.times[0] != self.design.times[self.first])

    @cached_property
    def timeline(self) -> Timeline:
        """That of the whole flight."""
        return timeline_of(self.problem._statement, self.design.times)

    def nodes(self, stated: Indices, *, on_control: bool = False) -> list[int]:
        """Those of the flight's that lie in the window. A state at its start is beyond anyone's choice."""
        nodes = np.asarray(stated) - self.first
        earliest = 0 if self.from_launch or (on_control and self.commanded[0]) else 1
        ends_on_node = self.times[-1] == self.design.times[self.first + self.segments]
        return nodes[(nodes >= earliest) & (nodes < self.segments + (ends_on_node and not on_control))].tolist()

    @cached_property
    def commanded(self) -> Mask:
        """The segments that can have a command. The impulse of one that has begun is over."""
        mask = np.ones(self.segments, dtype=bool)
        mask[0] = not (self.starts_between and self.problem._statement.model.impulsive)
        return mask

    def rows(self, by_segment: Any) -> Any:
        """Of an array over the flight's segments; zero where no command is left."""
        if by_segment is None:
            return None
        rows = np.array(by_segment[self.first : self.first + self.segments])
        rows[~self.commanded] = 0
        return rows

    @cached_property
    def nominal(self) -> tuple[Array, Array]:
        """The design's states and controls."""
        design, statement = self.design, matching_statement(self.problem, self.design, "replan")
        trajectory = trajectory_of(design)
        flow = Flow(statement.model, typical_scales(statement, trajectory))
        states = np.array(design.states[self.first : self.first + self.segments + 1])
        for end, node in ((0, self.first), (-1, self.first + self.segments - 1)):
            if self.times[end] not in design.times:
                start = design.states[node], design.controls[node], design.times[node]
                states[end] = flow.advance(*start, self.times[end])[0]
        controls = self.rows(design.controls)
        controls[0] += statement.model.offsets(np.array(self.first), np.array(self.times[0]))
        return states, controls

    def restated(self, *, opens_corrections: bool = False, **parts: Any) -> Problem:
        """With no constraints or outputs but those given. If it `opens_corrections`, they may have a nominal."""
        navigation = list(self._navigation())
        sensors = {None, *(source.name for source in navigation)} if any(map(_is_sensor, navigation)) else set()
        operations: Any = self.problem.operations
        stated: dict[str, Any] = {
            "horizon": self._horizon(),
            "navigation": navigation,
            "execution": list(self._execution()) or None,
            "schedule": self._schedule(opens_corrections),
            "kicks": list(self._kicks()),
            "operations": [each for each in operations if not isinstance(each, Outliers) or each.of in sensors],
            "constraints": (),
            "outputs": (),
        }
        return replace(self.problem, **stated | parts)

    def _horizon(self) -> Horizon:
        """Epochs that were free stay as they were chosen. The end stays free."""
        horizon = self.problem.horizon
        if self.from_launch:
            return Horizon(times=self.times, control=horizon.control)
        if self.first % horizon.hold or (horizon.hold > 1 and self.starts_between):
            raise InputError(f"replan time: expected a node at which the held control changes, got {self.times[0]:g}")
        bounds = None
        if horizon.duration_bounds:
            left = self.times[-1] - self.times[0]
            shortest, longest = np.array(horizon.duration_bounds) - (self.times[0] - self.design.times[0])
            bounds = float(np.clip(shortest, _SAME_TIME * left, left)), float(max(longest, left))
        return Horizon(times=self.times, duration_bounds=bounds, hold=horizon.hold, control=horizon.control)

    def _schedule(self, opens_corrections: bool) -> Schedule:
        burns, corrections = self.rows(self.timeline.burns), self.rows(self.timeline.corrections)
        cutoffs = self.rows(self.problem._statement.schedule._cutoffs(self.timeline.corrections))
        return Schedule(
            burns=np.flatnonzero(burns | (corrections & opens_corrections)),
            corrections=np.flatnonzero(corrections),
            cutoff=cutoffs[corrections] if corrections.any() else 0.0,
        )

    def _execution(self) -> Iterator[Gates]:
        stated: Any = self.problem.execution or ()
        for gates in [stated] if isinstance(stated, Gates) else stated:
            if gates.at == "all":
                yield gates
            elif nodes := self.nodes(gates._nodes(len(self.design.controls)), on_control=True):
                yield replace(gates, at=nodes)

    def _kicks(self) -> Iterator[Any]:
        kicks: Any = self.problem.kicks
        for kick in kicks:
            if len(times := kick.times[(kick.times > self.times[0]) & (kick.times <= self.times[-1])]):
                yield replace(kick, times=times)

    def _navigation(self) -> Iterator[Any]:
        specs: Any = self.problem.navigation
        sources = list(filter(None, map(self._source, specs, self.problem._statement.navigation)))
        yield from sources
        if specs and not sources:  # with no navigation at all, the state would be known exactly
            yield Observation(0.0, 1.0, at="initial", name="no tracking")

    def _source(self, spec: Any, term: Any) -> Any:
        """None if nothing is left of it."""
        if isinstance(spec, Observation) and spec.times is not None:
            rounding = _SAME_TIME * np.ptp(self.design.times)
            is_new = self.from_launch | (spec.times > self.times[0] + rounding)
            times = spec.times[is_new & (spec.times <= self.times[-1] + rounding)]
            return replace(spec, times=times) if len(times) else None
        nodes = self.nodes(term.nodes(len(self.design.controls)))
        if isinstance(spec, NavigationError) and not self.from_launch:  # the given estimate replaces an older solution
            nodes = [
                node for node in nodes if self.times[node] - self.timeline.delays[self.first + node] > self.times[0]
            ]
        return replace(spec, at=nodes) if nodes else None


def _is_sensor(source: Any) -> bool:
    return isinstance(source, Observation)
