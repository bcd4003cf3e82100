"""The sequence of programs that leads to an accurate nominal optimum."""

from __future__ import annotations

import functools

import numpy as np

from ocp._method import Outcome, Report
from ocp.problem._arrays import Array
from ocp.problem._guess import Trajectory, with_boundary_values
from ocp.problem._statement import Statement
from ocp.propagation._flow import Flow
from ocp.propagation._nominal import integrated_model
from ocp.propagation._scales import Scales, typical_scales
from ocp.solvers._nlp import NlpSettings, NonlinearProgram
from ocp.transcriptions.common._mesh import Mesh
from ocp.transcriptions.shooting._program import Magnitude, ShootingProgram
from ocp.transcriptions.shooting._run import ROUGH_STEP_ERROR, STEP_ERROR, Run, free_coast

_ROUGH_TOLERANCE = 1e-4
_FLOWN = 1e-4  # a relative defect
_NEARLY_FLOWN = 0.03
_MOST_SEGMENTS = 0.9


def shoot(
    statement: Statement, start: Trajectory, solver: str, settings: NlpSettings, report: Report, *, guessed: bool
) -> Outcome:
    """Keep to the basin of a guess that nearly flies. Failing that, begin with minimum energy if coasts are likely.

    If the user has not `guessed` the states, a start that leads astray gives way to continuation from a flight.
    """
    magnitude = _treatment_of_magnitude(statement)
    new_run = functools.partial(Run, statement, solver=solver, settings=settings, report=report)
    run = new_run(start)
    if coast := free_coast(statement, start, run.scales):
        return Outcome(coast)
    flown = is_flown(statement, start, run.scales)
    if flown or (magnitude is Magnitude.RELAXED and _nearly_flies(statement, start, run.scales)):
        if not flown:
            run.refine(ROUGH_STEP_ERROR)
            run.solve("closest flight", Magnitude.CHANGE, tolerance=_ROUGH_TOLERANCE)
        if not run.failure:
            run.converge(magnitude, near=flown)
        if not run.failure:
            return Outcome(run.mesh.trajectory())
    flight = None if guessed else _flight(statement, start, run.scales)
    run = new_run(start, patient=flight is None)
    run.refine(ROUGH_STEP_ERROR)
    if magnitude is Magnitude.RELAXED:
        run.solve("minimum energy", Magnitude.ENERGY, tolerance=_ROUGH_TOLERANCE)
    if not run.astray:
        run.converge(magnitude, near=False)
    if coast := free_coast(statement, run.mesh.trajectory(), run.scales):
        return Outcome(coast)
    if run.failure and flight is not None and (second := new_run(flight)).approach():
        second.converge(magnitude, near=False)
        run = second if run.astray or not second.failure else run
    return Outcome(run.mesh.trajectory(), failure=run.failure)


def _flight(statement: Statement, start: Trajectory, scales: Scales) -> Trajectory | None:
    """The start's controls flown from its first state, with a jump to the target; None if they cannot be."""
    states = Flow(statement.model, scales).chain(start.states[0], start.times, start.controls)
    return start._replace(states=with_boundary_values(states, statement)) if np.isfinite(states).all() else None


def program_about(statement: Statement, solution: Trajectory) -> NonlinearProgram:
    """The program on a mesh that suits a solution, with that solution as its guess."""
    scales = typical_scales(statement, solution)
    mesh = Mesh.of(solution).refined(statement.model, scales, STEP_ERROR)
    return ShootingProgram(
        statement, mesh, scales, _treatment_of_magnitude(statement), may_compile=False
    ).builder.program()


def _treatment_of_magnitude(statement: Statement) -> Magnitude:
    model = integrated_model(statement)
    return Magnitude.RELAXED if statement.quantile is not None or model.uses_magnitude else Magnitude.UNUSED


def is_flown(statement: Statement, start: Trajectory, scales: Scales) -> bool:
    """Whether the guess is a controlled trajectory in its own right, whose basin the solver should keep to."""
    return bool(start.controls.any() and (_defects(statement, start, scales) < _FLOWN).all())


def _nearly_flies(statement: Statement, start: Trajectory, scales: Scales) -> bool:
    """As a solution does after a change of grid or duration, but for its few fastest segments."""
    return bool(
        start.controls.any() and np.quantile(_defects(statement, start, scales), _MOST_SEGMENTS) < _NEARLY_FLOWN
    )


def _defects(statement: Statement, start: Trajectory, scales: Scales) -> Array:
    """Each segment's largest relative one."""
    ends = Flow(statement.model, scales).along(start, sensitivities=False, noise=False).end
    return (np.abs(ends - start.states[1:]) / scales.state).max(axis=1)
