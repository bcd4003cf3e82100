"""Variables for the norms of the control, which have no derivative on a coast."""

from __future__ import annotations

import enum
from collections.abc import Set

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices, Mask
from ocp.formulation import Statement
from ocp.problem import Entries
from ocp.propagation import integrated_model
from ocp.solvers import ProgramBuilder, Stage

_OFF_ZERO = 1e-6  # of the typical control: a first magnitude must give a direction


class Magnitude(enum.Enum):
    """How a program treats the norms."""

    UNUSED = enum.auto()
    ENERGY = enum.auto()  # |u|^2 in place of delta-v, and |u| rounded off in the dynamics: a smooth first step
    CHANGE = enum.auto()  # the same with |u - the mesh's u|^2, which mends a guess's defects and keeps its burns
    RELAXED = enum.auto()  # a variable s >= |u|, or s = |u| where burning to no effect would pay


def needed_norms(statement: Statement) -> tuple[Entries, ...]:
    """Those that the equations or the costs use."""
    priced = [actuator.entries for actuator in statement.model.actuators if statement.quantile is not None]
    return tuple(dict.fromkeys([*integrated_model(statement).used_norms, *priced]))


class Magnitudes:
    """Attributes:

    positions: By its entries, the variable of each norm on each segment, (N,).
    """

    def __init__(self, builder: ProgramBuilder, u: Indices, hold: int) -> None:
        self.positions: dict[Entries, Indices] = {}
        self._builder = builder
        self._u = u
        self._hold = hold
        self._direction_rows: dict[Entries, tuple[Mask, Indices]] = {}

    def add(self, entries: Entries, controls: Array, typical: float, idle: Mask, *, exact: bool) -> None:
        """`controls` (N, nu) are the guess, and these entries are held at zero on the `idle` segments."""
        builder = self._builder
        held = self._u[:: self._hold, entries]
        vectors = controls[:: self._hold, entries]
        burning = ~idle[:: self._hold]
        sizes = np.linalg.norm(vectors, axis=1) + _OFF_ZERO * typical
        magnitudes = builder.variables(sizes, typical, lower=0.0)
        self.positions[entries] = magnitudes.repeat(self._hold)
        builder.restrict(np.column_stack([held, magnitudes])[~burning], 0.0, 0.0)
        u = ca.SX.sym("u", len(entries))
        s = ca.SX.sym("s")
        pairs = [held[burning], magnitudes[burning]]
        if len(entries) == 1:
            rows = [ca.fabs(u) - s] if exact else [u - s, -u - s]
            builder.add(Stage.of([u, s], rows=rows), pairs, lower=0.0 if exact else -np.inf, scale=typical)
            return
        # u = s e with |e| <= 1. Unlike |u|^2 <= s^2, these rows keep full rank on a coast.
        # Nothing else limits a step in the direction of a coast. These bounds are never active.
        directions = builder.variables((vectors / sizes[:, None])[burning], 1.0, -2.0, 2.0)
        e = ca.SX.sym("e", len(entries))
        places = builder.add(Stage.of([u, s, e], rows=u - s * e), [*pairs, directions], scale=typical)
        builder.add(Stage.of([e], rows=ca.sumsqr(e)), [directions], lower=1.0 if exact else -np.inf, upper=1.0)
        self._direction_rows[entries] = burning, places

    def loose(self, values: Array, gaps: Array) -> Set[Entries]:
        """The norms whose variable exceeds them somewhere by more than the `gaps` (nu,)."""
        return {
            entries
            for entries, places in self.positions.items()
            if (values[places] - np.linalg.norm(values[self._u[:, entries]], axis=1)).max() > gaps[list(entries)].max()
        }

    def waking_directions(self, values: Array, multipliers: Array) -> Array:
        """Where thrust would help most on each segment whose magnitude has fallen to exactly zero, (N, nu)."""
        directions = np.zeros(self._u.shape)
        for entries, (burning, rows) in self._direction_rows.items():
            primer = np.zeros((len(burning), len(entries)))
            primer[burning] = multipliers[rows]
            primer = primer.repeat(self._hold, axis=0) * (values[self.positions[entries]] == 0)[:, None]
            directions[:, entries] += primer / np.maximum(np.linalg.norm(primer, axis=1)[:, None], np.finfo(float).tiny)
        return directions
