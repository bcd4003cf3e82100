"""The flight between the nodes, and the worst instants of a constraint there.

A command is held through its segment, so no measurement moves the true state before the next node. At any instant

    z = nominal + A dz_k + B du_k + B (execution error) + w,

and the covariance follows from that of (z, u) at the node. A drift after a loss of thrust is the same with no command.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis._checks import NOMINAL_TOLERANCE, TINY, bound_ratios, in_sigmas
from ocp.analysis._execution import averaged_covariance
from ocp.analysis._plant import Plant
from ocp.problem import ChanceTerm, ConstraintTerm, NominalTerm, SpreadTerm, span_of
from ocp.propagation import Rows, flight_values, rows_at
from ocp.uncertainty import normal_margin, sandwich, square_root, standard_deviations

_POINTS_PER_STEP = 2  # of the integrator, which knows how fast the state moves
_POINTS = 16, 1024  # the least and the most in a segment
_POINTS_PER_PEAK = 6  # with fewer, the constraint itself may swing faster than the grid shows
_EDGE = 1e-4  # of a segment: a point this near each end shows which way the constraint goes there
_MOST_PEAKS = 4  # of one row in one segment
_ZOOM_POINTS = 9
_MOST_ZOOMS = 12
_SETTLED = NOMINAL_TOLERANCE / 100


class Passage(NamedTuple):
    """Flights from nodes to m instants, linearised.

    Attributes:
        states, controls: The nominal at each instant.
        slopes: (m, nz + nu, nz + nu), of (z, u) there in (z, u) at the node.
        carried, added: The covariance of (z, u) there that comes from the node's, and from later errors.
    """

    nodes: Indices
    times: Array
    states: Array
    controls: Array
    slopes: Array
    carried: Array
    added: Array


class Peaks(NamedTuple):
    """Instants at which a constraint is locally at its worst.

    Attributes:
        fractions: Of the segment after each node, or of the drift from it.
        columns: Of `Interior.excess`.
        widths: The change of fraction over which the excess falls by one, if it is a parabola.
    """

    nodes: Indices
    fractions: Array
    columns: Indices
    excess: Array
    widths: Array

    def chosen(self, which: np.ndarray) -> Peaks:
        return Peaks(*(part[which] for part in self))


class Interior:
    def __init__(self, plant: Plant, joint: Array | None) -> None:
        """`joint` is the covariance of (z, u) at each node. With None, only the nominal is looked at."""
        self.plant = plant
        self.joint = joint

    def starts(self, term: ConstraintTerm) -> Indices:
        """The nodes from which the term is followed: those of a drift, or else those at both ends of which it holds."""
        model = self.plant.statement.model
        times = self.plant.trajectory.times
        nodes = term.nodes(len(times) - 1)
        if term.drift:
            return nodes
        is_relation = isinstance(term, ChanceTerm) or (isinstance(term, NominalTerm) and not term.equality.all())
        used = set(term.function.jac_sparsity(0, 1).get_col())
        is_on_impulse = any(each.impulsive and used & set(each.entries) for each in model.actuators)
        has_dispersion = isinstance(term, SpreadTerm) and self.joint is not None
        if model.discrete or is_on_impulse or not (is_relation or has_dispersion):
            return nodes[:0]
        holds = np.isin(np.arange(len(times)), nodes)
        if span := span_of(term.at, len(times) - 1):
            holds[span.last] = True
        return np.flatnonzero(holds[:-1] & holds[1:] & (np.diff(times) > 0))

    def passage(self, term: ConstraintTerm, nodes: Indices, fractions: Array, *, linear: bool = True) -> Passage:
        """Unless it is `linear`, the matrices are zero."""
        plant = self.plant
        nx, nu = plant.statement.model.nx, plant.statement.model.nu
        nz = plant.statement.augmented.size
        starts, ends = self._span(term, nodes, fractions)
        controls = plant.trajectory.controls_at_nodes()[nodes] * (not term.drift)
        states = plant.statement.augmented.states(plant.trajectory.states[nodes])
        has_errors = linear and self.joint is not None
        flow = plant.whole.flow.drifting if term.drift else plant.whole.flow
        step = flow.through(nodes, states, controls, starts, ends, sensitivities=linear, noise=has_errors)

        slopes = np.zeros((len(nodes), nz + nu, nz + nu))
        slopes[:, :nz, :nz] = step.A
        if not term.drift:
            slopes[:, :nz, nz:] = step.B
            slopes[:, nz:, nz:] = np.eye(nu)
        carried, added = np.zeros((2, *slopes.shape))
        if has_errors and self.joint is not None:
            carried = sandwich(slopes, self.joint[nodes])
            added[:, :nz, :nz] = step.Q + sandwich(slopes[:, :nz, nz:], self._execution[nodes])
        if not term.drift:
            controls = controls + plant.statement.model.offsets(nodes, ends)
        return Passage(nodes, ends, step.end[:, :nx], controls, slopes, carried, added)

    def rows(self, term: ConstraintTerm, passage: Passage) -> Rows:
        return Rows(passage.nodes, *rows_at(term, passage.states, passage.controls, passage.times))

    def excess(self, term: ConstraintTerm, nodes: Indices, fractions: Array) -> Array:
        """By how much the term is broken at each instant, as its checks at the nodes measure that; (m, columns).

        There is a column for each row, or one for a bound. A chance constraint has as many again, which show only
        where its curvature may be at its worst.
        """
        scales = self.plant.scales
        is_dispersed = self.joint is not None and not isinstance(term, NominalTerm)
        passage = self.passage(term, nodes, fractions, linear=is_dispersed)
        rows = self.rows(term, passage)
        if not is_dispersed:
            reach = np.nan_to_num(rows.reach(scales), posinf=0.0) + TINY
            return np.where(getattr(term, "equality", False), -np.inf, rows.value / reach)
        covariances = sandwich(rows.slope, passage.carried + passage.added)
        if isinstance(term, SpreadTerm):
            return bound_ratios(term, np.nan_to_num(covariances), rows, scales)[:, None] - 1
        assert isinstance(term, ChanceTerm)
        sigma = standard_deviations(covariances)
        flat = in_sigmas(rows.value + normal_margin(term.row_risk) * sigma, sigma, rows, scales)
        return np.hstack([flat, self._along_axes(term, passage)]) if term.curved_rows else flat

    def peaks(self, term: ConstraintTerm) -> Peaks:
        """Found on a grid that resolves the motion, and then narrowed down. One that is a node itself is left out."""
        starts = self.starts(term)
        if not len(starts):
            return Peaks(starts, np.zeros(0), starts, np.zeros(0), np.zeros(0))
        counts = np.clip(_POINTS_PER_STEP * self._steps(term, starts), *_POINTS).astype(np.intp)
        while True:
            nodes, fractions, values = self._on_grid(term, starts, counts)
            places, columns = np.nonzero(_is_peak(values, fractions))
            swings = np.zeros((starts[-1] + 1, values.shape[1]))
            is_clear = values[places, columns] - values[np.maximum(places - 1, 0), columns] > NOMINAL_TOLERANCE
            np.add.at(swings, (nodes[places], columns), is_clear)
            is_coarse = (_POINTS_PER_PEAK * swings.max(axis=1)[starts] > counts) & (counts < _POINTS[1])
            if not is_coarse.any():
                break
            counts = np.where(is_coarse, 3 * counts + 1, counts)

        # The start of a segment is its node, unless a burn comes between; the end, unless the command has a say.
        is_own_start = self.plant.statement.model.impulsive and not term.drift
        is_own_end = term.on_control or bool(term.drift)
        is_inside = ((fractions[places] > 0) | is_own_start) & ((fractions[places] < 1) | is_own_end)
        places, columns = places[is_inside], columns[is_inside]
        order = np.lexsort((-values[places, columns], columns, nodes[places]))
        groups = (nodes[places] * values.shape[1] + columns)[order]
        highest = order[np.arange(len(order)) - np.searchsorted(groups, groups) < _MOST_PEAKS]
        places, columns = places[highest], columns[highest]
        lows = np.where(fractions[places] > 0, fractions[places - 1], 0.0)
        highs = np.where(fractions[places] < 1, fractions[(places + 1) % len(fractions)], 1.0)
        return self._narrowed(term, nodes[places], columns, lows, highs)

    def _span(self, term: ConstraintTerm, nodes: Indices, fractions: Array) -> tuple[Array, Array]:
        times = self.plant.trajectory.times
        return times[nodes], times[nodes] + fractions * (term.drift or np.diff(times)[nodes])

    def _steps(self, term: ConstraintTerm, nodes: Indices) -> Array:
        if not term.drift:
            return self.plant.whole.transition.steps[nodes]
        states = self.plant.statement.augmented.states(self.plant.trajectory.states[nodes])
        rest = np.zeros(self.plant.statement.model.nu)
        return self.plant.whole.flow.drifting.transition(states, rest, *self._span(term, nodes, np.ones(1))).steps

    def _on_grid(self, term: ConstraintTerm, starts: Indices, counts: Indices) -> tuple[Indices, Array, Array]:
        grids = [np.insert(np.linspace(0, 1, count + 1), [1, count], [_EDGE, 1 - _EDGE]) for count in counts.tolist()]
        nodes = np.repeat(starts, list(map(len, grids)))
        fractions = np.concatenate(grids)
        return nodes, fractions, _lost_as_worst(self.excess(term, nodes, fractions))

    def _narrowed(self, term: ConstraintTerm, nodes: Indices, columns: Indices, lows: Array, highs: Array) -> Peaks:
        peaks = Peaks(nodes, lows.copy(), columns, np.zeros(len(nodes)), np.ones(len(nodes)))
        active = np.arange(len(nodes))
        for zoom in range(_MOST_ZOOMS):
            if not len(active):
                break
            each = np.arange(len(active))
            grid = np.linspace(lows, highs, _ZOOM_POINTS, axis=1)
            values = self.excess(term, nodes[active].repeat(_ZOOM_POINTS), grid.ravel())
            values = _lost_as_worst(values.reshape(*grid.shape, -1)[each, :, columns[active]])
            best = values.argmax(axis=1)
            peaks.fractions[active], peaks.excess[active] = grid[each, best], values[each, best]

            before, after = np.maximum(best - 1, 0), np.minimum(best + 1, _ZOOM_POINTS - 1)
            with np.errstate(invalid="ignore", divide="ignore"):
                fall = values[each, best] - (values[each, before] + values[each, after]) / 2
                widths = np.fmin((grid[:, 1] - grid[:, 0]) / np.sqrt(fall), 1 / _EDGE)
            is_open = (fall > _SETTLED) & (best > 0) & (best < _ZOOM_POINTS - 1) | (zoom == 0)
            peaks.widths[active[is_open]] = widths[is_open]
            active, lows, highs = active[is_open], grid[each, before][is_open], grid[each, after][is_open]
        return peaks

    def _along_axes(self, term: ChanceTerm, passage: Passage) -> Array:
        """Each row at its worst among points on the dispersion's axes, at the risk's distance; over its rise there."""
        nz = self.plant.statement.augmented.size
        centres = np.hstack([term.augmented(passage.states), passage.controls])
        axes = normal_margin(term.row_risk) * square_root(np.nan_to_num(passage.carried + passage.added)).mT
        points = centres[:, None] + np.concatenate([0 * axes[:, :1], axes, -axes], axis=1)
        count = points.shape[1]
        flat = points.reshape(-1, points.shape[2])
        values = flight_values(term)(
            flat[:, :nz], flat[:, nz:], passage.times.repeat(count), passage.states.repeat(count, axis=0)
        )
        by_point = values[0].reshape(len(centres), count, -1)
        return by_point.max(axis=1) / (np.ptp(by_point, axis=1) + TINY)

    @functools.cached_property
    def _execution(self) -> Array:
        """The covariance of each node's execution error, (N + 1, nu, nu)."""
        assert self.joint is not None
        controls = self.plant.trajectory.controls
        nu = controls.shape[1]
        covariances = np.zeros((len(controls) + 1, nu, nu))
        for node, gates in enumerate(self.plant.timeline.gates):
            if not gates._is_exact:
                spread = self.joint[node, -nu:, -nu:] * gates.on_corrections
                covariances[node] = averaged_covariance(gates, controls[node], spread)
        return covariances


def _lost_as_worst(values: Array) -> Array:
    """A path that cannot be integrated meets no constraint."""
    return np.where(np.isnan(values), np.inf, values)


def _is_peak(values: Array, fractions: Array) -> np.ndarray:
    """Within each run of fractions from 0 to 1."""
    before = np.where((fractions > 0)[:, None], np.roll(values, 1, axis=0), -np.inf)
    after = np.where((fractions < 1)[:, None], np.roll(values, -1, axis=0), -np.inf)
    return (values > before) & (values >= after)
