"""Navigation as a stated error of orbit determination, with no filter."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, assign, instance, positive, semidefinite
from ocp.problem._features import Feature
from ocp.problem._horizon import Nodes, node_choice, resolve_nodes
from ocp.problem._navigation import NavigationSpec
from ocp.problem._symbols import Symbols


@dataclass(frozen=True, eq=False)
class OrbitSolutionTerm:
    name: str
    covariance: Array
    cutoff: float
    at: Nodes
    feature = Feature.NAVIGATION_ERROR

    def nodes(self, segments: int) -> Indices:
        return resolve_nodes(self.at, segments, self.name, on_control=True)

    def delays(self, lengths: Array) -> Array:
        """How long before each node its solution is made, shape (N + 1,), given the segments' least lengths (N,).

        Nothing precedes the first node, so its orbit solution has no delay.
        """
        delays, nodes = np.zeros(len(lengths) + 1), self.nodes(len(lengths))
        delays[nodes[nodes > 0]] = self.cutoff
        short = np.flatnonzero(delays[1:] > lengths * (1 + 1e-6))
        if len(short):
            raise InputError(
                f"{self.name} cutoff: expected at most {lengths[short[0]]:g}, the least time from node {short[0]} to "
                f"node {short[0] + 1}, got {self.cutoff:g}"
            )
        return delays


@dataclass(frozen=True, eq=False)
class NavigationError(NavigationSpec):
    """The estimate is the true state `cutoff` before a node, plus a fresh normal error, carried on to the node.

    Args:
        covariance: Of that error, shape (nx, nx).
        cutoff: At most the length of the segment before the node. The first node has none.
        at: The nodes that have this estimate: "all" or their indices. Unless a `Schedule` names the corrections,
            they are at these nodes. Several errors may share the nodes among them.
        name: Used in messages and error budgets.
    """

    covariance: Any
    _: KW_ONLY
    cutoff: float = 0.0
    at: Nodes = "all"
    name: str = "navigation error"

    def __post_init__(self) -> None:
        instance(self.name, "NavigationError name", str)
        assign(
            self,
            covariance=semidefinite(self.covariance, "NavigationError covariance"),
            cutoff=positive(self.cutoff, "NavigationError cutoff", or_zero=True),
            at=node_choice(self.at, self.name),
        )

    def _bind(self, symbols: Symbols) -> OrbitSolutionTerm:
        covariance = semidefinite(self.covariance, f"{self.name} covariance", symbols.inputs[0].numel())
        return OrbitSolutionTerm(self.name, covariance, self.cutoff, self.at)
