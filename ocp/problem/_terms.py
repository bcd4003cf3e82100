"""Constraints bound to the dynamics' symbols. Each `function` takes (x, u, t) and returns a column."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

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
    """

    name: str
    function: ca.Function
    at: Nodes
    index: int = field(default=-1, kw_only=True)
    source: int = field(default=-1, kw_only=True)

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
class ChanceTerm(ConstraintTerm):
    """At each node, all rows of function <= 0 together with probability 1 - risk.

    `about_nominal` maps (x, u, t, nominal state) to the rows, and then to the plane of their contour, which may be
    empty. `function` has the nominal state equal to x. If `joint`, the risk is that of all its nodes together.
    """

    risk: float
    about_nominal: ca.Function
    joint: bool = False

    @property
    def feature(self) -> Feature:
        return Feature.RELATIVE_CHANCE_CONSTRAINT if self.is_relative else Feature.CHANCE_CONSTRAINT

    @property
    def is_relative(self) -> bool:
        return self.about_nominal.jac_sparsity(0, 3).nnz() > 0

    @property
    def has_plane(self) -> bool:
        return self.about_nominal.numel_out(1) > 0

    @property
    def row_risk(self) -> float:
        """Equal shares, which bound the joint risk by Boole's inequality."""
        return self.risk / self.size


@dataclass(frozen=True, eq=False)
class NormTerm(ConstraintTerm):
    """minimum <= |function| <= maximum. `entries` are those of the control, if the function is just them."""

    minimum: float
    maximum: float
    risk: float | None
    saturate: bool
    entries: Entries

    @property
    def plain(self) -> bool:
        """Whether the function is the control itself."""
        return len(self.entries) == self.function.numel_in(1)

    @property
    def feature(self) -> Feature:
        return Feature.LEAST_CONTROL if self.minimum > 0 else Feature.CONTROL_LIMIT


@dataclass(frozen=True, eq=False)
class SpreadTerm(ConstraintTerm):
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
    last = replace(term, name=f"{term.name} at the last node", function=function, at=(span.last,))
    if isinstance(last, NominalTerm):
        return replace(last, equality=last.equality[rows])
    assert isinstance(last, ChanceTerm)
    if last.joint:
        raise InputError(
            f"{term.name}: expected separate joint risks on the state and on the control, or a list of nodes"
        )
    arguments = last.about_nominal.sx_in()
    values, plane = last.about_nominal(*arguments)
    return replace(last, about_nominal=ca.Function("about_nominal", arguments, [values[rows], plane]))
