"""A problem on a grid that cuts some of its segments into pieces."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation._statement import Statement
from ocp.problem import ConstraintTerm, NominalTerm, OrbitSolutionTerm, Schedule, Sensor, Span

STATED_NODES = "stated_nodes"  # in `Design.details`: where each of the problem's nodes lies on a refined grid


def grid_objections(statement: Statement) -> list[str]:
    """The parts of the problem that would mean something else on a finer grid."""
    has_solutions = bool(statement.terms(OrbitSolutionTerm))
    parts = {
        "discrete dynamics": statement.model.discrete,
        "impulses at every node": statement.model.impulsive and not statement.layout.legs,
        "a held control": statement.horizon.hold > 1,
        "a Quadratic weight on the state, which is summed over the nodes": statement.quadratic_weights()[0].any(),
        "errors that are drawn once a segment": has_solutions or not statement.execution._is_exact,
    }
    return [part for part, is_present in parts.items() if is_present]


def on_grid_of(statement: Statement, result: Any, details: Any) -> Statement:
    """The statement that goes with a result's `times` and `controls`. It may have refined the grid."""
    times = result.times
    nodes = np.asarray(details.get(STATED_NODES, ()), dtype=np.intp)
    fits = len(nodes) == statement.segments + 1 and statement.segments < nodes[-1] == len(times) - 1
    if fits and not grid_objections(statement):
        statement = regridded(statement, times, nodes)
    has_its_size = np.shape(result.controls) == (statement.segments, statement.model.nu)
    return statement.following(times, result.controls) if has_its_size else statement


def regridded(statement: Statement, times: Array, nodes: Indices) -> Statement:
    """`nodes` are the places of the stated ones among the `times`. Each leg keeps its stated duration."""
    segment = np.repeat(np.arange(statement.segments), np.diff(nodes))
    lengths = np.diff(times[nodes])[segment]
    shares = (times[:-1] - times[nodes][segment]) / np.where(lengths > 0, lengths, 1.0)
    grid = np.append(statement.times[segment] + shares * np.diff(statement.times)[segment], statement.times[-1])

    def moved(term: Any) -> Any:
        if isinstance(term, Sensor) and term.times is not None:
            return term
        if isinstance(term.at, Span):
            return replace(term, at=Span(int(nodes[term.at.first]), int(nodes[term.at.last])))
        if term.at == "all" and isinstance(term, ConstraintTerm):
            return term
        chosen = term.nodes(statement.segments)
        places = np.flatnonzero(np.isin(segment, chosen)) if _covers_segments(term) else nodes[chosen]
        return replace(term, at=tuple(places.tolist()))

    layout = replace(
        statement.layout,
        legend=statement.legend.regridded(nodes),
        legs=tuple(
            replace(leg, first=int(nodes[leg.first]), last=int(nodes[leg.last])) for leg in statement.layout.legs
        ),
        memories=tuple(memory._replace(node=int(nodes[memory.node])) for memory in statement.layout.memories),
        states=None,
        controls=None,
    )
    model = statement.model
    if layout.legs:
        values = np.append(model.parameter_values[: -len(layout.legs)], layout.counter_steps())
        model = replace(model, parameter_values=values)
    corrections = statement.schedule._correction_mask(statement.segments)
    return replace(
        statement.with_model(model),
        horizon=replace(statement.horizon, duration=None, segments=None, start=0.0, times=grid, min_spacing=None),
        layout=layout,
        constraints=tuple(map(moved, statement.constraints)),
        navigation=tuple(map(moved, statement.navigation)),
        outputs=tuple(replace(each, at=(int(nodes[each.node(statement.segments)]),)) for each in statement.outputs),
        schedule=Schedule(
            burns=np.flatnonzero(statement.burns[segment]),
            corrections=nodes[:-1][corrections],
            cutoff=statement.schedule._cutoffs(corrections)[corrections] if corrections.any() else 0.0,
        ),
    ).with_ramps()


def _covers_segments(term: Any) -> bool:
    """A limit on a held control limits its whole segment. An equation with the state cannot."""
    if not (isinstance(term, ConstraintTerm) and term.on_control):
        return False
    uses_state = term.function.jac_sparsity(0, 0).nnz() > 0
    return not (uses_state and isinstance(term, NominalTerm) and term.equality.any())
