"""The map across a segment, with its sensitivities and the process noise gathered on the way."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import PropagationError
from ocp._support.arguments import Array, Indices, Mask
from ocp.formulation import Arc, Trajectory
from ocp.kernels import Batch, Integrator, flatten, split_rows, stack_rows
from ocp.problem import Entries, KickTerm, Model, Ramps
from ocp.propagation._scales import Scales
from ocp.propagation._variational import noise_rate, sensitivity_rate

_COAST = 1e-5  # of the typical control
_UNWATCHED = 1e-30
_SENSITIVITY_SLACK = 100.0  # derivatives and noise need less accuracy than the state


class Transition(NamedTuple):
    """Rows of x+ = end + A dx + B du + w, with Cov[w] = Q. Parts that were not asked for are zero.

    `on_norms` is the slope in each of `Model.norms`, where they drive the state. B includes its share.
    """

    end: Array  # (rows, nx)
    A: Array  # (rows, nx, nx)
    B: Array  # (rows, nx, nu)
    Q: Array  # (rows, nx, nx)
    on_norms: Array  # (rows, nx, norms)
    steps: Array  # (rows,), Runge-Kutta steps taken
    on_slopes: Array  # (rows, nx, nu), in the slope of a linear control; with no columns for a held one

    @property
    def magnitude(self) -> Array:
        """The slope as all the norms grow alike, (rows, nx)."""
        return self.on_norms.sum(axis=2)


class Flow:
    """Carries rows of states across segments: the burn if there is one, then the motion.

    Arguments have one row each or a single value for all rows. A row that cannot be integrated is NaN.
    """

    def __init__(
        self, model: Model, scales: Scales, tolerance: float = 1e-11, slack: float = _SENSITIVITY_SLACK
    ) -> None:
        """`tolerance` is on each step's relative error in the state; A, B and Q get `slack` times as much."""
        self.model, self.scales, self.tolerance, self.slack = model, scales, tolerance, slack
        self._ramps = model.ramps
        self._limits: dict[_VariationalEquations, tuple[Array, Array]] = {}

    @functools.cached_property
    def coasting(self) -> Flow:
        """Without the burn, for going on from inside a segment."""
        return self._with(self.model.coasting, self._ramps) if self.model.impulsive else self

    @functools.cached_property
    def drifting(self) -> Flow:
        """Without the burn or the slope of a linear control, for a flight whose engine has failed."""
        return self._with(self.model.coasting, self._ramps._replace(slopes=None)) if self._ramps else self.coasting

    def following(self, times: Array, controls: Array) -> Flow:
        """With the slopes of this trajectory's linear control."""
        return self._with(self.model, self._ramps.bound(times, controls)) if self._ramps else self

    def of(self, model: Model) -> Flow:
        """The same for other dynamics of the same state and control."""
        return self._with(model, self._ramps)

    def _with(self, model: Model, ramps: Ramps | None) -> Flow:
        flow = Flow(model, self.scales, self.tolerance, self.slack)
        flow._ramps = ramps
        return flow

    def over(self, arc: Arc) -> Flow:
        return self if arc.opens else self.coasting

    def inside(self, trajectory: Trajectory, nodes: Indices, times: Array, has_left: Mask) -> Array:
        """The states at `times`, each in the segment from one of the `nodes`; the node's own unless it `has_left`."""
        states = trajectory.states[nodes]
        if has_left.any():
            left = nodes[has_left]
            states[has_left] = self.following(trajectory.times, trajectory.controls).advance(
                states[has_left], trajectory.controls[left], trajectory.times[left], times[has_left]
            )
        return states

    def advance(self, states: Any, controls: Any, start: Any, end: Any) -> Array:
        return self.transition(states, controls, start, end, sensitivities=False, noise=False).end

    def chain(self, state: Array, times: Array, controls: Array) -> Array:
        """The states at the nodes when the controls are flown from one `state`."""
        flow = self.following(times, controls)
        states = [state]
        for k, control in enumerate(controls):
            states.append(flow.advance(states[-1], control, times[k], times[k + 1])[0])
        return np.array(states)

    def along(self, trajectory: Trajectory, *, sensitivities: bool = True, noise: bool = True) -> Transition:
        """One row per segment. Raises `PropagationError` if one fails."""
        times, states, controls = trajectory
        return self.following(times, controls).checked_transition(
            states[:-1], controls, times[:-1], times[1:], sensitivities=sensitivities, noise=noise
        )

    def checked_transition(self, states: Array, controls: Array, start: Array, end: Array, **parts: bool) -> Transition:
        """The `transition` of rows that stand for segments. Raises `PropagationError` if one fails."""
        result = self.transition(states, controls, start, end, **parts)
        failed = np.flatnonzero(~np.isfinite(result.end).all(axis=1))
        if len(failed):
            k = failed[0]
            raise PropagationError(
                f"the dynamics cannot be integrated from node {k} (t = {start[k]:.6g} to {end[k]:.6g}): "
                "the path meets a singularity, leaves the equations' domain, or is too stiff"
            )
        return result

    def transition(
        self,
        states: Any,
        controls: Any,
        start: Any,
        end: Any,
        *,
        sensitivities: bool = True,
        noise: bool = True,
        steps: Any = 1.0,
    ) -> Transition:
        """`steps` is how many Runge-Kutta steps a row is expected to need; it only saves rejected ones."""
        model = self.model
        nx, nu = model.nx, model.nu
        equations = variational_equations(model, sensitivities, noise and model.has_white_noise)
        parameters = model.parameter_values
        if self._ramps:
            ramps = self._ramps.of_spans(stack_rows([start, end], [1, 1]))
            parameters = stack_rows([parameters, ramps], [len(parameters), nu + 1])
        size = parameters.shape[-1]
        # The last constant is 1 / noise unit.
        inputs = stack_rows([states, start, end, steps, controls, parameters, 1.0], [nx, 1, 1, 1, nu, size, 1])
        x, spans, expected, constants = split_rows(inputs, [(nx,), (2,), (1,), (nu + size + 1,)])
        y, taken = equations.begin(x, constants[:, :-1], spans), np.ones(len(x))
        if not model.discrete:
            if equations.noise_entries:
                constants[:, -1] = 1 / equations.noise_unit(x, constants[:, :-1], spans, self.scales)
            first_steps = 1 / np.maximum(expected[:, 0], 1)
            y, taken = equations.integrator(spans, y, constants, *self._error_limits(equations), first_steps)
            y[:, y.shape[1] - equations.noise_entries :] *= 1 / constants[:, -1:]
        result = self._unpack(equations, y, constants[:, :nu], taken)
        if noise and model.kicks:
            return result._replace(Q=result.Q + self._kicked(x, constants[:, :nu], spans, result.end))
        return result

    def through(
        self, paths: Indices, states: Array, controls: Array, start: Array, end: Array, **parts: bool
    ) -> Transition:
        """The `transition` of rows of which those with the same number in `paths` differ only in their end.

        Each path is flown once, from one end to the next, and the pieces are chained.
        """
        order = np.lexsort((end, paths))
        ranks = np.arange(len(order)) - np.searchsorted(paths[order], paths[order])
        if not ranks.any() or (parts["noise"] and not parts["sensitivities"]):
            return self.transition(states, controls, start, end, **parts)

        rows = order[ranks == 0]
        first = self.transition(states[rows], controls[rows], start[rows], end[rows], **parts)
        whole = Transition(*(np.empty((len(order), *part.shape[1:])) for part in first))
        for array, part in zip(whole, first, strict=True):
            array[rows] = part
        for rank in range(1, ranks.max() + 1):
            places = np.flatnonzero(ranks == rank)
            rows, before = order[places], order[places - 1]
            piece = self.coasting.transition(whole.end[before], controls[rows], end[before], end[rows], **parts)
            whole.end[rows] = piece.end
            whole.A[rows] = piece.A @ whole.A[before]
            whole.B[rows] = piece.A @ whole.B[before] + piece.B
            whole.Q[rows] = piece.A @ whole.Q[before] @ piece.A.mT + piece.Q
            whole.on_norms[rows] = piece.A @ whole.on_norms[before] + piece.on_norms
            whole.on_slopes[rows] = piece.A @ whole.on_slopes[before] + piece.on_slopes
            whole.steps[rows] = whole.steps[before] + piece.steps
        return whole

    def _kicked(self, states: Array, controls: Array, spans: Array, ends: Array) -> Array:
        """The sum of Phi G G' Phi' over the kicks after each row's start, Phi carrying a kick's effect G to the end."""
        nx = self.model.nx
        added = np.zeros((len(states), nx, nx))
        for kick in self.model.kicks:
            rows, which = np.nonzero((spans[:, :1] < kick.times) & (kick.times <= spans[:, 1:]))
            if not len(rows):
                continue
            times = kick.times[which]
            kicked, onward = ends[rows], np.tile(np.eye(nx), (len(rows), 1, 1))
            if (is_inside := times < spans[rows, 1]).any():
                inside, when = rows[is_inside], times[is_inside]
                kicked[is_inside] = self.advance(states[inside], controls[inside], spans[inside, 0], when)
                rest = self.coasting.transition(
                    kicked[is_inside], controls[inside], when, spans[inside, 1], noise=False
                )
                onward[is_inside] = rest.A
            own = kick.function.numel_in(0)
            effects = onward[:, :, :own] @ _effects(kick)(kicked[:, :own], times)[0]
            np.add.at(added, rows, effects @ effects.mT)
        return added

    def _error_limits(self, equations: _VariationalEquations) -> tuple[Array, Array]:
        """The integrator's floors and tolerances."""
        if equations not in self._limits:
            floors = equations.floors(self.scales)
            slack = np.where(np.arange(len(floors)) < self.model.nx, 1.0, self.slack)
            self._limits[equations] = floors, self.tolerance * slack
        return self._limits[equations]

    def _unpack(self, equations: _VariationalEquations, y: Array, u: Array, steps: Array) -> Transition:
        nx, nu, rows = self.model.nx, self.model.nu, len(y)
        end, slopes, triangle = split_rows(y, [(nx,), (nx, equations.columns), (equations.noise_entries,)])
        if not equations.columns:
            slopes = _zeros(rows, nx, nx + nu)
        noise = triangle.T[triangle_index(nx)].transpose(2, 0, 1) if triangle.size else _zeros(rows, nx, nx)
        B = slopes[:, :, nx : nx + nu]
        on_norms = _zeros(rows, nx, len(self.model.norms))
        on_slopes = slopes[:, :, nx + nu :] if self.model.ramps else _zeros(rows, nx, 0)
        if equations.columns > nx + nu and not self.model.ramps:
            on_norms = slopes[:, :, nx + nu :]
            B = B + on_norms @ thrust_directions(u, self.model.norms, self.scales)
        return Transition(end, slopes[:, :, :nx], B, noise, on_norms, steps, on_slopes)


@functools.lru_cache(maxsize=64)
def _effects(kick: KickTerm) -> Batch:
    arguments = kick.function.sx_in()
    return Batch(arguments, matrices=[kick.function(*arguments)])


@functools.lru_cache(maxsize=64)
def _zeros(*shape: int) -> Array:
    """Read-only, and taking no memory."""
    return np.broadcast_to(0.0, shape)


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


class _VariationalEquations:
    """y = (x, S, the lower triangle of Q), where S = dx/d(x0, u, the norms of u).

    With a linear control, p ends in its slope and the time at which it is u, and that slope stands in S for the norms.
    """

    def __init__(self, model: Model, sensitivities: bool, noise: bool) -> None:
        nx = model.nx
        self._model = model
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
        self._at_start = np.append(np.eye(nx, self.columns), np.zeros(self.noise_entries))

    def floors(self, scales: Scales) -> Array:
        norms = [scales.largest_control(entries) for entries in self._model.norms]
        # The error in a control's slope is left to follow that in the control.
        others = np.full(self._model.nu, _UNWATCHED) * scales.control if self._model.ramps else norms
        causes = np.concatenate([scales.state, scales.control, others])[: self.columns]
        slopes = np.outer(scales.state, 1 / causes).ravel()
        noise = np.outer(scales.state, scales.state)[self._triangle][: self.noise_entries]
        return np.concatenate([scales.state, slopes, noise])

    def noise_unit(self, x: Array, constants: Array, spans: Array, scales: Scales) -> Array:
        """Each row's Q is integrated over this number, which brings it to the size of the floors."""
        return self._noise_units(x, constants, spans, scales.state)[0][:, 0]

    @functools.cached_property
    def _noise_units(self) -> Batch:
        return Batch.of(self.noise_growth)

    @functools.cached_property
    def noise_growth(self) -> ca.Function:
        """(x, (u, p), span, state scales) -> about how much relative variance the states gain, or 1 if none."""
        span, sizes = ca.SX.sym("span", 2), ca.SX.sym("sizes", self._model.nx)
        rates = ca.sum2(self._equations(self._model.entered(self._x)).noise ** 2) / sizes**2
        rates = ca.substitute(rates, self._magnitude, self._model.magnitudes(self._u))
        growth = ca.sum1(ca.substitute(rates, self._t, span[0]) + ca.substitute(rates, self._t, span[1]))
        growth *= ca.fabs(span[1] - span[0]) / 2
        inputs = [self._x, ca.vertcat(self._u, self._p), span, sizes]
        return ca.Function("noise_growth", inputs, [ca.if_else(growth > 1e-100, growth, 1.0)])

    def begin(self, x: Array, constants: Array, spans: Array) -> Array:
        """y just after the burn; for a discrete model, at the segment's end."""
        if self._model.impulsive or self._model.discrete:
            return self._starts(x, constants, spans[:, 0], spans[:, 1] - spans[:, 0])[0]
        return stack_rows([x, self._at_start], [x.shape[1], len(self._at_start)]) if len(self._at_start) else x

    def _equations(self, x: ca.SX, interval: Any = 0.0) -> Any:
        return self._model.equations(
            x, self._control, self._t, interval=interval, parameters=self._parameters, magnitude=self._norms
        )

    def _pack(self, x: ca.SX, slopes: ca.SX, noise: ca.SX) -> ca.SX:
        triangle = [noise[i, j] for i in range(x.numel()) for j in range(i + 1)][: self.noise_entries]
        packed = flatten([x, slopes[:, : self.columns], *triangle])
        return ca.substitute(packed, self._magnitude, self._model.magnitudes(self._u))

    @functools.cached_property
    def _starts(self) -> Batch:
        return Batch.of(self.start)

    @functools.cached_property
    def start(self) -> ca.Function:
        """(x, (u, p), t, h) -> y, as `begin` gives it."""
        h = ca.SX.sym("h")
        x, factor = self._equations(self._x, h).jump, ca.SX(self._model.nx, 1)
        if self._model.discrete:
            x, factor, _ = self._equations(x, h)
        y = self._pack(x, ca.jacobian(x, self._causes), factor @ factor.T)
        return ca.Function("start", [self._x, ca.vertcat(self._u, self._p), self._t, h], [y])

    @functools.cached_property
    def integrator(self) -> Integrator:
        t, y, constants = self.rate.sx_in()
        start = self.start(*self.start.sx_in())
        starts_at_zero = np.array([entry.is_zero() for entry in start.elements()])
        return Integrator(t, y, constants, self.rate(t, y, constants), starts_at_zero)

    @functools.cached_property
    def rate(self) -> ca.Function:
        """(t, y, (u, p, 1 / noise unit)) -> dy/dt."""
        nx = self._model.nx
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
def variational_equations(model: Model, sensitivities: bool, noise: bool) -> _VariationalEquations:
    return _VariationalEquations(model, sensitivities, noise)
