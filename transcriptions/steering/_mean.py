"""The nominal's part of the convex subproblem: steps in the states, the controls and the duration."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.formulation import Leg, Statement, Trajectory, has_fixed_nominal, movable_burns, with_boundary_values
from ocp.kernels import Batch
from ocp.problem import Actuator, ConstraintTerm, Entries, FinalTerm, Model, NormTerm, RunningTerm, replace_norms
from ocp.propagation import Transition, integrated_model, running_cost, thrust_directions
from ocp.solvers.conic import Affine, ConicModel, chain, join
from ocp.transcriptions.common import Setting
from ocp.transcriptions.steering._iterate import Linearization, closing_rows, linearize
from ocp.uncertainty import matrix_power

_DURATION_STEP = 1e-5  # relative, for the central difference


class _Stretch(NamedTuple):
    """A free duration: its relative change, and the problem with it a little shorter and a little longer."""

    phase: Leg
    change: Affine
    neighbours: list[Linearization]


class MeanBlock:
    """Variables are steps from the reference over their units, boxed by the trust radius.

    Attributes:
        dx, du: The steps in the problem's units, (N + 1, nx) and (N, nu).
    """

    def __init__(
        self, model: ConicModel, setting: Setting, about: Linearization, radius: float, zoom: float = 1.0
    ) -> None:
        """The solver's variables are the steps over `zoom`, so that short ones lose no accuracy."""
        self._model = model
        self._setting = setting
        self._about = about
        self.zoom = zoom
        radius /= zoom
        statement = setting.statement
        _, states, controls = about.trajectory
        self._burns = np.flatnonzero(movable_burns(statement))
        self._available = statement.available(len(controls))
        self._magnitudes: dict[Entries, Affine] = {}
        self.steps: list[Affine] = []
        self.dx = Affine.of_constant(np.zeros(states.shape))
        self.du = Affine.of_constant(np.zeros(controls.shape))
        if not has_fixed_nominal(statement):
            reach = np.full(states.shape, radius)
            reach[0, ~np.isnan(statement.initial_mean)] = reach[-1, ~np.isnan(statement.target_mean)] = 0.0
            if statement.model.counter is not None:
                reach[:, statement.model.counter] = 0.0
            self.steps.append(model.variables("mean.state_steps", states.shape, -reach, reach) * zoom)
            self.dx = self.steps[-1] * setting.steps.state
        if len(self._burns):
            hold = statement.horizon.hold
            shape = controls[self._burns[::hold]].shape
            reach = np.where(self._available[self._burns[::hold]], radius, 0.0)
            self.steps.append(model.variables("mean.control_steps", shape, -reach, reach) * zoom)
            held = self.steps[-1][np.arange(len(self._burns)) // hold] if hold > 1 else self.steps[-1]
            self.du = (held * setting.steps.control).placed(self._burns, len(controls)) * self._available
        ramps = statement.model.ramps
        self._slopes = ramps.slopes_of(about.trajectory.times, self.du) if ramps else None
        self._changes = (
            self.du * 0.0 if self._slopes is None else self._slopes * np.diff(about.trajectory.times)[:, None]
        )
        self._stretches = [
            self._free_duration(index, phase, radius) for index, phase in enumerate(statement.free_legs(len(controls)))
        ]

    def magnitudes(self, entries: Entries) -> Affine:
        """At least the norm of these entries of each control, (N, 1)."""
        if not len(self._burns):
            return Affine.of_constant(np.linalg.norm(self._about.trajectory.controls[:, entries], axis=1)[:, None])
        if entries not in self._magnitudes:
            burns = self._burns[self._available[self._burns][:, entries].any(axis=1)]
            controls = (self.du + self._about.trajectory.controls)[burns, list(entries)]
            unit = self._setting.steps.largest_control(entries)
            name = f"mean.magnitudes{len(self._magnitudes) or ''}"
            self._magnitudes[entries] = self.length(name, controls, unit).placed(burns, self.du.shape[0])
        return self._magnitudes[entries]

    def trajectory(self, solution: Array) -> Trajectory:
        times, states, controls = self._about.trajectory
        for phase, stretch, _ in self._stretches:
            times = phase.stretched(times, 1 + stretch.value(solution).item())
        states = with_boundary_values(states + self.dx.value(solution), self._setting.statement)
        return Trajectory(times, states, controls + self.du.value(solution))

    def defects(self) -> Affine:
        """Shape (N, nx)."""
        step = (
            self._step_through(self._about.transition, self._setting.statement.model)
            - self.dx[1:]
            + self._about.defects
        )
        return self._with_stretch(step, lambda other: other.defects)

    def rows(self, term: ConstraintTerm) -> Affine:
        """The constraint's function, linearised, (m, size)."""
        nodes, value, slope = self._about.rows[term]
        steps = join(self.dx[nodes], self.du[np.minimum(nodes, self.du.shape[0] - 1)])
        return self._with_stretch(slope @ steps + value, lambda other: other.rows[term].value)

    def closing_rows(self, term: ConstraintTerm) -> Affine:
        """Likewise at the end of each of its segments, which a linear control reaches with another value."""
        nodes, value, slope = closing_rows(term, self._about)
        steps = join(self.dx[nodes + 1], (self.du + self._changes)[nodes])
        return self._with_stretch(slope @ steps + value, lambda other: closing_rows(term, other).value)

    def norm(self, term: ConstraintTerm, name: str, unit: float) -> Affine:
        """At least |function|, (m, 1). `unit` is the size of its step."""
        if isinstance(term, NormTerm) and term.entries:
            return self.magnitudes(term.entries)[self._about.rows[term].nodes]
        return self.length(name, self.rows(term), unit)

    def costs(self) -> list[Affine]:
        """A convex second-order model of the nominal cost, over the cost scale."""
        statement = self._setting.statement
        about = self._about
        scale = self._setting.cost_scale
        times = about.trajectory.times
        constant = self._with_stretch(Affine.of_constant(np.array([[about.cost]])), lambda other: other.cost)
        costs = [constant]
        for actuator in statement.model.actuators if statement.quantile is not None else ():
            costs.append(self._mean_growth(actuator) * (actuator.weights(times)[:, None] / scale))
        if statement.model.ramps:
            costs += self._effort_of_slopes()
        if statement.terms(RunningTerm):
            quadrature = running_cost(statement, about.trajectory, self._setting.scales, sensitivities=True)
            last = quadrature._replace(
                A=quadrature.A[:, -1:, :-1],
                B=quadrature.B[:, -1:],
                on_norms=quadrature.on_norms[:, -1:],
                on_slopes=quadrature.on_slopes[:, -1:],
            )
            costs.append(self._step_through(last, integrated_model(statement)) / scale)
        gradients, hessians = _node_expansions(statement, about.trajectory)
        steps = join(self.dx, chain(self.du, self.du[-1:] * 0.0))
        costs.append(gradients[:, None] @ steps / scale)
        typical = np.concatenate(self._setting.steps)
        curved = np.flatnonzero(hessians.any(axis=(1, 2)))
        if len(curved) and self.steps:
            # Each node's square is then near one when the whole cost is.
            share = len(curved)
            roots = matrix_power(hessians[curved] * np.outer(typical, typical) * share / (2 * scale), 0.5)
            costs.append(self._model.square_bound("mean.curvature", roots @ (steps[curved] / typical)) / share)
        return costs

    def step_lengths(self) -> list[Affine]:
        """Costs that add up to about the mean length of a node's step."""
        return [
            self._norm_bound(f"mean.length_{i}", step / self.zoom) * (self.zoom / step.shape[0])
            for i, step in enumerate(self.steps)
        ]

    def _free_duration(self, index: int, phase: Leg, radius: float) -> _Stretch:
        setting = self._setting
        trajectory = self._about.trajectory
        unit = (setting.steps.state / setting.scales.state).max()
        bounds = (np.array(phase.duration_bounds) / phase.duration(trajectory.times) - 1) / (unit * self.zoom)
        name = f"mean.stretch{index or ''}"
        self.steps.append(self._model.variables(name, (1, 1), *np.clip(bounds, -radius, radius)) * self.zoom)
        neighbours = [
            linearize(setting, trajectory._replace(times=phase.stretched(trajectory.times, 1 + step)))
            for step in (-_DURATION_STEP, _DURATION_STEP)
        ]
        return _Stretch(phase, self.steps[-1] * unit, neighbours)

    def _growth(self, entries: Entries) -> Affine:
        controls = self._about.trajectory.controls
        return self.magnitudes(entries) - np.linalg.norm(controls[:, entries], axis=1, keepdims=True)

    def _mean_growth(self, actuator: Actuator) -> Affine:
        """Of its norm over each segment; by the trapezoidal rule for a linear control."""
        model, (times, _, controls) = self._setting.statement.model, self._about.trajectory
        growth = self._growth(actuator.entries)
        if not model.ramps or actuator.impulsive or not len(self._burns):
            return growth
        last = np.flatnonzero(model.ramps.is_last)
        ends = (controls + model.changes(times, controls))[last][:, actuator.entries]
        vectors = (self.du + self._changes)[last, list(actuator.entries)] + ends
        name = f"mean.last_magnitudes_{actuator.entries[0]}"
        at_last = self.length(name, vectors, self._setting.steps.largest_control(actuator.entries))
        at_ends = growth[model.ramps.neighbours] * ~model.ramps.is_last[:, None]
        return (
            growth + at_ends + (at_last - np.linalg.norm(ends, axis=1, keepdims=True)).placed(last, len(controls))
        ) / 2

    def _effort_of_slopes(self) -> list[Affine]:
        """How a quadratic weight on a linear control grows."""
        statement, (times, _, controls) = self._setting.statement, self._about.trajectory
        weights = statement.model.effort_weights(times) * statement.quadratic_weights(on_nominal=True)[1]
        if not (weights.any() and len(self._burns)):
            return []
        roots = matrix_power(weights * len(weights) / self._setting.cost_scale, 0.5)
        changes = statement.model.changes(times, controls)
        parts = (controls + changes / 2, self.du + self._changes / 2), (changes / 12**0.5, self._changes / 12**0.5)
        costs = []
        for i, (value, step) in enumerate(parts):
            present = (roots @ value[:, :, None]).mT
            square = self._model.square_bound(f"mean.effort_{i}", roots @ step)
            costs.append((square + 2 * present @ (roots @ step)) / len(weights))
        return costs

    def _step_through(self, transition: Transition, model: Model) -> Affine:
        """A dx + B du, but with a norm of u as the convex variable wherever it drives the state."""
        step = transition.A @ self.dx[:-1]
        if self._slopes is not None:
            step += transition.on_slopes @ self._slopes
        if not transition.on_norms.any():
            return step + transition.B @ self.du
        directions = thrust_directions(self._about.trajectory.controls, model.norms, self._setting.scales)
        step += (transition.B - transition.on_norms @ directions) @ self.du
        for index in np.flatnonzero(transition.on_norms.any(axis=(0, 1))):
            step += transition.on_norms[:, :, index, None] @ self._growth(model.norms[index])
        return step

    def _with_stretch(self, expression: Affine, read: Any) -> Affine:
        """Add the effect of the durations on the quantity that `read` takes from a linearisation."""
        for _, change, neighbours in self._stretches:
            shorter, longer = map(read, neighbours)
            slope = np.reshape(longer - shorter, (*expression.shape, 1)) / (2 * _DURATION_STEP)
            expression += slope @ change[np.zeros(len(slope), dtype=int)]
        return expression

    def length(self, name: str, vectors: Affine, unit: float) -> Affine:
        """At least |vectors|, accurate to a share of the `unit` of their steps however long they are.

        With a along the present vector and b across it, the bound t must meet (t - a)(t + a) >= |b|^2. For a long
        vector the first factor is small and the second large, so the second is divided by that length.
        """
        unit *= self.zoom
        present = np.linalg.norm(vectors.constant, axis=1, keepdims=True)
        ratio = np.maximum(present / unit, 1.0)
        turned = _axes_along(vectors.constant * (ratio > 1)) @ vectors
        along = turned[:, :1]
        across = turned[:, 1:]
        length = self._model.variables(f"{name}.bound", present.shape) * unit + present
        gap = (length - along) / unit
        total = (length + along) / (unit * ratio)
        self._model.norm_at_most(name, join((total - gap) / 2, across / (unit * ratio**0.5)), (total + gap) / 2)
        return length

    def _norm_bound(self, name: str, vectors: Affine) -> Affine:
        bound = self._model.variables(f"{name}.bound", (vectors.shape[0], 1))
        self._model.norm_at_most(name, vectors, bound)
        return bound


def _axes_along(vectors: Array) -> Array:
    """Orthonormal rows (m, n, n), the first of them along each vector; the coordinate axes for a zero vector."""
    axes, lengths = np.linalg.qr(vectors[:, :, None], mode="complete")
    return axes.mT * np.where(lengths[:, :1] < 0, -1.0, 1.0)


def _node_expansions(statement: Statement, trajectory: Trajectory) -> tuple[Array, Array]:
    """Gradients and Hessians in (x, u), node by node, of the quadratic and final costs.

    A running cost adds its curvature only; its exact gradient comes from the quadrature.
    """
    times = trajectory.times
    lengths = np.append(np.diff(times), 0)
    weights = np.pad(statement.model.effort_weights(times), [(0, 1), (0, 0), (0, 0)])
    weights *= statement.model.ramps is None  # a linear control has `_effort_of_slopes`
    arguments = trajectory.states, trajectory.controls_at_nodes(), times
    stage, final = _expansions(statement)
    gradients, hessians = stage(*arguments, lengths, weights)
    gradients[-1:], hessians[-1:] = final(*(argument[-1] for argument in arguments))
    return gradients, np.nan_to_num(hessians, posinf=0.0, neginf=0.0)


@functools.lru_cache(maxsize=8)
def _expansions(statement: Statement) -> tuple[Batch, Batch]:
    x, u, t = statement.model.symbols()
    z = ca.vertcat(x, u)
    h = ca.SX.sym("h")
    w = ca.SX.sym("w", u.numel(), u.numel())
    Q, R, F = statement.quadratic_weights(on_nominal=True)
    hessian, gradient = ca.hessian(h * ca.bilin(Q, x, x) + ca.bilin(w * ca.sparsify(ca.DM(R)), u, u), z)
    smooth = replace_norms(statement.summed_cost(RunningTerm)(statement.model.entered(x), u, t), u, lambda _: ca.SX(0))
    final_hessian, final_gradient = ca.hessian(ca.bilin(F, x, x) + statement.summed_cost(FinalTerm)(x, u, t), z)
    return (
        Batch([x, u, t, h, w], [gradient], [hessian + h * ca.hessian(smooth, z)[0]]),
        Batch([x, u, t], [final_gradient], [final_hessian]),
    )
