"""From a design and an orbit solution to a design for the rest of the flight."""

from __future__ import annotations

import os
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from ocp._support import InputError, SolveError
from ocp._support.arguments import Array, instance, number, positive
from ocp.analysis import Outcome, assessed, verified
from ocp.design import Design, trajectory_of
from ocp.driver import built_in_method, solve
from ocp.formulation import Problem
from ocp.mission import Mission
from ocp.problem import Estimate
from ocp.propagation import Flow, matching_statement, typical_scales
from ocp.replanning._knowledge import design_on, error_covariance, estimated
from ocp.replanning._requirements import constraints_left, outputs_left
from ocp.replanning._result import Replan
from ocp.replanning._window import Window
from ocp.transcriptions import Method
from ocp.transcriptions.targeting import LinearTargeting


def replan(
    problem: Problem | Mission,
    design: Design,
    *,
    time: float | datetime | str | None = None,
    estimate: Any = None,
    covariance: Any = None,
    file: str | os.PathLike[str] | None = None,
    spent: float | None = None,
    method: Method | None = None,
) -> Replan:
    """Design the rest of a flight, to the same aims, from what is known at `time`.

    Args:
        time: Any time in the flight, before the burn at that instant; for a mission also a date.
        estimate, covariance: With all the measurements up to then. Each is of the state, and may go on to the uncertain
            parameters. By default they are the nominal, and what the analysis predicts.
        file: For a mission, in place of those two: an OPM, or an OEM with covariance. Its last covariance in the flight
            sets the time, unless that is given.
        spent: The delta-v so far; by default the nominal's.
        method: As it was for the whole flight. By default the design's, with its default settings.

    Raises:
        SolveError: A requirement can no longer be met. The message names it.
    """
    instance(problem, "replan problem", Problem, Mission)
    instance(design, "replan design", Design)
    instance(method, "replan method", Method, type(None))
    if file is not None and not (isinstance(problem, Mission) and estimate is None and covariance is None):
        raise InputError("replan file: expected it for a mission, in place of an estimate and a covariance")
    if isinstance(problem, Problem):
        method = method or built_in_method(design.method, "replan")
        return _replanned(
            Window.after(problem, design, number(time, "replan time")), estimate, covariance, spent, method
        )

    if isinstance(time, datetime | str):
        time = problem.time_of(time)
    if file is not None:
        time, estimate, covariance = problem._orbit_solution(
            file, None if time is None else number(time, "replan time")
        )
    window = Window.after(problem.problem(), design, number(time, "replan time"))
    found = _replanned(window, estimate, covariance, spent, method or problem.method())
    return replace(found, _date=problem._stated.baseline.clock.text)


def _replanned(window: Window, estimate: Any, covariance: Any, spent: float | None, method: Method) -> Replan:
    budget = window.design.delta_v_bound
    spent = _nominal_spending(window) if spent is None else positive(spent, "replan spent", or_zero=True)
    state, dynamics = estimated(window, estimate)
    states, controls = window.nominal
    has_news = dynamics is not window.problem.dynamics or not np.array_equal(state, states[0])
    initial = Estimate(state, error=error_covariance(window, covariance))
    rest = window.restated(dynamics=dynamics, initial=initial, opens_corrections=has_news)

    start = design_on(window, *_flown_policy(window, rest)) if has_news else design_on(window, states, controls)
    constraints = list(constraints_left(window, assessed(rest, start) if has_news else None))
    rest = replace(rest, constraints=constraints, outputs=list(outputs_left(window)))
    method = _for_window(method, window)
    # Verified for this problem, the old gains are a warm start.
    start = verified(rest._statement, method, Outcome(start, start.gains, parameter_gains=start.parameter_gains))
    try:
        design = solve(rest, method, guess=start)
    except SolveError as error:
        broken = [check.name for check in start.violations]
        which = f"The old policy would break {', '.join(dict.fromkeys(broken))}. " * bool(broken)
        raise type(error)(f"no replan meets the requirements. {which}{error}", error.design) from None
    return Replan(rest, design, method, None if budget is None else budget - spent)


def _flown_policy(window: Window, rest: Problem) -> tuple[Array, Array]:
    """The states and the controls that the old gains make of the new estimate, with no further error."""
    statement, old = rest._statement, design_on(window, *window.nominal)
    flow = Flow(statement.model, typical_scales(statement, trajectory_of(old)))
    flow = flow.following(old.times, old.controls)
    learned = statement.model.parameter_values - window.problem._statement.model.parameter_values
    states, controls = np.array(old.states), np.array(old.controls)
    states[0] = statement.initial_mean
    for k, corrects in enumerate(window.rows(window.timeline.corrections)):
        if corrects and old.gains is not None:
            controls[k] += old.gains[k] @ (states[k] - old.states[k])
        if corrects and old.parameter_gains is not None:
            controls[k] += old.parameter_gains[k] @ learned
        states[k + 1] = flow.advance(states[k], controls[k], *old.times[k : k + 2])[0]
    if not np.isfinite(states).all():
        raise InputError("replan estimate: expected one near the design, got one that cannot be propagated to the end")
    return states, controls


def _nominal_spending(window: Window) -> float:
    design = window.design
    model = matching_statement(window.problem, design, "replan").model
    begun = np.arange(window.first + window.starts_between)
    times = np.append(design.times[begun], window.times[0])
    controls, changes = design.controls[begun], model.offsets(begun, times[1:])
    return float(sum(each.weights(times) @ each.mean_sizes(controls, changes) for each in model.actuators))


def _for_window(method: Method, window: Window) -> Method:
    """The aims of linear targeting name nodes."""
    if not isinstance(method, LinearTargeting):
        return method
    aims = []
    for aim in method._aims:
        if deliveries := window.nodes(aim._nodes(len(window.design.controls))):
            listed = None if aim.corrections is None else window.nodes(np.array(aim.corrections, int), on_control=True)
            aims.append(replace(aim, at=deliveries, corrections=listed))
    if not aims:
        raise InputError(f"replan time: expected one before the last aim, got {window.times[0]:g}")
    return replace(method, of=aims)
