"""Search the flight times, deliver the best, and say why if none will do."""

from __future__ import annotations

import numpy as np

from ocp._support import InfeasibleError, SolveError
from ocp._support.arguments import Array
from ocp.analysis import NOMINAL_TOLERANCE, Outcome
from ocp.design import Iteration
from ocp.transcriptions import Report
from ocp.transcriptions.descent._attempt import LandingAttempt, Planner, Verdict
from ocp.transcriptions.descent._screening import check_boundary_values, possible_durations
from ocp.transcriptions.descent._search import Rank, search_duration

_FIRST_STRIDE = 1.25
_RETRY_STRIDE = 1.01


def descend(planner: Planner, first: float, tolerance: float, max_attempts: int, report: Report) -> Outcome:
    landing = planner.landing
    check_boundary_values(landing)
    span = possible_durations(landing)
    planned: dict[float, LandingAttempt] = {}
    delivered: dict[float, LandingAttempt] = {}

    def record(attempts: dict[float, LandingAttempt], duration: float, attempt: LandingAttempt) -> None:
        improved = all(attempt.rank < other.rank for other in attempts.values())
        cost, violation = (attempt.value, 0.0) if attempt.lands else (landing.vehicle.wet_mass, attempt.value or 1.0)
        report(Iteration("descent", cost, violation, attempt.lands and improved))
        attempts[duration] = attempt

    def plan(duration: float) -> Rank:
        if duration not in planned:
            landings = (attempt for attempt in planned.values() if attempt.lands)
            near = min(landings, key=lambda attempt: abs(attempt.duration - duration), default=None)
            record(planned, duration, planner.plan(duration, None if near is None else near.mean))
        return planned[duration].rank

    def deliver(duration: float) -> Rank:
        if duration not in delivered:
            plan(duration)
            attempt = planned[duration]
            record(delivered, duration, planner.deliver(attempt) if attempt.lands else attempt)
        return delivered[duration].rank

    best, ended = search_duration(plan, float(np.clip(first, *span)), span, _FIRST_STRIDE, tolerance, max_attempts)
    proven = not planned[best].lands
    if not proven and deliver(best)[0] != Verdict.LANDS:
        # The optimum lay on the edge of the feasible times, and delivery has moved that edge.
        best, ended = search_duration(deliver, best, span, _RETRY_STRIDE, tolerance, max_attempts)
    attempt = delivered.get(best, planned[best])
    failure = attempt.reason
    infeasible = proven and attempt.verdict != Verdict.FAILED
    if attempt.lands and attempt.value > landing.propellant:
        failure = f"too little propellant: the landing needs {attempt.value:.5g} and there is {landing.propellant:.5g}"
        infeasible = True
    if failure:
        which = "flight time" if span[0] == span[1] else f"best flight time from {span[0]:.4g} to {span[1]:.4g},"
        failure += f" (at the {which} {best:.4g})"
    if Verdict.LANDS < attempt.verdict < Verdict.NO_THROTTLE in {other.verdict for other in planned.values()}:
        failure += "; at some other flight times the noise and the dispersions leave no admissible throttle"
    if not ended:
        failure = f"the search for the flight time did not end in {max_attempts} trials"
        infeasible = False
    if attempt.mean is None or attempt.bounds is None:
        raise (InfeasibleError if infeasible else SolveError)(failure)
    gaps = attempt.mean.gaps
    if not failure and not gaps.max() <= NOMINAL_TOLERANCE:
        failure = f"the relaxation of the thrust is not lossless: its gap is {gaps.max():.3g} at node {gaps.argmax()}"
    details = {
        "thrust_bounds": attempt.bounds,
        "relaxation_gap": gaps,
        "search": np.array([(time, t.value if t.lands else np.nan) for time, t in sorted(planned.items())]),
        **_feedback_details(planner, attempt),
    }
    return Outcome(attempt.mean.trajectory, planner.gains(attempt), failure or None, infeasible, details)


def _feedback_details(planner: Planner, attempt: LandingAttempt) -> dict[str, Array]:
    if attempt.law is None or attempt.feedback is None:
        return {}
    return {
        "mass_bounds": np.column_stack(planner.landing.mass_bounds(attempt.times)),
        "lightest_covariances": attempt.feedback.covariances,
        "closed_form_times": attempt.law.times,
        "closed_form_gains": attempt.law.gains,
        "closed_form_covariances": attempt.law.covariances,
    }
