"""What happens on each segment, in a form by which like segments share their functions.

A correction leaves out the measurements since its cut-off. The estimate is therefore kept as a sum of parts, one for
each set of waiting corrections that may not use it. Part 0 is the one that every correction may use.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.formulation import Statement, Timeline
from ocp.problem import OrbitSolutionTerm, Sensor


class Command(NamedTuple):
    """At one node."""

    burns: bool
    parts: int  # of the estimate
    used: tuple[int, ...]  # the parts that the correction acts on; none if there is no correction


class NodeUpdate(NamedTuple):
    """What one node learns."""

    sensors: tuple[Sensor, ...]
    replaces_state: bool  # by an orbit solution, or by the exact state
    solution: OrbitSolutionTerm | None
    is_delayed: bool  # the solution is made within the segment before


class Routes(NamedTuple):
    """Into which of a node's parts of the estimate each earlier part goes, and what its measurements add."""

    old: tuple[int, ...]
    updates: int
    parts: int


class SegmentPlan(NamedTuple):
    """From a node's command to the next node's measurements."""

    command: Command
    inexact: bool
    measurements: NodeUpdate
    routes: Routes


def events_of(statement: Statement, timeline: Timeline) -> list[SegmentPlan]:
    """N + 1 of them. The first has no command and no motion: it only takes the measurements at the first node."""
    sensors: list[tuple[Sensor, ...]] = [() for _ in statement.times]
    for sensor in statement.terms(Sensor):
        for node in sensor.nodes(statement.segments):
            sensors[node] += (sensor,)
    stale = np.flatnonzero(timeline.stale & timeline.corrections)
    burns = statement.burns

    events = []
    excluding: list[frozenset[int]] = [frozenset()]  # by part, the corrections that leave it out
    command = Command(False, 1, ())
    for node, solution in enumerate(timeline.solutions):
        solution = solution if statement.navigation else None
        replaces_state = solution is not None or not statement.navigation
        measurements = NodeUpdate(sensors[node], replaces_state, solution, bool(timeline.delays[node]))
        carried = [corrections - {node - 1} for corrections in excluding]
        waiting = stale[(stale >= node) & (timeline.last_usable[stale] < node)]
        fresh = frozenset(waiting.tolist() if sensors[node] or replaces_state else ())
        excluding = list(dict.fromkeys([*carried, fresh]))
        routes = Routes(tuple(map(excluding.index, carried)), excluding.index(fresh), len(excluding))
        events.append(SegmentPlan(command, bool(node and timeline.inexact[node - 1]), measurements, routes))
        if node < statement.segments:
            usable = tuple(part for part, corrections in enumerate(excluding) if node not in corrections)
            command = Command(bool(burns[node]), len(excluding), usable if timeline.corrections[node] else ())
    return events


def commands_of(events: list[SegmentPlan]) -> list[Command]:
    """At each of the N + 1 nodes."""
    return [*(event.command for event in events[1:]), Command(False, events[-1].routes.parts, ())]
