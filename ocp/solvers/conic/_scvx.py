"""SCvx*: sequential convex programming with an augmented Lagrangian, for any problem that convexifies.

The algorithm is Oguri's (2023), with the 1-norm term, acceptance rule and constants of Kumagai and Oguri.
For equalities g = 0 and inequalities h <= 0 the merit is, by their eq. 51,

    cost + lam' g + mu' h+ + (w/2) (|g|^2 + |h+|^2) + sqrt(w) (|g|_1 + |h+|_1),      h+ = max(h, 0).
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ocp._support import OUT_OF_TIME, is_out_of_time
from ocp.solvers import Status
from ocp.solvers.conic._affine import Affine, Floats
from ocp.solvers.conic._model import ConicModel, ConicResult

_log = logging.getLogger(__name__)
_MAX_STALLS = 2
_STUCK = 0.99  # of the violation, left after a step
_AT_THE_EDGE = 0.9  # of the trust radius
_CLOSING = 10.0  # tolerances
_REVERSAL = -0.5  # the cosine between two steps, below which the second undoes the first
_RECOVERY = 1.2  # of the trust radius at each step after a swing
_NARROW, _WIDE = 1e-4, 100.0  # trust radii


class Point(Protocol):
    """An iterate with its nonlinear cost and constraints, all scaled to be of order one."""

    @property
    def cost(self) -> float: ...
    @property
    def equalities(self) -> Floats: ...
    @property
    def inequalities(self) -> Floats: ...
    @property
    def infeasibility(self) -> float:
        """The worst violation over its tolerance: at most 1 for a point that may be returned."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True, eq=False)
class Subproblem(Generic[P]):
    """A convex model about a point, with no objective yet.

    Attributes:
        model: Holds the constraints that are exact, and the trust region.
        costs, equalities, inequalities: Convex models of the point's, in the same order when flattened.
        steps: What the trust radius bounds, entry by entry.
        decode: The point that a solution stands for, or None if it cannot be evaluated.
    """

    model: ConicModel
    costs: Sequence[Affine]
    equalities: Sequence[Affine]
    inequalities: Sequence[Affine]
    steps: Sequence[Affine]
    decode: Callable[[Floats], P | None]


@dataclass(frozen=True)
class ScvxSettings:
    tolerance: float = 1e-4  # on the change in cost
    feasibility: float = 2e-7
    max_iterations: int = 100
    one_step: bool = False  # stop at the first step that is accepted
    accept_within: float = 1.0  # eta_0: of 1, for actual over predicted change
    keep_within: float = 0.85  # eta_1
    expand_within: float = 0.1  # eta_2
    shrink: float = 2.0  # alpha_1
    expand: float = 3.0  # alpha_2
    radius: float = 0.3
    radius_bounds: tuple[float, float] = (1e-8, 0.3)
    weight: float = 1e3
    weight_growth: float = 2.0  # beta
    max_weight: float = 1e8
    threshold_decay: float = 0.9  # gamma
    max_failures: int = 6  # subproblems in a row that the conic solver may fail


class Step(NamedTuple, Generic[P]):
    point: P  # the reference after this step
    accepted: bool


class ScvxResult(NamedTuple, Generic[P]):
    point: P
    failure: str | None


class Penalty:
    def __init__(self, subproblem: Subproblem, settings: ScvxSettings) -> None:
        self._settings = settings
        self.weight, self._threshold = settings.weight, np.inf
        self.slacks: list[Affine] = []  # those of the latest subproblem
        self._on_equalities = np.zeros(sum(part.constant.size for part in subproblem.equalities))
        self._on_inequalities = np.zeros(sum(part.constant.size for part in subproblem.inequalities))

    def merit(self, cost: float, equalities: Floats, inequalities: Floats) -> float:
        violations = np.append(equalities, np.maximum(inequalities, 0.0))
        linear = np.append(self._on_equalities, self._on_inequalities) @ violations
        exact = self.weight**0.5 * np.abs(violations).sum()
        return float(cost + linear + self.weight / 2 * violations @ violations + exact)

    def impose(self, subproblem: Subproblem) -> None:
        """Relax the subproblem's constraints by slacks, and give it the merit as its objective."""
        model, root = subproblem.model, self.weight**0.5
        costs, self.slacks = list(subproblem.costs), []
        groups = (
            ("equalities", subproblem.equalities, self._on_equalities),
            ("inequalities", subproblem.inequalities, self._on_inequalities),
        )
        for kind, parts, multipliers in groups:
            pieces = np.split(multipliers, np.cumsum([part.constant.size for part in parts]))
            for i, (part, piece) in enumerate(zip(parts, pieces, strict=False)):
                if kind == "equalities" and not (part.coefficients.any() or part.constant.any()):
                    continue  # the subproblem holds these exactly
                # The slacks are sqrt(w) times the violation, which keeps the model's numbers near one.
                name = f"slack.{kind}_{i}"
                slack = size = model.variables(f"{name}.above", part.shape, lower=0.0)
                if kind == "equalities":
                    below = model.variables(f"{name}.below", part.shape, lower=0.0)
                    slack, size = slack - below, slack + below
                    model.zero(f"{name}.rows", part - slack / root)
                else:
                    model.nonpositive(f"{name}.rows", part - slack / root)
                self.slacks.append(slack / root)
                square = model.square_bound(f"{name}.square", slack)
                costs += [slack * (piece.reshape(part.shape) / root), size, square / 2]
        model.minimize(*costs)

    def update(self, point: Point, change: float, weak: bool) -> None:
        """Move the multipliers and raise the weight, once the merit has settled or the penalty proves too weak."""
        if abs(change) >= self._threshold and not weak:
            return
        settings = self._settings
        self._on_equalities += self.weight * point.equalities
        self._on_inequalities = np.maximum(self._on_inequalities + self.weight * point.inequalities, 0.0)
        self.weight = min(self.weight * settings.weight_growth ** (4 if weak else 1), settings.max_weight)
        self._threshold = abs(change) if np.isinf(self._threshold) else self._threshold * settings.threshold_decay


def scvx(
    start: P,
    convexify: Callable[[P, float], Subproblem[P]],
    solve: Callable[[ConicModel, bool], ConicResult],
    settings: ScvxSettings,
    report: Callable[[Step[P]], None] = lambda step: None,
) -> ScvxResult[P]:
    """Iterate from `start`; `convexify` takes a point and the trust radius.

    `solve` is also told whether to take extra care: in a narrow region, its own error is what holds things up.
    """
    point = start
    region = _TrustRegion(settings)
    penalty = None
    stalls = 0
    for _ in range(settings.max_iterations):
        if is_out_of_time():
            return ScvxResult(point, OUT_OF_TIME)
        subproblem = convexify(point, region.radius)
        penalty = penalty or Penalty(subproblem, settings)
        penalty.impose(subproblem)
        result = solve(subproblem.model, region.radius < _NARROW)

        candidate = subproblem.decode(result.solution) if result.status.usable else None
        if candidate is None:
            report(Step(point, False))
            if not region.recover(result.status):
                return ScvxResult(point, f"no subproblem gave a usable step ({result.message})")
            continue

        trial = _judge(point, candidate, subproblem, result.solution, penalty, settings)
        _log.debug("%s; radius %.1e, weight %.0e: %s", result.message, region.radius, penalty.weight, trial)
        if abs(trial.saving) <= settings.tolerance and candidate.infeasibility <= 1:
            report(Step(candidate, True))
            return ScvxResult(candidate, None)

        if trial.accepted:
            # With room to move, a subproblem leaves a violation only if the penalty is too weak or nothing helps.
            is_weak = region.leaves_room(trial) and trial.uses_slack and trial.infeasibility > 1
            is_stuck = penalty.weight >= settings.max_weight and violation(candidate) > _STUCK * violation(point)
            stalls = stalls + 1 if is_weak and is_stuck else 0
            point = candidate
            # With no slack in use the penalty is already exact, and a heavier one would only shorten the steps.
            if trial.uses_slack:
                penalty.update(point, trial.merit_change, is_weak)
        report(Step(point, trial.accepted))

        if settings.one_step and trial.accepted:
            return ScvxResult(point, None if point.infeasibility <= 1 else "one step did not meet the constraints")
        if stalls >= _MAX_STALLS:
            return ScvxResult(point, "the constraints cannot be met near this trajectory, at any penalty")
        region.resize(trial, flat_values(subproblem.steps, result.solution))
    return ScvxResult(point, f"SCvx* did not converge in {settings.max_iterations} iterations")


class _TrialStep(NamedTuple):
    accepted: bool
    saving: float  # in cost
    merit_change: float
    mismatch: float  # |rho - 1|, rho being the actual over the predicted change in merit (eq. 52)
    length: float  # of the step, in the trust region's norm
    infeasibility: float
    uses_slack: bool  # the subproblem itself leaves a violation beyond the tolerance

    @property
    def is_spoilt_by_nonlinearity(self) -> bool:
        """The convex model meets the constraints, and the point that it led to does not."""
        return not self.uses_slack and self.infeasibility > 1


def _judge(
    point: Point, candidate: Point, subproblem: Subproblem, solution: Floats, penalty: Penalty, settings: ScvxSettings
) -> _TrialStep:
    equalities, inequalities = (
        flat_values(parts, solution) for parts in (subproblem.equalities, subproblem.inequalities)
    )
    modelled = penalty.merit(float(flat_values(subproblem.costs, solution).sum()), equalities, inequalities)
    after = penalty.merit(candidate.cost, candidate.equalities, candidate.inequalities)
    before = modelled + max(abs(modelled), 1e-2)  # for a start that comes without a cost
    if np.isfinite(point.cost):
        before = penalty.merit(point.cost, point.equalities, point.inequalities)
    mismatch = abs(after - modelled) / max(abs(before - modelled), 1e-2 * settings.tolerance)
    saving = point.cost - candidate.cost
    # The penalty on violations that are within tolerance is noise, and must not veto a saving.
    harmless = violation(candidate) <= settings.feasibility and saving >= -settings.tolerance
    left = np.abs(flat_values(penalty.slacks, solution)).max(initial=0.0)
    return _TrialStep(
        accepted=mismatch <= settings.accept_within or harmless,
        saving=saving,
        merit_change=before - after,
        mismatch=mismatch,
        length=float(np.abs(flat_values(subproblem.steps, solution)).max(initial=0.0)),
        infeasibility=candidate.infeasibility,
        uses_slack=bool(left > settings.feasibility),
    )


class _TrustRegion:
    def __init__(self, settings: ScvxSettings) -> None:
        self._settings = settings
        self._smallest, self._largest = settings.radius_bounds
        self.radius = settings.radius
        self._failures = 0  # of the conic solver, in a row
        self._last_step: Floats | None = None
        self._ceiling = np.inf

    def leaves_room(self, trial: _TrialStep) -> bool:
        return trial.length < _AT_THE_EDGE * self.radius or self.radius >= self._largest

    def recover(self, status: Status) -> bool:
        """After a subproblem that gave no point. False if no other radius is worth a try."""
        self._failures = 0 if status.usable else self._failures + 1
        # Only exact constraints can make a subproblem infeasible, and no bound on the step may reach them.
        next_radius = _WIDE if status is Status.INFEASIBLE else self._shrunk(self.radius)
        has_changed = next_radius != self.radius
        self.radius = next_radius
        return has_changed and self._failures < self._settings.max_failures

    def resize(self, trial: _TrialStep, step: Floats) -> None:
        self._failures = 0
        if trial.accepted:
            # Where the iterates swing, the model ignores something that the merit cannot show, so steps stay short.
            swings = self._undoes_last(step) and trial.is_spoilt_by_nonlinearity
            self._ceiling = self._shrunk(trial.length) if swings else _RECOVERY * self._ceiling
            self._last_step = step
        self.radius = min(self._next_radius(trial), self._ceiling)

    def _undoes_last(self, step: Floats) -> bool:
        last = self._last_step
        return last is not None and bool(step @ last < _REVERSAL * np.linalg.norm(step) * np.linalg.norm(last))

    def _next_radius(self, trial: _TrialStep) -> float:
        """The rule of eq. 56, but shrinking from the step's own length, so that no subproblem is solved twice."""
        settings = self._settings
        reach = float(np.clip(trial.length, self.radius / 100, self.radius))
        is_closing = abs(trial.saving) <= _CLOSING * settings.tolerance
        if trial.accepted and is_closing and trial.is_spoilt_by_nonlinearity:
            # Little is left to gain. Short steps now let what the model ignores settle down.
            return self._shrunk(self._shrunk(reach))
        if not trial.accepted or trial.mismatch > settings.keep_within:
            return self._shrunk(reach)
        factor = settings.expand if trial.mismatch <= settings.expand_within else 1.0
        return min(self.radius * factor, self._largest)

    def _shrunk(self, radius: float) -> float:
        return float(np.clip(radius / self._settings.shrink, self._smallest, self._largest))


def violation(point: Point) -> float:
    return float(np.append(np.abs(point.equalities), point.inequalities).max(initial=0.0))


def flat_values(parts: Sequence[Affine], solution: Floats) -> Floats:
    return np.concatenate([np.zeros(0), *(part.value(solution).ravel() for part in parts)])
