"""The risk of a curved chance constraint, which its tangent plane understates wherever the safe side is convex.

A normal deviation is a direction, uniform on the sphere of the whitened variables, times an independent chi radius.
So the risk is the mean over directions of P(chi > the radius at which that ray leaves the safe side). That is exact
for a convex safe side, and too large for any other (Deak's directional sampling).
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis._checks import risk_excess, term_check
from ocp.design import Aspect, Check
from ocp.formulation import Statement, Trajectory
from ocp.kernels import Batch
from ocp.problem import ChanceTerm
from ocp.uncertainty import even_points, norm_margin, square_root

CURVATURE_TOLERANCE = 0.03  # standard deviations, or a tenth of a risk of 0.1 %; the rays are no more accurate
_RAYS = 1024  # and their opposites
_SCOUTS = 128  # the first rays; if none of them leaves the safe side, the node has room to spare
_GRID = 8
_BISECTIONS = 14
_NEGLIGIBLE = 1e-3  # of the risk, which lies beyond the rays' ends
_MOST_CUTS = 12
_CUT_GAP = 1.08  # a boundary point this much nearer than every cut gets its own; that gives a circle eight
_CUT_REACH = 3.0  # times the rays' usual length


class LinearCut(NamedTuple):
    """The half-space normal' (z, u) <= offset."""

    normal: Array
    offset: float


class Spread(NamedTuple):
    """The dispersion at each node.

    Attributes:
        joint: The covariance of the augmented state z and the command, (N + 1, nz + nu, nz + nu).
        slopes, hessians: If the dispersion is bent, its derivatives in n standard normal errors;
            (N + 1, nz, n) and (N + 1, nz, n, n).
    """

    joint: Array
    slopes: Array | None = None
    hessians: Array | None = None


class CurvedRow:
    """One row at one instant. At a radius r, a ray deviates from the nominal by r ray + r^2 bend."""

    def __init__(
        self,
        term: ChanceTerm,
        row: int,
        time: float,
        state: Array,
        control: Array,
        covariance: Array,
        expansion: tuple[Array, Array] | None = None,
    ) -> None:
        """`covariance` is that of (z, u). `expansion` holds the slopes and the Hessians of a bent dispersion."""
        self._function, self._with_slope, used = _functions(term, row)
        self._constants = time, state
        self.centre = np.append(term.augmented(state), control)
        self.covariance = covariance
        self.rays = np.zeros((2 * _RAYS, len(self.centre)))
        self.bends = np.zeros_like(self.rays)
        if expansion is None:
            self.dimensions = len(used)
            self.rays[:, used] = _directions(len(used)) @ square_root(covariance[np.ix_(used, used)]).T
        else:
            slopes, hessians = expansion
            nx, self.dimensions = slopes.shape
            directions = _directions(self.dimensions)
            self.rays[:, :nx] = directions @ slopes.T
            self.bends[:, :nx] = np.einsum("mi,xij,mj->mx", directions, hessians, directions) / 2
        self.length = norm_margin(_NEGLIGIBLE * term.row_risk, self.dimensions)

    @classmethod
    def at_node(cls, term: ChanceTerm, row: int, trajectory: Trajectory, node: int, spread: Spread) -> CurvedRow:
        nominal = trajectory.times[node], trajectory.states[node], trajectory.controls_at_nodes()[node]
        expansion = (
            None if spread.slopes is None or spread.hessians is None else (spread.slopes[node], spread.hessians[node])
        )
        return cls(term, row, *nominal, spread.joint[node], expansion)

    def tangent(self, point: Array) -> tuple[float, Array]:
        value, slope = self._with_slope(point, *self._constants)
        return value.item(), np.nan_to_num(slope[0])

    def exits(self, count: int, length: float) -> Array:
        """The radius at which each of the first rays leaves the safe side; infinite if it does not within `length`."""
        rays = np.arange(count)
        grid = np.linspace(0, length, _GRID + 1)[1:]
        is_out = np.array([self._is_out(rays, np.full(count, radius)) for radius in grid])
        leaving = rays[is_out.any(axis=0)]
        radii = np.full(count, np.inf)
        if len(leaving):
            outside = grid[is_out.argmax(axis=0)][leaving]
            for step in grid[0] / 2 ** np.arange(1, _BISECTIONS + 1):
                outside = outside - step * self._is_out(leaving, outside - step)
            radii[leaving] = outside
        return radii

    def risks(self) -> tuple[float, float]:
        """With the curvature, and by the tangent plane. The rays only correct the latter, which cancels their error."""
        from scipy.special import chdtrc, ndtr

        value, slope = self.tangent(self.centre)
        if not value < 0 or np.isinf(self.exits(_SCOUTS, self.length)).all():
            return 0.0, 0.0
        with np.errstate(divide="ignore"):
            flat = float(ndtr(value / np.sqrt(np.maximum(slope @ self.covariance @ slope, 0.0))))
            to_plane = -value / np.maximum(self.rays @ slope, 0.0)
        to_boundary = self.exits(len(self.rays), self.length)
        excess = chdtrc(self.dimensions, to_boundary**2) - chdtrc(self.dimensions, to_plane**2)
        return flat + float(excess.mean()), flat

    def cuts(self) -> list[LinearCut]:
        """Tangent planes that together enclose the safe side closely, the nearest first."""
        radii = self.exits(len(self.rays), _CUT_REACH * self.length)
        leaving = np.argsort(radii)[: np.isfinite(radii).sum()]
        exits = self._deviations(leaving, radii[leaving])
        cuts: list[LinearCut] = []
        while len(exits) and len(cuts) < _MOST_CUTS:
            nearest, exits = exits[0], exits[1:]
            normal = self.tangent(self.centre + nearest)[1]
            room = normal @ nearest
            if room > 0:
                cuts.append(LinearCut(normal / room, float(normal @ self.centre / room + 1)))
                exits = exits[_CUT_GAP * exits @ normal < room]
        return cuts

    def _deviations(self, rays: Indices, radii: Array) -> Array:
        return radii[:, None] * (self.rays[rays] + radii[:, None] * self.bends[rays])

    def _is_out(self, rays: Indices, radii: Array) -> np.ndarray:
        return ~(self._function(self.centre + self._deviations(rays, radii), *self._constants)[0][:, 0] <= 0)


def curvature_checks(statement: Statement, trajectory: Trajectory, spread: Spread) -> Iterator[Check]:
    """One for each curved chance constraint, unless a bent dispersion is judged in the plane that it names."""
    for term in (term for term in statement.terms(ChanceTerm) if term.curved_rows):
        if term.has_plane and spread.hessians is not None:
            continue
        nodes = term.nodes(len(trajectory.controls))
        risks = np.array(
            [
                [CurvedRow.at_node(term, row, trajectory, node, spread).risks() for row in term.curved_rows]
                for node in nodes
            ]
        )
        curved, flat = risks.transpose(2, 0, 1)
        # Where the tangent plane is on the safe side, its own check speaks.
        counted = curved if term.joint else np.where(curved > flat, curved, 0.0)
        yield term_check(term, Aspect.CURVATURE, risk_excess(term, counted), nodes, CURVATURE_TOLERANCE)


def linear_cuts(term: ChanceTerm, trajectory: Trajectory, spread: Spread) -> dict[int, list[LinearCut]]:
    """By node, flat cuts that stand for the curved rows where those are likelier to fail than their tangents."""
    cuts: dict[int, list[LinearCut]] = {}
    nodes = term.nodes(len(trajectory.controls))
    allowed = term.row_risk / (len(nodes) if term.joint else 1)
    for node in nodes.tolist():
        for index in term.curved_rows:
            row = CurvedRow.at_node(term, index, trajectory, node, spread)
            curved, flat = row.risks()
            if curved > max(flat, allowed):
                cuts.setdefault(node, []).extend(row.cuts())
    return cuts


@functools.lru_cache(maxsize=256)
def _functions(term: ChanceTerm, row: int) -> tuple[Batch, Batch, list[int]]:
    """Of ((z, u), t, nominal state): the row, and the row with its slope. Also the entries of (z, u) that it reads."""
    x, u, t, nominal = term.in_flight.sx_in()
    point = ca.vertcat(x, u)
    value = term.in_flight(x, u, t, nominal)[0][row]
    slope = ca.jacobian(value, point)
    inputs = [point, t, nominal]
    return Batch(inputs, [value]), Batch(inputs, [value, slope.T]), slope.sparsity().get_col()


@functools.cache
def _directions(dimensions: int) -> Array:
    """Unit vectors from a Kronecker sequence, each followed by its opposite; every leading part is evenly spread."""
    from scipy.special import ndtri

    normal = ndtri(even_points(_RAYS, dimensions))
    units = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    return np.stack([units, -units], axis=1).reshape(-1, dimensions)
