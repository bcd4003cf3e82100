"""Search the flight times, deliver the best, and say why if none will do."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ocp._support import OUT_OF_TIME, InfeasibleError, SolveError, is_out_of_time
from ocp._support.arguments import Array
from ocp.analysis import NOMINAL_TOLERANCE, Outcome
from ocp.design import Iteration
from ocp.transcriptions import Report
from ocp.transcriptions.descent._attempt import LandingAttempt, Planner, Verdict
from ocp.transcriptions.descent._landing import Landing
from ocp.transcriptions.descent._screening import check_boundary_values, possible_durations
from ocp.transcriptions.descent._search import Rank, search_duration

_FIRST_STRIDE = 1.25
_RETRY_STRIDE = 1.01


def descend(planner: Planner, first: float, tolerance: float, max_attempts: int, report: Report) -> Outcome:
    """`first` is the flight time to begin with."""
    landing = planner.landing
    check_boundary_values(landing)
    span = possible_durations(landing)
    trials = _Trials(planner, report)

    first = float(np.clip(first, *span))
    best, has_ended = search_duration(trials.plan, first, span, _FIRST_STRIDE, tolerance, max_attempts)
    has_plan = trials.planned[best].lands
    if has_plan and trials.deliver(best)[0] != Verdict.LANDS:
        # The optimum lay on the edge of the feasible times, and delivery has moved that edge.
        best, has_ended = search_duration(trials.deliver, best, span, _RETRY_STRIDE, tolerance, max_attempts)
    attempt = trials.delivered.get(best, trials.planned[best])

    if is_out_of_time():
        attempt = min(trials.planned.values(), key=lambda each: each.rank)
        failure = OUT_OF_TIME
        infeasible = False
    elif has_ended:
        failure = _failure(landing, attempt, span, trials.planned.values())
        is_refuted = attempt.lands or not (has_plan or attempt.verdict == Verdict.FAILED)
        infeasible = bool(failure) and is_refuted
    else:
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
        "search": trials.fuel_by_duration(),
        **_feedback_details(planner, attempt),
    }
    return Outcome(attempt.mean.trajectory, planner.gains(attempt), failure or None, infeasible, details)


class _Trials:
    """The landings tried so far, by flight time: as first planned, and as refined for delivery."""

    def __init__(self, planner: Planner, report: Report) -> None:
        self._planner = planner
        self._report = report
        self.planned: dict[float, LandingAttempt] = {}
        self.delivered: dict[float, LandingAttempt] = {}

    def plan(self, duration: float) -> Rank:
        if duration not in self.planned:
            landings = [attempt for attempt in self.planned.values() if attempt.lands]
            nearest = min(landings, key=lambda attempt: abs(attempt.duration - duration), default=None)
            warm_start = None if nearest is None else nearest.mean
            self._record(self.planned, duration, self._planner.plan(duration, warm_start))
        return self.planned[duration].rank

    def deliver(self, duration: float) -> Rank:
        if duration not in self.delivered:
            self.plan(duration)
            attempt = self.planned[duration]
            self._record(self.delivered, duration, self._planner.deliver(attempt) if attempt.lands else attempt)
        return self.delivered[duration].rank

    def fuel_by_duration(self) -> Array:
        """Shape (trials, 2), with NaN for a flight time that gave no landing."""
        by_duration = sorted(self.planned.items())
        return np.array([(duration, attempt.value if attempt.lands else np.nan) for duration, attempt in by_duration])

    def _record(self, attempts: dict[float, LandingAttempt], duration: float, attempt: LandingAttempt) -> None:
        if attempt.lands:
            is_best = all(attempt.rank < other.rank for other in attempts.values())
            self._report(Iteration("descent", attempt.value, 0.0, is_best))
        else:
            wet_mass = self._planner.landing.vehicle.wet_mass
            self._report(Iteration("descent", wet_mass, attempt.value or 1.0, False))
        attempts[duration] = attempt


def _failure(
    landing: Landing, best: LandingAttempt, span: tuple[float, float], planned: Iterable[LandingAttempt]
) -> str:
    """Why the best attempt is no landing; empty if it is one."""
    if not best.lands:
        reason = best.reason
    elif best.value > landing.propellant:
        reason = f"too little propellant: the landing needs {best.value:.5g} and there is {landing.propellant:.5g}"
    else:
        return ""
    shortest, longest = span
    which = "flight time" if shortest == longest else f"best flight time from {shortest:.4g} to {longest:.4g},"
    reason += f" (at the {which} {best.duration:.4g})"

    has_throttle = Verdict.LANDS < best.verdict < Verdict.NO_THROTTLE
    if has_throttle and any(other.verdict == Verdict.NO_THROTTLE for other in planned):
        reason += "; at some other flight times the noise and the dispersions leave no admissible throttle"
    return reason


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
