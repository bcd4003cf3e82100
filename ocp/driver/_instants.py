"""Hold a constraint at all times, with a method that knows only nodes.

The state at an instant is affine in the state and the command at the node before it. So the constraint at that instant
is one more constraint at that node. Each round adds the instants at which the last design broke it, and linearises all
of them afresh (the exchange method of semi-infinite programming).

A path through an obstacle could meet the constraint at any few instants by coming earlier or later. So each present
peak also gets the constraint's tangent plane, which lies along the path, and leaves only the way round.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import cached_with
from ocp._support.arguments import Array, Indices, Mask
from ocp.analysis import Interior, LinearCut, Passage, Peaks, curved_row, worst_instants
from ocp.problem import ChanceTerm, ConstraintSpec, ConstraintTerm, FlightTerm, NominalTerm, SpreadTerm, Symbols
from ocp.propagation import Rows
from ocp.uncertainty import normal_margin, sandwich, standard_deviations

_CLUSTER = np.array([0.0, -0.4, 0.4])  # of the half-length of a breach, since the next design's peak will have moved
_JOINT_REACH = 1.0  # standard deviations: lesser peaks add to a joint risk too
_SMALL_BREACH = 50.0  # clearances
_NUDGE = 1e-5  # of the state's typical size
_SAME_INSTANT = 1e-6  # of a segment
_LEAST_BOUND = 1e-3  # the share that is left of a bound which the errors after the node fill by themselves
_RISKS = 1e-300, 0.499


class Instants(NamedTuple):
    """Where one constraint is imposed, and the last design's flight there.

    Attributes:
        columns: As `Peaks` has them.
        centres: The nominal (z, u) at each one's node.
        is_peak: Those at which the last design was locally at its worst.
        cuts: For a curved chance constraint, the planes that stand for it; by instant.
        rounds, worst: How many designs have added to them, and the last one's largest excess.
        clearance: The excess that is to be kept in hand, and `reach` what one unit of it is in each nominal row.
    """

    fractions: Array
    columns: Indices
    passage: Passage
    rows: Rows
    centres: Array
    is_peak: Mask
    cuts: dict[int, list[LinearCut]]
    rounds: int
    worst: float
    clearance: float
    reach: Array


def with_breaches(interior: Interior, term: ConstraintTerm, known: Instants | None, tolerance: float) -> Instants:
    """The `known` instants, and those around each peak that is nearer its limit than the worst is past it."""
    if known is None:
        interior = _nudged(interior)
    peaks, worst = _near_peaks(interior, term, known)
    half_lengths = np.minimum(peaks.widths * np.sqrt(peaks.excess.clip(min=0.0)), 0.5)
    fractions = (peaks.fractions[:, None] + np.outer(half_lengths, _CLUSTER)).clip(0.0, 1.0).ravel()
    nodes, columns = (part.repeat(len(_CLUSTER)) for part in (peaks.nodes, peaks.columns))
    is_peak = np.tile(_CLUSTER == 0, len(peaks.nodes))
    if known:
        nodes = np.append(nodes, known.passage.nodes)
        fractions = np.append(fractions, known.fractions)
        columns = np.append(columns, known.columns)
    _, distinct = np.unique([nodes, np.round(fractions / _SAME_INSTANT), columns], axis=1, return_index=True)
    is_peak = np.isin(distinct, np.flatnonzero(is_peak))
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
    clearance = known.clearance if known else 2 * tolerance
    if known and worst > 0 and (worst < _SMALL_BREACH * clearance or worst > known.worst / 2):
        clearance *= 2
    return Instants(
        fractions,
        columns,
        passage,
        rows,
        centres[nodes],
        is_peak,
        cuts,
        known.rounds + 1 if known else 1,
        worst,
        clearance,
        rows.reach(plant.scales),
    )


def _nudged(interior: Interior) -> Interior:
    """A path through the very centre of an obstacle has no nearer side. This gives it one."""
    plant = interior.plant
    states = plant.trajectory.states
    nudge = _NUDGE * plant.scales.state * np.random.default_rng(0).standard_normal(states.shape[1])
    return Interior(replace(plant, trajectory=plant.trajectory._replace(states=states + nudge)), interior.joint)


def _near_peaks(interior: Interior, term: ConstraintTerm, known: Instants | None) -> tuple[Peaks, float]:
    """Also the worst excess. A nominal that breaks a risk's constraint by itself is mended first."""
    peaks = worst_instants(interior, term)
    worst = float(peaks.excess.max(initial=0.0))
    if isinstance(term, ChanceTerm) and worst > normal_margin(term.row_risk) + 1:
        peaks = Interior(interior.plant, None).peaks(term)
    is_joint = isinstance(term, ChanceTerm) and term.joint
    is_near = peaks.excess >= -abs(peaks.excess.max(initial=-np.inf)) - _JOINT_REACH * is_joint
    if known:
        is_near |= np.isin(peaks.nodes, known.passage.nodes)
    return peaks.chosen(np.isfinite(peaks.excess) & is_near), worst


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


@cached_with
def _apart_from_time(term: ConstraintTerm) -> tuple[ca.Function, ca.Function]:
    """(z, u, the nominal state, p) -> its rows, and t -> p. At an instant an ephemeris is then just numbers."""
    if isinstance(term, FlightTerm):
        z, u, t, nominal = term.in_flight.sx_in()
        rows = term.in_flight(z, u, t, nominal)[0]
    else:
        z, u, t = term.function.sx_in()
        rows, nominal = term.function(z, u, t), ca.SX.sym("nominal", z.numel())
    rows, symbols, parts = ca.extract_parametric(rows, t, {"extract_trivial": True})
    of_time = ca.Function("of_time", [t], [ca.vertcat(ca.SX(0, 1), *parts)])
    return ca.Function("rows", [z, u, nominal, ca.vertcat(ca.SX(0, 1), *symbols)], [rows]), of_time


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
        self._nominal_point = np.concatenate([passage.states[index], means, passage.controls[index]])
        change = ca.vertcat(self._z, self._u) - instants.centres[index]
        self._point = self._nominal_point + ca.sparsify(ca.DM(passage.slopes[index])) @ change

    def terms(self, risk: float) -> Iterator[ConstraintTerm]:
        term, instants, i = self._term, self._instants, self._index
        column = int(instants.columns[i])
        if isinstance(term, SpreadTerm):
            yield self._bound(term, self._values(self._point))
        elif i in instants.cuts:
            # Their risks add, but only the nearest few count.
            for normal, offset in instants.cuts[i]:
                yield self._chance(ca.dot(ca.DM(normal), self._point) - offset, normal, risk / 2)
        else:
            has_risk = risk and instants.passage.carried[i].any() | instants.passage.added[i].any()
            for row, slope in [
                (self._values(self._point)[column], instants.rows.slope[i, column]),
                *self._tangent(column),
            ]:
                clearance = instants.clearance * instants.reach[i, column]
                yield self._chance(row, slope, risk) if has_risk else self._nominal(row + clearance)

    def _values(self, point: ca.SX) -> ca.SX:
        passage = self._instants.passage
        size = self._z.numel() if isinstance(self._term, FlightTerm) else self._x.numel()
        z, u = point[:size], point[self._z.numel() :]
        rows, of_time = _apart_from_time(self._term)
        return rows(z, u, passage.states[self._index], of_time(passage.times[self._index]))

    def _tangent(self, column: int) -> Iterator[tuple[ca.SX, Array]]:
        """The plane of a curved row at a peak, and its slope. From inside an obstacle, that of its nearest edge."""
        from scipy.optimize import brentq

        point = ca.SX.sym("point", len(self._nominal_point))
        row = self._values(point)[column]
        if not self._instants.is_peak[self._index] or ca.is_linear(row, point):
            return
        evaluate = ca.Function("tangent", [point], [row, ca.gradient(row, point)])
        contact = self._nominal_point
        value, slope = (part.full().ravel() for part in evaluate(contact))
        if not (np.isfinite(slope).all() and slope.any()):
            return
        newton_step = -slope * value / (slope @ slope)
        if value > 0 and evaluate(contact + newton_step)[0] < 0:
            share = brentq(lambda share: float(evaluate(contact + share * newton_step)[0]), 0.0, 1.0, xtol=1e-300)
            contact = contact + share * newton_step
            value, slope = (part.full().ravel() for part in evaluate(contact))
        yield value.item() + ca.dot(ca.DM(slope), self._point - contact), slope

    def _nominal(self, row: ca.SX) -> NominalTerm:
        row = ca.substitute(row, self._z, ca.vertcat(self._x, ca.DM(self._means)))
        return NominalTerm("", ca.Function("bound", [self._x, self._u, self._t], [row]), (), np.array([False]))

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
        own_risk = float(np.clip(NormalDist().cdf(-margin * carried / whole), *_RISKS))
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
