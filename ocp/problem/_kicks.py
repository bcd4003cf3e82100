"""Random jumps of the state at known epochs."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, instance, vector
from ocp.problem._symbols import Expression, Symbols


@dataclass(frozen=True, eq=False)
class KickTerm:
    name: str
    function: ca.Function  # (x, t) -> (nx, m)
    times: Array


@dataclass(frozen=True, eq=False)
class Kick:
    """At each of the `times` the state jumps by `effect` e, with e standard normal: a wheel desaturation, or venting.

    The filter knows when and how large, and not which way. It counts as no delta-v. One at a node comes before that
    node's measurements and burn.

    Args:
        effect: Shape (nx, m): what one standard deviation does; numbers, or an expression of the state and time.
        times: After the start of the flight, with no need for a node.
        name: Used in messages and error budgets.
    """

    effect: Expression
    times: Any
    _: KW_ONLY
    name: str = "kicks"

    def __post_init__(self) -> None:
        instance(self.name, "Kick name", str)
        assign(self, times=np.sort(vector(self.times, f"{self.name} times")))

    def _bind(self, symbols: Symbols, start: float, latest_end: float) -> KickTerm:
        (x, u, t), effect = symbols.bind(self.effect, f"{self.name} effect")
        if effect.shape[0] != x.numel():
            raise InputError(f"{self.name} effect: expected {x.numel()} rows like the state, got shape {effect.shape}")
        if ca.depends_on(effect, u):
            raise InputError(f"{self.name} effect: expected a function of the state and time; Gates errs with a burn")
        if len(outside := self.times[(self.times <= start) | (self.times > latest_end)]):
            raise InputError(f"{self.name} times: expected after {start:g} and by {latest_end:g}, got {outside[0]:g}")
        return KickTerm(self.name, ca.Function("kick", [x, t], [effect]), self.times)
