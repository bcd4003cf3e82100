"""The true risk of a chance constraint that keeps out of a disc, a ball or an ellipsoid.

A tangent plane counts all that lies beyond it. For a ball that is small beside the dispersion, that is far too much.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis._checks import SPREAD_TOLERANCE, risk_excess, term_check
from ocp.analysis._curvature import LinearCut, Spread
from ocp.design import Aspect, Check
from ocp.formulation import Statement, Trajectory
from ocp.problem import ChanceTerm
from ocp.uncertainty import RANK_TOLERANCE, log_ball_probability, normal_margin

_MOST_DIMENSIONS = 3
_NEGLIGIBLE = 1e-4  # of the allowed risk, by the tangent plane
_NUDGE = 1e-3  # of the narrowest standard deviation
_SCALINGS = ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_MUL, ca.OP_DIV
_WIDEST_TAIL = 40.0  # standard deviations


class KeepOut(NamedTuple):
    """At one node, y = mean + slope (dz, du) is to keep |y| >= radius."""

    mean: Array
    slope: Array
    radius: float
    covariance: Array
    nominal: Array  # (z, u)

    @property
    def tangent_risk(self) -> float:
        from scipy.special import ndtr

        distance = np.linalg.norm(self.mean)
        spread = self._deviation(self.mean)
        return float(ndtr((self.radius - distance) * distance / spread)) if spread else float(distance < self.radius)

    @property
    def risk(self) -> float:
        return float(np.exp(self._log_risk(self.mean)))

    def nearest(self, risk: float) -> Array:
        """The mean with that true `risk`, on the ray from the centre through this one; and never inside."""
        from scipy.optimize import brentq

        variances, axes = np.linalg.eigh(self.covariance)
        ray = self.mean / np.linalg.norm(self.mean) if self.mean.any() else axes[:, 0]
        if self._log_risk(self.radius * ray) <= np.log(risk):
            return self.radius * ray
        far = self.radius + _WIDEST_TAIL * variances[-1] ** 0.5
        return brentq(lambda length: self._log_risk(length * ray) - np.log(risk), self.radius, far) * ray

    def cut(self, risk: float) -> LinearCut:
        """A half-space that has this `risk` at the `nearest` mean, and touches the contour of the true risk there.

        The means with more risk form a convex set, so at this covariance the whole half-space is safe.
        """
        point = normal = self.nearest(risk)
        if np.linalg.norm(point) > (1 + RANK_TOLERANCE**0.5) * self.radius:
            narrowest = np.sqrt(np.linalg.eigvalsh(self.covariance)[0].clip(min=0.0))
            nudges = _NUDGE * max(narrowest, _NUDGE**2 * self.radius) * np.eye(len(point))
            normal = self._log_risk(point - nudges) - self._log_risk(point + nudges)
        normal = normal / np.linalg.norm(normal)
        edge = normal @ point - normal_margin(risk) * self._deviation(normal)
        return LinearCut(-normal @ self.slope, float(normal @ (self.mean - self.slope @ self.nominal) - edge))

    def _deviation(self, direction: Array) -> float:
        return max(float(direction @ self.covariance @ direction), 0.0) ** 0.5

    def _log_risk(self, means: Array) -> Array:
        return log_ball_probability(means, self.covariance, self.radius)


def keep_outs(term: ChanceTerm, row: int, trajectory: Trajectory, covariances: Array) -> dict[int, KeepOut]:
    """By node; empty unless the row is one. `covariances` are of (z, u) at every node, or of its leading entries."""
    function = _quadratic(term, row)
    found = {}
    for node in term.nodes(len(trajectory.controls)).tolist() if function else ():
        state = trajectory.states[node]
        nominal = np.append(term.augmented(state), trajectory.controls_at_nodes()[node])
        assert function is not None
        value, gradient, hessian = (each.full() for each in function(nominal, trajectory.times[node], state))
        curvatures, axes = np.linalg.eigh(-hessian / 2)
        is_curved = curvatures > RANK_TOLERANCE * curvatures.max()
        slope = (axes[:, is_curved] * curvatures[is_curved] ** 0.5).T
        mean = -np.linalg.pinv(slope.T) @ gradient[:, 0] / 2
        square = value.item() + mean @ mean
        width = covariances.shape[-1]
        is_ellipsoid = np.allclose(-2 * mean @ slope, gradient[:, 0], atol=RANK_TOLERANCE**0.5 * np.abs(gradient).max())
        is_ellipsoid &= curvatures.min() >= -RANK_TOLERANCE * curvatures.max() and square > 0
        if not (is_ellipsoid and 0 < len(mean) <= _MOST_DIMENSIONS) or slope[:, width:].any():
            return {}
        covariance = slope[:, :width] @ covariances[node] @ slope[:, :width].T
        found[node] = KeepOut(mean, slope, square**0.5, covariance, nominal)
    return found


def true_keep_outs(
    statement: Statement, trajectory: Trajectory, spread: Spread | None
) -> Iterator[tuple[ChanceTerm, dict[int, KeepOut]]]:
    """Those whose true risk is what counts: each a constraint of its own, at nodes, under a normal dispersion."""
    for term in statement.terms(ChanceTerm) if spread and spread.hessians is None else ():
        is_plain = term.size == 1 and not (term.always or term.drift or term.is_relative)
        if is_plain and spread and (by_node := keep_outs(term, 0, trajectory, spread.joint)):
            yield term, by_node


def keep_out_checks(
    statement: Statement, trajectory: Trajectory, spread: Spread | None, checks: tuple[Check, ...]
) -> Iterator[Check]:
    """In place of those `checks` by a tangent plane that fail."""
    failed = {check._subject.term for check in checks if check._subject and not check.passed}
    for term, by_node in true_keep_outs(statement, trajectory, spread) if failed else ():
        if term.index in failed:
            risks = np.array([[_risk_of(each, term.risk / len(by_node))] for each in by_node.values()])
            check = term_check(
                term, Aspect.DISPERSION, risk_excess(term, risks), np.array([*by_node]), SPREAD_TOLERANCE
            )
            yield replace(check, _risks=risks[:, 0])


def _risk_of(keep_out: KeepOut, allowed: float) -> float:
    return keep_out.tangent_risk if keep_out.tangent_risk < _NEGLIGIBLE * allowed else keep_out.risk


@functools.lru_cache(maxsize=256)
def _quadratic(term: ChanceTerm, row: int) -> ca.Function | None:
    """Of ((z, u), t, nominal state): a quadratic with the row's sign, its gradient and its Hessian; or None."""
    z, u, t, nominal = term.in_flight.sx_in()
    point = ca.vertcat(z, u)
    value = _without_root(term.in_flight(z, u, t, nominal)[0][row], point)
    if ca.is_linear(value, point) or not ca.is_quadratic(value, point):
        return None
    hessian, gradient = ca.hessian(value, point)
    return ca.Function("keep_out", [point, t, nominal], [value, gradient, hessian])


def _without_root(value: ca.SX, point: ca.SX) -> ca.SX:
    """a - b sqrt(q), for a > 0 and a constant b > 0, becomes a^2 - b^2 q. Anything else stays."""
    node, offset, factor = value, ca.SX(0), ca.SX(1)
    while (square := _under_root(node)) is None and node.op() in _SCALINGS:
        parts = [node.dep(index) for index in range(node.n_dep())]
        varies = [bool(ca.depends_on(part, point)) for part in parts]
        if sum(varies) != 1 or (node.op() == ca.OP_DIV and varies[1]):
            return value
        other = parts[varies[0]] if len(parts) > 1 else None
        if node.op() in (ca.OP_ADD, ca.OP_SUB):
            offset += factor * other * (-1 if node.op() == ca.OP_SUB and varies[0] else 1)
        factor *= {ca.OP_NEG: -1, ca.OP_SUB: 1 if varies[0] else -1, ca.OP_MUL: other}.get(node.op(), 1)
        factor = factor / other if node.op() == ca.OP_DIV else factor
        node = parts[varies.index(True)]
    if square is None or not factor.is_constant() or float(factor) >= 0:
        return value
    return offset * ca.fabs(offset) - factor**2 * square


def _under_root(node: ca.SX) -> ca.SX | None:
    """q, if the node is its square root. A bound norm is (q != 0) sqrt(q + (q == 0)), for its slope at zero."""
    if node.op() == ca.OP_MUL and node.dep(0).op() == ca.OP_NE and node.dep(1).op() == ca.OP_SQRT:
        return node.dep(0).dep(0) + node.dep(0).dep(1)
    return node.dep(0) if node.op() == ca.OP_SQRT else None
