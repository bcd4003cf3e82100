"""What to minimise. A problem's cost is the sum of these terms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import assign, choice, instance, probability, semidefinite
from ocp.problem._features import Feature
from ocp.problem._symbols import Expression, Symbols, uses_control, with_smooth_lengths


class CostSpec(ABC):
    """Anything that `Problem(cost=...)` takes."""

    @abstractmethod
    def _bind(self, symbols: Symbols) -> Any:
        """A picklable term with `name` and `feature`."""


@dataclass(frozen=True)
class DeltaVTerm:
    quantile: float
    is_tight: bool = False
    executed: bool = False
    name = "delta-v"
    feature = Feature.DELTA_V_COST


@dataclass(frozen=True)
class DeltaV(CostSpec):
    """The integral of |u|, or the sum of the impulses' sizes; under feedback, a budget for this `quantile` of it.

    Args:
        budget: "sum" adds a bound on each correction's own quantile to the nominal, as the papers do. "tight" is the
            quantile of the total, with each planned burn and its correction added as vectors. The sum is never
            taken for less than that.
        executed: Count each burn as it is carried out, with its execution error, and not as it is commanded.
    """

    quantile: float = 0.99
    budget: str = "sum"
    _: KW_ONLY
    executed: bool = False

    def __post_init__(self) -> None:
        assign(self, quantile=probability(self.quantile, "DeltaV quantile"))
        choice(self.budget, "DeltaV budget", ("sum", "tight"))
        instance(self.executed, "DeltaV executed", bool)

    def _bind(self, symbols: Symbols) -> DeltaVTerm:
        return DeltaVTerm(self.quantile, self.budget == "tight", self.executed)


@dataclass(frozen=True, eq=False)
class QuadraticTerm:
    state: Any  # (nx, nx)
    control: Any  # (nu, nu)
    final: Any  # (nx, nx)
    on_nominal: bool
    name = "quadratic cost"
    feature = Feature.QUADRATIC_COST


@dataclass(frozen=True, eq=False, kw_only=True)
class Quadratic(CostSpec):
    """E[sum_k (h_k x_k' Q x_k + w_k u_k' R u_k) + x_N' F x_N].

    h_k is the segment's length, and so is w_k unless the controls are impulses, for which it is 1.

    Args:
        state, control, final: Q, R and F: positive semidefinite matrices, or numbers that multiply the
            identity.
        about: "origin" weighs x and u themselves, "nominal" only their deviations from the nominal.
    """

    state: Any = 0.0
    control: Any = 0.0
    final: Any = 0.0
    about: str = "origin"

    def __post_init__(self) -> None:
        choice(self.about, "Quadratic about", ("origin", "nominal"))
        for name in ("state", "control", "final"):
            assign(self, **{name: semidefinite(getattr(self, name), f"Quadratic {name}")})

    def _bind(self, symbols: Symbols) -> QuadraticTerm:
        nx, nu = (symbols.inputs[i].numel() for i in (0, 1))

        def weight(name: str, size: int) -> Any:
            given = getattr(self, name)
            return semidefinite(given * np.eye(size) if given.size == 1 else given, f"Quadratic {name}", size)

        return QuadraticTerm(weight("state", nx), weight("control", nu), weight("final", nx), self.about == "origin")


@dataclass(frozen=True, eq=False)
class RunningTerm:
    name: str
    function: ca.Function  # (x, u, t) -> scalar
    feature = Feature.RUNNING_COST


@dataclass(frozen=True, eq=False)
class RunningCost(CostSpec):
    """The time integral, along the nominal, of a scalar `expression` of the state, control and time."""

    expression: Expression
    name: str = "running cost"

    def _bind(self, symbols: Symbols) -> RunningTerm:
        arguments, integrand = symbols.bind(self.expression, self.name)
        # Any |u| stays as written here, for `Model.with_quadrature` to find.
        return RunningTerm(self.name, _scalar(ca.Function("running", arguments, [integrand]), self.name))


@dataclass(frozen=True, eq=False)
class FinalTerm:
    name: str
    function: ca.Function  # (x, u, t) -> scalar, free of u
    feature = Feature.FINAL_COST


@dataclass(frozen=True, eq=False)
class FinalCost(CostSpec):
    """A scalar `expression` of the nominal final state and the final time."""

    expression: Expression
    name: str = "final cost"

    def _bind(self, symbols: Symbols) -> FinalTerm:
        function = _scalar(symbols.function(self.expression, self.name), self.name)
        if uses_control(function):
            raise InputError(f"{self.name}: expected a function of the state and time, got one of the control")
        return FinalTerm(self.name, with_smooth_lengths(function))


def _scalar(function: ca.Function, name: str) -> ca.Function:
    if function.numel_out(0) != 1:
        raise InputError(f"{name}: expected a scalar expression, got {function.numel_out(0)} entries")
    return function
