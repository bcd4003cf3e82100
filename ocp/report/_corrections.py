"""The report's tables from the closed-loop analysis, for a problem with a schedule or uncertain parameters."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ocp._support import PropagationError
from ocp.analysis import Assessment, assessed, size_statistics
from ocp.design import Design
from ocp.formulation import Problem, timeline_of
from ocp.problem import CovarianceBound, DispersionBound, SpreadTerm
from ocp.validation import cell

Table: TypeAlias = tuple[Sequence[Sequence[str]], str]  # rows under a header, and a note
Tables: TypeAlias = Mapping[str, Table | None]

_MOST_ROWS = 60  # with more commands than this, the figure of the control says it better


def standard_tables(problem: Problem, design: Design) -> Tables:
    if design.gains is None or not (problem._flat.schedule or problem.uncertain):
        return {}
    try:
        assessment = assessed(problem, design)
    except PropagationError:  # the verification section says so
        return {}
    return {"Corrections": _commands(problem, assessment), "Error budget": _error_budget(problem._flat, assessment)}


def _commands(problem: Problem, assessment: Assessment) -> Table | None:
    statement = problem._statement
    timeline, units, quantile = (
        timeline_of(statement, assessment.times),
        statement.model.units,
        statement.quantile or 0.99,
    )
    nodes = np.flatnonzero(timeline.corrections | assessment.controls.any(axis=1))
    if not 0 < len(nodes) <= _MOST_ROWS:
        return None
    actuators, acting = statement.model.actuators, statement.available(len(assessment.controls))
    cutoffs = statement.schedule._cutoffs(timeline.corrections)
    sizes = map(units.delta_v._labelled, ["planned", "mean", "sigma", f"{100 * quantile:g} %"])
    rows = [["node", units.time._labelled("time"), units.time._labelled("cut-off"), *sizes]]
    for node, actuator in itertools.product(nodes.tolist(), actuators):
        if not acting[node, actuator.entries[0]]:
            continue
        times = np.array([assessment.times[node], cutoffs[node]]) * units.time.factor
        planned = assessment.controls[node, actuator.entries]
        spread = size_statistics(planned, actuator.block(assessment.control_covariances[node]), quantile)
        burn = np.array([np.linalg.norm(planned), *spread]) * actuator.weights(assessment.times)[node]
        label = f"{node}, {'impulse' if actuator.impulsive else 'thrust'}" if len(actuators) > 1 else str(node)
        rows.append([label, *(cell(value, 4) for value in (*times, *burn * units.delta_v.factor))])
    return rows, "The delta-v of each command, with its planned part, by linear covariance analysis."


def _error_budget(problem: Problem, assessment: Assessment) -> Table | None:
    """Of each bounded quantity at the last node of its bound; with no bound, of each final state."""
    statement, state = problem._statement, problem.dynamics.state
    specs = [spec for spec in problem.constraints if isinstance(spec, CovarianceBound | DispersionBound)]  # type: ignore[union-attr]
    columns = {}
    for spec, term in zip(specs, statement.terms(SpreadTerm), strict=False):
        if spec.of is not None:
            columns[term.name] = assessment.shares(spec.of, at=int(term.nodes(statement.segments)[-1]))
    if not columns:
        columns = {f"final {name}": assessment.shares(state[i]) for i, name in enumerate(statement.legend.states)}
    sources = dict.fromkeys(source for shares in columns.values() for source in shares)
    rows = [[name, *(f"{100 * shares.get(name, 0.0):.2f} %" for shares in columns.values())] for name in sources]
    return ([["source", *columns], *rows], "Each source's share of the variance.") if rows else None
