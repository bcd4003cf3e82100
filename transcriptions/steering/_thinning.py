"""Steer an impulsive flight on the nodes where something is decided or required. The rest only cost time.

Measurements keep their epochs, so the closed loop is the same. The driver verifies the design on the stated grid.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import INTEGRATION_TOLERANCE, Outcome
from ocp.formulation import Statement, Trajectory, timeline_of
from ocp.problem import DeltaVTerm, Model, Schedule, Sensor
from ocp.propagation import Flow, typical_scales


def needed_nodes(statement: Statement) -> Indices:
    """All of them, unless the problem would mean the same without some."""
    segments = statement.segments
    is_plain = _coasts_through_idle_nodes(statement.model) and not (
        statement.layout.features or statement.free_legs(segments)
    )
    sums_over_nodes = statement.costs != tuple(statement.terms(DeltaVTerm)) or statement.horizon.hold > 1
    has_solutions = statement.navigation != tuple(statement.terms(Sensor))
    # With no sensor the state is known at each node, so a cut-off means the last node before it.
    cuts_off_at_nodes = not statement.navigation and np.any(statement.schedule.cutoff)
    errs_by_node = any(gates.at != "all" for gates in statement.execution._models)
    looks_inside = any(term.always or term.drift for term in statement.constraints)
    if not is_plain or sums_over_nodes or has_solutions or cuts_off_at_nodes or errs_by_node or looks_inside:
        return np.arange(segments + 1)

    acts = statement.burns | statement.schedule._correction_mask(segments)
    judged = [term.nodes(segments) for term in statement.constraints]
    return np.unique(np.concatenate([[0, segments], np.flatnonzero(acts), *judged]))


def _coasts_through_idle_nodes(model: Model) -> bool:
    """A command acts only as an impulse, and one of zero changes nothing."""
    if not model.impulsive or model.discrete:
        return False
    x, u, t = model.symbols()
    motion, noise, _ = model.equations(x, u, t)
    unchanged = model.equations(x, ca.SX.zeros(u.shape), t).jump
    return (unchanged - x).is_zero() and not ca.depends_on(ca.veccat(motion, noise), u)


def thinned(statement: Statement, nodes: Indices) -> Statement:
    """The same problem on only these nodes."""
    segments = statement.segments
    corrections = statement.schedule._correction_mask(segments)
    tracking = timeline_of(statement, statement.times).tracking

    def places(stated: Indices) -> tuple[int, ...]:
        return tuple(np.searchsorted(nodes, stated).tolist())

    return replace(
        statement,
        horizon=replace(statement.horizon, duration=None, segments=None, start=0.0, times=statement.times[nodes]),
        constraints=tuple(replace(term, at=places(term.nodes(segments))) for term in statement.constraints),
        navigation=tuple(
            replace(sensor, times=epochs.times) for sensor, epochs in zip(statement.navigation, tracking, strict=True)
        ),
        schedule=Schedule(
            burns=places(np.flatnonzero(statement.burns)),
            corrections=places(np.flatnonzero(corrections)),
            cutoff=statement.schedule._cutoffs(corrections)[corrections] if corrections.any() else 0.0,
        ),
        outputs=(),
    )


def on_nodes(trajectory: Trajectory, nodes: Indices) -> Trajectory:
    return Trajectory(trajectory.times[nodes], trajectory.states[nodes], trajectory.controls[nodes[:-1]])


def on_stated_grid(outcome: Outcome, statement: Statement, nodes: Indices) -> Outcome:
    """From that of the `thinned` statement."""
    thin, times = outcome.trajectory, statement.times
    stated = np.arange(len(times))
    owners = np.searchsorted(nodes, stated, side="right") - 1
    flow = Flow(statement.model, typical_scales(thinned(statement, nodes), thin), INTEGRATION_TOLERANCE)
    states = flow.inside(thin, owners, times, nodes[owners] != stated)

    def by_segment(values: Array) -> Array:
        spread = np.zeros((statement.segments, *values.shape[1:]))
        spread[nodes[:-1]] = values
        return spread

    return replace(
        outcome,
        trajectory=Trajectory(times, states, by_segment(thin.controls)),
        gains=None if outcome.gains is None else by_segment(outcome.gains),
        parameter_gains=None if outcome.parameter_gains is None else by_segment(outcome.parameter_gains),
    )
