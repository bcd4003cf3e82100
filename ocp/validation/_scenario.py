"""Everything that the samples of one Monte Carlo share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, instance
from ocp.design import Design, trajectory_of
from ocp.formulation import Problem, Statement, with_boundary_values, with_disturbances
from ocp.problem import ChanceTerm, Feature, FlightTerm, NormTerm, Operation, Sensor, SpreadTerm
from ocp.propagation import typical_scales
from ocp.validation._substeps import substep_counts

_BUDGET_ROUNDING = 1e-9
_MOST_CORRELATION_TIMES = 25_000  # in one flight; the integrator needs a step for every few of them


class Place(NamedTuple):
    """Where a requirement is judged: at a node, in the segment after it, or in a drift from it."""

    node: int
    time: float
    kind: Literal["node", "segment", "drift"] = "node"


@dataclass(frozen=True, eq=False)
class Scenario:
    """Attributes:
    statement, truth: The spacecraft's model of the flight, and what it really meets.
    substeps: (N,), the pieces in which each segment takes its process noise.
    places: Of each risk and bound, by its index; its nodes come first.
    aims: The nominal state at each place, from which spreads are measured. At the last node it is the target.
    idle: One of the truth's operations that takes its draws and has no effect, which shows what it costs.
    """

    statement: Statement
    truth: Statement
    design: Design
    substeps: Indices
    places: Mapping[int, list[Place]]
    aims: Mapping[Place, Array]
    idle: Operation | None = None

    @property
    def judged(self) -> list[FlightTerm]:
        return [term for term in self.statement.terms(FlightTerm) if term.index in self.places]

    @property
    def is_random(self) -> bool:
        has_noisy_feedback = self.design.gains is not None and self.truth.navigation
        has_mishaps = any(operation._is_mishap for operation in self.truth.operations)
        return bool(self.truth.has_errors or self.truth.unmodelled or has_mishaps or has_noisy_feedback)

    @property
    def budget(self) -> float:
        """What a flight may spend."""
        return (self.design.delta_v_bound or 0.0) * (1 + _BUDGET_ROUNDING)

    def binding_places(self, term: FlightTerm) -> list[Place]:
        """Those at which it is required to hold."""
        return [place for place in self.places[term.index] if term.always or term.drift or place.kind == "node"]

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


def terms_with_risk(statement: Statement) -> list[ChanceTerm | NormTerm]:
    return [term for term in statement.constraints if isinstance(term, ChanceTerm | NormTerm) and term.risk is not None]


def scenario_of(statement: Statement, design: Design, truth: Problem | None) -> Scenario:
    """With no place between the nodes yet."""
    true = statement if truth is None else _with_truth(statement, truth)
    disturbed = with_disturbances(true.augmented, true.unmodelled)
    least = np.ptp(design.times) / _MOST_CORRELATION_TIMES
    for term in disturbed.processes if not true.model.discrete else ():
        if term.correlation_time < least:
            raise InputError(
                f"{term.name} correlation_time: expected at least {least:g} for this flight, "
                f"got {term.correlation_time:g}; state so fast a process as the noise of the Dynamics"
            )
    substeps = substep_counts(disturbed, design, typical_scales(statement, trajectory_of(design)))

    nodes = [Place(node, time) for node, time in enumerate(design.times.tolist())]
    terms = *terms_with_risk(statement), *statement.terms(SpreadTerm)
    places = {term.index: [nodes[node] for node in term.nodes(len(design.controls))] for term in terms}
    arrival = with_boundary_values(design.states, statement)[-1]
    aims = dict(zip(nodes, [*design.states[:-1], arrival], strict=True))
    return Scenario(statement, true, design, substeps, places, aims)


def _with_truth(statement: Statement, truth: Problem) -> Statement:
    """The statement's schedule and requirements, with the other problem's dynamics and errors."""
    instance(truth, "monte_carlo truth", Problem)
    other = truth._statement
    needs_parameters = Feature.REQUIREMENT_ON_PARAMETERS in statement.features()
    outline = _outline(other, needs_parameters)
    for what, stated in _outline(statement, needs_parameters).items():
        if (found := outline[what]) != stated:
            raise InputError(f"monte_carlo truth: expected the problem's {what}, {stated!s:.200}, got {found!s:.200}")
    other = (
        other.with_model(replace(other.model, ramps=statement.model.ramps))
        if other.model.ramps or statement.model.ramps
        else other
    )
    parts = "model", "initial_mean", "prior", "navigation", "execution", "augmented", "unmodelled"
    rules = [operation for operation in statement.operations if not operation._is_mishap]
    mishaps = [operation for operation in other.operations if operation._is_mishap]
    return replace(statement, operations=(*rules, *mishaps), **{part: getattr(other, part) for part in parts})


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
