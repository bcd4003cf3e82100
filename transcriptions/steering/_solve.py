"""From a deterministic reference to a robust design."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp._support import is_out_of_time
from ocp._support.arguments import Array
from ocp.analysis import Outcome, augmented_gains, design_gains, spread_checks
from ocp.design import Design, Iteration
from ocp.formulation import Statement, Trajectory, has_fixed_nominal
from ocp.propagation import delta_v
from ocp.solvers.conic import (
    ConicModel,
    ConicResult,
    ConicSettings,
    Penalty,
    ScvxResult,
    ScvxSettings,
    Step,
    Subproblem,
    scvx,
    solve_conic,
    violation,
)
from ocp.transcriptions import Report
from ocp.transcriptions.common import (
    ClosedLoop,
    Setting,
    analyse,
    first_policy,
    first_setting,
    gentle_policy,
    settings_for,
    spread_cost,
    tightened,
    with_closed_defects,
    without_gain_on_invariants,
)
from ocp.transcriptions.steering._floor import hopeless_bound, unreachable_bound
from ocp.transcriptions.steering._iterate import Iterate, Linearization, infeasibility, linearize
from ocp.transcriptions.steering._subproblem import Assembly
from ocp.transcriptions.steering._thinning import needed_nodes, on_nodes, on_stated_grid, thinned
from ocp.uncertainty import largest_deviation

if TYPE_CHECKING:
    from ocp.transcriptions.steering._method import CovarianceSteering

_THIN_ENOUGH = 0.5  # of the nodes, to repay a second statement
_REVIVED = 0.1  # of the gentle gains
_ANY_SAVING = 1.0  # as a tolerance on the scaled cost, so that the first feasible step ends the solve
_SAME_CHECK = 1e-5
_LEAST_COST = 1e-4  # of the cost scale
_FINEST_ACCURACY = 1e-9  # that is asked of the conic solver
_ROUGHEST_ACCURACY = 1e-5
_CORRECTION_ACCURACY = 1e-7
_PENALTY_OVER_WEAKNESS = 5.0  # so that a defect costs more than the control that would close it
_ACCURACY_SHARE = 0.1  # of the tolerance on the cost


def steer(
    statement: Statement, reference: Trajectory, guess: Any, method: CovarianceSteering, report: Report
) -> Outcome:
    details = {
        "reference_times": reference.times,
        "reference_states": reference.states,
        "reference_controls": reference.controls,
        "reference_delta_v": delta_v(statement.model, reference),
    }
    nodes = needed_nodes(statement)
    if len(nodes) < _THIN_ENOUGH * len(reference.times) and method.extra_constraints is None:
        outcome = _steered(thinned(statement, nodes), on_nodes(reference, nodes), guess, method, report)
        # A failure names its nodes, which have to be the stated ones.
        if not outcome.failure or is_out_of_time():
            return replace(on_stated_grid(outcome, statement, nodes), details=details)
    return replace(_steered(statement, reference, guess, method, report), details=details)


def _steered(
    statement: Statement, reference: Trajectory, guess: Any, method: CovarianceSteering, report: Report
) -> Outcome:
    setting, about, gentle = _gently_steered(statement, reference, method)
    if hopeless := hopeless_bound(setting, about, gentle):
        return Outcome(about.trajectory, np.zeros_like(about.transition.B.mT), hopeless, infeasible=True)

    closed = _own_policy(setting, about, gentle, guess) or first_policy(setting, about.plant, gentle)
    if not len(closed.gains) and has_fixed_nominal(statement):
        return _outcome(ScvxResult(Iterate(about, closed), None))
    final, summed = _coarse_then_fine(setting, Iterate(about, closed), method, report)

    def step(last: ScvxResult[Iterate], prices: Array) -> ScvxResult[Iterate]:
        closed = _revived(final, last.point, gentle) if last is summed else last.point.closed
        start = Iterate(last.point.about, closed)
        return _optimise(replace(final, tail_prices=prices), start, method, report, one_step=True)

    def settle(last: ScvxResult[Iterate], prices: Array) -> ScvxResult[Iterate]:
        start = Iterate(last.point.about, last.point.closed)
        return _optimise(replace(final, tail_prices=prices), start, method, report, tolerance=_ANY_SAVING)

    has_hook = method.extra_constraints is not None  # only the semidefinite programs know of it
    outcome = tightened(statement, summed, step, settle, _outcome, method.correction_noise, not has_hook)
    if outcome.failure and (cause := unreachable_bound(setting, about, gentle)):
        outcome = replace(outcome, failure=f"{outcome.failure}. On the reference trajectory, {cause}")
    return outcome


def first_subproblem(statement: Statement, reference: Trajectory, method: CovarianceSteering) -> Any:
    """As a Pyomo model."""
    setting, about, gentle = _gently_steered(statement, reference, method)
    closed = first_policy(setting, about.plant, gentle)
    setting = next(filter(None, settings_for(setting, about.trajectory, closed)))
    start = Iterate(linearize(setting, about.trajectory), closed)
    settings = _scvx_settings(setting, start, method)

    assembly = Assembly(setting, start, settings.radius)
    subproblem = assembly.subproblem(method.extra_constraints, functools.partial(_solve_correction, method))
    Penalty(subproblem, settings).impose(subproblem)
    root = subproblem.model.root
    root.variables = assembly.expressions()
    return root


def _gently_steered(
    statement: Statement, reference: Trajectory, method: CovarianceSteering
) -> tuple[Setting, Linearization, ClosedLoop]:
    """The reference, linearised and under weak feedback. That shows how large the dispersions can be."""
    reference = with_closed_defects(statement, reference)
    setting = first_setting(statement, reference, method.correction_noise)
    about = linearize(setting, reference)
    return setting, about, analyse(about.plant, gentle_policy(setting, about.plant), correction_noise=False)


def _own_policy(setting: Setting, about: Linearization, gentle: ClosedLoop, guess: Any) -> ClosedLoop | None:
    """That of a design which has been verified for this very problem.

    The gains of another problem's are a poor start, since a correction that has died out there is slow to return.
    """
    plant = about.plant
    if not (isinstance(guess, Design) and guess.converged and guess.gains is not None):
        return None
    kept = np.isin(guess.times[:-1], plant.trajectory.times[:-1])  # all, unless the grid has been thinned
    if guess.gains[kept].shape != plant.transition.B.mT.shape or guess.times[-1] != plant.trajectory.times[-1]:
        return None
    on_parameters = None if guess.parameter_gains is None else guess.parameter_gains[kept]
    flown = augmented_gains(setting.statement, plant.timeline, guess.gains[kept], on_parameters)
    closed = analyse(plant, flown[gentle.chain.nodes][..., gentle.chain.entries], setting.correction_noise)
    then = {check.name: check.violation for check in guess.checks}
    now = spread_checks(plant, closed.dispersion)
    return closed if all(abs(then.get(each.name, np.inf) - each.violation) < _SAME_CHECK for each in now) else None


def _revived(setting: Setting, point: Iterate, gentle: ClosedLoop) -> ClosedLoop:
    """With some feedback on each planned burn, where a tight budget makes it cheap.

    The least sum may have left none, and a correction that has died out is slow to return.
    """
    nodes = gentle.chain.nodes
    revived = np.zeros(gentle.gains.shape[:2])
    for actuator in setting.statement.model.actuators:
        least = _REVIVED * largest_deviation(actuator.block(gentle.dispersion.control[nodes]))
        is_planned = actuator.sizes(point.about.trajectory.controls[nodes]) > least
        is_dead = largest_deviation(actuator.block(point.closed.dispersion.control[nodes])) < least
        revived[:, actuator.entries] = _REVIVED * (is_planned & is_dead)[:, None]
    if not revived.any():
        return point.closed
    gains = point.closed.gains + revived[:, :, None] * gentle.gains
    return analyse(point.about.plant, gains, setting.correction_noise)


def _outcome(result: ScvxResult[Iterate]) -> Outcome:
    plant = result.point.about.plant
    dispersion = result.point.closed.dispersion
    is_kept = result.failure or plant.statement.horizon.hold > 1  # a held gain is the same at each of its nodes
    flown = dispersion.gains if is_kept else without_gain_on_invariants(plant, dispersion)
    gains, parameter_gains = design_gains(plant.statement, flown)
    return Outcome(plant.trajectory, gains, result.failure, parameter_gains=parameter_gains)


def _coarse_then_fine(
    setting: Setting, start: Iterate, method: CovarianceSteering, report: Report
) -> tuple[Setting, ScvxResult[Iterate]]:
    """Solve at the scale of the burns, then at that of the corrections; only once if one scale serves both.

    Where the corrections are far smaller than the burns, no one scale resolves both. A coast needs the second alone.
    """
    reference = start.about.trajectory
    closed = start.closed
    coarse, fine = settings_for(setting, reference, closed)
    if coarse is None:
        assert fine is not None
        return fine, _optimise(fine, Iterate(linearize(fine, reference), closed), method, report)
    rough = _optimise(coarse, Iterate(linearize(coarse, reference), closed), method, report)
    if fine is None or rough.failure:
        return coarse, rough

    reference = with_closed_defects(setting.statement, rough.point.about.trajectory)
    closed = first_policy(setting, linearize(setting, reference).plant, rough.point.closed)
    fine = settings_for(setting, reference, closed)[1] or fine
    refined = _optimise(fine, Iterate(linearize(fine, reference), closed), method, report)
    # Burns whose own errors fill a bound leave short steps no room, and then the first solve has the answer.
    if refined.failure and infeasibility(coarse, rough.point.about, rough.point.closed.dispersion) <= 1:
        return coarse, rough
    return fine, refined


def _optimise(
    setting: Setting, start: Iterate, method: CovarianceSteering, report: Report, **changes: Any
) -> ScvxResult[Iterate]:
    """`changes` are to the settings of SCvx*."""
    settings = _scvx_settings(setting, start, method)
    usual_accuracy = float(np.clip(_ACCURACY_SHARE * settings.tolerance, _FINEST_ACCURACY, _ROUGHEST_ACCURACY))

    def convexify(point: Iterate, radius: float) -> Subproblem[Iterate]:
        correct = functools.partial(_solve_correction, method)
        return Assembly(setting, point, radius).subproblem(method.extra_constraints, correct)

    def solve(model: ConicModel, careful: bool) -> ConicResult:
        accuracy = _FINEST_ACCURACY if careful else usual_accuracy
        return solve_conic(method.solver, model, ConicSettings(accuracy, method.options, well_scaled=not careful))

    def on_step(step: Step[Iterate]) -> None:
        point = step.point
        report(Iteration("covariance steering", point.cost * setting.cost_scale, violation(point), step.accepted))

    return scvx(start, convexify, solve, replace(settings, **changes), on_step)


def _scvx_settings(setting: Setting, start: Iterate, method: CovarianceSteering) -> ScvxSettings:
    statement = setting.statement
    trajectory = start.about.trajectory
    spread = spread_cost(statement, trajectory, start.closed) / setting.cost_scale
    burns = delta_v(statement.model, trajectory) / setting.cost_scale if statement.quantile else 0.0
    nominal = max(min(abs(start.about.cost), 1.0), burns)  # a cost may hold a large constant
    nominal *= not has_fixed_nominal(statement)
    return ScvxSettings(
        tolerance=method.tolerance * max(nominal + spread, _LEAST_COST),
        max_iterations=method.max_iterations,
        weight=max(ScvxSettings.weight, (_PENALTY_OVER_WEAKNESS * setting.weakness) ** 2),
    )


def _solve_correction(method: CovarianceSteering, model: ConicModel) -> ConicResult:
    return solve_conic(method.solver, model, ConicSettings(_CORRECTION_ACCURACY, method.options, well_scaled=True))
