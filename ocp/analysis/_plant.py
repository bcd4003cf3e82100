"""The dynamics and the sensors, linearised about a nominal trajectory. No policy changes any of it."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp._support import cached_with
from ocp._support.arguments import Array, Mask
from ocp.formulation import Statement, Timeline, Trajectory, timeline_of
from ocp.kernels import Batch
from ocp.problem import Model, Sensor
from ocp.propagation import Flow, Scales, Transition, augmented_scales
from ocp.uncertainty import factor_of

PROCESS_NOISE = "process noise"
_CURVATURE_STEP = 1e-2  # of the typical control


class LinearSensor(NamedTuple):
    """dy = C dz + D v at each of a sensor's m epochs, with v standard normal."""

    name: str
    C: Array  # (m, ny, nz)
    D: Array  # (m, ny, nv)


@dataclass(frozen=True, eq=False)
class LinearArcs:
    """dz+ = A dz + B du + w over some arcs. Every array has a row for each.

    Attributes:
        flow, start, controls, begins, ends: How they are flown, from which augmented states, and between which times.
        opens: Those that begin with their segment's impulse.
    """

    statement: Statement
    flow: Flow
    start: Array
    controls: Array
    begins: Array
    ends: Array
    opens: Mask

    @functools.cached_property
    def transition(self) -> Transition:
        if self.opens.all():
            return self.flow.checked_transition(self.start, self.controls, self.begins, self.ends)
        return self._across(self.flow, self.controls)

    @functools.cached_property
    def noise(self) -> Array:
        """A factor of Cov[w], (N, nz, rank)."""
        return self.factor_of(self.transition.Q)

    @functools.cached_property
    def filter_noise(self) -> Array:
        """The same, as the filter has it."""
        return self.factor_of(self._noise_of(self.statement.augmented.filter_model))

    @functools.cached_property
    def noise_by_source(self) -> list[tuple[str, Array]]:
        """Factors of the parts of Cov[w]: of the white noise, the processes' driving noises, and the kicks."""
        augmented = self.statement.augmented
        quiet = augmented.driven_by(())
        undriven = self._noise_of(quiet)
        driven = [(term.name, self._noise_of(augmented.driven_by([term])) - undriven) for term in augmented.processes]
        white = self._noise_of(replace(quiet, kicks=())) if quiet.kicks else undriven
        kicks = [(kick.name, self._noise_of(replace(quiet, kicks=(kick,))) - white) for kick in quiet.kicks]
        return [(name, self.factor_of(part)) for name, part in [(PROCESS_NOISE, white), *driven, *kicks]]

    def factor_of(self, covariance: Array) -> Array:
        """For covariances of z that come from an integration."""
        return factor_of(covariance, self.flow.scales.state)

    @functools.cached_property
    def noise_curvature(self) -> Array | None:
        """H (N, nu, nu, nz, nz) such that a command of covariance Y adds sum_ij Y_ij H_ij to Cov[w].

        None unless the process noise depends on the control, as `Gates.factor` makes it.
        """
        if not self.statement.model.noise_uses_control:
            return None
        steps = np.diag(_CURVATURE_STEP * self.flow.scales.control)

        def growth(step: Array) -> Array:
            sides = (self._noise(self.flow, self.controls + sign * step) for sign in (1, -1))
            return np.mean(list(sides), axis=0) - self.transition.Q

        nu = len(steps)
        squares = [growth(step) for step in steps]
        curvature = np.empty((len(self.controls), nu, nu, *self.transition.Q.shape[1:]))
        for i, j in itertools.combinations_with_replacement(range(nu), 2):
            product = squares[i] if i == j else (growth(steps[i] + steps[j]) - squares[i] - squares[j]) / 2
            curvature[:, i, j] = curvature[:, j, i] = product / (steps[i, i] * steps[j, j])
        return curvature

    def _noise_of(self, model: Model) -> Array:
        if model is self.statement.augmented.truth:
            return self.transition.Q
        return self._noise(self.flow.of(model), self.controls)

    def _noise(self, flow: Flow, controls: Array) -> Array:
        return self._across(flow, controls, sensitivities=False).Q

    def _across(self, flow: Flow, controls: Array, **parts: bool) -> Transition:
        groups = [(flow, np.flatnonzero(self.opens)), (flow.coasting, np.flatnonzero(~self.opens))]
        found = [
            each.transition(self.start[rows], controls[rows], self.begins[rows], self.ends[rows], **parts)
            for each, rows in groups
            if len(rows)
        ]
        order = np.argsort(np.concatenate([rows for _, rows in groups]))
        return Transition(*(np.concatenate(arrays)[order] for arrays in zip(*found, strict=True)))


@dataclass(frozen=True, eq=False)
class Plant:
    """Each part is worked out when it is first asked for, and may then raise `PropagationError`."""

    statement: Statement
    trajectory: Trajectory
    scales: Scales
    tolerance: float

    @functools.cached_property
    def timeline(self) -> Timeline:
        return timeline_of(self.statement, self.trajectory.times)

    @functools.cached_property
    def whole(self) -> LinearArcs:
        """From node to node."""
        times, states, controls = self._augmented
        augmented = self.statement.augmented
        flow = Flow(augmented.truth, augmented_scales(augmented, self.scales), self.tolerance).following(
            times, controls
        )
        opens = np.ones(len(controls), dtype=bool)
        return LinearArcs(self.statement, flow, states[:-1], controls, times[:-1], times[1:], opens)

    @functools.cached_property
    def arcs(self) -> LinearArcs:
        """Those of the timeline."""
        segments = len(self.whole.transition.A)  # this names a segment that cannot be integrated
        if len(self.timeline.arcs) == segments:
            return self.whole
        _, nodes, begins, ends, opens, _, _ = map(np.array, zip(*self.timeline.arcs, strict=True))
        flow = self.whole.flow
        starts = flow.inside(self._augmented, nodes, begins, ~opens)
        return LinearArcs(self.statement, flow, starts, self.trajectory.controls[nodes], begins, ends, opens)

    @functools.cached_property
    def sensors(self) -> list[LinearSensor]:
        sensors = []
        for sensor, epochs in zip(self.statement.terms(Sensor), self.timeline.tracking, strict=True):
            states = self.whole.flow.inside(self._augmented, epochs.nodes, epochs.times, epochs.is_between)
            sensors.append(LinearSensor(sensor.name, *_linearised(sensor)(states, epochs.times)))
        return sensors

    def without(self, dropped: Sequence[Mask]) -> Plant:
        """The same, but that each sensor sees nothing at some of its epochs."""
        blinded = copy.copy(self)
        vars(blinded)["sensors"] = [
            sensor._replace(C=sensor.C * ~blind[:, None, None])
            for sensor, blind in zip(self.sensors, dropped, strict=True)
        ]
        return blinded

    @property
    def transition(self) -> Transition:
        """Of the state alone, from node to node."""
        nx = self.statement.model.nx
        end, A, B, Q, on_norms, steps, on_slopes = self.whole.transition
        return Transition(
            end[:, :nx], A[:, :nx, :nx], B[:, :nx], Q[:, :nx, :nx], on_norms[:, :nx], steps, on_slopes[:, :nx]
        )

    @property
    def defects(self) -> Array:
        """Where each segment ends, less the next nominal state; (N, nx)."""
        return self.transition.end - self.trajectory.states[1:]

    @property
    def _augmented(self) -> Trajectory:
        return self.trajectory._replace(states=self.statement.augmented.states(self.trajectory.states))


@cached_with
def _linearised(sensor: Sensor) -> Batch:
    z, t = sensor.function.sx_in()
    return Batch([z, t], matrices=sensor.function(z, t)[1:])
