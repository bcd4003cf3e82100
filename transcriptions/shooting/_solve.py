"""The sequence of programs that leads to an accurate nominal optimum."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp._support import InputError, is_out_of_time
from ocp._support.arguments import Array
from ocp.analysis import checks_of, nominal_checks
from ocp.design import Aspect, Design
from ocp.formulation import Statement, Trajectory, stated_guess, with_boundary_values
from ocp.problem import Guess, NormTerm
from ocp.propagation import (
    Flow,
    Scales,
    integrated_model,
    nominal_cost,
    offered_starts,
    starting_trajectory,
    typical_scales,
)
from ocp.solvers import NonlinearProgram
from ocp.transcriptions.common import Mesh
from ocp.transcriptions.shooting._grid_cost import segment_losses
from ocp.transcriptions.shooting._kinks import kink_advice, kinked_tables
from ocp.transcriptions.shooting._limits import has_redundant_end
from ocp.transcriptions.shooting._magnitudes import Magnitude, needed_norms
from ocp.transcriptions.shooting._monitor import free_coast
from ocp.transcriptions.shooting._program import Form, ShootingProgram
from ocp.transcriptions.shooting._run import ROUGH_STEP_ERROR, STEP_ERROR, Run, RunSetup, Tactic

_ROUGH_TOLERANCE = 1e-4
_FLOWN = 1e-4  # a relative defect
_NEARLY_MET = 1e-3
_NEARLY_FLOWN = 0.03
_MOST_SEGMENTS = 0.9
_TACTICS = Tactic(), Tactic(elastic=True, restores=True), Tactic(bold=True), Tactic(bold=True, elastic=True)


class Shot(NamedTuple):
    """The end of one attempt. `run` is None for a coast that needed no program."""

    trajectory: Trajectory
    failure: str | None = None
    run: Run | None = None

    def cost(self, statement: Statement) -> float:
        return nominal_cost(statement, self.trajectory, typical_scales(statement, self.trajectory))

    def losses(self, statement: Statement) -> Array:
        """What the grid costs, by segment."""
        return segment_losses(statement, *self.run.last) if self.run else np.zeros(statement.segments)


def best_shot(attempt: RunSetup, guess: Guess | Design | None) -> Shot:
    """With no guess, each start that the model offers gets one try, and so does the default. The cheapest wins."""
    statement = attempt.statement
    offered = offered_starts(statement) if guess is None else []
    guess = guess or stated_guess(statement)
    if not offered:
        return shoot(attempt, starting_trajectory(statement, guess), guessed=guess.states is not None)
    starts = list(offered)
    with contextlib.suppress(InputError):  # the default may run through the central body
        starts.insert(0, starting_trajectory(statement, guess))
    best, least = None, np.inf
    for start in starts:
        shot = shoot_once(attempt, start, patient=False)
        checks = nominal_checks(statement, shot.trajectory, typical_scales(statement, shot.trajectory))
        if not shot.failure and all(check.passed for check in checks):
            if shot.run is None:
                return shot
            if shot.cost(statement) < least:
                best, least = shot, shot.cost(statement)
    return best or shoot(attempt, starts[0], guessed=False)


def shoot(attempt: RunSetup, start: Trajectory, *, guessed: bool) -> Shot:
    """Try one way after another, and the guess as it is first, since restoring it may leave its basin.

    Continuation forgets the states, so it comes last unless the default diverged.
    """
    statement = attempt.statement
    if has_redundant_end(statement, start, typical_scales(statement, start)):
        attempt = attempt._replace(tactic=attempt.tactic._replace(elastic=True))
    is_patient = guessed or _flight(statement, start) is None
    first = shoot_once(attempt, start, patient=is_patient)
    if not first.failure or (first.run and first.run.unbounded) or is_out_of_time():
        return first
    if tables := kinked_tables(integrated_model(statement)):
        return first._replace(failure=f"{first.failure}: {kink_advice(tables)}")
    tactics = [each for each in _TACTICS if each != attempt.tactic and each.elastic >= attempt.tactic.elastic]
    others = [functools.partial(shoot_once, attempt._replace(tactic=each), start, patient=False) for each in tactics]
    if (flight := _flight(statement, start)) is not None:
        place = 0 if first.run and first.run.diverged else len(others)
        others.insert(place, functools.partial(_by_continuation, attempt, flight))
    for other in others:
        if not (shot := other()).failure:
            return shot
        if is_out_of_time():
            return first
    if first.run and first.run.stalled:
        return shoot_once(attempt._replace(tactic=attempt.tactic._replace(persists=True)), start, patient=is_patient)
    return first


def shoot_once(attempt: RunSetup, start: Trajectory, *, patient: bool) -> Shot:
    """Keep to the basin of a guess that nearly flies. Failing that, begin with minimum energy if coasts are likely."""
    statement = attempt.statement
    magnitude = _treatment_of_magnitude(statement)
    run = Run(attempt, start)
    if coast := free_coast(statement, start, run.scales):
        return Shot(coast)
    flown = is_flown(statement, start, run.scales)
    if flown or (magnitude is Magnitude.RELAXED and _nearly_flies(statement, start, run.scales)):
        if not flown:
            run.refine(ROUGH_STEP_ERROR)
            run.solve("closest flight", Form(Magnitude.CHANGE), tolerance=_ROUGH_TOLERANCE)
        if not run.failure:
            run.converge(magnitude, near=flown)
        if not run.failure or is_out_of_time():
            return Shot(run.mesh.trajectory(), run.failure, run)
    run = _opened(attempt, start, patient=patient)
    if magnitude is Magnitude.RELAXED:
        run.solve("minimum energy", Form(Magnitude.ENERGY), tolerance=_ROUGH_TOLERANCE)
    if not (run.diverged or (run.failure and is_out_of_time())):
        run.converge(magnitude, near=False)
    if coast := free_coast(statement, run.mesh.trajectory(), run.scales):
        return Shot(coast)
    return Shot(run.mesh.trajectory(), run.failure, run)


def _opened(attempt: RunSetup, start: Trajectory, *, patient: bool) -> Run:
    """At the first restatement that can be restored, if the tactic says so, or else at the start itself."""
    statement = attempt.statement
    for candidate in _restatements(statement, start) if attempt.tactic.restores else ():
        run = Run(attempt, candidate, patient=patient)
        if run.restore(_treatment_of_magnitude(statement)):
            return run
    run = Run(attempt, start, patient=patient)
    run.refine(ROUGH_STEP_ERROR)
    return run


def _by_continuation(attempt: RunSetup, flight: Trajectory) -> Shot:
    run = Run(attempt, flight)
    if not run.approach():
        return Shot(flight, "continuation did not reach the target")
    run.converge(_treatment_of_magnitude(attempt.statement), near=False)
    return Shot(run.mesh.trajectory(), run.failure, run)


def _restatements(statement: Statement, start: Trajectory) -> Iterator[Trajectory]:
    """The guess, and then what is left of it as its states are doubted.

    Its flight winds the right way, where a line may not. And an entry that is free at the start may be guessed beyond
    a singularity, where the guess is at its worst, so it takes the value that it has after that segment.
    """
    yield start
    if (flight := _flight(statement, start)) is not None:
        yield flight
    is_doubted = np.isnan(statement.initial_mean) & (np.ptp(start.states, axis=0) > 0)
    if is_doubted.any():
        node = 1 + _defects(statement, start, typical_scales(statement, start)).argmax()
        states = start.states.copy()
        states[:node, is_doubted] = states[node, is_doubted]
        yield start._replace(states=states)


def _flight(statement: Statement, start: Trajectory) -> Trajectory | None:
    """The start's controls flown from its first state, with a jump to the target; None if they cannot be."""
    states = Flow(statement.model, typical_scales(statement, start)).chain(start.states[0], start.times, start.controls)
    return start._replace(states=with_boundary_values(states, statement)) if np.isfinite(states).all() else None


def program_about(statement: Statement, solution: Trajectory) -> NonlinearProgram:
    """The program on a mesh that suits a solution, with that solution as its guess."""
    scales = typical_scales(statement, solution)
    mesh = Mesh.of(solution).refined(statement.model, scales, STEP_ERROR)
    form = Form(_treatment_of_magnitude(statement))
    return ShootingProgram(statement, mesh, scales, form).builder.program()


def _treatment_of_magnitude(statement: Statement) -> Magnitude:
    return Magnitude.RELAXED if needed_norms(statement) else Magnitude.UNUSED


def is_flown(statement: Statement, start: Trajectory, scales: Scales) -> bool:
    """Whether the guess is a controlled trajectory in its own right, whose basin the solver should keep to."""
    return bool(start.controls.any() and (_defects(statement, start, scales) < _FLOWN).all())


def is_reference(statement: Statement, start: Trajectory, scales: Scales) -> bool:
    """Whether feedback can be designed about the guess as it is: it is flown, and breaks no path constraint by far."""
    paths = [term for term in statement.constraints if not isinstance(term, NormTerm)]
    checks = checks_of(nominal_checks(statement, start, scales), paths, Aspect.NOMINAL)
    return is_flown(statement, start, scales) and all(check.violation < _NEARLY_MET for check in checks)


def _nearly_flies(statement: Statement, start: Trajectory, scales: Scales) -> bool:
    """As a solution does after a change of grid or duration, but for its few fastest segments."""
    return bool(
        start.controls.any() and np.quantile(_defects(statement, start, scales), _MOST_SEGMENTS) < _NEARLY_FLOWN
    )


def _defects(statement: Statement, start: Trajectory, scales: Scales) -> Array:
    """Each segment's largest relative one."""
    ends = Flow(statement.model, scales).along(start, sensitivities=False, noise=False).end
    return (np.abs(ends - start.states[1:]) / scales.state).max(axis=1)
