"""The design's nodes as a table."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import inert
from ocp.design import Design
from ocp.export._ephemeris import dates, microseconds, physical_factors
from ocp.export._writing import Location, as_path, exportable_statement, write_files
from ocp.formulation import Problem
from ocp.problem import Actuator, Model, Unit
from ocp.uncertainty import standard_deviations


def export_csv(problem: Problem, design: Design, path: Location) -> None:
    """Write one row for each node: the time, the state, the control and their predicted standard deviations.

    Values are in the dynamics' `Units`, which the header names. The last node has no control.

    Raises:
        SolveError: The design has not converged.
    """
    write_files({as_path(path, "export_csv path"): csv_text(problem, design)})


def csv_text(problem: Problem, design: Design) -> str:
    model = exportable_statement(problem, design, "export_csv").model
    headings, columns = zip(*_columns(model, design), strict=True)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(inert, headings))
    writer.writerows(itertools.zip_longest(*columns))
    return text.getvalue()


def _columns(model: Model, design: Design) -> Iterator[tuple[str, list[Any]]]:
    time, states = model.units.time, list(model.units.state)
    controls = {i: _control_unit(model, each) for each in model.actuators for i in each.entries}
    if (frame := model.frame) is not None:
        yield f"epoch [{frame.time_system}]", dates(frame, microseconds(frame, design.times))
        time = time if time.label else Unit("s", frame.time_s)
        for i, factor in enumerate(physical_factors(frame)):
            states[i] = states[i] if states[i].label else Unit("km" if i < 3 else "km/s", factor)
    groups = [
        (["time"], [time], design.times[:, None]),
        (list(model.state_names), states, design.states),
        (list(model.control_names), [controls[i] for i in sorted(controls)], design.controls),
    ]
    if model.ramps:  # the value at each segment's end, which differs from the next start where a burn stops
        ends = design.controls + model.changes(design.times, design.controls)
        groups.append(([f"{name} at the segment's end" for name in model.control_names], groups[2][1], ends))
    for (names, units, _), covariances in zip(
        groups[1:3], (design.covariances, design.control_covariances), strict=True
    ):
        if covariances is not None:
            groups.append(([f"sigma {name}" for name in names], units, standard_deviations(covariances)))
    for names, units, values in groups:  # a problem with no control has no units for its placeholder
        for name, unit, column in zip(names, units, values.T, strict=False):
            yield unit._labelled(name), (column * unit.factor).tolist()


def _control_unit(model: Model, actuator: Actuator) -> Unit:
    unit, frame = model.control_unit(actuator), model.frame
    if unit.label or frame is None or not _adds_to_velocity(model, actuator):
        return unit
    if actuator.impulsive:
        return Unit("km/s", frame.length_km / frame.time_s)
    return Unit("km/s²", frame.length_km / frame.time_s**2)


def _adds_to_velocity(model: Model, actuator: Actuator) -> bool:
    """Whether its control is an acceleration or a velocity change, and not a force, say."""
    x, u, t = model.symbols()
    motion, _, jump = model.equations(x, u, t)
    slope = ca.jacobian((jump if actuator.impulsive else motion)[3:6], u[list(actuator.entries)])
    return not model.discrete and slope.is_constant() and np.array_equal(ca.evalf(slope).full(), np.eye(3))
