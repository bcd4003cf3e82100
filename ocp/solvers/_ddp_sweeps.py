"""The backward and forward passes of differential dynamic programming, on the augmented cost.

With z = (x, u), a multiplier m and a penalty s, a row c adds (e^2 - m^2) / 2s to the cost, where e = m + s c
for an equality and max(0, m + s c) for an inequality. e is also the next multiplier.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.solvers._nlp import Vector

_FLAT = 1e-10  # a curvature below this counts as none


@dataclass(frozen=True, eq=False)
class StageDynamics:
    value: ca.Function  # (z, data) -> the next state
    derivatives: ca.Function  # (z, data, costate) -> its Jacobian, and the Hessian of costate' value


@dataclass(frozen=True, eq=False)
class Terms:
    function: ca.Function  # SX: (z, data) -> cost, rows. At the last node z is x alone.
    equality: NDArray[np.bool_]  # of each row; the others are <= 0


class Path(NamedTuple):
    states: Vector  # (N + 1, nx)
    controls: Vector  # (N, nu)


class PathMerit(NamedTuple):
    merit: float  # the augmented cost
    cost: float
    violation: float


class Law(NamedTuple):
    """du = step + feedback dx, at the start of each hold."""

    steps: Vector
    feedback: Vector
    expected_change: float


class Sweeps:
    def __init__(
        self, transitions: Sequence[StageDynamics], data: Vector, terms: Sequence[Terms], sizes: Vector, hold: int
    ) -> None:
        calls = {one: (_Call(one.value), _Call(one.derivatives)) for one in dict.fromkeys(transitions)}
        self._advance, self._differentiate = zip(*(calls[one] for one in transitions), strict=True)
        self._groups = [
            _AugmentedCost(one, np.flatnonzero([other is one for other in terms])) for one in dict.fromkeys(terms)
        ]
        self._data, self._sizes, self._hold = data, sizes, hold
        self.damping = _FLAT  # the least curvature that a step assumes

    def restate(self, data: Vector) -> None:
        for group in self._groups:
            group.data = data[group.nodes]

    def measure(self, path: Path) -> PathMerit:
        merits, costs, violations, rows = np.vstack([group.values(path)[0] for group in self._groups]).T
        if np.isnan(rows).any():  # the maximum with zero hides it
            return PathMerit(np.nan, float(costs.sum()), np.nan)
        return PathMerit(float(merits.sum()), float(costs.sum()), float(violations.max()))

    def update_multipliers(self, path: Path) -> float:
        """Returns the largest residual, a multiplier's change over its penalty: of feasibility or complementarity."""
        for group in self._groups:
            before, group.multipliers = group.multipliers, group.values(path)[1].copy()
            group.residuals = np.abs(group.multipliers - before) / group.penalties
        return max(group.residuals.max(initial=0.0) for group in self._groups)

    def raise_penalties(self, residual: float, factor: float) -> float:
        """Those of the rows whose last residual was above `residual`; returns the largest penalty."""
        for group in self._groups:
            group.penalties[group.residuals > residual] *= factor
        return max(group.penalties.max(initial=0.0) for group in self._groups)

    def rollout(self, initial: Vector, controls: Vector) -> Path:
        held = controls[:: self._hold]
        still = Law(np.zeros_like(held), np.zeros((*held.shape, len(initial))), 0.0)
        return self.forward(Path(np.tile(initial, (len(controls) + 1, 1)), controls), still)

    def forward(self, path: Path, law: Law) -> Path:
        states, controls, hold = path.states.copy(), path.controls.copy(), self._hold
        for k, advance in enumerate(self._advance):
            if k % hold == 0:
                change = law.steps[k // hold] + law.feedback[k // hold] @ (states[k] - path.states[k])
                controls[k : k + hold] = controls[k] + change
            states[k + 1] = advance(np.concatenate([states[k], controls[k]]), self._data[k])[0][0]
        return Path(states, controls)

    def backward(self, path: Path, radius: float) -> Law:
        """q and H are the gradient and Hessian of the cost to go in z, and V_x and V_xx those in x alone."""
        (count, nu), nx, hold, sizes = path.controls.shape, path.states.shape[1], self._hold, self._sizes
        own: list[Any] = [None] * (count + 1)
        for group in self._groups:
            for node, gradient, hessian in zip(group.nodes, *group.derivatives(path), strict=True):
                own[node] = gradient, hessian
        z = np.hstack([path.states[:-1], path.controls])
        steps, feedback, expected = np.zeros((count // hold, nu)), np.zeros((count // hold, nu, nx)), 0.0
        q, H = own[count]
        carried = np.eye(nx + nu)  # d (next x, u) / dz
        for k in reversed(range(count)):
            transposed, curvature = self._differentiate[k](z[k], self._data[k], q[:nx])
            carried[:nx] = transposed.T
            slope = carried[: len(q)]  # inside a hold, the cost to go still depends on the control
            q, H = own[k][0] + q @ slope, own[k][1] + curvature + slope.T @ H @ slope
            if k % hold:
                continue
            H_ux, H_uu = H[nx:, :nx], H[nx:, nx:]
            if not np.isfinite(H_uu).all():
                return Law(0 * steps, 0 * feedback, np.nan)
            scaled = damped_inverse(sizes[:, None] * H_uu * sizes, sizes * q[nx:], radius, self.damping)
            inverse = sizes[:, None] * scaled * sizes
            step, gain = -inverse @ q[nx:], -inverse @ H_ux
            steps[k // hold], feedback[k // hold] = step, gain
            left = q[nx:] + H_uu @ step
            expected += step @ (q[nx:] + left) / 2
            mixed = gain.T @ (H_ux + H_uu @ gain / 2)
            V_xx = H[:nx, :nx] / 2 + mixed
            q, H = q[:nx] + left @ gain + step @ H_ux, V_xx + V_xx.T
        return Law(steps, feedback, float(expected))


def damped_inverse(hessian: Vector, gradient: Vector, radius: float, least: float = _FLAT) -> Vector:
    """(hessian + shift I)^-1, positive definite, with a shift that keeps the Newton step within `radius`."""
    curvatures, axes = np.linalg.eigh(hessian)
    along = gradient @ axes
    if curvatures[0] <= least:
        curvatures += max(0.0, -2 * curvatures[0]) + least
    for _ in range(50):  # Newton's method on 1 / |step|, which is nearly linear in the shift
        squares = (along / curvatures) ** 2
        length = squares.sum() ** 0.5
        if not length > 1.001 * radius:
            break
        curvatures += (length / radius - 1) * length**2 / (squares / curvatures).sum()
    return axes / curvatures @ axes.T


class _AugmentedCost:
    """The augmented cost at all the nodes that share their terms."""

    def __init__(self, terms: Terms, nodes: NDArray[np.intp]) -> None:
        z, data = terms.function.sx_in()
        cost, rows = terms.function(z, data)
        multipliers, penalties = (ca.SX.sym(name, rows.numel()) for name in ("multipliers", "penalties"))
        floors = ca.DM(np.where(terms.equality, -np.inf, 0.0))
        following = ca.fmax(multipliers + penalties * rows, floors)
        merit = cost + ca.dot(following - multipliers, (following + multipliers) / (2 * penalties))
        violation = ca.mmax(ca.vertcat(0, ca.fabs(ca.fmax(rows, floors))))
        hessian, gradient = ca.hessian(merit, z)
        inputs = [z, data, multipliers, penalties]
        self._values, self._derivatives = (
            _Call(ca.Function("augmented", inputs, [ca.densify(part) for part in outputs]).map(len(nodes)))
            for outputs in ([ca.vertcat(merit, cost, violation, ca.sum1(rows)), following], [gradient, hessian])
        )
        self.nodes, self._size = nodes, z.numel()
        self.multipliers = self.residuals = np.zeros((len(nodes), rows.numel()))
        self.data, self.penalties = np.zeros((len(nodes), data.numel())), np.ones_like(self.multipliers)

    def values(self, path: Path) -> list[Vector]:
        """Rows of (augmented cost, cost, violation, sum of the constraints' rows), and the next multipliers."""
        return self._values(*self._arguments(path))

    def derivatives(self, path: Path) -> tuple[Vector, Vector]:
        gradients, hessians = self._derivatives(*self._arguments(path))
        return gradients, hessians.reshape(-1, self._size, self._size)

    def _arguments(self, path: Path) -> tuple[Any, ...]:
        z = path.states[self.nodes]
        if self._size > z.shape[1]:
            z = np.hstack([z, path.controls[self.nodes]])
        return z, self.data, self.multipliers, self.penalties


class _Call:
    """A CasADi function on fixed NumPy buffers, which is far quicker than an ordinary call.

    Arguments and results are transposed, as CasADi stores columns. The next call overwrites the results.
    """

    def __init__(self, function: ca.Function) -> None:
        inputs = function.mx_in()
        self._function = dense = ca.Function("dense", inputs, [ca.densify(part) for part in function.call(inputs)])
        self._inputs = [np.zeros(dense.size_in(i)[::-1]) for i in range(dense.n_in())]
        self._outputs = [np.zeros(dense.size_out(i)[::-1]) for i in range(dense.n_out())]
        self._buffer, self._run = dense.buffer()
        for attach, arrays in ((self._buffer.set_arg, self._inputs), (self._buffer.set_res, self._outputs)):
            for i, array in enumerate(arrays):
                if array.size:
                    attach(i, array.reshape(-1).data)

    def __call__(self, *arguments: Any) -> list[Vector]:
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[...] = argument
        self._run()
        return self._outputs
