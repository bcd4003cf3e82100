"""Search the flight times, deliver the best, and say why if none will do."""

from __future__ import annotations

import numpy as np

from ocp._errors import InfeasibleError, SolveError
from ocp._method import Outcome, Report
from ocp.analysis._checks import NOMINAL_TOLERANCE
from ocp.design import Iteration
from ocp.problem._arrays import Array
from ocp.transcriptions.descent._screening import check_boundary_values, possible_durations
from ocp.transcriptions.descent._search import Rank, search_duration
from ocp.transcriptions.descent._trial import Attempt, Planner, Verdict

_FIRST_STRIDE, _RETRY_STRIDE = 1.25, 1.01


def descend(planner: Planner, first: float, tolerance: float, max_trials: int, report: Report) -> Outcome:
    landing = planner.landing
    check_boundary_values(landing)
    span = possible_durations(landing)
    planned: dict[float, Attempt] = {}
    delivered: dict[float, Attempt] = {}

    def record(trials: dict[float, Attempt], duration: float, trial: Attempt) -> None:
        improved = all(trial.rank < other.rank for other in trials.values())
        cost, violation = (trial.value, 0.0) if trial.lands else (landing.vehicle.wet_mass, trial.value or 1.0)
        report(Iteration("descent", cost, violation, trial.lands and improved))
        trials[duration] = trial

    def plan(duration: float) -> Rank:
        if duration not in planned:
            landings = (trial for trial in planned.values() if trial.lands)
            near = min(landings, key=lambda trial: abs(trial.duration - duration), default=None)
            record(planned, duration, planner.plan(duration, None if near is None else near.mean))
        return planned[duration].rank

    def deliver(duration: float) -> Rank:
        if duration not in delivered:
            plan(duration)
            trial = planned[duration]
            record(delivered, duration, planner.deliver(trial) if trial.lands else trial)
        return delivered[duration].rank

    best, ended = search_duration(plan, float(np.clip(first, *span)), span, _FIRST_STRIDE, tolerance, max_trials)
    proven = not planned[best].lands
    if not proven and deliver(best)[0] != Verdict.LANDS:
        # The optimum lay on the edge of the feasible times, and delivery has moved that edge.
        best, ended = search_duration(deliver, best, span, _RETRY_STRIDE, tolerance, max_trials)
    trial = delivered.get(best, planned[best])
    failure, infeasible = trial.reason, proven and trial.verdict != Verdict.FAILED
    if trial.lands and trial.value > landing.propellant:
        failure = f"too little propellant: the landing needs {trial.value:.5g} and there is {landing.propellant:.5g}"
        infeasible = True
    if failure:
        which = "flight time" if span[0] == span[1] else f"best flight time from {span[0]:.4g} to {span[1]:.4g},"
        failure += f" (at the {which} {best:.4g})"
    if Verdict.LANDS < trial.verdict < Verdict.NO_THROTTLE in {other.verdict for other in planned.values()}:
        failure += "; at some other flight times the noise and the dispersions leave no admissible throttle"
    if not ended:
        failure, infeasible = f"the search for the flight time did not end in {max_trials} trials", False
    if trial.mean is None or trial.bounds is None:
        raise (InfeasibleError if infeasible else SolveError)(failure)
    gaps = trial.mean.gaps
    if not failure and not gaps.max() <= NOMINAL_TOLERANCE:
        failure = f"the relaxation of the thrust is not lossless: its gap is {gaps.max():.3g} at node {gaps.argmax()}"
    details = {
        "thrust_bounds": trial.bounds,
        "relaxation_gap": gaps,
        "search": np.array([(time, t.value if t.lands else np.nan) for time, t in sorted(planned.items())]),
        **_feedback_details(planner, trial),
    }
    return Outcome(trial.mean.trajectory, planner.gains(trial), failure or None, infeasible, details)


def _feedback_details(planner: Planner, trial: Attempt) -> dict[str, Array]:
    if trial.law is None or trial.feedback is None:
        return {}
    return {
        "mass_bounds": np.column_stack(planner.landing.mass_bounds(trial.times)),
        "lightest_covariances": trial.feedback.covariances,
        "closed_form_times": trial.law.times,
        "closed_form_gains": trial.law.gains,
        "closed_form_covariances": trial.law.covariances,
    }
