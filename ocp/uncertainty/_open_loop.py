"""Carry an initial error and execution errors along a plan with no feedback, linearly and by sigma points."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.problem import Gates, Model
from ocp.propagation import Flow, Scales
from ocp.uncertainty._matrices import cholesky, sandwich


class Cloud(NamedTuple):
    """A plan's dispersion at each node, in terms of n standard normal errors z."""

    nominal: Array  # (N + 1, nx)
    slopes: Array  # (N + 1, nx, n), dx/dz on the nominal
    points: Array  # (N + 1, m, nx), the states for given values of z
    noise: Array  # (N + 1, 1 + m, nx, nx), the covariance that process noise adds: the nominal's, then the points'

    def linear_covariances(self) -> Array:
        return self.slopes @ self.slopes.mT + self.noise[:, 0]


class OpenLoop:
    """The first state and all executed controls, stacked, as `causes(controls) @ (1, z)` with z ~ N(0, I).

    Where the impulse is affine, the first burn's error joins the initial one exactly and adds no dimension
    to z. The plan is then `merged`: its first state is the one after that burn.
    """

    def __init__(
        self,
        model: Model,
        mean: Array,
        covariance: Array,
        gates: Gates,
        times: Array,
        *,
        merge: bool = True,
        inexact: Any = True,
    ) -> None:
        """`inexact` marks the segments that have the execution error."""
        self.model, self.times = model, times
        segments = len(times) - 1
        inexact = inexact & np.isin(np.arange(segments), gates._nodes(segments)) & (not gates._is_exact)
        self.merged = bool(merge and inexact[0]) and _has_affine_impulse(model)
        controls = ca.SX.sym("controls", model.nu, len(times) - 1)
        errors = [gates._covariance(u) for u in ca.horzsplit(controls)]
        start, spread = ca.SX(mean), ca.SX(covariance)
        self._first_node = mean, ca.evalf(cholesky(spread)).full()
        if self.merged:
            x, u, _ = model.symbols()
            jump = model.equations(x, u, times[0]).jump
            burn = ca.Function("burn", [x, u], [jump, ca.jacobian(jump, x), ca.jacobian(jump, u)])
            start, A, B = burn(start, controls[:, 0])
            spread = A @ spread @ A.T + B @ errors[0] @ B.T
        factors = [
            ca.SX(model.nu, 0) if not inexact[k] or (self.merged and k == 0) else cholesky(error)
            for k, error in enumerate(errors)
        ]
        causes = ca.horzcat(ca.vertcat(start, ca.vec(controls)), ca.diagcat(cholesky(spread), *factors))
        self.causes = ca.Function("causes", [controls], [ca.densify(causes)])
        self.dimension = causes.shape[1] - 1

    def first_node(self) -> tuple[Array, Array]:
        """The nominal (nx,) and dx/dz (nx, n) before any burn. If `merged`, only their covariance is meaningful."""
        mean, factor = self._first_node
        return mean, np.pad(factor, [(0, 0), (0, self.dimension - len(mean))])

    def model_of(self, segment: int) -> Model:
        return self.model.coasting if self.merged and segment == 0 else self.model

    def control_rows(self, segment: int) -> slice:
        """Where a segment's control lies in `causes`."""
        first = self.model.nx + segment * self.model.nu
        return slice(first, first + self.model.nu)

    def fly(self, controls: Array, z: Any, scales: Scales, tolerance: float) -> Cloud:
        """For controls (N, nu) and errors z (m, n). What cannot be integrated is NaN."""
        nx, causes = self.model.nx, self.causes(controls.T).full()
        rows = causes[:, 0] + np.vstack([np.zeros(self.dimension), z]) @ causes[:, 1:].T
        states, slopes, noise = [rows[:, :nx]], [causes[:nx, 1:]], [np.zeros((len(rows), nx, nx))]
        for k, span in enumerate(zip(self.times, self.times[1:], strict=False)):
            flow, u = Flow(self.model_of(k), scales, tolerance), self.control_rows(k)
            # Without process noise only the nominal needs its sensitivities.
            linearised = len(rows) if self.model.noisy else 1
            step = flow.transition(states[-1][:linearised], rows[:linearised, u], *span)
            states.append(flow.advance(states[-1], rows[:, u], *span))
            slopes.append(step.A[0] @ slopes[-1] + step.B[0] @ causes[u, 1:])
            noise.append(sandwich(step.A, noise[-1]) + step.Q if self.model.noisy else noise[-1])
        paths = np.array(states)
        return Cloud(paths[:, 0], np.array(slopes), paths[:, 1:], np.array(noise))


def _has_affine_impulse(model: Model) -> bool:
    x, u, t = model.symbols()
    motion, noise, jump = model.equations(x, u, t)
    coasts = not ca.depends_on(ca.vertcat(motion, ca.vec(noise)), u)
    return model.impulsive and not model.discrete and coasts and ca.is_linear(jump, ca.vertcat(x, u))
