"""Hold a constraint at all times, with a method that knows only nodes.

The state at an instant is affine in the state and the command at the node before it. So the constraint at that instant
is one more constraint at that node. Each round adds the instants at which the last design broke it, and linearises all
of them afresh (the exchange method of semi-infinite programming).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import Interior, LinearCut, Passage, curved_row, worst_instants
from ocp.problem import ChanceTerm, ConstraintSpec, ConstraintTerm, FlightTerm, NominalTerm, SpreadTerm, Symbols
from ocp.propagation import Rows
from ocp.uncertainty import normal_margin, sandwich, standard_deviations

_CLUSTER = np.array([0.0, -0.4, 0.4])  # of the half-length of a breach, since the next design's peak will have moved
_SAME_INSTANT = 1e-6  # of a segment
_LEAST_BOUND = 1e-3  # the share that is left of a bound which the errors after the node fill by themselves
_MOST_RISK = 0.499


class Instants(NamedTuple):
    """Where one constraint is imposed, and the last design's flight there.

    Attributes:
        columns: As `Peaks` has them.
        centres: The nominal (z, u) at each one's node.
        cuts: For a curved chance constraint, the planes that stand for it; by instant.
        clearance: The excess that is to be kept in hand, and `reach` what one unit of it is in each nominal row.
    """

    fractions: Array
    columns: Indices
    passage: Passage
    rows: Rows
    centres: Array
    cuts: dict[int, list[LinearCut]]
    clearance: float
    reach: Array


def with_breaches(interior: Interior, term: ConstraintTerm, known: Instants | None, tolerance: float) -> Instants:
    """The `known` instants, and those around each peak that is nearer its limit than the worst is past it."""
    peaks = worst_instants(interior, term)
    worst = float(peaks.excess.max(initial=0.0))
    peaks = peaks.chosen(np.isfinite(peaks.excess) & (peaks.excess > -worst))
    half_lengths = np.minimum(peaks.widths * np.sqrt(peaks.excess.clip(min=0.0)), 0.5)
    fractions = (peaks.fractions[:, None] + np.outer(half_lengths, _CLUSTER)).clip(0.0, 1.0).ravel()
    nodes, columns = (part.repeat(len(_CLUSTER)) for part in (peaks.nodes, peaks.columns))
    if known:
        pairs = (known.passage.nodes, nodes), (known.fractions, fractions), (known.columns, columns)
        nodes, fractions, columns = map(np.concatenate, pairs)
    _, distinct = np.unique([nodes, np.round(fractions / _SAME_INSTANT), columns], axis=1, return_index=True)
    nodes, fractions, columns = nodes[distinct], fractions[distinct], columns[distinct]

    plant = interior.plant
    passage = interior.passage(term, nodes, fractions)
    rows = interior.rows(term, passage)
    centres = np.hstack(
        [plant.statement.augmented.states(plant.trajectory.states), plant.trajectory.controls_at_nodes()]
    )
    cuts = {}
    if isinstance(term, ChanceTerm):
        curved = np.flatnonzero(columns >= term.size).tolist()
        cuts = {i: curved_row(term, int(columns[i]), passage, i).cuts() for i in curved}
    # A clearance that doubles with each round is sure to overtake what linearisation leaves.
    clearance = known.clearance * (2 if worst > 0 else 1) if known else 2 * tolerance
    return Instants(fractions, columns, passage, rows, centres[nodes], cuts, clearance, rows.reach(plant.scales))


@dataclass(frozen=True, eq=False)
class BoundTerm(ConstraintSpec):
    """A constraint that is bound already."""

    term: ConstraintTerm

    _default_name: ClassVar[str] = "constraint"

    def _bind(self, symbols: Symbols, name: str) -> ConstraintTerm:
        return replace(self.term, name=name)


def at_instants(term: ConstraintTerm, instants: Instants, means: Array, risk: float) -> Iterator[BoundTerm]:
    """`means` are those of the uncertain parameters. `risk` is that of one row at one instant, if the term has any."""
    for i, node in enumerate(instants.passage.nodes.tolist()):
        name = f"{term.name} at t = {instants.passage.times[i]:.8g} from node {node}"
        for each in _Instant(term, instants, i, means).terms(risk):
            yield BoundTerm(replace(each, at=(node,)), at=(node,), name=name)


class _Instant:
    """(z, u) at one instant, as an expression of the same at its node."""

    def __init__(self, term: ConstraintTerm, instants: Instants, index: int, means: Array) -> None:
        self._term = term
        self._instants = instants
        self._index = index
        self._means = means
        passage = instants.passage
        self._x, self._u, self._t = term.function.sx_in()
        self._z = ca.vertcat(self._x, ca.SX.sym("q", len(means)))
        nominal = np.concatenate([passage.states[index], means, passage.controls[index]])
        change = ca.vertcat(self._z, self._u) - instants.centres[index]
        self._point = nominal + ca.sparsify(ca.DM(passage.slopes[index])) @ change

    def terms(self, risk: float) -> Iterator[ConstraintTerm]:
        term, instants, i = self._term, self._instants, self._index
        z, u = self._point[: self._z.numel()], self._point[self._z.numel() :]
        time, column = instants.passage.times[i], int(instants.columns[i])
        if isinstance(term, FlightTerm):
            values = term.in_flight(z, u, time, instants.passage.states[i])[0]
        else:
            values = term.function(z[: self._x.numel()], u, time)

        if isinstance(term, SpreadTerm):
            yield self._bound(term, values)
        elif i in instants.cuts:
            # Their risks add, but only the nearest few count.
            for normal, offset in instants.cuts[i]:
                yield self._chance(ca.dot(ca.DM(normal), self._point) - offset, normal, risk / 2)
        elif risk and instants.passage.carried[i].any() | instants.passage.added[i].any():
            yield self._chance(values[column], instants.rows.slope[i, column], risk)
        else:
            row = ca.substitute(values[column], self._z, ca.vertcat(self._x, ca.DM(self._means)))
            function = ca.Function(
                "bound", [self._x, self._u, self._t], [row + instants.clearance * instants.reach[i, column]]
            )
            yield NominalTerm("", function, (), np.array([False]))

    def _chance(self, row: ca.SX, slope: Array, risk: float) -> ChanceTerm:
        """g + z sqrt(s^2 + e^2) <= 0, where s comes from the node and e from later errors.

        To first order in s the root is (s0 s + e^2) / sqrt(s0^2 + e^2), so this is a chance constraint at the node with
        a smaller z and a nearer limit.
        """
        passage, i = self._instants.passage, self._index
        carried, added = (
            float(standard_deviations(sandwich(slope[None], part[i]))[0]) for part in (passage.carried, passage.added)
        )
        whole = np.hypot(carried, added) or 1.0
        margin = normal_margin(risk) + self._instants.clearance
        own_risk = min(NormalDist().cdf(-margin * carried / whole), _MOST_RISK)
        return ChanceTerm.of("", self._in_flight(row + margin * added**2 / whole), self._means, (), own_risk)

    def _bound(self, term: SpreadTerm, values: ca.SX) -> SpreadTerm:
        """What the later errors leave of it."""
        added = sandwich(self._instants.rows.slope[self._index], self._instants.passage.added[self._index])
        bound = term.bound / (1 + self._instants.clearance)
        if term.total:
            bound = bound * max(1 - np.trace(np.linalg.solve(bound, added)), _LEAST_BOUND)
        else:
            from scipy.linalg import eigh

            filled, axes = eigh(added, bound + np.finfo(float).eps * np.diag(np.diag(bound) + np.diag(added)))
            bound = sandwich(bound @ axes, np.diag(np.maximum(1 - filled, _LEAST_BOUND)))
        return SpreadTerm.of("", self._in_flight(values), self._means, (), bound, term.total)

    def _in_flight(self, rows: ca.SX) -> ca.Function:
        nominal = ca.SX.sym("nominal", self._x.numel())
        return ca.Function("in_flight", [self._z, self._u, self._t, nominal], [rows, ca.SX(0, 1)])
