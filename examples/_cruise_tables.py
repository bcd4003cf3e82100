"""The tables of a cruise's report."""

from __future__ import annotations

from typing import Any

import numpy as np

import ocp
from ocp.examples._cruise_delivery import B_PLANE
from ocp.examples._cruise_mission import Mission

Table = tuple[list[list[str]], str]  # rows, and a note

_HOUR = 3600.0
_M_S = 1e3  # in a km/s


def tables(mission: Mission, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> dict[str, Any]:
    assessment = ocp.assess(problem, design)
    return {
        "Corrections": _corrections(mission, assessment),
        "Delivery": _delivery(mission, assessment, result),
        "Error budget": _error_budget(mission, assessment),
        "Reference file": _reference_file(mission, problem, design),
    }


def _corrections(mission: Mission, assessment: ocp.Assessment) -> Table | None:
    if not mission.burn_nodes:
        return None
    rows = [
        [
            "",
            "epoch",
            "cut-off [h]",
            "planned [m/s]",
            "mean [m/s]",
            "sigma [m/s]",
            f"{100 * mission.quantile:g} % [m/s]",
        ]
    ]
    for number, (node, cutoff) in enumerate(zip(mission.burn_nodes, mission.cutoffs, strict=True), 1):
        sizes = [float(np.linalg.norm(assessment.controls[node])), *assessment.burn_size(node, mission.quantile)]
        cells = [f"{size * _M_S:.3f}" for size in sizes]
        rows.append([f"TCM {number}", mission.date(assessment.times[node]), f"{cutoff / _HOUR:.3g}", *cells])
    return rows, "The size of each commanded burn, with its planned part, by linear covariance analysis."


def _delivery(mission: Mission, assessment: ocp.Assessment, result: ocp.MonteCarlo | None) -> Table:
    def text(values: Any, digits: int = 4) -> str:
        return "" if values is None else ", ".join(f"{value:.{digits}g}" for value in np.atleast_1d(values))

    rows = [["", "nominal", "bound", "predicted sigma", "sampled sigma"]]
    for key, measure in mission.measures.items():
        bound = measure.spread(measure.bound) if key == B_PLANE and measure.bound is not None else measure.bound
        predicted = measure.spread(assessment.covariance(measure.expression))
        sampled = None if result is None else measure.spread(np.atleast_2d(np.cov(measure.at(result.final_states).T)))
        nominal = text(measure.at(assessment.states[-1])[0], 6)
        rows.append([f"{measure.label} [{measure.unit}]", nominal, text(bound), text(predicted), text(sampled)])
    return rows, "The sigma of the position is the root-sum-square over its axes. A B-plane has T first, then R."


def _error_budget(mission: Mission, assessment: ocp.Assessment) -> Table | None:
    columns = {measure.label: assessment.shares(measure.expression) for measure in mission.measures.values()}
    sources = next(iter(columns.values()))
    rows = [[source, *(f"{100 * shares[source]:.2f} %" for shares in columns.values())] for source in sources]
    note = "Each source's share of the variance. A station's is that of its measurement noise."
    return ([["source", *columns], *rows], note) if rows else None


def _reference_file(mission: Mission, problem: ocp.Problem, design: ocp.Design) -> Table | None:
    if mission.file_rows is None:
        return None
    times, distances = mission.departures(problem, design)
    rows = [
        ["Largest distance from the nominal", f"{distances.max():.4g} km at {mission.date(times[distances.argmax()])}"]
    ]
    rows += [["Not in the schedule", mission.describe(event)] for event in mission.unscheduled]
    return [["", "in the file"], *rows], "A burn here is any change of velocity that the forces do not explain."
