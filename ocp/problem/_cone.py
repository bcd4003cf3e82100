"""A limit on the angle between a vector and a fixed axis, such as a glide slope or a pointing cone."""

from __future__ import annotations

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, positive, probability, vector
from ocp.problem._constraints import Chance, ConstraintSpec
from ocp.problem._norms import safe_norm
from ocp.problem._symbols import Expression, Symbols, as_expression, column_function
from ocp.problem._terms import ConstraintTerm, NominalTerm


@dataclass(frozen=True, eq=False)
class ConeTerm(NominalTerm):
    """cosine |vector| - axis' vector <= 0: an ordinary nominal constraint, with its parts kept for conic methods."""

    vector: ca.Function  # (x, u, t) -> (n,)
    axis: Array  # (n,), of unit length
    cosine: float

    @functools.cached_property
    def inside(self) -> ConstraintTerm:
        """The vector, at the same nodes."""
        return ConstraintTerm(self.name, self.vector, self.at)


@dataclass(frozen=True, eq=False)
class Cone(ConstraintSpec):
    """The vector `of` stays within `half_angle` of `axis`. A zero vector is inside.

    Args:
        of: A function of the state, control and time, such as the position relative to a landing site.
        axis: A constant direction, of any length.
        half_angle: In radians, at most pi.
        risk: The probability that a flight is outside at one node. None limits the nominal only. With errors, the apex
            is then out of reach, so leave out the nodes at which the vector is to be zero.
        at, name: As for `Constraint`.
    """

    of: Expression
    _: KW_ONLY
    axis: Any
    half_angle: float
    risk: float | None = None
    _default_name = "cone"

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, axis=vector(self.axis, "Cone axis"), half_angle=positive(self.half_angle, "Cone half_angle"))
        if not self.axis.any():
            raise InputError("Cone axis: expected a direction, got a zero vector")
        if self.half_angle > np.pi:
            raise InputError(f"Cone half_angle: expected radians, at most pi, got {self.half_angle:g}")
        if self.risk is not None:
            assign(self, risk=probability(self.risk, "Cone risk"))

    def _as_stated(self) -> ConstraintSpec:
        """With a risk it is a chance constraint like any other."""
        if self.risk is None:
            return self
        inside = ca.vec(as_expression(self.of, "Cone of"))
        axis = vector(self.axis, "Cone axis", inside.numel()) / np.linalg.norm(self.axis)
        relation = np.cos(self.half_angle) * ca.norm_2(inside) <= ca.dot(ca.DM(axis), inside)
        return Chance(relation, self.risk, at=self.at, name=self.name or self._default_name)

    def _bind(self, symbols: Symbols, name: str) -> ConeTerm:
        arguments, inside = symbols.bind(self.of, f"{name} of")
        inside = ca.vec(inside)
        axis = vector(self.axis, f"{name} axis", inside.numel()) / np.linalg.norm(self.axis)
        cosine = float(np.cos(self.half_angle))
        excess = column_function(arguments, cosine * safe_norm(inside) - ca.dot(ca.DM(axis), inside))
        return ConeTerm(name, excess, self.at, np.array([False]), column_function(arguments, inside), axis, cosine)
