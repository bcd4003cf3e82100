"""Arcs and measurements that follow each other, as one linear step of the closed loop.

Let e be the estimation error, and d what the stretch's measurements add to the estimate. An arc, and a measurement
y = C z + D v with the gain L, give

    e+ = A e + B (execution error) + w,      d+ = A d;
    e+ = e - L (C e + D v),                  d+ = d + L (C e + D v).

Only the filter's own recursion has to go event by event. All else is worked out for the whole stretch at once.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis._plant import PROCESS_NOISE, Plant
from ocp.formulation import Arc, Measurement
from ocp.kernels import Batch
from ocp.uncertainty import factor_of, lower_factor, update

_ARCS = -1


class Step(NamedTuple):
    """What a stretch does. The rows of `on_error`, `on_execution` and each noise are those of e and then of d."""

    A: Array  # (nz, nz)
    B: Array  # (nz, nu)
    on_error: Array  # (2 nz, nz)
    on_execution: Array  # (2 nz, nu)
    noises: list[tuple[str, Array]]  # factors, by source


class LinearFilter:
    """The navigation filter along the nominal.

    Attributes:
        factor: Of its own error covariance, (nz, nz).
    """

    def __init__(self, plant: Plant, *, split: bool) -> None:
        """With `split`, the process noise is kept apart by source."""
        statement = plant.statement
        self._plant = plant
        self._split = split
        self._size = statement.augmented.size
        self.factor = lower_factor(factor_of(statement.prior.filter_error(statement.augmented)))

    def across(self, events: Sequence[Arc | Measurement], execution: Array, command: Array) -> Step:
        """`execution` is a factor of the segment's execution error, and `command` the covariance of its correction."""
        plant = self._plant
        nz = self._size
        places = defaultdict(list)  # by sensor, and under _ARCS those of the arcs
        for place, event in enumerate(events):
            places[_ARCS if isinstance(event, Arc) else event.sensor].append(place)
        rows = np.array([event.row for event in events])
        on_arcs = places.pop(_ARCS, [])
        arcs = rows[on_arcs]
        A = plant.arcs.transition.A[arcs]
        B = plant.arcs.transition.B[arcs]
        of_command = self._noise_of_command(arcs, command)
        gains = self._gains(events, execution, of_command)

        steps = np.zeros((len(events), 2 * nz, 2 * nz))
        steps[on_arcs, :nz, :nz] = steps[on_arcs, nz:, nz:] = A
        leaks = {}
        for index, own in places.items():
            sensor = plant.sensors[index]
            L = np.array([gains[place] for place in own])
            leaks[index] = np.concatenate([-L, L], axis=1)
            steps[own] = np.eye(2 * nz)
            steps[own, :, :nz] += leaks[index] @ sensor.C[rows[own]]

        # What the rest of the stretch makes of (e, d) after each event.
        onward = np.empty_like(steps)
        whole = np.eye(2 * nz)
        for place in reversed(range(len(events))):
            onward[place] = whole
            whole = whole @ steps[place]

        after_arcs = onward[on_arcs]
        on_noise = after_arcs[:, :, :nz]
        sources = plant.arcs.noise_by_source if self._split else [(PROCESS_NOISE, plant.arcs.noise)]
        noises = [(name, on_noise @ noise[arcs]) for name, noise in sources]
        noises.append((PROCESS_NOISE, on_noise @ of_command))
        for index, own in places.items():
            sensor = plant.sensors[index]
            noises.append((sensor.name, onward[own] @ leaks[index] @ sensor.D[rows[own]]))
        return Step(
            A=whole[nz:, nz:],
            B=(after_arcs[:, nz:, nz:] @ B).sum(axis=0),
            on_error=whole[:, :nz],
            on_execution=(on_noise @ B).sum(axis=0),
            noises=[(name, noise.transpose(1, 0, 2).reshape(2 * nz, -1)) for name, noise in noises if noise.size],
        )

    def _noise_of_command(self, rows: np.ndarray, command: Array) -> Array:
        """Factors of the process noise that the correction adds on these arcs, (arcs, nz, rank)."""
        curvature = self._plant.arcs.noise_curvature
        if curvature is None or not (command.any() and len(rows)):
            return np.zeros((len(rows), self._size, 0))
        return self._plant.arcs.factor_of(np.einsum("ij,kijab->kab", command, curvature[rows]))

    def _gains(self, events: Sequence[Arc | Measurement], execution: Array, of_command: Array) -> dict[int, Array]:
        """L for each measurement, by its place among the events."""
        plant = self._plant
        if not plant.timeline.tracking:
            return {}
        transition = plant.arcs.transition
        model = plant.statement.model
        added = iter(of_command)
        gains = {}
        for place, event in enumerate(events):
            if isinstance(event, Arc):
                noises = [plant.arcs.filter_noise[event.row], next(added)]
                if execution.size and (event.opens or model.thrusts):
                    noises.append(transition.B[event.row] * model.error_weights(event.share) @ execution)
                self.factor = lower_factor(transition.A[event.row] @ self.factor, *noises)
            else:
                _, C, D = plant.sensors[event.sensor]
                gains[place], self.factor = self._updates[event.sensor](self.factor, C[event.row], D[event.row])
        return gains

    @functools.cached_property
    def _updates(self) -> list[Callable[..., list[Array]]]:
        solved_for = tuple(self._plant.statement.augmented.solved_for.tolist())
        return [_kalman_update(*sensor.D.shape[1:], solved_for).row_by_row() for sensor in self._plant.sensors]


@functools.lru_cache(maxsize=32)
def _kalman_update(ny: int, nv: int, solved_for: tuple[bool, ...]) -> Batch:
    nz = len(solved_for)
    prior = ca.SX.sym("S", nz, nz)
    C = ca.SX.sym("C", ny, nz)
    D = ca.SX.sym("D", ny, nv)
    step = update(ca.tril(prior), C, D, solved_for)
    return Batch([prior, C, D], matrices=[step.gain, step.posterior])
