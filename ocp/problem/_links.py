"""Unknowns and constraints that belong to no single node."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, instance, number, partial_vector, vector
from ocp.problem._symbols import Expression, symbol_vector


@dataclass(frozen=True, eq=False)
class Free:
    """Constants that the solver chooses. Read them with `ocp.sample`.

    Args:
        parameter: A symbol, or a column of them. One that the dynamics use is among their `parameters`. Any other
            may appear in costs, constraints and jumps.
        minimum, maximum: One number, or one for each entry. None is no bound.
        guess: Likewise. By default the dynamics' value, or else the middle of the bounds, or else zero.
    """

    parameter: Expression
    minimum: Any = None
    maximum: Any = None
    _: KW_ONLY
    guess: Any = None

    def __post_init__(self) -> None:
        assign(self, parameter=symbol_vector(self.parameter, "Free parameter"))
        self._entries("guess")
        least, most = self._entries("minimum"), self._entries("maximum")
        if (least > most).any():
            raise InputError(f"Free minimum: expected at most the maximum, {most}, got {least}")

    def _entries(self, name: str) -> Array:
        """One for each symbol; NaN where none is given."""
        given, size = getattr(self, name), self.parameter.numel()
        if given is None:
            return np.full(size, np.nan)
        values = (vector if name == "guess" else partial_vector)(given, f"Free {name}")
        if len(values) not in (1, size):
            raise InputError(f"Free {name}: expected one number or {size}, got {len(values)}")
        return np.broadcast_to(np.array(values, dtype=float), size)


@dataclass(frozen=True, eq=False)
class Link:
    """A relation, on the nominal, between the values that an expression takes at two nodes.

    `Link(x)` makes the state periodic, and `Link(t, lambda first, last: last - first <= 5)` limits the duration.

    Args:
        of: An expression of the state, control and time.
        relation: Takes the two values and gives comparisons. By default they are equal.
        between: Two of "initial", "final", a node index, or a `Phase`'s `initial` or `final`.
        name: Used in messages and reports.
    """

    of: Expression
    relation: Callable[[Any, Any], Expression] = operator.eq
    _: KW_ONLY
    between: tuple[Any, Any] = ("initial", "final")
    name: str = "link"

    def __post_init__(self) -> None:
        instance(self.name, "Link name", str)
        if not callable(self.relation):
            raise InputError(f"{self.name} relation: expected a function of the two values, got {self.relation!r}")
        if type(self.between) not in (tuple, list) or len(self.between) != 2:
            raise InputError(f"{self.name} between: expected two nodes, got {self.between!r:.80}")


@dataclass(frozen=True, eq=False)
class Integral:
    """minimum <= the time integral of a scalar `expression` along the nominal <= maximum. Equal bounds fix it."""

    expression: Expression
    minimum: float | None = None
    maximum: float | None = None
    _: KW_ONLY
    name: str = "integral"

    def __post_init__(self) -> None:
        instance(self.name, "Integral name", str)
        given = {name: getattr(self, name) for name in ("minimum", "maximum") if getattr(self, name) is not None}
        if not given:
            raise InputError(f"{self.name}: expected a minimum, a maximum or both")
        assign(self, **{name: number(value, f"{self.name} {name}") for name, value in given.items()})
        if self.minimum is not None and self.maximum is not None and self.minimum > self.maximum:
            raise InputError(f"{self.name} minimum: expected at most {self.maximum:g}, got {self.minimum:g}")
