"""From a guess to a belief-space optimum whose integration is accurate."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import Outcome, Plant, augmented_gains, design_gains, verified
from ocp.design import Design, trajectory_of
from ocp.formulation import Statement, Trajectory
from ocp.problem import Guess
from ocp.propagation import nominal_cost, typical_scales
from ocp.solvers import NonlinearProgram
from ocp.transcriptions import Report
from ocp.transcriptions.belief._dynamic_program import solve_by_ddp
from ocp.transcriptions.belief._first_path import first_path, reference_trajectory
from ocp.transcriptions.belief._indices import path_indices
from ocp.transcriptions.belief._layout import BeliefPath
from ocp.transcriptions.belief._nodes import Nodes
from ocp.transcriptions.belief._program import solve_by_shooting, standalone_program
from ocp.transcriptions.belief._scales import units_for
from ocp.transcriptions.belief._transition import BeliefTransition
from ocp.transcriptions.common import (
    analyse,
    first_policy,
    first_setting,
    gentle_policy,
    tightened,
    with_closed_defects,
)

if TYPE_CHECKING:
    from ocp.transcriptions.belief._method import BeliefSpace

_MAX_PASSES = 4
_STEP_ITERATIONS = 100  # for a step toward a tight budget; one that needs more has lost its way
_BELOW_FLOOR = 0.9  # a detour can lower what the filter makes possible, so the first gains aim past it
_ACCURACY_MARGIN = 10.0  # so that the path can move without the need for another pass


class _Transcription(NamedTuple):
    nodes: Nodes
    schemes: Indices  # of each segment
    start: BeliefPath
    cost_scale: float


class _Solved(NamedTuple):
    schemes: Indices
    path: BeliefPath
    outcome: Outcome


def solve_in_belief_space(
    statement: Statement, method: BeliefSpace, guess: Guess | Design | None, report: Report
) -> Outcome:
    if not statement.has_errors:  # nothing would determine the gains
        exact = method.reference._solve(statement, guess, report)
        cost = nominal_cost(statement, exact.trajectory, typical_scales(statement, exact.trajectory))
        gains = np.zeros((statement.segments, statement.model.nu, statement.model.nx))
        return _with_indices(statement, replace(exact, gains=gains, details={"objective": cost}))
    nominal = reference_trajectory(statement, guess, method.reference, report)
    if nominal.failure:
        return nominal
    nodes, schemes, path, cost_scale = _transcribe(statement, method, nominal.trajectory, guess)
    if not (np.isfinite(path.beliefs).all() and np.isfinite(cost_scale)):
        return replace(nominal, failure="the covariances along the deterministic reference are not finite")

    transition = nodes.transition
    solver = solve_by_ddp if method.solver == "ddp" else solve_by_shooting

    def solved(nodes: Nodes, schemes: Indices, path: BeliefPath, near: bool) -> _Solved:
        """Again with finer integration, until that is accurate on the path that was found."""
        for attempt in range(_MAX_PASSES):
            path, failure = solver(transition.steps(schemes), nodes, path, cost_scale, near or attempt > 0, report)
            outcome = _outcome(nodes, path, failure)
            if failure:
                break
            if (transition.schemes(outcome.trajectory) > schemes).any():
                schemes = np.maximum(schemes, transition.schemes(outcome.trajectory, _ACCURACY_MARGIN))
            elif schemes.min() == 0 and not verified(statement, method, outcome).converged:
                schemes = np.maximum(schemes, 1)  # order 4 can be fine for A and B, yet too coarse for the noise
            else:
                break
        return _Solved(schemes, path, outcome)

    def repriced(effort: BeliefSpace, last: _Solved, prices: Array) -> _Solved:
        priced = Nodes(transition, effort, nodes.reference, nodes.units, prices)
        return solved(priced, last.schemes, last.path, near=True)

    is_steered = isinstance(guess, Design) and guess.converged and guess.method == "CovarianceSteering"
    best = solved(nodes, schemes, path, near=is_steered)
    if method.delta_v != "quantile":
        return _with_indices(statement, best.outcome)
    brief = method if method.solver == "ddp" else replace(method, max_iterations=_STEP_ITERATIONS)
    step, settle = (functools.partial(repriced, effort) for effort in (brief, method))
    outcome = tightened(statement, best, step, settle, lambda found: found.outcome, method.correction_noise)
    return _with_indices(statement, outcome)


def program_about(statement: Statement, method: BeliefSpace, design: Design) -> NonlinearProgram:
    """The multiple-shooting program, with the design as its guess."""
    nodes, schemes, path, cost_scale = _transcribe(statement, method, trajectory_of(design), design)
    return standalone_program(nodes.transition.steps(schemes), nodes, path, cost_scale)


def _transcribe(
    statement: Statement, method: BeliefSpace, reference: Trajectory, guess: Guess | Design | None
) -> _Transcription:
    setting = first_setting(statement, reference, method.correction_noise)
    plant = Plant(statement, reference, setting.scales, setting.tolerance)
    earlier = _earlier_gains(plant, guess)
    with np.errstate(all="ignore"):
        if earlier is None:
            gentle = analyse(plant, gentle_policy(setting, plant), correction_noise=False)
            closed = first_policy(setting, plant, gentle, _BELOW_FLOOR)
        else:
            closed = analyse(plant, earlier[plant.timeline.corrections], method.correction_noise)
    units = units_for(setting, plant, closed)
    rounding = method.smoothing * units.scales.control.max()
    transition = BeliefTransition(statement, reference.times, units, method.correction_noise, rounding)
    schemes = transition.schemes(reference, _ACCURACY_MARGIN)
    nodes = Nodes(transition, method, reference, units)
    gains = closed.dispersion.gains[..., statement.fed_back]
    path = first_path(
        transition.steps(schemes), nodes, _held(gains, plant.timeline.corrections, statement.horizon.hold)
    )
    return _Transcription(nodes, schemes, path, float(np.maximum(abs(nodes.evaluate(path)[0]), units.cost)))


def _held(gains: Array, corrections: np.ndarray, hold: int) -> Array:
    """Each hold's mean over its corrections, on all of its segments."""
    totals = gains.reshape(-1, hold, *gains.shape[1:]).sum(axis=1)
    counts = corrections.reshape(-1, hold).sum(axis=1)
    return (totals / np.maximum(counts, 1)[:, None, None]).repeat(hold, axis=0)


def _earlier_gains(plant: Plant, guess: Guess | Design | None) -> Array | None:
    statement = plant.statement
    model = plant.statement.model
    if not isinstance(guess, Design) or guess.gains is None:
        return None
    if guess.gains.shape != (statement.segments, model.nu, model.nx):
        return None
    fits = guess.parameter_gains is not None and guess.parameter_gains.shape[-1] == len(model.parameter_values)
    gains = augmented_gains(statement, plant.timeline, guess.gains, guess.parameter_gains if fits else None)
    return gains[..., statement.fed_back]


def _outcome(nodes: Nodes, path: BeliefPath, failure: str | None) -> Outcome:
    statement = nodes.statement
    layout = nodes.layout
    trajectory = layout.trajectory(path)
    if not failure:
        trajectory = with_closed_defects(statement, trajectory)
    flown = np.zeros((statement.segments, statement.model.nu, statement.augmented.size))
    flown[..., statement.fed_back] = layout.gains(path) * nodes.transition.timeline.corrections[:, None, None]
    gains, parameter_gains = design_gains(statement, flown)
    details = {"objective": nodes.evaluate(path)[0]}
    return Outcome(trajectory, gains, failure, details=details, parameter_gains=parameter_gains)


def _with_indices(statement: Statement, outcome: Outcome) -> Outcome:
    return replace(outcome, details={**outcome.details, **path_indices(statement, outcome.trajectory)})
