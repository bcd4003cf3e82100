"""The descent for one flight time: the feedback, the throttle margin it needs, and then the mean."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace

import numpy as np

from ocp._support import SolveError
from ocp._support.arguments import Array
from ocp.analysis import NOMINAL_TOLERANCE, LinearCovariance, Policy, checks_of
from ocp.design import Aspect
from ocp.problem import NormTerm, stretched
from ocp.propagation import typical_scales
from ocp.solvers import PyomoSolver, Status
from ocp.solvers.conic import ConicSettings
from ocp.transcriptions.descent._feedback import (
    HeldFeedback,
    Weights,
    closed_form,
    divided_grids,
    held_feedback,
    thrust_deviations,
)
from ocp.transcriptions.descent._landing import Landing
from ocp.transcriptions.descent._mean import Mean, gap_closing_directions, steer_mean
from ocp.uncertainty import SteeringLaw, admissible_sizes

# Differences in log mass. The error of the thrust bounds is half the square.
_ROUGH = 2e-2
_SETTLED = 3e-4
_FINISHING_ROUNDS = 12
_PLANNING_ROUNDS = 3
_HOPELESS_SHORTFALL = 0.1  # of the thrust; a better mass profile cannot make up for more
_BACK_OFF = 1.002  # on the thrust's deviation, so that the next round meets the risk


class Verdict(enum.IntEnum):
    """How an attempt ended, from best to worst."""

    LANDS = 0
    LACKS_THRUST = 1
    NO_PATH = 2
    NO_THROTTLE = 3
    FAILED = 4


@dataclass(frozen=True, eq=False)
class LandingAttempt:
    """`value` is the fuel of a landing, and otherwise how far the attempt is from one."""

    times: Array
    verdict: Verdict = Verdict.LANDS
    value: float = 0.0
    reason: str = ""
    law: SteeringLaw | None = None
    feedback: HeldFeedback | None = None
    bounds: Array | None = None  # (N, 2), on the nominal thrust
    mean: Mean | None = None

    @property
    def lands(self) -> bool:
        return self.verdict == Verdict.LANDS

    @property
    def rank(self) -> tuple[int, float]:
        return self.verdict, self.value

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])


@dataclass(frozen=True, eq=False)
class Planner:
    """The dry mass is left out of every program: they minimise fuel, so it only says whether the best will do."""

    landing: Landing
    weights: Weights
    peak_margin: bool
    solver: str | PyomoSolver
    settings: ConicSettings
    hold_cost: float  # the share of the fuel that holding the commands may add before the steps are divided

    def plan(self, duration: float, near: Mean | None) -> LandingAttempt:
        """The paper's algorithm, with continuous feedback. `near` is a landing whose masses may be similar."""
        landing = self.landing
        times = stretched(self.landing.statement.times, duration)
        sigma = np.zeros(len(times))
        if landing.final_covariance is not None:
            try:
                law = closed_form(landing, self.weights, times, landing.final_covariance).law(rough=True)
            except SolveError as error:
                return LandingAttempt(times, Verdict.FAILED, reason=str(error))
            sigma = thrust_deviations(landing, times, law.gains, law.covariances)
        attempt = self._tightened(LandingAttempt(times), np.maximum(sigma[:-1], sigma[1:]))
        reference = self._masses(times, near)
        for _ in range(_PLANNING_ROUNDS):
            attempt = self._steer(attempt, reference)
            if (
                attempt.mean is None
                or attempt.mean.shortfall > _HOPELESS_SHORTFALL
                or _apart(attempt.mean.masses, reference) < _ROUGH
            ):
                break
            reference = self._masses(times, attempt.mean)
        return attempt

    def deliver(self, planned: LandingAttempt) -> LandingAttempt:
        """A planned landing as it will be flown: with held commands, on the first grid where that costs little."""
        landing = self.landing
        target = self.landing.final_covariance
        if target is None:
            return self._finish(planned, None)
        try:
            law = closed_form(landing, self.weights, planned.times, target).law()
        except SolveError as error:
            return LandingAttempt(planned.times, Verdict.FAILED, reason=str(error))
        enough = planned.value * (1 + self.hold_cost)
        if planned.value <= landing.propellant:
            enough = min(enough, landing.propellant)
        best = None
        for times in divided_grids(landing, law):
            try:
                feedback = held_feedback(landing, self.weights, times, target, law)
            except SolveError as error:
                attempt = LandingAttempt(times, Verdict.FAILED, reason=str(error))
                continue
            sigma = thrust_deviations(landing, times[:-1], feedback.gains, feedback.covariances[:-1])
            reference = self._masses(times, planned.mean)
            attempt = self._steer(self._tightened(LandingAttempt(times, law=law, feedback=feedback), sigma), reference)
            if attempt.lands and (best is None or attempt.value < best.value):
                best = attempt
                if best.value <= enough:
                    break
        return attempt if best is None else self._finish(best, self._masses(best.times, planned.mean))

    def gains(self, attempt: LandingAttempt) -> Array | None:
        """On the whole state, (N, 3, 7)."""
        if attempt.feedback is None:
            return None
        gains = np.zeros((len(attempt.times) - 1, 3, 7))
        gains[:, :, self.landing.vehicle.motion] = attempt.feedback.gains
        return gains

    def _masses(self, times: Array, near: Mean | None) -> Array:
        """Those of `near`, stretched over `times`, or else those of burning at mid throttle."""
        lightest, heaviest = self.landing.mass_bounds(times)
        if near is None:
            return (lightest + heaviest) / 2
        masses = np.interp(times, stretched(near.trajectory.times, times[-1] - times[0]), near.masses)
        return np.clip(masses, lightest, heaviest)

    def _tightened(self, attempt: LandingAttempt, sigma: Array, *, any_shape: bool = False) -> LandingAttempt:
        """The attempt with bounds, no wider than those it has, for a thrust that scatters by `sigma` (eq. 28)."""
        throttle = self.landing.throttle
        bounds = np.tile([throttle.minimum, throttle.maximum], (len(sigma), 1))
        if throttle.risk is not None and sigma.any():
            sigma = np.full_like(sigma, sigma.max()) if self.peak_margin else sigma
            bounds = admissible_sizes(sigma, throttle.minimum, throttle.maximum, throttle.risk, any_shape=any_shape)
        if attempt.bounds is not None:
            bounds = np.column_stack(
                [np.maximum(bounds, attempt.bounds)[:, 0], np.minimum(bounds, attempt.bounds)[:, 1]]
            )
        if (bounds[:, 0] <= bounds[:, 1]).all():
            return replace(attempt, bounds=bounds)
        reason = (
            "the noise and the dispersions leave no admissible throttle: feedback scatters the thrust by "
            f"{sigma.max():.4g} (one sigma), too much to stay between {throttle.minimum:g} and {throttle.maximum:g} "
            f"at a risk of {throttle.risk:g}"
        )
        return LandingAttempt(attempt.times, Verdict.NO_THROTTLE, sigma.max() / throttle.maximum, reason)

    def _steer(self, attempt: LandingAttempt, reference: Array, directions: Array | None = None) -> LandingAttempt:
        """Solve for the mean, unless the attempt has no throttle to do it with."""
        landing = self.landing
        if attempt.bounds is None:
            return attempt
        mean = steer_mean(landing, attempt.times, attempt.bounds, reference, directions, self.solver, self.settings)
        if not isinstance(mean, Mean):
            if mean.status is not Status.INFEASIBLE:
                return LandingAttempt(attempt.times, Verdict.FAILED, reason=f"the conic solver failed ({mean.message})")
            names = ", ".join(repr(term.name) for term in (landing.throttle, *landing.pointing, *landing.path))
            return LandingAttempt(
                attempt.times, Verdict.NO_PATH, reason=f"no path to the target meets the constraints {names}"
            )
        if mean.shortfall > NOMINAL_TOLERANCE / 2:
            kept = 1 - attempt.bounds[:, 1].min() / landing.throttle.maximum
            reason = f"too little thrust: the landing needs {100 * mean.shortfall:.3g} % more"
            if kept > 0:
                reason += f" than the admissible throttle, which keeps up to {100 * kept:.3g} % back for feedback"
            return replace(attempt, verdict=Verdict.LACKS_THRUST, value=mean.shortfall, reason=reason, mean=mean)
        fuel = landing.vehicle.wet_mass - float(mean.masses[-1])
        return replace(attempt, verdict=Verdict.LANDS, value=fuel, reason="", mean=mean)

    def _finish(self, attempt: LandingAttempt, reference: Array | None) -> LandingAttempt:
        """Solve again until the relaxation is tight, the mass is the `reference` and the risk is met."""
        landing = self.landing
        directions = np.zeros((len(attempt.times) - 1, 3))
        why = ""
        for _ in range(_FINISHING_ROUNDS):
            mean = attempt.mean
            if mean is None or not attempt.lands:
                return replace(attempt, reason=f"{why}, and after correcting that: {attempt.reason}")
            loose = np.flatnonzero(mean.gaps > NOMINAL_TOLERANCE / 2)
            if len(loose):
                why = f"the convex relaxation was not tight at {len(loose)} steps"
                directions[loose] = gap_closing_directions(landing, mean, loose)
            elif reference is None or _apart(mean.masses, reference) > _SETTLED:
                why = "the mass was not the one that the thrust bounds were expanded about"
            else:
                scales = typical_scales(landing.statement, mean.trajectory)
                policy = Policy(self.gains(attempt))
                prediction = LinearCovariance(throttle=True)._predict(
                    landing.statement, mean.trajectory, policy, scales
                )
                risks = checks_of(prediction.checks, landing.statement.terms(NormTerm), Aspect.DISPERSION)
                if all(check.passed for check in risks):
                    return attempt
                # The paper's margin leaves out the scatter of the mass, and takes the covariance to be round.
                why = "the throttle's risk was exceeded"
                attempt = self._tightened(attempt, _BACK_OFF * prediction.details["thrust_sigma"], any_shape=True)
            reference = mean.masses
            attempt = self._steer(attempt, reference, directions)
        return replace(attempt, verdict=Verdict.FAILED, value=0.0, reason=why)


def _apart(masses: Array, reference: Array) -> float:
    return float(np.abs(masses / reference - 1).max())
