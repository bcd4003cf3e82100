"""The flight of the nominal, its slopes and the sigma points, as a function of the free burn components.

At each node after the first it gives the columns (nominal, dx/dz, points), shape (nx, 1 + n + m).
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.problem import Model
from ocp.propagation import Flow, Scales
from ocp.transcriptions.common import Mesh, along_curve, interval_end, variational
from ocp.uncertainty import OpenLoop

_DERIVATIVE_SLACK = 1e3  # each order of derivative needs this much less accuracy


class Expansion(ca.Callback):
    """v -> the Taylor coefficients of the flight, to second order, by the variational equations.

    The flight at v + d is `expansion(v) @ monomials(d)`, node after node and column after column. Each
    direction e_i or e_i + e_j is one more row for the integrator, so its kernels fit any number of burns.
    """

    def __init__(self, open_loop: OpenLoop, controls: ca.Function, z: Array, scales: Scales, tolerance: float) -> None:
        """`controls` maps v to the burns (nu, N); `z` (m, n) holds the sigma points' errors."""
        super().__init__()
        self._open_loop = open_loop
        self._z = z
        self._scales = scales
        self._tolerance = tolerance
        count = controls.numel_in(0)
        self._first, self._second = np.triu_indices(count, 1)
        identity = np.eye(count)
        self._directions = np.vstack([identity, identity[self._first] + identity[self._second]])
        curve = [ca.SX.sym("v", count) for _ in range(3)]
        causes = ca.vertcat(*along_curve(ca.vec(open_loop.causes(controls(curve[0]))), curve))
        self._causes = ca.Function("causes", curve, [ca.densify(causes)]).map(len(self._directions))
        size = (len(open_loop.times) - 1) * open_loop.model.nx * (1 + open_loop.dimension + len(z))
        self._shapes = (count, 1), (size, 1 + count + len(self._directions))
        self._last: tuple[bytes, Array] = b"", np.zeros(0)
        self.construct("expansion", {})

    def monomials(self, d: ca.MX) -> ca.MX:
        mixed = [d[self._first.tolist()] * d[self._second.tolist()]] if len(self._first) else []
        return ca.vertcat(1, d, d**2 / 2, *mixed)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shapes[0])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shapes[1])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        key = bytes(arguments[0])
        if key != self._last[0]:
            with np.errstate(all="ignore"):
                self._last = key, self._coefficients(np.frombuffer(key))
        np.frombuffer(results[0])[:] = self._last[1].ravel()
        return 0

    def _coefficients(self, v: Array) -> Array:
        n = self._open_loop.dimension
        count = len(v)
        # Axes: direction, column, order of derivative, entry.
        causes = self._causes(v, self._directions.T, 0).full().T.reshape(len(self._directions), 3, 1 + n, -1)
        causes = causes.swapaxes(1, 2)
        nominal = causes[:, :1]
        slopes = causes[:, 1:]
        linear = self._fly(np.stack(np.broadcast_arrays(nominal, slopes), axis=3))
        columns = [linear[:, :, :1, :, 0], linear[:, :, :, :, 1]]
        if len(self._z):
            points = nominal + np.einsum("mn,dnoe->dmoe", self._z, slopes)
            columns.append(self._fly(points[:, :, :, None])[:, :, :, :, 0])
        value, first, second = np.concatenate(columns, axis=2).transpose(3, 1, 0, 2, 4).reshape(3, len(causes), -1)
        mixed = (second[count:] - second[self._first] - second[self._second]) / 2
        return np.vstack([value[:1], first[:count], second[:count], mixed])

    def _fly(self, causes: Array) -> Array:
        """(directions, columns, 3, parts, entries) -> (N, directions, columns, 3, parts, nx).

        There are two parts where a slope flies with its nominal.
        """
        open_loop = self._open_loop
        parts = causes.shape[3]
        rows = causes.shape[0] * causes.shape[1]
        paths = []
        states = causes[..., : open_loop.model.nx].reshape(rows, -1)
        floors = np.outer(_DERIVATIVE_SLACK ** np.arange(3), np.tile(self._scales.state, parts)).ravel()
        for k in range(len(open_loop.times) - 1):
            model = variational(open_loop.model_of(k), 1) if parts == 2 else open_loop.model_of(k)
            flow = Flow(variational(model, 2), self._scales._replace(state=floors), self._tolerance)
            states = flow.advance(
                states, causes[..., open_loop.control_rows(k)].reshape(rows, -1), *open_loop.times[k : k + 2]
            )
            paths.append(states)
        return np.reshape(paths, (len(paths), *causes.shape[:4], -1))


def fixed_step_flight(open_loop: OpenLoop, burns: ca.MX, z: Array, mesh: Mesh) -> ca.MX:
    """The same flight as one column, in loops over the mesh's steps, which CasADi can write as C."""
    nx = open_loop.model.nx
    n = open_loop.dimension
    causes = open_loop.causes(burns)
    nominal = causes[:, 0]
    slopes = causes[:, 1:]
    points = ca.repmat(nominal, 1, len(z)) + slopes @ z.T

    def with_nominal(rows: slice) -> ca.MX:
        return ca.vertcat(ca.repmat(nominal[rows], 1, n), slopes[rows, :])

    linear = with_nominal(slice(0, nx))
    cloud = points[:nx, :]
    nodes = []
    for k in range(len(open_loop.times) - 1):
        inside = mesh.segment == k
        u = open_loop.control_rows(k)
        steps = np.array([mesh.times[:-1], np.diff(mesh.times), mesh.opens])[:, inside]
        linear = _crossing(variational(open_loop.model_of(k), 1), steps).map(n)(linear, with_nominal(u))
        if len(z):
            cloud = _crossing(open_loop.model_of(k), steps).map(len(z))(cloud, points[u, :])
        nodes.append(ca.vec(ca.horzcat(linear[:nx, 0], linear[nx:, :], cloud)))
    return ca.vertcat(*nodes)


def _crossing(model: Model, steps: Array) -> ca.Function:
    """(x, u) -> the state after `steps`, whose columns hold the start, the length and whether a burn opens it."""
    x = ca.MX.sym("x", model.nx)
    u = ca.MX.sym("u", model.nu)
    step = ca.MX.sym("step", 3)
    one = ca.Function("step", [x, u, step], [interval_end(model, x, u, *ca.vertsplit(step))])
    return ca.Function("crossing", [x, u], [one.fold(steps.shape[1])(x, u, steps)])
