"""From a guess to a belief-space optimum whose integration is accurate."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ocp._method import Outcome, Report
from ocp.design import Design, trajectory_of
from ocp.problem._arrays import Array, Indices
from ocp.problem._execution import Gates
from ocp.problem._guess import Guess, Trajectory
from ocp.problem._statement import Statement
from ocp.propagation._flow import Flow
from ocp.propagation._nominal import cost_scale, nominal_cost
from ocp.propagation._scales import Scales, completed_scales, typical_scales
from ocp.solvers._nlp import NonlinearProgram
from ocp.transcriptions.belief._dynamic_program import solve_by_ddp
from ocp.transcriptions.belief._first_plan import first_plan, reference_trajectory
from ocp.transcriptions.belief._layout import Plan
from ocp.transcriptions.belief._nodes import Nodes
from ocp.transcriptions.belief._program import solve_by_shooting, standalone_program
from ocp.transcriptions.belief._transition import BeliefTransition
from ocp.transcriptions.belief._verify import predict

if TYPE_CHECKING:
    from ocp.transcriptions.belief._method import BeliefSpace

_MAX_PASSES = 4
_ACCURACY_MARGIN = 10.0  # so that the path can move without the need for another pass
_HEADROOM = 3.0  # a correction's typical size over that of a steady one, since few segments make most of it


def solve_in_belief_space(
    statement: Statement, method: BeliefSpace, guess: Guess | Design | None, report: Report
) -> Outcome:
    if _is_certain(statement):  # nothing would determine the gains
        exact, model = method.reference._solve(statement, guess, report), statement.model
        cost = nominal_cost(statement, exact.trajectory, typical_scales(statement, exact.trajectory))
        return replace(exact, gains=np.zeros((statement.segments, model.nu, model.nx)), details={"objective": cost})
    nominal = reference_trajectory(statement, guess, method.reference, report)
    if nominal.failure:
        return replace(nominal, failure=f"no deterministic reference was found: {nominal.failure}")
    trajectory = nominal.trajectory
    transition, schemes, nodes, plan, size = _transcribe(
        statement, method, trajectory, _earlier_gains(statement, guess)
    )
    if not (np.isfinite(plan.beliefs).all() and np.isfinite(size)):
        return Outcome(trajectory, failure="the covariances along the deterministic reference are not finite")
    layout = transition.layout
    solver = solve_by_ddp if method.solver == "ddp" else solve_by_shooting
    for attempt in range(_MAX_PASSES):
        plan, failure = solver(transition.steps(schemes), nodes, plan, size, attempt > 0, report)
        trajectory = layout.trajectory(statement.times, plan)
        if failure:
            break
        if (transition.schemes(trajectory) > schemes).any():
            schemes = np.maximum(schemes, transition.schemes(trajectory, _ACCURACY_MARGIN))
        elif schemes.min() == 0 and not _holds(statement, method, trajectory, layout.gains(plan)):
            schemes = np.maximum(schemes, 1)  # order 4 can be fine for A and B, yet too coarse for the noise
        else:
            break
    return Outcome(trajectory, layout.gains(plan), failure, details={"objective": nodes.evaluate(*plan)[0]})


def _is_certain(statement: Statement) -> bool:
    dispersed = statement.initial_error.any() or statement.initial_spread.any()
    return not (dispersed or statement.model.noisy or statement.execution != Gates())


def _holds(statement: Statement, method: BeliefSpace, trajectory: Trajectory, gains: Array) -> bool:
    prediction = predict(statement, method, trajectory, gains, typical_scales(statement, trajectory))
    return all(check.passed for check in prediction.checks)


def program_about(statement: Statement, method: BeliefSpace, design: Design) -> NonlinearProgram:
    """The multiple-shooting program, with the design as its guess."""
    gains = _earlier_gains(statement, design)
    transition, schemes, nodes, plan, size = _transcribe(statement, method, trajectory_of(design), gains)
    return standalone_program(transition.steps(schemes), nodes, plan, size)


def _transcribe(
    statement: Statement, method: BeliefSpace, reference: Trajectory, gains: Array | None
) -> tuple[BeliefTransition, Indices, Nodes, Plan, float]:
    """The transition, each segment's scheme, the nodes' terms, the first iterate and the cost's typical size."""
    scales = typical_scales(statement, reference)
    corrections = _typical_corrections(statement, reference, scales)
    coasts = bool((np.abs(reference.controls) < corrections).all())
    if coasts:  # what is left of its controls and its cost is solver noise, and sets no scale
        scales = scales._replace(control=_HEADROOM * corrections)
    transition = BeliefTransition(statement, scales, method.correction_noise)
    schemes = transition.schemes(reference, _ACCURACY_MARGIN)
    scales = _with_room_to_move(statement, reference, scales)
    nodes = Nodes(statement, method, reference, scales)
    size = 0.0 if coasts else abs(nominal_cost(statement, reference, scales))
    size = size or cost_scale(statement, reference, scales)
    plan = first_plan(transition, transition.steps(schemes), nodes, size, gains)
    return transition, schemes, nodes, plan, float(np.maximum(abs(nodes.evaluate(*plan)[0]), size))


def _earlier_gains(statement: Statement, guess: Guess | Design | None) -> Array | None:
    shape = statement.segments, statement.model.nu, statement.model.nx
    gains = guess.gains if isinstance(guess, Design) else None
    return gains if gains is not None and gains.shape == shape else None


def _typical_corrections(statement: Statement, reference: Trajectory, scales: Scales) -> Array:
    """The control that moves the state by as much as its errors do, shape (nu,); zero if there are none."""
    model = statement.model
    noise = Flow(model, scales).along(reference).Q.sum(axis=0)
    deviations = np.sqrt(np.diag(statement.initial_error + statement.initial_spread + noise))
    if not deviations.any():
        return np.zeros(model.nu)
    return completed_scales(model, reference, deviations, np.zeros(model.nu)).control


def _with_room_to_move(statement: Statement, reference: Trajectory, scales: Scales) -> Scales:
    """A state that the reference leaves at rest gets the size to which a detour could take it."""
    driven = completed_scales(statement.model, reference, np.abs(reference.states).max(axis=0), 0.1 * scales.control)
    return scales._replace(state=np.maximum(scales.state, driven.state))
