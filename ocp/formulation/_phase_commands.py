"""The phases' schedules, execution errors and guesses, on their joined grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ocp._support import InputError, UnsupportedError
from ocp._support.arguments import Array, Indices
from ocp.formulation._joining import Joining, actuators_of
from ocp.formulation._layout import Leg
from ocp.formulation._trajectory import controls_on, states_on
from ocp.problem import ActuatorGates, Gates, NavigationError, Nodes, Schedule, resolve_nodes


def phase_nodes(at: Nodes, leg: Leg, what: str, *, on_control: bool = False) -> Indices:
    """A choice among a phase's own nodes, as nodes of the joined grid."""
    return leg.first + resolve_nodes(at, leg.last - leg.first, what, on_control=on_control)


def joined_schedule(joining: Joining, whole: Schedule | None, navigation: Sequence[Any]) -> Schedule | None:
    """A segment with no control has no command."""
    if whole and any(placed.phase.schedule for placed in joining.placed):
        raise InputError("Problem schedule: expected one for the problem or one for each phase, got both")
    if not joining.has_phases:
        return whole or joining.placed[0].phase.schedule
    segments = joining.legs[-1].last
    solutions = [spec for spec in navigation if isinstance(spec, NavigationError)]
    fixed = np.full(segments, not solutions)
    for solution in solutions:
        fixed[resolve_nodes(solution.at, segments, solution.name, on_control=True)] = True

    burns, corrections = np.zeros((2, segments), dtype=bool)
    cutoffs = np.zeros(segments)
    parts = [(placed.phase.schedule or Schedule(), placed.leg.segments) for placed in joining.placed]
    for schedule, part in [(whole, slice(0, segments))] if whole else parts:
        count = part.stop - part.start
        burns[part] = schedule._burn_mask(count)
        corrections[part] = fixed[part] if schedule.corrections == "all" else schedule._correction_mask(count)
        cutoffs[part] = schedule._cutoffs(corrections[part])
    for leg in joining.legs:
        if not leg.entries:
            burns[leg.segments] = corrections[leg.segments] = False
    return Schedule(
        burns="all" if burns.all() else np.flatnonzero(burns),
        corrections=np.flatnonzero(corrections),
        cutoff=cutoffs[corrections] if cutoffs[corrections].any() else 0.0,
    )


def joined_execution(joining: Joining, whole: Gates | None) -> Gates | None:
    if not joining.has_phases or not any(placed.phase.execution for placed in joining.placed):
        return joining.placed[0].phase.execution or whole
    inexact = [placed for placed in joining.placed if placed.leg.entries and not placed.gates._is_exact]
    if not inexact:
        return None
    if len({placed.gates.on_corrections for placed in inexact}) > 1:
        raise UnsupportedError("Phase execution: expected the same on_corrections in every phase")
    nodes: list[int] = []
    for placed in inexact:
        leg = placed.leg
        own = phase_nodes(placed.gates.at, leg, "Gates", on_control=True) if placed.phase.execution else None
        chosen = placed.gates._nodes(joining.legs[-1].last) if own is None else own
        nodes += [node for node in chosen.tolist() if leg.first <= node < leg.last]
    parts = {
        actuator.entries: replace(placed.gates, at="all")
        for placed in joining.placed
        for actuator in actuators_of(placed)
    }
    return ActuatorGates(parts=tuple(parts.items()), at=nodes, on_corrections=inexact[0].gates.on_corrections)


def joined_guess(joining: Joining, initial: Array, target: Array) -> tuple[Array | None, Array | None]:
    """The states and the controls, or None for what no phase guesses. Lines bridge the phases with no states."""
    segments = joining.legs[-1].last
    states = np.full((segments + 1, len(initial)), np.nan)
    controls = np.zeros((segments, max(joining.control.numel(), 1)))
    for placed in joining.placed:
        guess, leg = placed.phase.guess, placed.leg
        times = placed.phase._grid - placed.phase._grid[0]
        if guess and guess.states is not None:
            states[leg.nodes] = states_on(guess, times, len(initial))
        if guess and leg.entries:
            controls[leg.segments, leg.entries] = controls_on(guess, times, placed.phase.dynamics._model)
    if np.isnan(states).all():
        return None, controls if controls.any() else None
    for node, stated in ((0, initial), (-1, target)):
        states[node] = np.where(np.isnan(stated), states[node], stated)
    for column in states.T:
        known = np.flatnonzero(~np.isnan(column))
        column[:] = np.interp(np.arange(len(column)), known, column[known])
    return states, controls
