"""Bind users' CasADi expressions, SX or MX, to the state, the control and time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, finite_array, refuse_units
from ocp.problem._expansion import expanded
from ocp.problem._norms import with_safe_lengths, with_safe_norms

Expression: TypeAlias = Any  # ca.SX, ca.MX, or plain numbers where a constant makes sense
Aliases: TypeAlias = Mapping[Hashable, ca.SX | None]  # by `symbol_keys`; None if it stands for several things


def is_symbolic(value: Any) -> bool:
    return isinstance(value, ca.SX | ca.MX)


def as_expression(value: Any, what: str) -> Expression:
    """A CasADi matrix from an expression, numbers, or (nested) lists that mix the two."""
    if is_symbolic(value):
        return value
    refuse_units(value, what)
    if callable(value):
        raise InputError(f"{what}: expected a CasADi expression, got a function; call it on the symbols")
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        rows = [row if isinstance(row, list | tuple) else [row] for row in value]
        if any(is_symbolic(entry) for row in rows for entry in row):
            try:
                return ca.vertcat(*(ca.horzcat(*row) for row in rows))
            except (RuntimeError, TypeError, NotImplementedError):
                raise InputError(f"{what}: expected rows of one length and type, got {value!r}") from None
    array = finite_array(value, what)
    if array.ndim > 2:
        raise InputError(f"{what}: expected a vector or a matrix, got shape {array.shape}")
    return ca.sparsify(ca.DM(array))


def symbol_vector(value: Any, what: str) -> Expression:
    symbols = as_expression(value, what) if isinstance(value, list | tuple) else value
    if not (is_symbolic(symbols) and symbols.is_valid_input() and symbols.is_column() and symbols.numel()):
        raise InputError(f"{what}: expected a column of CasADi symbols (SX.sym or MX.sym), got {value!r}")
    return symbols


def symbol_keys(symbols: Expression) -> list[Hashable]:
    """What tells each entry of a column of symbols from any other, even one of the same name."""
    if isinstance(symbols, ca.SX):
        return [symbol.element_hash() for symbol in symbols.elements()]
    return [(hash(part), i) for part in symbols.primitives() for i in range(part.numel())]


def translated(value: Any, aliases: Aliases, what: str) -> ca.SX:
    """`value` in SX, with what the `aliases` stand for. Other SX symbols stay."""
    expression = as_expression(value, what)
    symbols = ca.symvar(expression) if is_symbolic(expression) else []
    if not symbols:
        return ca.SX(ca.evalf(expression))
    meanings = []
    for symbol in symbols:
        keys = symbol_keys(symbol)
        if isinstance(symbol, ca.MX) and not set(keys) <= aliases.keys():
            raise InputError(
                f"{what}: expected only the state, control, time and parameters of the dynamics, "
                f"got the free symbols {symbol}"
            )
        entries = [aliases.get(key, symbol) for key in keys]
        if any(entry is None for entry in entries):
            raise InputError(f"{what}: expected symbols that mean the same in every phase, got {symbol}")
        meanings.append(ca.reshape(ca.vertcat(ca.SX(0, 1), *entries), symbol.shape))
    return ca.SX(expanded(ca.Function("given", symbols, [expression]), what).call(meanings)[0])


def symbol_names(symbols: Expression) -> tuple[str, ...]:
    if isinstance(symbols, ca.SX):
        return tuple(symbols[i].name() for i in range(symbols.numel()))
    return tuple(
        part.name() if part.numel() == 1 else f"{part.name()}_{i}"
        for part in symbols.primitives()
        for i in range(part.numel())
    )


@dataclass(frozen=True, eq=False)
class Symbols:
    """The user's symbols (x, u, t, h, p), the values of p, and the places in p that are `uncertain`.

    Unused symbols are placeholders. `aliases` are more of the user's symbols, and what each stands for in these.
    """

    inputs: tuple[Expression, ...]
    values: Array
    uncertain: tuple[int, ...] = ()
    aliases: Aliases | None = None

    def fresh(self) -> list[ca.SX]:
        return [ca.SX.sym(name, symbol.numel()) for name, symbol in zip("xuthp", self.inputs, strict=True)]

    def rewrite(self, value: Any, what: str, arguments: list[Any]) -> ca.SX:
        """`value` as an SX expression of `arguments`, which stand for (x, u, t, h, p)."""
        kind = type(self.inputs[0])
        expression = translated(value, self.aliases, what) if self.aliases else as_expression(value, what)
        if is_symbolic(expression) and not isinstance(expression, kind):
            raise InputError(
                f"{what}: expected an {kind.__name__} expression like the state, got {type(expression).__name__}"
            )
        function = ca.Function("given", list(self.inputs), [kind(expression)], {"allow_free": True})
        if function.has_free():
            raise InputError(
                f"{what}: expected only the state, control, time and parameters of the dynamics, "
                f"got the free symbols {', '.join(function.get_free())}"
            )
        if kind is ca.MX:
            function = expanded(function, what)
        if _holds_nan(function):
            raise InputError(
                f"{what}: expected an expression without NaN, got one with it. Python's math functions "
                "turn a symbol into NaN, so write ca.sin(x) and not math.sin(x)"
            )
        return ca.SX(function(*arguments))

    def bind(self, value: Any, what: str) -> tuple[list[ca.SX], ca.SX]:
        """Fresh symbols [x, u, t], and `value` written in them with the parameters' values put in."""
        return replace(self, uncertain=()).bind_augmented(value, what)

    @property
    def means(self) -> Array:
        """Of the uncertain parameters."""
        return self.values[list(self.uncertain)]

    def bind_augmented(self, value: Any, what: str) -> tuple[list[ca.SX], ca.SX]:
        """As `bind`, but the uncertain parameters stay symbols, which follow the state in the first argument."""
        x, u, t, h, _ = self.fresh()
        q = ca.SX.sym("q", len(self.uncertain))
        parameters = ca.SX(ca.DM(self.values))
        for symbol, index in zip(q.elements(), self.uncertain, strict=True):
            parameters[index] = symbol
        expression = self.rewrite(value, what, [x, u, t, h, parameters])
        if ca.depends_on(expression, h):
            raise InputError(f"{what}: expected no use of the interval symbol outside the dynamics")
        return [ca.vertcat(x, q), u, t], expression

    def function(self, value: Any, what: str) -> ca.Function:
        """`value` as a column-valued function of (x, u, t)."""
        arguments, expression = self.bind(value, what)
        return column_function(arguments, expression)


def _holds_nan(function: ca.Function) -> bool:
    """Whether an SX function has a NaN constant, and no branch that could keep it from the result."""
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    constants = [function.instruction_constant(k) for k, op in enumerate(operations) if op == ca.OP_CONST]
    return bool(np.isnan(constants).any()) and ca.OP_IF_ELSE_ZERO not in operations


def column_function(arguments: list[ca.SX], expression: ca.SX) -> ca.Function:
    guarded = with_safe_norms(expression, arguments[1])
    return ca.Function("bound", arguments, [ca.densify(ca.vec(guarded))])


def with_smooth_lengths(function: ca.Function) -> ca.Function:
    """For one that only the nominal meets, where a slope of zero at rest hides no dispersion."""
    arguments = function.sx_in()
    return ca.Function(function.name(), arguments, [with_safe_lengths(function(*arguments))])


def uses_control(function: ca.Function) -> bool:
    """Whether the first output of a function of (x, u, t) depends on u."""
    return function.jac_sparsity(0, 1).nnz() > 0
