"""Everything that the samples of one Monte Carlo share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, instance
from ocp.design import Design, trajectory_of
from ocp.formulation import Problem, Statement, Trajectory, with_boundary_values, with_disturbances
from ocp.problem import ChanceTerm, ConstraintTerm, Feature, Sensor, SpreadTerm, span_of
from ocp.propagation import Flow, Scales, typical_scales
from ocp.validation._substeps import substep_counts

# Where in a segment its path constraints are judged, besides its nodes.
PROBE_FRACTIONS = 0.25, 0.5, 0.75
_MOST_CORRELATION_TIMES = 25_000  # in one flight; the integrator needs a step for every few of them


@dataclass(frozen=True, eq=False)
class Scenario:
    """Attributes:

    statement, truth: The spacecraft's model of the flight, and what it really meets.
    substeps: (N,), the pieces in which each segment takes its process noise.
    aims: The path that spreads are measured from: at the nodes, and then at each of `PROBE_FRACTIONS`.
    """

    statement: Statement
    truth: Statement
    design: Design
    substeps: Indices
    aims: tuple[Trajectory, ...]

    def as_required(self, true_states: Array) -> Array:
        """Rows of the statement's z, from rows of the truth's, which may have other uncertain parameters."""
        stated, true = self.statement.augmented, self.truth.augmented
        if true is stated:
            return true_states[:, : stated.size]
        nx = stated.base.nx
        rows = stated.states(true_states[:, :nx])
        if len(true.base.parameter_values) != len(stated.base.parameter_values):
            return rows  # the two have different parameters, so no requirement uses one
        for place, index in enumerate(stated.indices, nx):
            is_uncertain = index in true.indices
            rows[:, place] = (
                true_states[:, nx + true.indices.index(index)] if is_uncertain else true.base.parameter_values[index]
            )
        return rows

    def path_segments(self, term: ConstraintTerm) -> Indices:
        """Those inside which the term is judged too, since it holds at both their ends."""
        if len(self.aims) == 1 or not isinstance(term, ChanceTerm | SpreadTerm):
            return np.zeros(0, dtype=np.intp)
        return _spanned(term, self.design.times)


def scenario_of(statement: Statement, design: Design, truth: Problem | None) -> Scenario:
    true = statement if truth is None else _with_truth(statement, truth)
    disturbed = with_disturbances(true.augmented, true.unmodelled)
    least = np.ptp(design.times) / _MOST_CORRELATION_TIMES
    for term in disturbed.processes if not true.model.discrete else ():
        if term.correlation_time < least:
            raise InputError(
                f"{term.name} correlation_time: expected at least {least:g} for this flight, "
                f"got {term.correlation_time:g}; state so fast a process as the noise of the Dynamics"
            )
    scales = typical_scales(statement, trajectory_of(design))
    return Scenario(
        statement, true, design, substep_counts(disturbed, design, scales), _aims(statement, design, scales)
    )


def _aims(statement: Statement, design: Design, scales: Scales) -> tuple[Trajectory, ...]:
    times, states, controls = nominal = trajectory_of(design)
    arrival = with_boundary_values(states, statement)[-1]
    aims = [nominal._replace(states=np.vstack([states[:-1], arrival]))]
    terms = [term for term in statement.constraints if isinstance(term, ChanceTerm | SpreadTerm)]
    if statement.model.discrete or not any(len(_spanned(term, times)) for term in terms):
        return tuple(aims)
    flow = Flow(statement.model, scales)
    for fraction in PROBE_FRACTIONS:
        instants = times[:-1] + fraction * np.diff(times)
        aims.append(Trajectory(instants, flow.advance(states[:-1], controls, times[:-1], instants), controls))
    return tuple(aims)


def _spanned(term: ConstraintTerm, times: Array) -> Indices:
    holds = np.isin(np.arange(len(times)), term.nodes(len(times) - 1))
    if span := span_of(term.at, len(times) - 1):
        holds[span.last] = True
    return np.flatnonzero(holds[:-1] & holds[1:] & (np.diff(times) > 0))


def _with_truth(statement: Statement, truth: Problem) -> Statement:
    """The statement's schedule and requirements, with the other problem's dynamics and errors."""
    instance(truth, "monte_carlo truth", Problem)
    other = truth._statement
    needs_parameters = Feature.REQUIREMENT_ON_PARAMETERS in statement.features()
    outline = _outline(other, needs_parameters)
    for what, stated in _outline(statement, needs_parameters).items():
        if (found := outline[what]) != stated:
            raise InputError(f"monte_carlo truth: expected the problem's {what}, {stated!s:.200}, got {found!s:.200}")
    parts = "model", "initial_mean", "prior", "navigation", "execution", "augmented"
    return replace(statement, unmodelled=other.unmodelled, **{part: getattr(other, part) for part in parts})


def _outline(statement: Statement, needs_parameters: bool) -> dict[str, Any]:
    """What the truth must share with the problem."""
    model = statement.model
    return {
        "numbers of states, controls and segments": (model.nx, model.nu, statement.segments),
        "number of parameters": len(model.parameter_values) if needs_parameters else None,
        "kind of dynamics": "discrete" if model.discrete else "impulsive" if model.impulsive else "continuous",
        "navigation sources and their nodes": [
            (
                f"{term.function.numel_out(0)} measurements" if isinstance(term, Sensor) else f"cutoff {term.cutoff:g}",
                term.nodes(statement.segments).tolist() or term.times.tolist(),
            )
            for term in statement.navigation
        ],
    }
