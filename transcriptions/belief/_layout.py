"""How a belief and a policy are stored in vectors."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Statement, Trajectory
from ocp.problem import RunningTerm, stretched
from ocp.propagation import integrated_model


class BeliefPath(NamedTuple):
    """A value for every variable of the transcription."""

    beliefs: Array  # (N + 1, belief size)
    policies: Array  # (N, policy size), repeated where the control is held


@dataclass(frozen=True, eq=False)
class BeliefLayout:
    """Covariances are kept as Cholesky factors, so that no iterate makes one indefinite.

    Attributes:
        factors: By name, the entry of the augmented state that each row of a factor stands for.
    """

    statement: Statement
    factors: Mapping[str, Indices]

    @functools.cached_property
    def belief(self) -> dict[str, int]:
        """The nominal state, the duration over the grid's, the last segment's running cost, and the factors."""
        statement = self.statement
        return {
            "x": statement.model.nx,
            "stretch": int(statement.horizon.duration_bounds is not None),
            "spent": int(bool(statement.terms(RunningTerm))),
            **{name: triangle_size(len(rows)) for name, rows in self.factors.items()},
        }

    @functools.cached_property
    def policy(self) -> dict[str, int]:
        """The nominal control, a bound on |u| if that drives the state, and the gain by rows."""
        nu = self.statement.model.nu
        return {
            "u": nu,
            "size": int(integrated_model(self.statement).uses_magnitude),
            "K": nu * len(self.statement.fed_back),
        }

    def place(self, name: str) -> slice:
        """Of a part, in the belief or the policy."""
        sizes = self.belief if name in self.belief else self.policy
        start = sum(list(sizes.values())[: list(sizes).index(name)])
        return slice(start, start + sizes[name])

    def symbols(self) -> dict[str, ca.SX]:
        return {name: ca.SX.sym(name, size) for name, size in (self.belief | self.policy).items()}

    def trajectory(self, path: BeliefPath) -> Trajectory:
        times = self.statement.times
        if self.belief["stretch"]:
            times = stretched(times, np.ptp(times) * path.beliefs[0, self.place("stretch")].item())
        controls = np.where(self.statement.burns[:, None], path.policies[:, self.place("u")], 0.0)
        return Trajectory(times, path.beliefs[:, self.place("x")], controls)

    def gains(self, path: BeliefPath) -> Array:
        """On the entries that are fed back, (N, nu, nf)."""
        return path.policies[:, self.place("K")].reshape(len(path.policies), self.statement.model.nu, -1)

    def factor(self, path: BeliefPath, name: str) -> Array:
        """At each node, (N + 1, side, side)."""
        side = len(self.factors[name])
        factors = np.zeros((len(path.beliefs), side, side))
        factors[(..., *np.tril_indices(side))] = path.beliefs[:, self.place(name)]
        return factors


def on_stretched_grid(statement: Statement, stretch: ca.SX, time: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Where a `time` of the stated grid falls, and the factor on lengths. An empty `stretch` is a fixed grid."""
    if stretch.is_empty():
        return time, ca.SX(1)
    return statement.times[0] + (time - statement.times[0]) * stretch, stretch


def triangle_size(side: int) -> int:
    return side * (side + 1) // 2


def packed(matrix: ca.SX) -> ca.SX:
    """The lower triangle by rows."""
    return ca.vertcat(ca.SX(0, 1), *(matrix[i, j] for i in range(matrix.shape[0]) for j in range(i + 1)))


def lower(entries: ca.SX, size: int) -> ca.SX:
    """The first `size` rows of the triangular matrix that `packed` stored; zero if there are no entries."""
    if not entries.numel() or not size:
        return ca.SX(size, size)
    return ca.SX(ca.Sparsity.upper(size), entries[: triangle_size(size)]).T


def mirrored(entries: ca.SX, size: int) -> ca.SX:
    """The symmetric matrix that `packed` stored."""
    return ca.tril2symm(lower(entries, size))


def by_rows(entries: ca.SX, rows: int) -> ca.SX:
    return ca.reshape(entries, -1, rows).T
