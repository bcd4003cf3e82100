"""One segment of the nominal as CasADi expressions: its end, its sensitivities and the noise it gathers."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.kernels import step
from ocp.problem import Model
from ocp.propagation import noise_rate, sensitivity_rate
from ocp.transcriptions.belief._layout import mirrored, packed, triangle_size
from ocp.transcriptions.common import interval_end


class Scheme(NamedTuple):
    """The state takes `steps` steps of order 8. A, B and Q need less accuracy, and take as many of `order`."""

    steps: int
    order: int


# Of the typical control. Whatever turns with a smaller command than this turns too sharply for a solver.
AIMLESS = 1e-2

SCHEMES = (Scheme(1, 4), *(Scheme(steps, 8) for steps in (1, 2, 4, 8, 16)))


class Control(NamedTuple):
    """Attributes:

    size: A variable for sqrt(|u|^2 + rounding^2). It is empty unless |u| drives the state.
    corrections: The packed covariance of the command about u, or empty if its errors do not count.
    typical: The size of a control.
    """

    u: ca.SX
    size: ca.SX
    rounding: float
    corrections: ca.SX
    typical: float

    @property
    def magnitude(self) -> ca.SX | None:
        return None if self.size.is_empty() else self.size - self.rounding


def segment_end(model: Model, steps: int, x: ca.SX, control: Control, t: ca.SX, h: ca.SX) -> ca.SX:
    if model.discrete:
        steps = 1
    for i in range(steps):
        x = interval_end(model, x, control.u, t + i * h / steps, h / steps, i == 0, magnitude=control.magnitude)
    return x


def linearised(model: Model, scheme: Scheme, x: ca.SX, control: Control, t: ca.SX, h: ca.SX) -> tuple[ca.SX, ca.SX]:
    """[A B] and Q over a time h, from any expressions for x, t and h."""
    nx = model.nx
    u = control.u
    y = ca.SX.sym("y", nx)
    time = ca.SX.sym("time")
    length = ca.SX.sym("length")
    causes = ca.vertcat(y, u, control.size)
    motion, _, jump = model.equations(y, u, time, interval=length, magnitude=control.magnitude)

    def intensity(command: ca.SX) -> ca.SX:
        factor = model.equations(y, command, time, interval=length).noise
        return factor @ factor.T

    slopes = ca.SX.sym("S", nx, causes.numel())
    triangle = ca.SX.sym("Q", triangle_size(nx))
    noise = expected(intensity, control)
    start = [jump, ca.vec(ca.jacobian(jump, causes)), ca.SX(triangle.numel(), 1)]
    if model.discrete:
        motion, noise = ca.substitute([motion, noise], [y], [jump])
        start = [motion, ca.vec(ca.jacobian(motion, causes)), packed(noise)]
    held = [u, control.size, control.corrections]
    value = ca.Function("start", [time, y, length, *held], [ca.densify(ca.vertcat(*start))])(t, x, h, *held)

    if not model.discrete:
        rates = [
            motion,
            ca.vec(sensitivity_rate(motion, causes, slopes)),
            packed(noise_rate(motion, y, mirrored(triangle, nx), noise)),
        ]
        whole = ca.vertcat(y, ca.vec(slopes), triangle)
        rate = ca.Function("rate", [time, whole, length, *held], [ca.densify(ca.vertcat(*rates))], {"cse": True})
        advance = step if scheme.order == 8 else _classical_step
        piece = h / scheme.steps
        for i in range(scheme.steps):
            value = advance(lambda now, state: rate(now, state, h, *held), t + i * piece, value, piece)

    found = ca.reshape(value[nx : -triangle.numel()], slopes.shape)
    AB = found[:, : nx + u.numel()]
    if not control.size.is_empty():  # a correction along the burn changes |u| too
        # Its direction means little for a burn as small as the corrections, and is rounded off there.
        AB[:, nx:] += found[:, -1] @ u.T / ca.hypot(control.size, AIMLESS * control.typical)
    return AB, mirrored(value[-triangle.numel() :], nx)


def expected(covariance: Callable[[ca.SX], ca.SX], control: Control) -> ca.SX:
    """E[W(u + du)] = W(u) + sum_ij Cov[du]_ij W_ij.

    W_ij is half the second difference of W over controls of the typical size. That is exact for an error
    proportional to the command, and, unlike a derivative, blind to how a fixed error turns about u = 0.
    """
    u = control.u
    mean = covariance(u)
    if control.corrections.is_empty() or not ca.depends_on(mean, u):
        return mean
    spread = mirrored(control.corrections, u.numel())
    axes = control.typical / 2 * np.eye(u.numel())
    for i, j in itertools.combinations_with_replacement(range(u.numel()), 2):
        corners = itertools.product((1, -1), repeat=2)
        difference = sum(a * b * covariance(ca.SX(a * axes[i] + b * axes[j])) for a, b in corners)
        mean += (1 if i == j else 2) * spread[i, j] * ca.sparsify(difference / (2 * control.typical**2))
    return mean


def _classical_step(rate: Callable[[ca.SX, ca.SX], ca.SX], t: ca.SX, y: ca.SX, h: ca.SX) -> ca.SX:
    """Order 4, at a fifth of the cost of order 8, which counts once it is differentiated twice."""
    first = rate(t, y)
    second = rate(t + h / 2, y + h / 2 * first)
    third = rate(t + h / 2, y + h / 2 * second)
    return y + h / 6 * (first + 2 * (second + third) + rate(t + h, y + h * third))
