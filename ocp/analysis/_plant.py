"""The dynamics and the sensors, linearised about a nominal trajectory. No policy changes any of it."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.formulation import Statement, Timeline, Trajectory, timeline_of
from ocp.problem import Model, Sensor
from ocp.propagation import Batch, Flow, Scales, Transition, augmented_scales
from ocp.uncertainty import factor_of

PROCESS_NOISE = "process noise"

_CURVATURE_STEP = 1e-2  # of the typical control


class LinearMeasurement(NamedTuple):
    """dy = C dz + D v, with v standard normal."""

    name: str
    C: Array  # (ny, nz)
    D: Array  # (ny, nv)


@dataclass(frozen=True, eq=False)
class Legs:
    """One stretch of each segment: dz+ = A dz + B du + w. Every array has a row for each segment.

    Attributes:
        flow, start, controls, begins, ends: How it is flown, from which augmented states, and between which times.
    """

    statement: Statement
    flow: Flow
    start: Array
    controls: Array
    begins: Array
    ends: Array

    @functools.cached_property
    def transition(self) -> Transition:
        return self.flow.checked_transition(self.start, self.controls, self.begins, self.ends)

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
        """Factors of the parts of Cov[w]: that of the white noise, and those of the processes' driving noises."""
        augmented = self.statement.augmented
        white = self._noise_of(augmented.driven_by(()))
        driven = [(term.name, self._noise_of(augmented.driven_by([term])) - white) for term in augmented.processes]
        return [(name, self.factor_of(part)) for name, part in [(PROCESS_NOISE, white), *driven]]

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
        flown = model if self.flow.model.impulsive else model.coasting
        return self._noise(Flow(flown, self.flow.scales, self.flow.tolerance), self.controls)

    def _noise(self, flow: Flow, controls: Array) -> Array:
        return flow.transition(self.start, controls, self.begins, self.ends, sensitivities=False).Q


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
    def whole(self) -> Legs:
        """From node to node."""
        return self._from_nodes(self.trajectory.times[1:])

    @functools.cached_property
    def early(self) -> Legs:
        """From each node to the time of the next node's orbit solution."""
        delays = self.timeline.delays[1:]
        return self._from_nodes(self.trajectory.times[1:] - delays) if delays.any() else self.whole

    @functools.cached_property
    def late(self) -> Legs:
        """From there to the next node."""
        early = self.early
        coasting = Flow(early.flow.model.coasting, early.flow.scales, self.tolerance)
        return Legs(self.statement, coasting, early.transition.end, early.controls, early.ends, self.whole.ends)

    @functools.cached_property
    def measurements(self) -> list[list[LinearMeasurement]]:
        """Those taken at each node, in the order of the problem's sensors."""
        times, states, controls = self.trajectory
        augmented = self.statement.augmented.states(states)
        measurements: list[list[LinearMeasurement]] = [[] for _ in times]
        for sensor in self.statement.terms(Sensor):
            nodes = sensor.nodes(len(controls))
            slopes, noises = _linearised(sensor)(augmented[nodes], times[nodes])
            for node, C, D in zip(nodes, slopes, noises, strict=True):
                measurements[node].append(LinearMeasurement(sensor.name, C, D))
        return measurements

    @property
    def transition(self) -> Transition:
        """Of the state alone, from node to node."""
        nx = self.statement.model.nx
        end, A, B, Q, on_norms, steps = self.whole.transition
        return Transition(end[:, :nx], A[:, :nx, :nx], B[:, :nx], Q[:, :nx, :nx], on_norms[:, :nx], steps)

    @property
    def defects(self) -> Array:
        """Where each segment ends, less the next nominal state; (N, nx)."""
        return self.transition.end - self.trajectory.states[1:]

    def _from_nodes(self, ends: Array) -> Legs:
        times, states, controls = self.trajectory
        augmented = self.statement.augmented
        flow = Flow(augmented.truth, augmented_scales(augmented, self.scales), self.tolerance)
        return Legs(self.statement, flow, augmented.states(states[:-1]), controls, times[:-1], ends)


@functools.lru_cache(maxsize=256)
def _linearised(sensor: Sensor) -> Batch:
    z, t = sensor.function.sx_in()
    return Batch([z, t], matrices=sensor.function(z, t)[1:])
