"""The belief transition over one segment, differentiated through the filter."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import INTEGRATION_TOLERANCE
from ocp.formulation import Statement, Trajectory, timeline_of
from ocp.problem import Model
from ocp.propagation import Flow, augmented_scales, integrated_model, thrust_directions
from ocp.transcriptions.belief._blocks import Block, NamedSymbols
from ocp.transcriptions.belief._composition import Composition
from ocp.transcriptions.belief._covariances import AnyFilter, OptimalFilter
from ocp.transcriptions.belief._events import Command, SegmentPlan, events_of
from ocp.transcriptions.belief._layout import BeliefLayout, by_rows, mirrored, on_stretched_grid, packed, triangle_size
from ocp.transcriptions.belief._motion import AIMLESS, SCHEMES, Control, Scheme, linearised, segment_end
from ocp.transcriptions.belief._scales import BeliefScales
from ocp.transcriptions.common import has_orthogonal_errors, is_coast

# Over one segment: what verification allows, with a margin.
_STATE_ERROR = 3e-7
_SLOPE_ERROR = 1e-4

_DATA = {"t": 1, "h": 1, "delay": 1}


class BeliefTransition:
    """Functions of z = (belief, policy) and the data, built once for each kind of segment.

    Attributes:
        data: Each segment's start and length on the stated grid, and the delay of the next orbit solution; (N, 3).
        rounding: The policy's "size" is at least sqrt(|u|^2 + rounding^2).
    """

    def __init__(
        self, statement: Statement, times: Array, units: BeliefScales, correction_noise: bool, rounding: float
    ) -> None:
        """`times` settle which measurements each correction may use."""
        self.timeline = timeline_of(statement, times)
        self.events = events_of(statement, self.timeline)
        self.data = np.column_stack([statement.times[:-1], np.diff(statement.times), self.timeline.delays[1:]])
        self.rounding = rounding
        self._statement = statement
        self._scales = augmented_scales(statement.augmented, units.scales)
        self._correction_noise = correction_noise

        self._at = NamedSymbols()
        kind = OptimalFilter if has_orthogonal_errors(statement, self.timeline) else AnyFilter
        self.covariances = kind(statement, self.events, units.unresolved, self._at)
        self.layout = BeliefLayout(statement, self.covariances.factors)
        self._at |= self.layout.symbols() | {name: ca.SX.sym(name) for name in _DATA}
        self._end = functools.cache(self._end_link)
        self._legs = functools.cache(self._leg_links)
        self._commands = functools.cache(self._command_link)
        self._errors = functools.cache(self._execution_link)
        self._step = functools.cache(self._composed)

    def steps(self, schemes: Indices) -> list[Composition]:
        """One for each segment, given its place in `SCHEMES`; like segments share theirs."""
        return [self._step(SCHEMES[i], event) for i, event in zip(schemes, self.events[1:], strict=True)]

    def first_belief(self, reference: Trajectory) -> Array:
        """After the measurements at the first node."""
        nz = self._statement.augmented.size
        nu = self._statement.model.nu
        values = self.covariances.before_any_measurement() | {
            "AB": np.eye(nz, nz + nu).ravel(),
            "x+": reference.states[0],
            "t+": reference.times[:1],
            "stretch+": self._stretch(reference),
            "spent+": np.zeros(self.layout.belief["spent"]),
        }
        for link in self.covariances.links(self.events[0]):
            values |= link.evaluate(values)
        return np.concatenate([np.ravel(values[f"{name}+"]) for name in self.layout.belief])

    def policies(self, controls: Array, gains: Array) -> Array:
        sizes = np.hypot(np.linalg.norm(controls, axis=1, keepdims=True), self.rounding)
        return np.hstack([controls, sizes[:, : self.layout.policy["size"]], gains.reshape(len(gains), -1)])

    def exact_ends(self, trajectory: Trajectory) -> Array:
        """Of each segment, by the adaptive integrator; (N, nx)."""
        times, states, controls = trajectory
        model = self._statement.model
        flow = Flow(model, self._scales._replace(state=self._scales.state[: model.nx]), INTEGRATION_TOLERANCE)
        return flow.transition(states[:-1], controls, times[:-1], times[1:], sensitivities=False, noise=False).end

    def schemes(self, trajectory: Trajectory, margin: float = 1.0) -> Indices:
        """For each segment, the first of `SCHEMES` that is `margin` times more accurate than need be."""
        augmented = self._statement.augmented
        nx = self._statement.model.nx
        chosen = np.zeros(len(self.data), dtype=np.intp)
        if augmented.truth.discrete:
            return chosen
        times, states, controls = trajectory
        flow = Flow(augmented.truth, self._scales)
        exact = flow.transition(augmented.states(states[:-1]), controls, times[:-1], times[1:], noise=False)
        sizes = np.linalg.norm(controls, axis=1, keepdims=True) + self.rounding
        direction = controls / np.hypot(sizes, AIMLESS * self._control.typical)
        whole = thrust_directions(controls, flow.model.norms[:1], self._scales)
        turned = exact.on_norms[:, :, :1] * (direction[:, None] - whole)
        slopes = np.concatenate([exact.A, exact.B + turned], axis=2)
        relative = np.concatenate(self._scales) / self._scales.state[:, None]
        largest = (np.abs(slopes) * relative).max(axis=(1, 2))

        values = self._nominal_values(trajectory)
        for index, scheme in enumerate(SCHEMES[:-1]):
            end = self._end(scheme.steps).evaluate(values)["x+"]
            found = self._legs(scheme, False)[0].evaluate(values)["AB"].reshape(-1, *slopes.shape[1:])
            state_errors = (np.abs(end - exact.end[:, :nx]) / self._scales.state[:nx]).max(axis=1)
            slope_errors = (np.abs(found - slopes) * relative).max(axis=(1, 2)) / largest
            is_fine = (state_errors <= _STATE_ERROR / margin) & (slope_errors <= _SLOPE_ERROR / margin)
            chosen[(chosen == index) & ~is_fine] += 1
            if chosen.max() == index:
                break
        return chosen

    def _nominal_values(self, trajectory: Trajectory) -> dict[str, Array]:
        """With a row for each segment, and with the exact |u|."""
        return dict(zip(_DATA, self.data.T[:, :, None], strict=True)) | {
            "x": trajectory.states[:-1],
            "u": trajectory.controls,
            "size": np.linalg.norm(trajectory.controls, axis=1, keepdims=True) + self.rounding,
            "stretch": self._stretch(trajectory),
        }

    def _stretch(self, trajectory: Trajectory) -> Array:
        return np.full(self.layout.belief["stretch"], np.ptp(trajectory.times) / np.ptp(self._statement.times))

    def _composed(self, scheme: Scheme, event: SegmentPlan) -> Composition:
        links = [
            self._commands(event.command._replace(burns=False)),
            self._errors(event.inexact),
            self._end(scheme.steps),
            *self._legs(scheme, event.measurements.is_delayed),
            *self.covariances.links(event),
        ]
        constant = [] if event.command.burns else ["u", "size"]
        if is_coast(self._statement):
            constant.append("x")
        variables = self.layout.belief | self.layout.policy
        return Composition(links, variables, _DATA, [f"{name}+" for name in self.layout.belief], constant)

    @functools.cached_property
    def _span(self) -> tuple[ca.SX, ca.SX]:
        """The segment's start and length."""
        start, factor = on_stretched_grid(self._statement, self._at["stretch"], self._at["t"])
        return start, self._at["h"] * factor

    @functools.cached_property
    def _control(self) -> Control:
        at = self._at
        corrections = at("corrections", triangle_size(self._statement.model.nu) * self._correction_noise)
        return Control(at["u"], at["size"], self.rounding, corrections, self._scales.control.max())

    def _command_link(self, command: Command) -> Block:
        """The correction's covariance, if its errors count."""
        spread = by_rows(self._at["K"], self._statement.model.nu) @ self.covariances.deviations(self._at, command)[1]
        return Block(self._at, corrections=packed(spread @ spread.T) if self._correction_noise else ca.SX(0, 1))

    def _execution_link(self, inexact: bool) -> Block:
        gates = self._statement.execution
        u = self._at["u"]
        moment = u @ u.T
        if gates.on_corrections:
            moment += mirrored(self._control.corrections, u.numel())
        covariance = gates._covariance_at(moment, AIMLESS * self._control.typical) if inexact else ca.SX(*moment.shape)
        return Block(self._at, E=packed(covariance))

    def _end_link(self, steps: int) -> Block:
        at = self._at
        nx = self._statement.model.nx
        start, length = self._span
        state = ca.vertcat(at["x"], ca.SX(self.layout.belief["spent"], 1))
        end = segment_end(integrated_model(self._statement), steps, state, self._control, start, length)
        outputs = {"x+": end[:nx], "spent+": ca.vec(end[nx:]), "stretch+": at["stretch"], "t+": start + length}
        return Block(at, **outputs)

    def _leg_links(self, scheme: Scheme, is_delayed: bool) -> list[Block]:
        augmented = self._statement.augmented
        at = self._at
        truth = augmented.truth
        nz = augmented.size
        delay = at["delay"]
        state = ca.vertcat(at["x"], augmented.means)
        start, length = self._span

        def leg(model: Model, suffix: str, state: ca.SX, start: ca.SX, length: ca.SX) -> Block:
            slopes, noise = linearised(model, scheme, state, self._control, start, length)
            return Block(at, **{f"AB{suffix}": ca.vec(slopes.T), f"Q{suffix}": packed(noise)})

        if not is_delayed:
            links = [leg(truth, "", state, start, length)]
            if augmented.filter_model is not truth and self._statement.navigation:
                noise = linearised(augmented.filter_model, scheme, state, self._control, start, length)[1]
                links.append(Block(at, **{"Q filter": packed(noise)}))
            return links

        links = [
            Block(at, sighted=segment_end(truth, scheme.steps, state, self._control, start, length - delay)),
            leg(truth, " early", state, start, length - delay),
            leg(truth.coasting, " late", at("sighted", nz), start + length - delay, delay),
        ]
        early, late = (by_rows(at[f"AB {name}"], nz) for name in ("early", "late"))
        A = late[:, :nz]
        slopes = A @ early + ca.horzcat(ca.SX(nz, nz), late[:, nz:])
        noise = A @ mirrored(at["Q early"], nz) @ A.T + mirrored(at["Q late"], nz)
        return [*links, Block(at, AB=ca.vec(slopes.T), Q=packed(noise))]
