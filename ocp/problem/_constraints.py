"""Constraints as a user states them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp._support import InputError
from ocp._support.arguments import assign, instance, positive, probability, semidefinite
from ocp.problem._horizon import Nodes, node_choice, without_instants
from ocp.problem._norms import with_safe_roots
from ocp.problem._symbols import Expression, Symbols, column_function, symbol_vector, uses_control, with_smooth_lengths
from ocp.problem._terms import ChanceTerm, ConstraintTerm, NominalTerm, NormTerm, SpreadTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class ConstraintSpec(ABC):
    """Anything that `Problem(constraints=...)` takes."""

    at: Nodes = "all"
    name: str | None = None
    _default_name: ClassVar[str]

    def __post_init__(self) -> None:
        instance(self.name, f"{type(self).__name__} name", str, type(None))
        if not without_instants(self.at)[1]:
            assign(self, at=node_choice(self.at, self.name or type(self).__name__))

    def _bound(self, symbols: Symbols, name: str) -> ConstraintTerm:
        nodes, always = without_instants(self.at)
        term = replace(self._bind(symbols, name), at=nodes, always=always)
        if always and (isinstance(term, NormTerm) or np.any(getattr(term, "equality", False))):
            raise InputError(f'{name} at: expected "always" only for inequalities and bounds on the state')
        return term

    @abstractmethod
    def _bind(self, symbols: Symbols, name: str) -> ConstraintTerm: ...


@dataclass(frozen=True, eq=False)
class Constraint(ConstraintSpec):
    """A relation that the nominal meets, such as `x[0] <= 1` or `x[2] == 1 / ca.sqrt(x[0])`.

    Args:
        relation: One or more comparisons (<=, >= or ==) of the state, control and time.
        at: "all" the nodes, "initial", "final" or node indices; or "always", for every instant.
        name: Used in messages and reports.
    """

    relation: Expression
    _default_name = "constraint"

    def _bind(self, symbols: Symbols, name: str) -> NominalTerm:
        function, equality = residuals(replace(symbols, uncertain=()), self.relation, name)
        return NominalTerm(name, with_smooth_lengths(function), self.at, equality)


@dataclass(frozen=True, eq=False)
class Chance(ConstraintSpec):
    """Inequalities that hold together with probability 1 - `risk`, at each chosen node or instant.

    Args:
        relation: One or more smooth comparisons (<= or >=). Several share the risk equally.
        risk: The probability of breaking any of them at one node.
        joint: The risk is that of breaking any of them at any of the nodes. `solve` shares it among the nodes.
        plane: Two functions of the state that share a unit, such as `x[:2]`, in which `ManeuverTargeting` draws its
            banana contour. Other methods need none.
        nominal: A column of new symbols, which stands for the node's nominal state in `relation` and `plane`.
            It lets all samples share a frame that moves with the design.
        at, name: As for `Constraint`.
    """

    relation: Expression
    risk: float
    _: KW_ONLY
    plane: Expression = None
    nominal: Expression = None
    joint: bool = False
    _default_name = "chance constraint"

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, risk=probability(self.risk, "Chance risk"))
        instance(self.joint, "Chance joint", bool)

    def _bind(self, symbols: Symbols, name: str) -> ChanceTerm:
        state = symbols.inputs[0]
        doubled = replace(symbols, inputs=(ca.vertcat(self._nominal(symbols, name), state), *symbols.inputs[1:]))
        rows, equality = residuals(doubled, self.relation, name)
        if equality.any():
            raise InputError(f"{name}: expected inequalities, got an equality, which has no probability")

        both, u, t = rows.sx_in()
        plane = ca.SX(0, 1)
        if self.plane is not None:
            plane = column_function(*doubled.bind_augmented(self.plane, f"{name} plane"))(both, u, t)
            if plane.numel() != 2:
                raise InputError(f"{name} plane: expected two functions of the state, got {plane.numel()}")
        nominal, z = ca.vertsplit(both, [0, state.numel(), both.numel()])
        in_flight = ca.Function("in_flight", [z, u, t, nominal], [with_safe_roots(rows(both, u, t)), plane])
        return ChanceTerm.of(name, in_flight, symbols.means, self.at, self.risk, self.joint)

    def _nominal(self, symbols: Symbols, name: str) -> Expression:
        state = symbols.inputs[0]
        kind, size = type(state), state.numel()
        if self.nominal is None:
            return kind.sym("nominal", size)
        nominal = symbol_vector(self.nominal, f"{name} nominal")
        is_new = isinstance(nominal, kind) and not ca.depends_on(ca.vertcat(*symbols.inputs), nominal)
        if not is_new or nominal.numel() != size:
            raise InputError(f"{name} nominal: expected {size} new {kind.__name__} symbols, got {nominal}")
        return nominal


@dataclass(frozen=True, eq=False)
class PlanarChance(Chance):
    """A `Chance` that must name its `plane`."""

    _: KW_ONLY
    plane: Expression = field()


@dataclass(frozen=True, eq=False)
class PassiveSafety(ConstraintSpec):
    """If the thrust is lost for good at a node, before its burn, the free drift keeps to `relation` for a `duration`.

    Args:
        relation: Inequalities of the state and time, such as `ca.norm_2(x[:3]) >= 200`.
        risk: The probability of breaking any of them at the worst instant of one drift. None limits the nominal only.
        at: The nodes at which the thrust may be lost: "all", "initial", "final" or their indices.
    """

    relation: Expression
    duration: float
    risk: float | None = None

    _default_name = "passive safety"

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(
            self, at=node_choice(self.at, "PassiveSafety"), duration=positive(self.duration, "PassiveSafety duration")
        )
        if self.risk is not None:
            assign(self, risk=probability(self.risk, "PassiveSafety risk"))

    def _bind(self, symbols: Symbols, name: str) -> ConstraintTerm:
        spec = (
            Constraint(self.relation, at=self.at) if self.risk is None else Chance(self.relation, self.risk, at=self.at)
        )
        term = spec._bind(symbols, name)
        if term.on_control or np.any(getattr(term, "equality", False)):
            raise InputError(f"{name}: expected inequalities of the state and time, got {self.relation}")
        return replace(term, drift=self.duration)


@dataclass(frozen=True, eq=False)
class ControlLimit(ConstraintSpec):
    """minimum <= |u| <= maximum, for the commanded control.

    Args:
        maximum, minimum: In the control's units, or those of `of`.
        risk: The probability that feedback takes one command outside. None limits the nominal only.
        of: Limit this multiple of the control instead, such as `mass * acceleration`.
        saturate: In flight, scale a command that is outside back to the limit.
        at, name: As for `Constraint`.
    """

    maximum: float
    risk: float | None = None
    _: KW_ONLY
    minimum: float = 0.0
    of: Expression = None
    saturate: bool = False
    _default_name = "control limit"

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, maximum=positive(self.maximum, "ControlLimit maximum"))
        assign(self, minimum=positive(self.minimum, "ControlLimit minimum", or_zero=True))
        if self.minimum > self.maximum:
            raise InputError(f"ControlLimit minimum: expected at most {self.maximum:g}, got {self.minimum:g}")
        if self.risk is not None:
            assign(self, risk=probability(self.risk, "ControlLimit risk"))

    def _bind(self, symbols: Symbols, name: str) -> NormTerm:
        arguments, limited = symbols.bind_augmented(symbols.inputs[1] if self.of is None else self.of, f"{name} of")
        u = arguments[1]
        at_rest = ca.substitute(limited, u, ca.SX.zeros(u.shape))
        if not (ca.depends_on(limited, u) and ca.is_linear(limited, u) and at_rest.is_zero()):
            raise InputError(f"{name} of: expected a multiple of the control, got {self.of}")
        entries = tuple(i for i, symbol in enumerate(u.elements()) if ca.depends_on(limited, symbol))
        is_plain = limited.shape == (len(entries), 1) and ca.is_equal(limited, u[list(entries)])
        in_flight = _in_flight(symbols, column_function(arguments, limited))
        limits = self.minimum, self.maximum, self.risk, self.saturate
        return NormTerm.of(name, in_flight, symbols.means, self.at, *limits, entries if is_plain else ())


@dataclass(frozen=True, eq=False)
class CovarianceBound(ConstraintSpec):
    """The covariance of the true state stays inside the matrix `bound`.

    Args:
        bound: Positive semidefinite, shape (n, n).
        of: Bound these n functions of the state instead, such as `x[:3]`.
        at, name: As for `Constraint`.
    """

    bound: Any
    _: KW_ONLY
    of: Expression = None
    _default_name = "covariance bound"

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, bound=semidefinite(self.bound, "CovarianceBound bound"))

    def _bind(self, symbols: Symbols, name: str) -> SpreadTerm:
        function = _state_function(symbols, self.of, name)
        bound = semidefinite(self.bound, f"{name} matrix", function.numel_out(0))
        return SpreadTerm.of(name, function, symbols.means, self.at, bound, False)


@dataclass(frozen=True, eq=False)
class DispersionBound(ConstraintSpec):
    """The root-sum-square of the standard deviations of `of` is at most `maximum`.

    Args:
        maximum: In the units of `of`.
        of: Functions of the state that share a unit, such as `x[:3]`; the whole state by default.
        at, name: As for `Constraint`.
    """

    maximum: float
    _: KW_ONLY
    of: Expression = None
    _default_name = "dispersion bound"

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, maximum=positive(self.maximum, "DispersionBound maximum"))

    def _bind(self, symbols: Symbols, name: str) -> SpreadTerm:
        function = _state_function(symbols, self.of, name)
        bound = self.maximum**2 * np.eye(function.numel_out(0))
        return SpreadTerm.of(name, function, symbols.means, self.at, bound, True)


def _state_function(symbols: Symbols, of: Expression, name: str) -> ca.Function:
    function = column_function(*symbols.bind_augmented(symbols.inputs[0] if of is None else of, f"{name} of"))
    if uses_control(function):
        raise InputError(f"{name} of: expected a function of the state and time, got one of the control")
    return _in_flight(symbols, function)


def _in_flight(symbols: Symbols, function: ca.Function) -> ca.Function:
    """A function of (z, u, t), as `FlightTerm` takes it."""
    z, u, t = function.sx_in()
    nominal = ca.SX.sym("nominal", symbols.inputs[0].numel())
    return ca.Function("in_flight", [z, u, t, nominal], [function(z, u, t), ca.SX(0, 1)])


def residuals(symbols: Symbols, relation: Expression, name: str) -> tuple[ca.Function, NDArray[np.bool_]]:
    """g(z, u, t) such that the relation reads g <= 0, and which of its rows are equalities instead."""

    def comparisons(node: ca.SX) -> Iterator[ca.SX]:
        if node.is_op(ca.OP_AND):
            yield from (*comparisons(node.dep(0)), *comparisons(node.dep(1)))
        elif any(node.is_op(op) for op in (ca.OP_LE, ca.OP_LT, ca.OP_EQ)):
            yield node
        else:
            raise InputError(f"{name}: expected comparisons (<=, >= or ==) that can fail, got {relation}")

    arguments, expression = symbols.bind_augmented(relation, name)
    rows = [row for entry in ca.densify(expression).elements() for row in comparisons(entry)]
    if not rows:
        raise InputError(f"{name}: expected at least one comparison, got none")
    function = column_function(arguments, ca.vertcat(*(row.dep(0) - row.dep(1) for row in rows)))
    return function, np.array([row.is_op(ca.OP_EQ) for row in rows])
