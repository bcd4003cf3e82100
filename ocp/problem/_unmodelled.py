"""Disturbances that a design is tested against, but not made for."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import casadi as ca

from ocp._support import InputError
from ocp._support.arguments import assign, instance, positive
from ocp.problem._norms import with_safe_norms
from ocp.problem._symbols import Expression, Symbols


@dataclass(frozen=True, eq=False)
class Disturbance:
    name: str
    function: ca.Function  # (x, u, t) -> (nx, m)
    correlation_time: float


@dataclass(frozen=True, eq=False)
class GaussMarkov:
    """Adds `effect` e to dx/dt, where e holds m independent, stationary, first-order Gauss-Markov processes.

    Each is an `Uncertain` parameter in the role "ignored", which only the Monte Carlo applies.

    Args:
        effect: Shape (nx, m): what one standard deviation of each process does; numbers or an expression.
        correlation_time: E[e(t) e(t + s)] = exp(-|s| / correlation_time).
        name: Used in messages.
    """

    effect: Expression
    correlation_time: float
    _: KW_ONLY
    name: str = "Gauss-Markov process"

    def __post_init__(self) -> None:
        instance(self.name, "GaussMarkov name", str)
        assign(self, correlation_time=positive(self.correlation_time, "GaussMarkov correlation_time"))

    def _bind(self, symbols: Symbols) -> Disturbance:
        (x, u, t), effect = symbols.bind(self.effect, f"{self.name} effect")
        if effect.shape[0] != x.numel():
            raise InputError(f"{self.name} effect: expected {x.numel()} rows like the state, got shape {effect.shape}")
        function = ca.Function("effect", [x, u, t], [with_safe_norms(effect, u)])
        return Disturbance(self.name, function, self.correlation_time)
