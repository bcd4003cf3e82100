"""The flat problem while the rewrites build it, and the user's expressions in its symbols."""

from __future__ import annotations

import functools
from dataclasses import fields, replace
from typing import Any

import casadi as ca

from ocp._support import InputError
from ocp.formulation._joining import Joining, Placed
from ocp.problem import Aliases, Constraint, Expression, Feature, translated

EXPRESSIONS = ("relation", "plane", "of", "expression", "noise", "effect", "parameter")  # the specs' fields


class Draft:
    """Where a method takes `placed`, that is the phase which stated the part, or None for the whole problem.

    Attributes:
        constraints, features: Those that the rewrites have added.
        memories: For each remembered value: its columns, its expression and its node.
    """

    def __init__(self, joining: Joining) -> None:
        self.joining = joining
        self.constraints: list[Constraint] = []
        self.features: dict[Feature, list[str]] = {}
        self.memories: list[tuple[list[int], ca.SX, int]] = []

    @functools.cached_property
    def aliases(self) -> Aliases:
        return self.joining.aliases

    @property
    def segments(self) -> int:
        return self.joining.legs[-1].last

    def note(self, feature: Feature, name: str) -> None:
        self.features.setdefault(feature, []).append(name)

    def name_of(self, spec: Any, placed: Placed | None) -> str:
        name = getattr(spec, "name", None) or getattr(spec, "_default_name", type(spec).__name__)
        return f"{name} in {placed.leg.name}" if placed and self.joining.has_phases else name

    def expression(self, value: Expression, placed: Placed | None, what: str) -> ca.SX:
        return translated(value, placed.aliases if placed else self.aliases, what)

    def translated(self, spec: Any, placed: Placed | None, more: Aliases | None = None) -> Any:
        """The spec in the joined symbols, under its full name."""
        name = self.name_of(spec, placed)
        aliases = {**(placed.aliases if placed else self.aliases), **(more or {})}
        given = {item.name: getattr(spec, item.name) for item in fields(spec) if item.name in EXPRESSIONS}
        changes: dict[str, Any] = {key: translated(old, aliases, name) for key, old in given.items() if old is not None}
        return replace(spec, **changes, **({"name": name} if placed else {}))

    def integrand(self, expression: Expression, placed: Placed | None, name: str) -> ca.SX:
        """Zero outside its phase."""
        integrand = self.expression(expression, placed, name)
        if integrand.numel() != 1:
            raise InputError(f"{name}: expected a scalar expression, got {integrand.numel()} entries")
        return self.joining.during(placed.index, integrand) if placed else integrand

    def remembered(self, value: ca.SX, node: int, name: str) -> ca.SX:
        """New constant states that equal `value` at that node."""
        size = value.numel()
        first = self.joining.next_column
        memory = self.joining.add_states([f"{name} {i}" if size > 1 else name for i in range(size)], 0.0)
        self.constraints.append(Constraint(memory == value, at=node, name=f"{name}, value at node {node}"))
        self.memories.append((list(range(first, first + size)), value, node))
        return memory
