"""A problem in the form that methods, the verifier and the Monte Carlo read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ocp.problem._arrays import Array, Mask
from ocp.problem._augmented import Augmented
from ocp.problem._costs import DeltaVTerm, FinalTerm, QuadraticTerm, RunningTerm
from ocp.problem._execution import Gates
from ocp.problem._horizon import Horizon
from ocp.problem._model import Model
from ocp.problem._navigation_error import DelayedFix
from ocp.problem._schedule import Schedule
from ocp.problem._terms import ConstraintTerm
from ocp.problem._unmodelled import Disturbance

Term = TypeVar("Term")


@dataclass(frozen=True, eq=False)
class Statement:
    """Holds no symbols, so it can be sent to another process.

    NaN in `initial_mean` or `target_mean` marks a free component. The target's covariance is one of the
    constraints. No `navigation` means that the state is known exactly. What is `unmodelled` is no feature,
    since only the Monte Carlo applies it.
    """

    model: Model
    horizon: Horizon
    initial_mean: Array
    initial_error: Array
    initial_spread: Array
    target_mean: Array
    costs: tuple[Any, ...]
    constraints: tuple[ConstraintTerm, ...]
    navigation: tuple[Any, ...]
    execution: Gates
    schedule: Schedule
    augmented: Augmented
    unmodelled: tuple[Disturbance, ...] = ()

    @property
    def times(self) -> Array:
        """The stated grid. A design's own `times` differ where they were free."""
        return self.horizon._grid

    @property
    def segments(self) -> int:
        return len(self.times) - 1

    @property
    def burns(self) -> Mask:
        """The segments whose nominal control may be non-zero, (N,). A held control needs all of its segments."""
        hold = self.horizon.hold
        return self.schedule._burn_mask(self.segments).reshape(-1, hold).all(axis=1).repeat(hold)

    def terms(self, kind: type[Term]) -> list[Term]:
        """The costs, constraints and navigation terms of one class."""
        return [term for term in (*self.costs, *self.constraints, *self.navigation) if isinstance(term, kind)]

    @property
    def quantile(self) -> float | None:
        """That of the delta-v cost, if there is one."""
        return next((term.quantile for term in self.terms(DeltaVTerm)), None)

    def quadratic_weights(self, *, on_nominal: bool = False) -> tuple[Array, Array, Array]:
        """Q, R and F summed over the quadratic costs, or over those that weigh the nominal."""
        terms = [term for term in self.terms(QuadraticTerm) if term.on_nominal or not on_nominal]
        nx, nu = self.model.nx, self.model.nu
        return (
            sum((term.state for term in terms), np.zeros((nx, nx))),
            sum((term.control for term in terms), np.zeros((nu, nu))),
            sum((term.final for term in terms), np.zeros((nx, nx))),
        )

    def summed_cost(self, kind: type[RunningTerm] | type[FinalTerm]) -> ca.Function:
        """All running costs, or all final ones, as one function of (x, u, t)."""
        arguments = self.model.symbols()
        terms: list[Any] = self.terms(kind)
        return ca.Function("cost", arguments, [sum((term.function(*arguments) for term in terms), ca.SX(0))])

    def features(self) -> dict[str, list[str]]:
        """Each thing that a method must honour, with the names of the terms that ask for it."""
        model = self.model
        used = {
            "discrete dynamics": model.discrete,
            "continuous control": not (model.discrete or model.impulsive),
            "impulsive burns": model.impulsive,
            "process noise": model.noisy,
            self.execution._feature: self.execution != Gates(),
            "a free initial state": bool(np.isnan(self.initial_mean).any()),
            "a target state": not np.isnan(self.target_mean).all(),
            "a spread of the initial estimate": bool(self.initial_spread.any()),
            "perfect state knowledge": not self.navigation,
            "several NavigationErrors": len(self.terms(DelayedFix)) > 1,
        }
        present = [feature for feature, is_used in used.items() if is_used] + sorted(self.horizon._features())
        features: dict[str, list[str]] = {feature: [] for feature in present}
        for term in (*self.costs, *self.constraints, *self.navigation):
            features.setdefault(term.feature, []).append(term.name)
        features |= {feature: ["Schedule"] for feature in self.schedule._features(self.segments)}
        if self.augmented.terms:
            features["uncertain parameters"] = list(dict.fromkeys(term.name for term in self.augmented.terms))
        return features
