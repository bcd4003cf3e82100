"""The deterministic trajectory about which a method designs its feedback."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocp._support.arguments import Array, Mask
from ocp.analysis import INTEGRATION_TOLERANCE, Outcome, nominal_checks
from ocp.design import Design
from ocp.formulation import Statement, Trajectory, fixed_components, has_fixed_nominal, movable_burns
from ocp.problem import Guess
from ocp.propagation import (
    Flow,
    Scales,
    Transition,
    control_weakness,
    starting_trajectory,
    typical_scales,
    without_offsets,
)
from ocp.transcriptions import BuiltInMethod, Report

_CLOSED = 1e-12  # a relative defect that is the integrator's own error
_WORTH_A_BURN = 1e-9  # a relative defect that is more than two integrations disagree by
_NEWTON_STEPS = 4
_DAMPING = 1e-4  # keeps a step short in the directions that barely change the defects


def reference_for(
    statement: Statement,
    guess: Guess | Design | None,
    shooting: BuiltInMethod,
    report: Report,
    keeps: Callable[[Statement, Trajectory, Scales], bool],
) -> Outcome:
    """The guess if the method `keeps` it, and otherwise the solution of the nominal problem."""
    start = starting_trajectory(statement, guess)
    if has_fixed_nominal(statement):
        return _only_nominal(statement, start._replace(controls=fixed_components(statement)))
    if keeps(statement, start, typical_scales(statement, start)):
        return Outcome(start)
    nominal = shooting._solve(statement, guess, report)
    if nominal.failure:
        return replace(nominal, failure=f"no deterministic reference was found: {nominal.failure}")
    return nominal


def is_coast(statement: Statement) -> bool:
    """With no burn, no free initial state and no free time, the nominal can only be the coast."""
    return has_fixed_nominal(statement) and not statement.burns.any()


def is_verified(statement: Statement, trajectory: Trajectory, scales: Scales) -> bool:
    return all(check.passed for check in nominal_checks(statement, trajectory, scales))


def flown(statement: Statement, controls: Array, scales: Scales) -> Trajectory:
    """The nominal that the controls lead to; NaN from where it cannot be integrated."""
    flow = Flow(statement.model, scales, INTEGRATION_TOLERANCE)
    return Trajectory(statement.times, flow.chain(statement.initial_mean, statement.times, controls), controls)


def _only_nominal(statement: Statement, start: Trajectory) -> Outcome:
    """A guess that follows the dynamics is kept, since one flight along an unstable orbit would drift off it."""
    scales = typical_scales(statement, start)
    if is_verified(statement, start, scales):
        return Outcome(start)
    flow = Flow(statement.model, scales, INTEGRATION_TOLERANCE)
    coast = start._replace(states=flow.chain(start.states[0], start.times, start.controls))
    no_choice = "every burn is given" if statement.burns.any() else "the Schedule has no burn"
    if not np.isfinite(coast.states).all():
        return Outcome(start, failure=f"{no_choice}, and the coast cannot be integrated")
    broken = [check for check in nominal_checks(statement, coast, typical_scales(statement, coast)) if not check.passed]
    if broken:
        return Outcome(coast, failure=f"{no_choice}, and on the coast {broken[0]}", infeasible=True)
    return Outcome(coast)


def with_closed_defects(statement: Statement, trajectory: Trajectory) -> Trajectory:
    """The nearest trajectory whose defects are rounding error, as far as the scheduled burns allow.

    A solver's tolerance is relative to the orbit. A dispersion can be smaller than that, and a defect would then
    move the mean by more than the errors do.
    """
    scales = typical_scales(statement, trajectory)
    burns = movable_burns(statement)
    in_use = burns & trajectory.controls.any(axis=1)
    closed, defect = _newton(statement, trajectory, scales, in_use)
    if defect > _WORTH_A_BURN and (burns != in_use).any():
        closed, _ = _newton(statement, trajectory, scales, burns)
    is_harmed = is_verified(statement, trajectory, scales) and not is_verified(statement, closed, scales)
    return trajectory if is_harmed else closed


def _newton(statement: Statement, trajectory: Trajectory, scales: Scales, burns: Mask) -> tuple[Trajectory, float]:
    """Moves the free states and the controls of `burns`. Also returns the largest relative defect left."""
    flow = Flow(statement.model, scales, INTEGRATION_TOLERANCE)
    units = without_offsets(statement.model, trajectory, scales)
    units = units._replace(control=units.control * control_weakness(statement.model, trajectory, units))
    best = trajectory
    least = np.inf
    for _ in range(_NEWTON_STEPS + 1):
        times, states, controls = trajectory
        transition = flow.following(times, controls).transition(
            states[:-1], controls, times[:-1], times[1:], noise=False
        )
        defect = float(np.abs((transition.end - states[1:]) / scales.state).max())
        if not defect < least:
            break
        best = trajectory
        least = defect
        if defect <= _CLOSED:
            break
        trajectory = _least_squares_step(statement, trajectory, transition, units, burns)
    return best, least


def _least_squares_step(
    statement: Statement, trajectory: Trajectory, transition: Transition, units: Scales, burns: Mask
) -> Trajectory:
    """Minimises |defects + J step|^2 + damping^2 |step|^2 in the given units."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    times, states, controls = trajectory
    nx = statement.model.nx
    defects = ((transition.end - states[1:]) / units.state).ravel()
    A = sparse.block_diag(list(transition.A * units.state / units.state[:, None]))
    B = sparse.block_diag(list(transition.B * units.control / units.state[:, None]))
    if ramps := statement.model.ramps:
        on_slopes = transition.on_slopes * (units.control * ramps.entries) / units.state[:, None]
        differences = sparse.eye(len(controls), format="csr")[ramps.neighbours] - sparse.eye(len(controls))
        slopes = sparse.kron(sparse.diags(ramps.per_gap(times)) @ differences, np.eye(statement.model.nu))
        B = B + sparse.block_diag(list(on_slopes)) @ slopes
    hold = statement.horizon.hold
    B = B @ sparse.kron(sparse.eye(len(controls) // hold), np.tile(np.eye(statement.model.nu), (hold, 1)))
    departing = sparse.eye(len(defects), states.size)
    arriving = sparse.eye(len(defects), states.size, k=nx)

    free_states = np.ones(states.shape, dtype=bool)
    free_states[0] = np.isnan(statement.initial_mean)
    free_states[-1] = np.isnan(statement.target_mean)
    if statement.model.counter is not None:
        free_states[:, statement.model.counter] = False
    free = np.append(free_states, (burns[:, None] & statement.available(len(burns)))[::hold])
    J = sparse.hstack([A @ departing - arriving, B], format="csc")[:, free]

    # The augmented system has the condition number of J, where the normal equations have its square.
    rows, columns = J.shape
    system = sparse.bmat([[_DAMPING * sparse.eye(rows), J], [J.T, -_DAMPING * sparse.eye(columns)]], format="csc")
    step = np.zeros(len(free))
    step[free] = spsolve(system, np.append(-defects, np.zeros(columns)))[rows:]
    state_steps, control_steps = np.split(step, [states.size])
    return Trajectory(
        times,
        states + state_steps.reshape(states.shape) * units.state,
        controls + control_steps.reshape(-1, statement.model.nu).repeat(hold, axis=0) * units.control,
    )
