"""Constraints bound to the dynamics' symbols. Each `function` takes (x, u, t) and returns a column."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Self

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp._support import InputError
from ocp._support.arguments import Array, Indices
from ocp.problem._features import Feature
from ocp.problem._horizon import Nodes, resolve_nodes, span_of
from ocp.problem._norms import Entries
from ocp.problem._symbols import uses_control


@dataclass(frozen=True, eq=False)
class ConstraintTerm:
    """Attributes:
    name: For people. Logic goes by `index` and `source`.
    index: Its place among the statement's constraints.
    source: The place of the stated constraint that it comes from.
    always: It holds between its nodes too.
    drift: It holds for this long after the thrust is lost at any of its nodes.
    """

    name: str
    function: ca.Function
    at: Nodes
    index: int = field(default=-1, kw_only=True)
    source: int = field(default=-1, kw_only=True)
    always: bool = field(default=False, kw_only=True)
    drift: float = field(default=0.0, kw_only=True)

    @property
    def feature(self) -> Feature:
        """What a method must honour to take this term."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return self.function.numel_out(0)

    @property
    def on_control(self) -> bool:
        return uses_control(self.function)

    def nodes(self, segments: int) -> Indices:
        return resolve_nodes(self.at, segments, self.name, on_control=self.on_control)


@dataclass(frozen=True, eq=False)
class NominalTerm(ConstraintTerm):
    """function <= 0 on the nominal, or == 0 in the rows that `equality` marks."""

    equality: NDArray[np.bool_]

    @property
    def feature(self) -> Feature:
        return Feature.NOMINAL_CONSTRAINT


@dataclass(frozen=True, eq=False)
class FlightTerm(ConstraintTerm):
    """One that each flight is judged by, and not only the nominal.

    Attributes:
        in_flight: Maps (z, u, t, the nominal state) to the rows, and then to the plane of their contour, which may be
            empty. z is the true state, followed by the true values of the uncertain parameters.
        means: Those parameters' values on the nominal, where `in_flight` equals `function`.
    """

    in_flight: ca.Function = field(kw_only=True)
    means: Array = field(kw_only=True)

    @classmethod
    def of(cls, name: str, in_flight: ca.Function, means: Array, at: Nodes, *more: Any) -> Self:
        _, u, t, x = in_flight.sx_in()
        function = ca.Function("bound", [x, u, t], [in_flight(ca.vertcat(x, ca.DM(means)), u, t, x)[0]])
        return cls(name, function, at, *more, in_flight=in_flight, means=means)

    @property
    def is_requirement(self) -> bool:
        """Whether it limits the dispersion, or a risk."""
        return True

    @property
    def is_relative(self) -> bool:
        """Whether its rows move with the nominal."""
        return self.in_flight.jac_sparsity(0, 3).nnz() > 0

    @property
    def parameters_used(self) -> set[int]:
        """The places in z of the uncertain parameters that its rows use."""
        return {place for place in self.in_flight.jac_sparsity(0, 0).get_col() if place >= self.function.numel_in(0)}

    def augmented(self, states: Array) -> Array:
        """Rows of z from rows of nominal states."""
        return np.concatenate([states, np.broadcast_to(self.means, (*states.shape[:-1], len(self.means)))], axis=-1)


@dataclass(frozen=True, eq=False)
class ChanceTerm(FlightTerm):
    """At each node, all rows of function <= 0 together with probability 1 - risk; if `joint`, at all nodes together."""

    risk: float
    joint: bool = False

    @property
    def feature(self) -> Feature:
        return Feature.RELATIVE_CHANCE_CONSTRAINT if self.is_relative else Feature.CHANCE_CONSTRAINT

    @functools.cached_property
    def curved_rows(self) -> tuple[int, ...]:
        z, u, t, nominal = self.in_flight.sx_in()
        rows = self.in_flight(z, u, t, nominal)[0]
        return tuple(i for i in range(self.size) if not ca.is_linear(rows[i], ca.vertcat(z, u)))

    @property
    def has_plane(self) -> bool:
        return self.in_flight.numel_out(1) > 0

    @property
    def row_risk(self) -> float:
        """Equal shares, which bound the joint risk by Boole's inequality."""
        return self.risk / self.size


@dataclass(frozen=True, eq=False)
class NormTerm(FlightTerm):
    """minimum <= |function| <= maximum. `entries` are those of the control, if the function is just them."""

    minimum: float
    maximum: float
    risk: float | None
    saturate: bool
    entries: Entries

    @property
    def is_requirement(self) -> bool:
        return self.risk is not None

    @property
    def plain(self) -> bool:
        """Whether the function is the control itself."""
        return len(self.entries) == self.function.numel_in(1)

    @property
    def feature(self) -> Feature:
        return Feature.LEAST_CONTROL if self.minimum > 0 else Feature.CONTROL_LIMIT


@dataclass(frozen=True, eq=False)
class SpreadTerm(FlightTerm):
    """Cov[function] <= bound as matrices; if `total`, only trace(bound^-1 Cov[function]) <= 1."""

    bound: Array
    total: bool

    @property
    def feature(self) -> Feature:
        return Feature.DISPERSION_BOUND if self.total else Feature.COVARIANCE_BOUND


def at_the_last_node(term: ConstraintTerm) -> ConstraintTerm | None:
    """The last node has no control, so where rows on the state stand beside rows on the control, they get a term."""
    span = span_of(term.at, -1)
    if not (type(term) in (NominalTerm, ChanceTerm) and span and term.on_control):
        return None
    rows = np.setdiff1d(np.arange(term.size), term.function.jac_sparsity(0, 1).row()).tolist()
    if not rows:
        return None
    x, u, t = term.function.sx_in()
    function = ca.Function("bound", [x, u, t], [term.function(x, u, t)[rows]])
    last = replace(term, name=f"{term.name} at the last node", function=function, at=(span.last,), always=False)
    if isinstance(last, NominalTerm):
        return replace(last, equality=last.equality[rows])
    assert isinstance(last, ChanceTerm)
    if last.joint:
        raise InputError(
            f"{term.name}: expected separate joint risks on the state and on the control, or a list of nodes"
        )
    arguments = last.in_flight.sx_in()
    values, plane = last.in_flight(*arguments)
    return replace(last, in_flight=ca.Function("in_flight", arguments, [values[rows], plane]))
