"""The map across a segment, with its sensitivities and the process noise gathered on the way."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import PropagationError
from ocp._support.arguments import Array, Indices, Mask
from ocp.formulation import Arc, Trajectory
from ocp.kernels import Batch, split_rows, stack_rows
from ocp.problem import KickTerm, Model, Ramps
from ocp.propagation._scales import Scales
from ocp.propagation._variational import VariationalEquations, integrator_of, variational_equations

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
        self._limits: dict[VariationalEquations, tuple[Array, Array]] = {}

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
        """`steps` is how many Runge-Kutta steps a row is expected to need. It saves work, and loosens no tolerance."""
        *parts, taken = self.then(
            None, states, controls, start, end, sensitivities=sensitivities, noise=noise, steps=steps
        )
        nx, nu, rows = self.model.nx, self.model.nu, len(taken)
        widths = nx, nu, nx, len(self.model.norms), nu * bool(self.model.ramps)
        A, B, Q, on_norms, on_slopes = (
            part if part.size else _zeros(rows, nx, width) for part, width in zip(parts[1:], widths, strict=True)
        )
        return Transition(parts[0], A, B, Q, on_norms, taken[:, 0], on_slopes)

    def then(
        self,
        sequel: ca.Function | None,
        states: Any,
        controls: Any,
        start: Any,
        end: Any,
        *others: Any,
        sensitivities: bool = True,
        noise: bool = True,
        steps: Any = 1.0,
    ) -> list[Array]:
        """The columns that a function of the transition gives, and then the steps. Only what it uses is integrated.

        Those inputs of the `sequel` that are named as fields of `Transition` get them, and the rest get the `others`.
        """
        model = self.model
        equations = variational_equations(model, sensitivities, noise and model.has_white_noise)
        ramps = self._ramps.of_spans(stack_rows([start, end], [1, 1])) if self._ramps else ()
        is_kicked = noise and bool(model.kicks)
        kicked = self._kicked(states, controls, start, end) if is_kicked else ()
        sizes = self.scales.state, self.scales.control if sensitivities else ()
        arguments = states, controls, model.parameter_values, ramps, start, end, steps, *sizes, kicked, *others
        floors, tolerances = self._error_limits(equations)
        return integrator_of(equations, is_kicked, sequel)(*arguments, floors=floors, tolerances=tolerances)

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

    def _kicked(self, states: Any, controls: Any, start: Any, end: Any) -> Array:
        """The sum of Phi G G' Phi' over the kicks after each row's start, Phi carrying a kick's effect G to the end."""
        nx, nu = self.model.nx, self.model.nu
        given = stack_rows([states, controls, start, end], [nx, nu, 1, 1])
        states, controls, spans = split_rows(given, [(nx,), (nu,), (2,)])
        added = np.zeros((len(states), nx, nx))
        for kick in self.model.kicks:
            rows, which = np.nonzero((spans[:, :1] < kick.times) & (kick.times <= spans[:, 1:]))
            if not len(rows):
                continue
            times = kick.times[which]
            is_inside = times < spans[rows, 1]
            kicked = states[rows]
            if is_inside.any() or kick.function.jac_sparsity(0, 0).nnz():  # or else the state there does not matter
                kicked = self.advance(kicked, controls[rows], spans[rows, 0], times)
            onward = np.tile(np.eye(nx), (len(rows), 1, 1))
            if is_inside.any():
                inside = rows[is_inside]
                rest = kicked[is_inside], controls[inside], times[is_inside], spans[inside, 1]
                onward[is_inside] = self.coasting.transition(*rest, noise=False).A
            own = kick.function.numel_in(0)
            effects = onward[:, :, :own] @ _effects(kick)(kicked[:, :own], times)[0]
            np.add.at(added, rows, effects @ effects.mT)
        return added

    def _error_limits(self, equations: VariationalEquations) -> tuple[Array, Array]:
        """The integrator's floors and tolerances."""
        if equations not in self._limits:
            floors = equations.floors(self.scales)
            slack = np.where(np.arange(len(floors)) < self.model.nx, 1.0, self.slack)
            self._limits[equations] = floors, self.tolerance * slack
        return self._limits[equations]


@functools.lru_cache(maxsize=64)
def _effects(kick: KickTerm) -> Batch:
    arguments = kick.function.sx_in()
    return Batch(arguments, matrices=[kick.function(*arguments)])


@functools.lru_cache(maxsize=64)
def _zeros(*shape: int) -> Array:
    """Read-only, and taking no memory."""
    return np.broadcast_to(0.0, shape)
