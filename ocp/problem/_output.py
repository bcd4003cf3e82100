"""Quantities that the Monte Carlo records for every sample."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import casadi as ca

from ocp._support import InputError
from ocp._support.arguments import assign, instance
from ocp.problem._horizon import Nodes, node_choice, resolve_nodes
from ocp.problem._symbols import Expression, Symbols, column_function, uses_control


@dataclass(frozen=True, eq=False)
class OutputTerm:
    name: str
    function: ca.Function  # (z, u, t) -> a column
    at: Nodes

    def node(self, segments: int) -> int:
        nodes = resolve_nodes(self.at, segments, self.name, on_control=uses_control(self.function))
        if len(nodes) != 1:
            raise InputError(f'{self.name} at: expected "initial", "final" or one node, got {self.at!r}')
        return int(nodes[0])


@dataclass(frozen=True, eq=False)
class Output:
    """Something to read off every sample at one node, as `MonteCarlo.outputs[name]`. It changes no design.

    Args:
        of: Functions of the true state, the command, time and the true values of the uncertain parameters.
        at: "initial", "final" or a node.
    """

    name: str
    of: Expression
    _: KW_ONLY
    at: Nodes = "final"

    def __post_init__(self) -> None:
        instance(self.name, "Output name", str)
        assign(self, at=node_choice(self.at, self.name))

    def _bind(self, symbols: Symbols) -> OutputTerm:
        return OutputTerm(self.name, column_function(*symbols.bind_augmented(self.of, f"{self.name} of")), self.at)
