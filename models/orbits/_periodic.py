"""Periodic orbits that are symmetric about the x-z plane, by Newton's method on half a period."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import SolveError
from ocp._support.arguments import Array, Indices, finite_array
from ocp.problem import Dynamics
from ocp.propagation import Flow, Scales

_FREE, _MIRRORED = [0, 2, 4], [1, 3, 5]  # (x, z, vy) at the start; (y, vx, vz), zero at both crossings
_SCAN = np.linspace(0.0, 4 * np.pi, 640)[1:]  # nondimensional times searched for a crossing
_MAX_STRIDES = 200


@dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """`state` lies on the x-z plane at time zero, and recurs after `period`."""

    state: Array
    period: float
    _dynamics: Dynamics = field(repr=False)

    def at(self, times: Any) -> Array:
        """The states at any times, shape (*times.shape, 6)."""
        instants = finite_array(times, "PeriodicOrbit times")
        # Going at most half a period, either way, limits the growth of errors on an unstable orbit.
        phases = (instants + self.period / 2) % self.period - self.period / 2
        return _flow(self._dynamics).advance(self.state, np.zeros(3), 0.0, phases).reshape(*instants.shape, 6)


def correct_symmetric_orbit(
    dynamics: Dynamics, guess: Array, period: float | None, condition: ca.Function
) -> PeriodicOrbit:
    """`condition`(state, half period) = 0 picks one orbit from its family.

    The guess's residual is removed in strides short enough for Newton's method to contract, since a long one
    can land on another family, or on a libration point, which has every period.
    """
    flow, coast = _flow(dynamics), np.zeros(3)
    x, t = condition.sx_in()
    slope = ca.Function("slope", [x, t], [ca.jacobian(condition(x, t), ca.vertcat(x[_FREE], t))])
    rate = ca.Function("rate", [x], [dynamics._model.equations(x, ca.SX(coast), 0.0).motion])

    def state_of(unknowns: Array) -> Array:
        return np.eye(6)[:, _FREE] @ unknowns[:3]

    def linearize(unknowns: Array) -> tuple[Array, Array]:
        state, half = state_of(unknowns), unknowns[3]
        (end,), (A,), *_ = flow.transition(state, coast, 0.0, half, noise=False)
        jacobian = np.vstack([np.hstack([A[:, _FREE], rate(end).full()])[_MIRRORED], slope(state, half).full()])
        return np.append(end[_MIRRORED], float(condition(state, half))), jacobian

    unknowns = np.append(guess[_FREE], _crossing(flow, guess, period))
    residual, left, stride = linearize(unknowns)[0], 1.0, 1.0
    for _ in range(_MAX_STRIDES):
        stride = min(stride, left)
        found = _newton(linearize, unknowns, (left - stride) * residual)
        if found is None:
            stride /= 2
            continue
        unknowns, left, stride = found, left - stride, 2 * stride
        if left == 0:
            state = state_of(unknowns)
            if unknowns[3] > _SCAN[0] and np.abs(rate(state).full()).max() > 1e-8:
                return PeriodicOrbit(finite_array(state, "state"), float(2 * unknowns[3]), dynamics)
            break
    raise SolveError(f"no symmetric periodic orbit was found near {guess}; give a closer state or its period")


def _newton(linearize: Callable[[Array], tuple[Array, Array]], unknowns: Array, target: Array) -> Array | None:
    """Where the residual equals `target`, or None unless each step is shorter than the last."""
    longest = 0.1
    for _ in range(12):
        residual, jacobian = linearize(unknowns)
        if not np.isfinite(residual).all() or not np.isfinite(jacobian).all():
            return None
        if np.abs(residual - target).max() < 1e-11:
            return unknowns
        step = np.linalg.lstsq(jacobian, target - residual, rcond=1e-13)[0]
        if np.abs(step).max() > longest:
            return None
        unknowns, longest = unknowns + step, max(np.abs(step).max(), 1e-9)
    return None


def _flow(dynamics: Dynamics) -> Flow:
    return Flow(dynamics._model, Scales(np.ones(6), np.ones(3)), 1e-13)


def _crossing(flow: Flow, state: Array, period: float | None) -> float:
    """When the path meets the x-z plane: first, or nearest to half of `period`."""

    def crossings(times: Array) -> Indices:
        y = flow.advance(state, np.zeros(3), 0.0, times)[:, 1]
        return np.flatnonzero(y[:-1] * y[1:] < 0)

    times = _SCAN if period is None else period / 2 * np.linspace(0.75, 1.25, 100)
    found = crossings(times)
    if not len(found):
        if period is None:
            raise SolveError(f"the path from {state} does not return to the x-z plane; give the period")
        return period / 2
    k = found[0] if period is None else found[np.abs(times[found] - period / 2).argmin()]
    # A close pass turns the velocity within one step of the scan, so look more finely.
    fine = np.linspace(times[k], times[k + 1], 65)
    return float(fine[crossings(fine).max(initial=0)])
