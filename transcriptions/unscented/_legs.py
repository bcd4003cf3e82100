"""The nominal's legs as functions of the program's variables, with their derivatives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Trajectory
from ocp.propagation import Scales
from ocp.transcriptions.unscented._setup import Setup
from ocp.transcriptions.unscented._tangents import burn, coast, differential_gain, product

# Of the integration. Derivatives only steer the steps, so they need less accuracy than the values.
_TOLERANCE = 1e-13
_SLOPE_TOLERANCE = 1e-11
_CURVATURE_TOLERANCE = 1e-8
_DIFFERENCE = 1e-5  # of the variables' typical sizes


class LegArrays(NamedTuple):
    """Views into one array (..., N, size) that describes each leg, from node k to node k + 1."""

    anchor: Array  # (nx,): the state that the arc into node k has at the node's reference time
    control: Array  # (nu,)
    span: Array  # (2,)
    state: Array  # (nx,), at node k before the burn
    arrival: Array  # (nx,), at node k + 1
    reach: Array  # (nx,), at the next node's reference time: that node's anchor, if there is no defect
    A: Array  # (nx, nx): d arrival / d state
    B: Array  # (nx, nu): d arrival / d control
    C: Array  # (nx, nx): the state transition from the next node's cut-off to that node
    R: Array  # (nu, nu): the root of the execution error's covariance
    G: Array  # (nu, nx): the gain


@dataclass(frozen=True, eq=False)
class Shooting:
    """Leg k depends on z_k = (anchor, control, span) alone.

    A state is a variable at a fixed reference time and not at its node, so that it slides along its arc when the
    node's time changes. Moving a node that has no burn then opens no defect at all.
    """

    setup: Setup
    reference: Trajectory
    scales: Scales
    miss_weights: Array  # (N, nx, nx), of differential guidance
    rounding: float  # of |u| in the execution error

    @property
    def origin(self) -> Array:
        """z of the reference, shape (N, nx + nu + 2)."""
        times, states, controls = self.reference
        return np.column_stack([states[:-1], controls, times[:-1], times[1:]])

    @property
    def sizes(self) -> Array:
        """Typical of z_k."""
        lengths = np.diff(self.reference.times)
        return np.concatenate([*self.scales, [lengths[lengths > 0].mean()] * 2])

    @property
    def nominal_size(self) -> int:
        """How many of a leg's entries come before A."""
        return 4 * len(self.scales.state) + len(self.scales.control) + 2

    def split(self, packed: Array) -> LegArrays:
        nx = len(self.scales.state)
        nu = len(self.scales.control)
        shapes = [(nx,), (nu,), (2,), (nx,), (nx,), (nx,), (nx, nx), (nx, nu), (nx, nx), (nu, nu), (nu, nx)]
        parts = np.split(packed, np.cumsum([math.prod(shape) for shape in shapes[:-1]]), axis=-1)
        return LegArrays(*(part.reshape(*part.shape[:-1], *shape) for part, shape in zip(parts, shapes, strict=True)))

    def values(self, z: Array) -> Array:
        """Shape (N, size), with the gains of differential guidance."""
        return self._along(np.arange(len(z)), z, np.zeros_like(z), _TOLERANCE)[0]

    def slopes(self, z: Array, free: np.ndarray) -> Array:
        """The derivatives in the entries of z that `free` marks, in the order of `np.nonzero`; (entries, size)."""
        legs, entries = np.nonzero(free)
        return self._along(legs, z[legs], np.eye(z.shape[1])[entries], _SLOPE_TOLERANCE)[1]

    def curvature(self, z: Array, free: np.ndarray, weights: Array) -> Array:
        """The Hessian of sum(weights * values) in those entries, by differences of the exact slopes."""
        legs, entries = np.nonzero(free)
        first, second = np.nonzero(np.tril(legs[:, None] == legs))
        rows = np.append(np.arange(len(legs)), first)
        unit = np.eye(z.shape[1])[entries]
        steps = _DIFFERENCE * self.sizes[entries[second]]
        moved = z[legs[rows]] + np.vstack([0 * unit, steps[:, None] * unit[second]])
        slopes = np.sum(
            self._along(legs[rows], moved, unit[rows], _CURVATURE_TOLERANCE)[1] * weights[legs[rows]], axis=1
        )
        hessian = np.zeros((len(legs), len(legs)))
        hessian[first, second] = hessian[second, first] = (slopes[len(legs) :] - slopes[first]) / steps
        return hessian

    def _along(self, legs: Indices, z: Array, direction: Array, tolerance: float) -> Array:
        """Values and derivatives, shape (2, rows, size)."""
        statement = self.setup.statement
        pair = np.stack([z, direction])
        anchor = pair[..., : statement.model.nx]
        control = pair[..., statement.model.nx : -2]
        start = pair[..., -2]
        end = pair[..., -1]

        def fixed(values: Array) -> Array:
            return np.stack([values, np.zeros_like(values)])

        def carry(x: Array, first: Array, last: Array) -> tuple[Array, Array]:
            return coast(statement.model, self.scales, tolerance, x, first, last)

        cutoff = end - fixed(self.setup.delays[legs + 1])
        state, _ = carry(anchor, fixed(self.reference.times[legs]), start)
        after, in_state, in_control, root = burn(
            statement.model, statement.execution, self.rounding, state, control, start
        )
        sighted, early = carry(after, start, cutoff)
        arrival, C = carry(sighted, cutoff, end)
        reach, _ = carry(arrival, end, fixed(self.reference.times[legs + 1]))
        A, B = (product(product(C, early), slope) for slope in (in_state, in_control))
        gain = differential_gain(A, B, self.miss_weights[legs]) * self.setup.corrections[legs, None, None]
        parts = [pair, state, arrival, reach, A, B, C, root, gain]
        return np.concatenate([part.reshape(2, len(legs), math.prod(part.shape[2:])) for part in parts], axis=-1)
