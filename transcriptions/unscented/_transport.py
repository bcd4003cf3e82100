"""Carry the points' deviations across a leg, linearly or by the full dynamics, and pull derivatives back.

Deviations are columns, shape (..., nx, m), from each leg's own nominal, so that defects do not enter the dispersion.
Every operation also returns its adjoint: a function that takes the derivatives of some scalar in the outputs, adds
those in the legs' entries to `bar`, and returns those in the inputs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import INTEGRATION_TOLERANCE
from ocp.kernels import Batch
from ocp.problem import Model
from ocp.propagation import Flow, Scales
from ocp.transcriptions.unscented._legs import LegArrays
from ocp.transcriptions.unscented._requirements import Bound, bounded_function
from ocp.transcriptions.unscented._setup import Setup

Adjoint: TypeAlias = Callable[..., Any]


class Linear:
    """The map's first-order part. It takes any number of sets of legs at once, along leading axes."""

    def __init__(self, setup: Setup, legs: LegArrays, remainders: Sequence[tuple[Array, Array]] = ()) -> None:
        """With a `Nonlinear` map's `remainders` as constant terms, it has that map's deviations at that map's legs."""
        self.legs = legs
        self.remainders = remainders
        self.points = setup.points if remainders else setup.points.half

    def cross(self, k: int, deviations: Array, pushes: Array) -> tuple[Array, Array, Adjoint]:
        """The true and the estimated deviations at the next node, given the deviations of the burn."""
        A, B, C = (matrix[..., k, :, :] for matrix in (self.legs.A, self.legs.B, self.legs.C))
        errors = self.points.navigation[k + 1]
        in_truth, in_error = self.remainders[k] if self.remainders else (0, 0)
        truth = A @ deviations + B @ pushes + in_truth

        def adjoint(bar: LegArrays, on_truth: Array, on_estimate: Array) -> tuple[Array, Array]:
            total = on_truth + on_estimate
            bar.A[..., k, :, :] += total @ deviations.mT
            bar.B[..., k, :, :] += total @ pushes.mT
            bar.C[..., k, :, :] += on_estimate @ errors.T
            return A.mT @ total, B.mT @ total

        return truth, truth + (C @ errors + in_error), adjoint

    def view(self, bound: Bound, deviations: Array) -> tuple[Array, Adjoint]:
        """The whitened values of a bounded function about their mean."""
        slope = bound.whitening @ bound.slope
        values = centred(slope @ deviations) if self.remainders else slope @ deviations
        return values, lambda bar, on_values: slope.T @ on_values

    def mean(self, bound: Bound, deviations: Array) -> tuple[Array, Adjoint]:
        """That of a bounded function's one whitened row: here its value on the nominal."""
        values, back = _whitened(self.legs, bound, np.zeros((deviations.shape[-2], 1)))
        return values[..., 0, 0], lambda bar, on_mean: 0.0 * back(bar, on_mean[..., None, None])


class Nonlinear:
    """Every point flies through the full dynamics, and so does its estimate from the cut-off on."""

    def __init__(self, setup: Setup, legs: LegArrays, scales: Scales, *, differentiable: bool) -> None:
        self.legs = legs
        self.points = setup.points
        self._delays = setup.delays
        self._model = setup.statement.model
        self._flow = Flow(self._model.coasting, scales, INTEGRATION_TOLERANCE)
        self._differentiable = differentiable
        self.remainders: list[tuple[Array, Array]] = []  # of each leg: what the linear part misses of truth and error

    def cross(self, k: int, deviations: Array, pushes: Array) -> tuple[Array, Array, Adjoint]:
        start, end = self.legs.span[k]
        errors = self.points.navigation[k + 1]
        cutoff = end - self._delays[k + 1]
        m = deviations.shape[-1]
        inexact = np.flatnonzero(errors.any(axis=0))
        # The rows are the points, then the nominal, then the estimates that differ from their points.
        states, controls = (np.pad(part.T, [(0, 1), (0, 0)]) for part in (deviations, pushes))
        after, in_time, in_state, in_control = _jump(self._model)(
            self.legs.state[k] + states, self.legs.control[k] + controls, start
        )
        sighted, back_to_start = self._coast(after, start, cutoff)
        arrived, back_to_cutoff = self._coast(np.vstack([sighted, sighted[inexact] + errors.T[inexact]]), cutoff, end)
        chosen = np.arange(m)
        chosen[inexact] = m + 1 + np.arange(len(inexact))

        def adjoint(bar: LegArrays, on_truth: Array, on_estimate: Array) -> tuple[Array, Array]:
            on_arrived = np.zeros((*on_truth.shape[:-2], *arrived.shape))
            on_arrived[..., :m, :] = on_truth.mT
            on_arrived[..., chosen, :] += on_estimate.mT
            on_arrived[..., m, :] = -on_arrived.sum(axis=-2)
            on_sighted, on_late_span = back_to_cutoff(on_arrived)
            on_sighted[..., inexact, :] += on_sighted[..., m + 1 :, :]
            on_after, on_span = back_to_start(on_sighted[..., : m + 1, :])
            on_span[..., 0] += np.sum(on_after * in_time, axis=(-2, -1))
            on_span[..., 1] += on_late_span.sum(axis=-1)
            on_states = _pulled(on_after, in_state)
            on_controls = _pulled(on_after, in_control)
            bar.span[..., k, :] += on_span
            bar.state[..., k, :] += on_states.sum(axis=-2)
            bar.control[..., k, :] += on_controls.sum(axis=-2)
            return on_states[..., :m, :].mT, on_controls[..., :m, :].mT

        truth = (arrived[:m] - arrived[m]).T
        estimate = (arrived[chosen] - arrived[m]).T
        linear = self.legs.A[k] @ deviations + self.legs.B[k] @ pushes
        self.remainders.append((truth - linear, estimate - truth - self.legs.C[k] @ errors))
        return truth, estimate, adjoint

    def view(self, bound: Bound, deviations: Array) -> tuple[Array, Adjoint]:
        values, back = _whitened(self.legs, bound, deviations)
        return centred(values), lambda bar, on_values: back(bar, centred(on_values))

    def mean(self, bound: Bound, deviations: Array) -> tuple[Array, Adjoint]:
        values, back = _whitened(self.legs, bound, deviations)
        shares = np.full(values.shape, 1 / values.size)
        return values.mean(), lambda bar, on_mean: back(bar, on_mean[..., None, None] * shares)

    def _coast(self, states: Array, start: float, end: float) -> tuple[Array, Adjoint]:
        """Its adjoint gives the derivatives in the states and in (start, end)."""
        # Points whose error has not yet entered are all the nominal.
        distinct, row = np.unique(states, axis=0, return_inverse=True)
        row = row.ravel()
        idle = np.zeros(self._model.nu)
        step = self._flow.transition(distinct, idle, start, end, sensitivities=self._differentiable, noise=False)

        def adjoint(on_ends: Array) -> tuple[Array, Array]:
            on_starts = _pulled(on_ends, step.A[row])
            (leaving,) = _motion(self._model)(distinct, start)
            (arriving,) = _motion(self._model)(step.end, end)
            on_span = [-on_starts * leaving[row], on_ends * arriving[row]]
            return on_starts, np.stack([part.sum(axis=(-2, -1)) for part in on_span], axis=-1)

        return step.end[row], adjoint


def _whitened(legs: LegArrays, bound: Bound, deviations: Array) -> tuple[Array, Adjoint]:
    """A bounded function at the node's state plus each deviation, (..., rows, m)."""
    is_final = bound.node == legs.state.shape[-2]
    leg, side, name = (-1, 1, "arrival") if is_final else (bound.node, 0, "state")
    states = getattr(legs, name)[..., leg, None, :] + deviations.mT
    cases = states.shape[:-1]
    times = np.broadcast_to(legs.span[..., leg, side, None], cases)
    parts = bounded_function(bound.term)(states.reshape(-1, states.shape[-1]), times.ravel())
    values, in_time, in_state = (part.reshape(*cases, *part.shape[1:]) for part in parts)

    def adjoint(bar: LegArrays, on_values: Array) -> Array:
        on_rows = on_values.mT @ bound.whitening
        on_states = _pulled(on_rows, in_state)
        getattr(bar, name)[..., leg, :] += on_states.sum(axis=-2)
        bar.span[..., leg, side] += np.sum(on_rows * in_time, axis=(-2, -1))
        return on_states.mT

    return bound.whitening @ values.mT, adjoint


def centred(columns: Array) -> Array:
    return columns - columns.mean(axis=-1, keepdims=True)


def _pulled(on_outputs: Array, jacobians: Array) -> Array:
    return np.einsum("...ri,...rij->...rj", on_outputs, jacobians)


@functools.lru_cache(maxsize=16)
def _jump(model: Model) -> Batch:
    x, u, t = model.symbols()
    after = model.equations(x, u, t).jump
    return Batch([x, u, t], [after, ca.jacobian(after, t)], [ca.jacobian(after, x), ca.jacobian(after, u)])


@functools.lru_cache(maxsize=16)
def _motion(model: Model) -> Batch:
    x, u, t = model.symbols()
    return Batch([x, t], [model.equations(x, ca.SX.zeros(u.shape), t).motion])
