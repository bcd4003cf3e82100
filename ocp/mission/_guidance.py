"""Design the gains of a flight plan."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ocp._support import SolveError
from ocp.analysis import Assessment, assessed
from ocp.design import Design, trajectory_of
from ocp.driver import solve
from ocp.formulation import Problem
from ocp.mission._course import Course
from ocp.mission._delivery import Measure, Quantity
from ocp.mission._flight_plan import FlightPlan
from ocp.mission._reference import ReferenceFile
from ocp.problem import DispersionBound
from ocp.transcriptions import Method
from ocp.transcriptions.steering import CovarianceSteering
from ocp.transcriptions.targeting import Aim, LinearTargeting

_LINEAR = 0.1  # standard deviations: a second-order term this large adds a few percent to a measure's mean square
_THINNEST = 1e-2  # of a dispersion's size: no axis counts as narrower
_MOST_ROUNDS = 4


def method_for(plan: FlightPlan) -> Method:
    if plan.guidance == "optimal":
        return CovarianceSteering()
    aims = []
    for arrival in plan.baseline.arrivals:
        corrections = plan.nodes([burn for burn in plan.guided if burn.aim is arrival])
        aims.append(Aim(arrival.aim, at=plan.node(arrival.time), corrections=corrections))
    return LinearTargeting(of=aims)


def designed(plan: FlightPlan, problem: Problem, progress: bool) -> Design:
    """`problem` is the plan's, perhaps with back-offs."""
    baseline = plan.baseline
    for caution in plan.cautions:
        warnings.warn(caution, stacklevel=1)
    if baseline.file and (baseline.chooses_burns or baseline.mission.reference.epoch):
        _warn_of_events(plan, baseline.file)

    design = _steered(plan, problem, progress) if plan.guidance == "optimal" else _targeted(plan, problem, progress)
    if baseline.file and baseline.chooses_burns:
        course = Course(baseline.dynamics, trajectory_of(design))
        baseline.file.check_departure(course, [burn.time for burn in plan.burns])
    if baseline.file:
        _warn_of_another_delivery(plan, baseline.file, design)
    return design


def _targeted(plan: FlightPlan, problem: Problem, progress: bool) -> Design:
    try:
        return solve(problem, method_for(plan), guess=plan.guess, progress=progress)
    except SolveError as error:
        # By how much a fixed law misses a delivery is what the analyst asked, so that design is given as it is.
        bounds = {term.index for term in problem._statement.requirements}
        missed = [check._subject for check in error.design.violations] if error.design else []
        if error.design and missed and all(subject and subject.term in bounds for subject in missed):
            return error.design
        raise


def _steered(plan: FlightPlan, problem: Problem, progress: bool) -> Design:
    """The least budget lets every unbounded direction drift. Where that makes a delivery nonlinear, bound the drift."""
    design = solve(problem, CovarianceSteering(), guess=plan.guess, progress=progress)
    stated: Any = problem.constraints
    limits: dict[str, DispersionBound] = {}
    for _ in range(_MOST_ROUNDS):
        if not (needed := dict(_drift_limits(plan, assessed(plan.problem, design)))):
            return design
        limits |= needed
        try:
            limited = replace(problem, constraints=[*stated, *limits.values()])
            design = solve(limited, CovarianceSteering(), guess=design, progress=progress)
        except SolveError:
            break
    warnings.warn(
        f"the dispersion at {', '.join(limits)} is too wide for the linear analysis, and the corrections cannot "
        "narrow it enough; trust only the Monte Carlo",
        stacklevel=1,
    )
    return design


def _drift_limits(plan: FlightPlan, assessment: Assessment) -> Iterator[tuple[str, DispersionBound]]:
    """By delivery. A second-order term grows as the square of the drift."""
    for arrival in plan.baseline.arrivals:
        position = arrival.measures[Quantity.POSITION]
        judged = [each for each in arrival.measures.values() if each.bound is not None]
        shares = [_nonlinearity(each, assessment, plan.node(each.time)) for each in [*judged, position] if judged]
        if max(shares, default=0.0) > _LINEAR:
            node = plan.node(position.time)
            drift = position.spread(assessment.covariance(position.expression, at=node))
            allowed = drift * (_LINEAR / 2 / max(shares)) ** 0.5
            yield arrival.name, DispersionBound(allowed, of=position.expression, at=node, name=f"{arrival.name} drift")


def _nonlinearity(measure: Measure, assessment: Assessment, node: int) -> float:
    """Its second-order bias, in standard deviations of its bound or else of its own dispersion."""
    bias = assessment.bias(measure.expression, at=node)
    if measure.bound is None:
        covariance = assessment.covariance(measure.expression, at=node)
        covariance = covariance + _THINNEST**2 * np.trace(covariance) * np.eye(len(bias))
    else:
        covariance = measure.bound if measure.quantity is Quantity.B_PLANE else measure.bound**2 * np.eye(len(bias))
    return float(bias @ np.linalg.pinv(covariance) @ bias) ** 0.5


def _warn_of_events(plan: FlightPlan, file: ReferenceFile) -> None:
    if events := file.left_out(burn.time for burn in plan.planned):
        largest = file.describe(max(events, key=lambda event: event.velocity_km_s))
        others = f", and {len(events) - 1} more burns or jumps," * (len(events) > 1)
        warnings.warn(f"{file.table.file} has {largest}{others} that the schedule lacks", stacklevel=1)


def _warn_of_another_delivery(plan: FlightPlan, file: ReferenceFile, design: Design) -> None:
    for measure in plan.baseline.measures:
        if measure.quantity in (Quantity.ENTRY_ANGLE, Quantity.PERIAPSIS) and measure.bound:
            own = measure.at(design.states[plan.node(measure.time)]).item()
            theirs = file.value_of(measure)
            if theirs is not None and abs(own - theirs.item()) > measure.bound:
                unit = measure.quantity.value.unit
                warnings.warn(
                    f"the nominal's {measure.label} is {own:.3f} {unit}, and that of {file.table.file} is "
                    f"{theirs.item():.3f} {unit}: they differ by more than its bound",
                    stacklevel=1,
                )
