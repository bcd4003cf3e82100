"""Parameters whose true values are not known."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import assign, choice, instance, positive, vector
from ocp.problem._symbols import Expression, Symbols, as_expression, is_symbolic, symbol_names

ROLES = ("estimated", "considered", "ignored")
MAX_UNCERTAIN = 250  # the work of the filter grows with the cube of their number


@dataclass(frozen=True)
class UncertainTerm:
    """One entry of the dynamics' parameters. A constant has an infinite correlation time."""

    name: str
    index: int
    sigma: float
    role: str
    correlation_time: float


@dataclass(frozen=True, eq=False)
class Uncertain:
    """Entries of `Dynamics.parameters` that are normally distributed about their `parameter_values`.

    Args:
        parameter: One of those symbols, or a column of them. Observations may use it too.
        sigma: The standard deviation: one number, or one for each entry. Entries are independent.
        role: What the navigation filter does about it. It learns one that is "estimated", allows for one that
            is "considered" without ever updating it (Schmidt), and takes one that is "ignored" at its stated value.
            The true flight has the error in every role.
        correlation_time: Makes it a stationary first-order Gauss-Markov process in place of a constant.
        name: Used in messages and error budgets; by default the symbol's.
    """

    parameter: Expression
    sigma: Any
    _: KW_ONLY
    role: str = "estimated"
    correlation_time: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        instance(self.name, "Uncertain name", str, type(None))
        choice(self.role, "Uncertain role", ROLES)
        sigma = vector(self.sigma, "Uncertain sigma")
        if (sigma < 0).any():
            raise InputError(f"Uncertain sigma: expected zero or more, got {sigma.min():g}")
        assign(self, sigma=sigma.item() if sigma.size == 1 else sigma)
        if self.correlation_time is not None:
            assign(self, correlation_time=positive(self.correlation_time, "Uncertain correlation_time"))

    def _bind(self, symbols: Symbols) -> list[UncertainTerm]:
        indices = self._indices(symbols)
        if np.size(self.sigma) not in (1, len(indices)):
            raise InputError(f"Uncertain sigma: expected one number or {len(indices)}, got {np.size(self.sigma)}")
        sigmas = np.broadcast_to(self.sigma, len(indices)).tolist()
        names = symbol_names(symbols.inputs[-1])
        return [
            UncertainTerm(self.name or names[index], index, sigma, self.role, self.correlation_time or np.inf)
            for index, sigma in zip(indices, sigmas, strict=True)
        ]

    def _indices(self, symbols: Symbols) -> list[int]:
        """The place of each entry among the dynamics' parameters."""
        refusal = InputError(f"Uncertain parameter: expected symbols of Dynamics.parameters, got {self.parameter!r}")
        arguments = symbols.fresh()
        try:
            given = as_expression(self.parameter, "Uncertain parameter")
            entries = ca.densify(symbols.rewrite(given, "Uncertain parameter", arguments)).elements()
        except InputError:
            raise refusal from None
        places = {symbol.element_hash(): index for index, symbol in enumerate(arguments[-1].elements())}
        if not (is_symbolic(given) and entries and all(entry.element_hash() in places for entry in entries)):
            raise refusal
        return [places[entry.element_hash()] for entry in entries]


def bind_uncertain(specs: tuple[Uncertain, ...], symbols: Symbols) -> tuple[UncertainTerm, ...]:
    terms = [term for spec in specs for term in spec._bind(symbols)]
    if len(terms) > MAX_UNCERTAIN:
        raise InputError(f"Problem uncertain: expected at most {MAX_UNCERTAIN} parameters, got {len(terms)}")
    indices = [term.index for term in terms]
    for index in indices:
        if indices.count(index) > 1:
            name = symbol_names(symbols.inputs[-1])[index]
            raise InputError(
                f"Problem uncertain: expected each parameter once, got {name} {indices.count(index)} times"
            )
    return tuple(terms)
