"""The events of a flight in order: the schedule and the navigation, resolved on one grid of times."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, Mask
from ocp.formulation._events import Arc, Checkpoint, CutOff, Event, Manoeuvre, Measurement, OrbitSolution
from ocp.formulation._statement import Statement
from ocp.problem import Gates, OrbitSolutionTerm, Sensor

BEFORE_ANY_MEASUREMENT = -1

_SAME_TIME = 1e-9  # of the flight's duration
_FITS = 1 + 1e-6  # a cut-off may exceed its segment by rounding


class Epochs(NamedTuple):
    """When one sensor measures, in order."""

    times: Array
    nodes: Indices  # the node at which each measurement is taken, or the last one before it
    is_between: Mask  # it is taken between two nodes


@dataclass(frozen=True, eq=False)
class Timeline:
    """The analysis, the Monte Carlo and the exported C all follow its `events`. The arrays are their view by node.

    Attributes:
        times: (N + 1,), of the nodes.
        burns, corrections: (N,), the nodes that may have a nominal control, and feedback.
        inexact: (N,), the nodes with execution error.
        gates: (N,), its model at each node. Elsewhere that is one with no error.
        tracking: For each sensor.
        solutions: (N + 1,), the orbit solution that replaces the estimate at each node, or None.
        delays: (N + 1,), how long before its node that solution is made. It falls within the segment before.
        deadlines: (N,), the epoch of the latest measurement that each command may use.
        last_usable: (N,), the last node whose measurements are that early, or `BEFORE_ANY_MEASUREMENT`.
    """

    times: Array
    burns: Mask
    corrections: Mask
    inexact: Mask
    gates: tuple[Gates, ...]
    tracking: tuple[Epochs, ...]
    solutions: tuple[OrbitSolutionTerm | None, ...]
    delays: Array
    deadlines: Array
    last_usable: Indices

    @functools.cached_property
    def events(self) -> list[Event]:
        at_nodes, between = self._measurements()
        rows = itertools.count()
        events: list[Event] = [CutOff(node) for node in self._cut_off_after(BEFORE_ANY_MEASUREMENT)]
        for node, time in enumerate(self.times.tolist()):
            events += at_nodes[node]
            is_known_exactly = not (self.tracking or self._has_solutions)
            if (self.solutions[node] or is_known_exactly) and not self.delays[node]:
                events.append(OrbitSolution(node, time))

            cut_offs = self._placed_cut_offs(node, between[node])
            events += cut_offs[0]
            events.append(Checkpoint(node))
            if node < len(self.burns):
                events.append(Manoeuvre(node))
                events += self._across_segment(node, between[node], cut_offs, rows)
        return events

    @functools.cached_property
    def stretches(self) -> list[Event | list[Arc | Measurement]]:
        """The events, with each run of arcs and measurements as one list. A list ends where its segment does."""
        grouped: list[Any] = []
        is_open = False
        for event in self.events:
            is_in_stretch = isinstance(event, Arc | Measurement)
            if is_in_stretch and is_open:
                grouped[-1].append(event)
            else:
                grouped.append([event] if is_in_stretch else event)
            is_open = is_in_stretch and not (isinstance(event, Arc) and event.closes)
        return grouped

    @functools.cached_property
    def arcs(self) -> list[Arc]:
        return [event for event in self.events if isinstance(event, Arc)]

    @property
    def measures_between_nodes(self) -> bool:
        return any(epochs.is_between.any() for epochs in self.tracking)

    @property
    def cut_offs_are_in_order(self) -> bool:
        """Whether each correction knows all that the one before it knew."""
        usable = self.last_usable.copy()
        for epochs in self.tracking:
            usable += np.searchsorted(epochs.times[epochs.is_between], self.deadlines, side="right")
        return bool((np.diff(usable[self.corrections]) >= 0).all())

    @property
    def stale(self) -> Mask:
        """The corrections that leave out some measurements, and so need an estimate of their own."""
        return self.last_usable < np.arange(len(self.last_usable))

    @functools.cached_property
    def slots(self) -> Indices:
        """Where each stale correction's estimate waits from its cut-off, (N,); -1 for other nodes.

        A place is used again once its correction is made, so there are only as many as wait together.
        """
        slots = np.full(len(self.last_usable), -1)
        busy_until: list[int] = []
        for node in sorted(np.flatnonzero(self.stale).tolist(), key=lambda node: self.last_usable[node]):
            free = [slot for slot, until in enumerate(busy_until) if until < self.last_usable[node]]
            if not free:
                free = [len(busy_until)]
                busy_until.append(node)
            slots[node] = free[0]
            busy_until[free[0]] = node
        return slots

    @functools.cached_property
    def _has_solutions(self) -> bool:
        return any(self.solutions)

    @functools.cached_property
    def _cut_offs_by_node(self) -> dict[int, list[int]]:
        found = defaultdict(list)
        for correction in np.flatnonzero(self.stale).tolist():
            found[int(self.last_usable[correction])].append(correction)
        return found

    def _cut_off_after(self, node: int) -> list[int]:
        """The stale corrections that use this node's measurements, and not the next one's."""
        return self._cut_offs_by_node.get(node, [])

    def _measurements(self) -> tuple[dict[int, list[Measurement]], dict[int, list[Measurement]]]:
        """By node: those at it, and those in the segment after it."""
        at_nodes: dict[int, list[Measurement]] = defaultdict(list)
        between: dict[int, list[Measurement]] = defaultdict(list)
        for sensor, epochs in enumerate(self.tracking):
            for row, (time, node, is_between) in enumerate(zip(*(part.tolist() for part in epochs), strict=True)):
                (between if is_between else at_nodes)[node].append(Measurement(sensor, row, time))
        for measurements in between.values():
            measurements.sort(key=lambda measurement: measurement.time)
        return at_nodes, between

    def _placed_cut_offs(self, node: int, measurements: list[Measurement]) -> dict[int, list[CutOff]]:
        """Those that fall in a segment, by the number of its measurements that precede them."""
        placed = defaultdict(list)
        for correction in self._cut_off_after(node):
            usable = bisect.bisect_right(measurements, self.deadlines[correction], key=lambda each: each.time)
            placed[usable].append(CutOff(correction))
        return placed

    def _across_segment(
        self, node: int, measurements: list[Measurement], cut_offs: dict[int, list[CutOff]], rows: Iterator[int]
    ) -> Iterator[Event]:
        departure, arrival = self.times[node : node + 2].tolist()
        stops: list[Measurement | OrbitSolution] = [*measurements]
        if delay := float(self.delays[node + 1]):
            stops.append(OrbitSolution(node + 1, arrival - delay))

        def arc(start: float, end: float, opens: bool, closes: bool) -> Arc:
            share = (end - start) / (arrival - departure) if end > start else 1.0
            return Arc(next(rows), node, start, end, opens, closes, share)

        now = departure
        for count, stop in enumerate(stops, 1):
            if count == 1 or stop.time > now:
                yield arc(now, stop.time, opens=count == 1, closes=False)
                now = stop.time
            yield stop
            yield from cut_offs.get(count, ())
        yield arc(now, arrival, opens=not stops, closes=True)


def timeline_of(statement: Statement, times: Array) -> Timeline:
    """Raises `InputError` where the schedule and the navigation contradict each other."""
    segments = len(times) - 1
    schedule = statement.schedule
    solutions = _solutions(statement, segments)
    burns = schedule._burn_mask(segments)
    corrections = schedule._correction_mask(segments)
    if schedule.corrections == "all" and any(solutions):
        corrections = np.array([solution is not None for solution in solutions[:-1]])
    cutoffs = schedule._cutoffs(corrections)

    gates = statement.execution
    inexact = (burns | (corrections & gates.on_corrections)) & np.isin(np.arange(segments), gates._nodes(segments))
    models = {node: model for model in gates._models for node in model._nodes(segments).tolist() if inexact[node]}
    exact = Gates(on_corrections=gates.on_corrections)
    by_node = tuple(models.get(node, exact) for node in range(segments))

    delays = _delays(statement, solutions, cutoffs, np.diff(times))
    if solutions[0] is not None:
        cutoffs[0] = 0.0  # the first node's solution stands for the tracking before the flight

    deadlines = times[:-1] - cutoffs / _FITS + _rounding(times)
    old_enough = np.searchsorted(times - delays, deadlines, side="right") - 1
    last_usable = np.minimum(old_enough, np.arange(segments))
    tracking = tuple(_epochs(sensor, times) for sensor in statement.terms(Sensor))
    return Timeline(times, burns, corrections, inexact, by_node, tracking, solutions, delays, deadlines, last_usable)


def with_measurements_on_nodes(statement: Statement) -> Statement:
    """A sensor whose `times` are all nodes of a fixed grid measures `at` those nodes, which more methods take."""
    times = statement.times
    legs = statement.legs(statement.segments)
    longest = sum(leg.duration_bounds[1] if leg.duration_bounds else leg.duration(times) for leg in legs)
    is_fixed = not statement.free_legs(statement.segments) and statement.horizon.min_spacing is None

    def resolved(sensor: Any) -> Any:
        if not isinstance(sensor, Sensor) or sensor.times is None:
            return sensor
        outside = np.abs(sensor.times - times[0] - longest / 2) > longest / 2 + _rounding(times)
        if outside.any():
            expected = f"{times[0]:g} to {times[0] + longest:g}"
            raise InputError(f"{sensor.name} times: expected {expected}, got {sensor.times[outside][0]:g}")
        epochs = _epochs(sensor, times)
        if is_fixed and not epochs.is_between.any() and np.diff(epochs.nodes).all():
            return replace(sensor, at=tuple(epochs.nodes.tolist()), times=None)
        if statement.model.discrete:
            raise InputError(f"{sensor.name} times: expected nodes of a fixed grid, since the model is discrete")
        return sensor

    return replace(statement, navigation=tuple(map(resolved, statement.navigation)))


def _rounding(times: Array) -> float:
    """Two epochs this close are the same."""
    return float(_SAME_TIME * (times[-1] - times[0]) + 4 * np.spacing(np.abs(times).max()))


def _epochs(sensor: Sensor, times: Array) -> Epochs:
    if sensor.times is None:
        nodes = sensor.nodes(len(times) - 1)
        return Epochs(times[nodes], nodes, np.zeros(len(nodes), dtype=bool))
    rounding = _rounding(times)
    epochs = sensor.times[sensor.times <= times[-1] + rounding]  # a flight of free length may end before some
    following = np.searchsorted(times, epochs - rounding).clip(max=len(times) - 1)
    is_between = epochs < times[following] - rounding
    return Epochs(np.where(is_between, epochs, times[following]), following - is_between, is_between)


def _solutions(statement: Statement, segments: int) -> tuple[OrbitSolutionTerm | None, ...]:
    sources = statement.terms(OrbitSolutionTerm)
    if sources and len(sources) < len(statement.navigation):
        raise InputError("Problem navigation: expected Observations or NavigationErrors alone, got both kinds")
    if not statement.navigation and np.any(statement.schedule.cutoff):
        # With a cut-off, even a state that is known exactly is known late.
        sources = [OrbitSolutionTerm("exact state", np.zeros((statement.model.nx,) * 2), 0.0, "all")]
    solutions: list[OrbitSolutionTerm | None] = [None] * (segments + 1)
    for source in sources:
        for node in source.nodes(segments):
            if solutions[node] is not None:
                raise InputError(
                    f"Problem navigation: expected a NavigationError alone at each node, got two at node {node}; "
                    "give each its own nodes with at="
                )
            solutions[node] = source
    return tuple(solutions)


def _delays(
    statement: Statement, solutions: tuple[OrbitSolutionTerm | None, ...], cutoffs: Array, lengths: Array
) -> Array:
    """A correction's own orbit solution is made at its cut-off. Nothing precedes the first node."""
    delays = np.zeros(len(solutions))
    for node, solution in enumerate(solutions):
        if solution is None or node == 0:
            continue
        length, cutoff = lengths[node - 1], cutoffs[node]
        delays[node] = solution.cutoff
        if cutoff <= length * _FITS and not statement.model.discrete:
            delays[node] = max(solution.cutoff, cutoff)
        elif cutoff > solution.cutoff and solution.at != "all":
            raise InputError(
                f"Schedule cutoff: the correction at node {node} could not use its own {solution.name}, since its "
                f"cutoff of {cutoff:g} does not fall inside the segment before; state that solution at an earlier node"
            )
        delays[node] = min(delays[node], length)
    return delays
