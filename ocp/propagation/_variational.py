"""The variational equations of dx/dt = f(x, inputs) + G dw/dt, for every integrator in the package."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels import SHORT_SPAN, InitialValueProblem, Integrator, flatten
from ocp.problem import Entries, Model
from ocp.propagation._scales import Scales

_COAST = 1e-5  # of the typical control
_UNWATCHED = 1e-30


def sensitivity_rate(motion: ca.SX, causes: ca.SX, slopes: ca.SX) -> ca.SX:
    """dS/dt = F S + [0, df/dinputs], with F = df/dx and S = dx/d(x0, inputs).

    `causes` is x above the inputs. `slopes` is S, or any number of its first columns.
    """
    nx = motion.numel()
    partials = ca.jacobian(motion, causes)
    forcing = ca.horzcat(ca.SX(nx, nx), partials[:, nx:])
    return partials[:, :nx] @ slopes + forcing[:, : slopes.shape[1]]


def noise_rate(motion: ca.SX, state: ca.SX, noise: ca.SX, intensity: ca.SX) -> ca.SX:
    """dQ/dt = F Q + Q F' + G G', with Q the `noise` gathered so far and G G' the `intensity`."""
    spreading = ca.jacobian(motion, state) @ noise
    return spreading + spreading.T + intensity


def thrust_directions(controls: Array, norms: tuple[Entries, ...], scales: Scales) -> Array:
    """The slope u/|u| of each norm, (..., norms, nu). It fades to zero on a coast, where u is solver noise."""
    members = np.array([np.isin(np.arange(controls.shape[-1]), entries) for entries in norms], dtype=float)
    parts = controls[..., None, :] * members
    noise = _COAST * (members * scales.control).max(axis=1, keepdims=True)
    return parts / np.sqrt(np.sum(parts**2, axis=-1, keepdims=True) + noise**2)


@functools.cache
def triangle_index(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in the lower triangle read by rows."""
    i, j = np.indices((size, size))
    row, column = np.maximum(i, j), np.minimum(i, j)
    return row * (row + 1) // 2 + column


class VariationalEquations:
    """y = (x, S, the lower triangle of Q), where S = dx/d(x0, u, the norms of u).

    With a linear control, p ends in its slope and the time at which it is u, and that slope stands in S for the norms.
    """

    def __init__(self, model: Model, sensitivities: bool, noise: bool) -> None:
        nx = model.nx
        self.model = model
        self._x, self._u, self._t = model.symbols()
        self._p = self._parameters = ca.SX.sym("p", len(model.parameter_values))
        self._magnitude = ca.SX.sym("magnitude", len(model.norms))
        self._causes = ca.vertcat(self._x, self._u, *[self._magnitude] * model.uses_magnitude)
        self._control, self._norms = self._u, self._magnitude
        if model.ramps:
            slope, origin = ca.SX.sym("slope", model.nu), ca.SX.sym("origin")
            self._p = ca.vertcat(self._parameters, slope, origin)
            self._causes = ca.vertcat(self._x, self._u, slope)
            self._control = self._u + slope * (self._t - origin)
            self._norms = model.magnitudes(self._control)
        self.columns = self._causes.numel() if sensitivities else 0
        self._triangle = np.tril_indices(nx)
        self.noise_entries = nx * (nx + 1) // 2 if noise else 0

    def floors(self, scales: Scales) -> Array:
        norms = [scales.largest_control(entries) for entries in self.model.norms]
        # The error in a control's slope is left to follow that in the control.
        others = np.full(self.model.nu, _UNWATCHED) * scales.control if self.model.ramps else norms
        causes = np.concatenate([scales.state, scales.control, others])[: self.columns]
        slopes = np.outer(scales.state, 1 / causes).ravel()
        noise = np.outer(scales.state, scales.state)[self._triangle][: self.noise_entries]
        return np.concatenate([scales.state, slopes, noise])

    @functools.cached_property
    def noise_growth(self) -> ca.Function:
        """(x, (u, p), span, state scales) -> about how much relative variance the states gain, or 1 if none."""
        span, sizes = ca.SX.sym("span", 2), ca.SX.sym("sizes", self.model.nx)
        rates = ca.sum2(self._equations(self.model.entered(self._x)).noise ** 2) / sizes**2
        rates = ca.substitute(rates, self._magnitude, self.model.magnitudes(self._u))
        growth = ca.sum1(ca.substitute(rates, self._t, span[0]) + ca.substitute(rates, self._t, span[1]))
        growth *= ca.fabs(span[1] - span[0]) / 2
        inputs = [self._x, ca.vertcat(self._u, self._p), span, sizes]
        return ca.Function("noise_growth", inputs, [ca.if_else(growth > 1e-100, growth, 1.0)])

    def _equations(self, x: ca.SX, interval: Any = 0.0) -> Any:
        return self.model.equations(
            x, self._control, self._t, interval=interval, parameters=self._parameters, magnitude=self._norms
        )

    def _pack(self, x: ca.SX, slopes: ca.SX, noise: ca.SX) -> ca.SX:
        triangle = [noise[i, j] for i in range(x.numel()) for j in range(i + 1)][: self.noise_entries]
        packed = flatten([x, slopes[:, : self.columns], *triangle])
        return ca.substitute(packed, self._magnitude, self.model.magnitudes(self._u))

    @functools.cached_property
    def start(self) -> ca.Function:
        """(x, (u, p), t, h) -> y just after the burn; for a discrete model, at the segment's end."""
        h = ca.SX.sym("h")
        x, factor = self._equations(self._x, h).jump, ca.SX(self.model.nx, 1)
        if self.model.discrete:
            x, factor, _ = self._equations(x, h)
        y = self._pack(x, ca.jacobian(x, self._causes), factor @ factor.T)
        return ca.Function("start", [self._x, ca.vertcat(self._u, self._p), self._t, h], [y])

    def unpacked(self, y: ca.SX, u: ca.SX, control_scales: Any) -> dict[str, ca.SX]:
        """The fields of `Transition`. Those that y does not hold have no columns."""
        model = self.model
        nx, nu, none = model.nx, model.nu, ca.SX(model.nx, 0)
        parts = {"end": y[:nx], "A": none, "B": none, "Q": none, "on_norms": none, "on_slopes": none}
        if self.noise_entries:
            parts["Q"] = ca.reshape(y[(nx + nx * self.columns + triangle_index(nx)).ravel().tolist()], nx, nx)
        if self.columns:
            slopes = ca.reshape(y[nx : nx + nx * self.columns], self.columns, nx).T
            parts["A"], parts["B"], rest = ca.horzsplit(slopes, [0, nx, nx + nu, self.columns])
            parts["on_slopes" if model.ramps else "on_norms"] = rest
        for column, entries in zip(ca.horzsplit(parts["on_norms"]), model.norms, strict=False):
            own = ca.sparsify(ca.DM(np.isin(np.arange(nu), entries).astype(float)))
            noise = _COAST * ca.mmax(control_scales[list(entries)])
            parts["B"] += column @ (own * u).T / ca.sqrt(ca.sumsqr(own * u) + noise**2)  # as `thrust_directions`
        return parts

    @functools.cached_property
    def rate(self) -> ca.Function:
        """(t, y, (u, p, 1 / noise unit)) -> dy/dt."""
        nx = self.model.nx
        motion, factor, _ = self._equations(self._x)
        slopes, triangle = ca.SX.sym("S", nx, self.columns), ca.SX.sym("Q", self.noise_entries)
        per_unit = ca.SX.sym("per_unit")
        gathering = ca.SX(nx, nx)
        if self.noise_entries:
            noise = ca.reshape(triangle[triangle_index(nx).ravel().tolist()], nx, nx)
            gathering = noise_rate(motion, self._x, noise, per_unit * (factor @ factor.T))
        rate = self._pack(motion, sensitivity_rate(motion, self._causes, slopes), gathering)
        y, constants = flatten([self._x, slopes, triangle]), ca.vertcat(self._u, self._p, per_unit)
        return ca.Function("rate", [self._t, y, constants], [rate])


@functools.lru_cache(maxsize=64)
def variational_equations(model: Model, sensitivities: bool, noise: bool) -> VariationalEquations:
    return VariationalEquations(model, sensitivities, noise)


@functools.lru_cache(maxsize=128)
def integrator_of(equations: VariationalEquations, is_kicked: bool, sequel: ca.Function | None) -> Integrator:
    """For `Flow.then`, which lists the arguments. With no `sequel` it gives the parts of the transition."""
    model = equations.model
    nx, nu = model.nx, model.nu
    x, u, t = model.symbols()
    parameters, ramp = ca.SX.sym("p", len(model.parameter_values)), ca.SX.sym("ramp", (nu + 1) * bool(model.ramps))
    start, end, steps = (ca.SX.sym(name) for name in ("start", "end", "steps"))
    state_scales = ca.SX.sym("state_scales", nx)
    control_scales = ca.SX.sym("control_scales", nu * bool(equations.columns))
    kicked = ca.SX.sym("kicked", nx, nx * is_kicked)
    inputs = [x, u, parameters, ramp, start, end, steps, state_scales, control_scales, kicked]

    constants = ca.vertcat(u, parameters, ramp)
    initial = equations.start(x, constants, start, end - start)
    y = ca.SX.sym("y", initial.numel())
    rate, noise_unit = ca.SX(*y.shape), 1.0
    if not model.discrete:
        # Each row's Q is integrated in a unit that brings it to the size of the floors.
        if equations.noise_entries:
            noise_unit = equations.noise_growth(x, constants, ca.vertcat(start, end), state_scales)
        rate = equations.rate(t, y, ca.vertcat(constants, 1 / noise_unit))
    problem = InitialValueProblem(t, y, rate, initial, start, end, 1 / ca.fmax(steps, SHORT_SPAN))

    parts = equations.unpacked(y, u, control_scales)
    parts["Q"] *= noise_unit
    if is_kicked:
        parts["Q"] = parts["Q"] + kicked if equations.noise_entries else kicked
    if sequel is None:
        return Integrator(problem, inputs, [parts.pop("end")], list(parts.values()))

    arguments = dict(zip(sequel.name_in(), sequel.sx_in(), strict=True))
    others = [symbol for name, symbol in arguments.items() if name not in parts]
    given = [(parts[name] if parts[name].numel() else 0) if name in parts else own for name, own in arguments.items()]
    return Integrator(problem, [*inputs, *others], sequel.call(given))
