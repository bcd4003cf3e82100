"""A constraint on the nominal as rows of a nonlinear program."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import UnsupportedError
from ocp.problem import ChanceTerm, ConstraintTerm, NominalTerm, NormTerm, SpreadTerm


class Row(NamedTuple):
    """lower <= value <= upper, all in the problem's units. A solver should see them over `unit`."""

    value: Any
    lower: float = -np.inf
    upper: float = 0.0
    unit: float = 1.0

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    def scaled(self) -> Row:
        return Row(self.value / self.unit, self.lower / self.unit, self.upper / self.unit)


def nominal_rows(term: ConstraintTerm, x: Any, u: Any, t: Any, units: Any) -> list[Row]:
    """What the term asks when every error is zero. `units` holds a typical size for each of its rows."""
    value = term.function(x, u, t)
    if isinstance(term, NormTerm):
        # The square is smooth where the control vanishes.
        return [Row(ca.sumsqr(value), term.minimum**2 or -np.inf, term.maximum**2, term.maximum**2)]
    if isinstance(term, NominalTerm):
        return [Row(value[i], 0.0 if term.equality[i] else -np.inf, 0.0, units[i]) for i in range(term.size)]
    if isinstance(term, ChanceTerm):
        return [Row(value[i], unit=units[i]) for i in range(term.size)]
    if isinstance(term, SpreadTerm):
        return []
    raise UnsupportedError(f"no nonlinear program can honour {term.feature} ({term.name!r})")
