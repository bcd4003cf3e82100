"""Shooting intervals: each segment cut until one Runge-Kutta step crosses each piece accurately."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Trajectory
from ocp.kernels import Batch, step
from ocp.problem import Equations, Model
from ocp.propagation import Flow, Scales

_MAX_ROUNDS = 12
_MAX_PIECES = 4  # of one interval in one round
_MAX_INTERVALS = 400_000


def interval_end(
    model: Model, x: ca.SX, u: ca.SX, t: ca.SX, h: ca.SX, opens: Any, slope: Any = None, **symbols: Any
) -> ca.SX:
    """The state after one interval. `opens` is 1 if the interval starts a segment, and so holds its impulse.

    A linear control is u at t, and has a `slope`. `symbols` may stand in for the `magnitude` and the `parameters` of
    `Model.equations`; the first may be a function of the control.
    """

    def equations(time: ca.SX, state: ca.SX) -> Equations:
        control = u if slope is None else u + slope * (time - t)
        given = {name: value(control) if callable(value) else value for name, value in symbols.items()}
        return model.equations(state, control, time, interval=h, **given)

    def motion(time: ca.SX, state: ca.SX) -> ca.SX:
        return equations(time, state).motion

    if model.impulsive:
        jump = equations(t, x).jump
        x = (jump if opens else x) if isinstance(opens, bool) else x + opens * (jump - x)
    return motion(t, x) if model.discrete else step(motion, t, x, h)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A trajectory with M >= N intervals."""

    times: Array  # (M + 1,)
    states: Array  # (M + 1, nx)
    controls: Array  # (N, nu)
    segment: Indices  # (M,), the one that each interval lies in

    @classmethod
    def of(cls, trajectory: Trajectory) -> Mesh:
        return cls(*trajectory, np.arange(len(trajectory.controls)))

    @property
    def opens(self) -> np.ndarray:
        return np.diff(self.segment, prepend=-1) > 0

    @property
    def nodes(self) -> Indices:
        """The mesh point of each of the problem's nodes."""
        return np.append(np.flatnonzero(self.opens), len(self.segment))

    def trajectory(self) -> Trajectory:
        return Trajectory(self.times[self.nodes], self.states[self.nodes], self.controls)

    def lines(self, model: Model) -> tuple[Array, Array]:
        """The control at the start of each interval, and its slope; (M, nu) each."""
        times = self.times[self.nodes]
        slopes = (model.ramps.slopes_of(times, self.controls) if model.ramps else 0 * self.controls)[self.segment]
        return self.controls[self.segment] + slopes * (self.times[:-1] - times[self.segment])[:, None], slopes

    def flows(self, model: Model, scales: Scales) -> tuple[Flow, Flow]:
        """For an interval that starts its segment, and for any other."""
        flow = Flow(model, scales).following(self.times[self.nodes], self.controls)
        return flow, flow.coasting

    def errors(self, model: Model, scales: Scales, nudge: float = 0.0) -> Array:
        """Each interval's relative error, from the gap between one step and two of half the length.

        A step that is unstable for a stiff mode is accurate until that mode is excited, which a relative `nudge` does.
        """
        if model.discrete:
            return np.zeros(len(self.segment))
        start = self.states[:-1].copy()
        start[:, model.moving] += nudge * scales.state[model.moving]
        u, slope = self.lines(model)
        t = self.times[:-1]
        h = np.diff(self.times)
        stepper = _stepper(model)
        (whole,) = stepper(start, u, t, h, self.opens, slope)
        (half,) = stepper(start, u, t, h / 2, self.opens, slope)
        (halves,) = stepper(half, u + slope * h[:, None] / 2, t + h / 2, h / 2, 0.0, slope)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.nan_to_num(np.abs(whole - halves) / scales.state, nan=1.0).max(axis=1)

    def refined(self, model: Model, scales: Scales, tolerance: float) -> Mesh:
        mesh = self
        for _ in range(_MAX_ROUNDS):
            # A step's error goes with the ninth power of its length.
            pieces = np.ceil((mesh.errors(model, scales, tolerance).clip(max=1.0) / tolerance) ** (1 / 9))
            pieces = pieces.clip(1, _MAX_PIECES).astype(np.intp)
            if pieces.max() == 1 or pieces.sum() > _MAX_INTERVALS:
                break
            mesh, integrable = mesh.split(model, scales, pieces)
            if not integrable:  # more cuts would only multiply the integrations that fail
                break
        return mesh

    def split(self, model: Model, scales: Scales, pieces: Indices) -> tuple[Mesh, bool]:
        """New points lie on the flow from the point before them; also says whether it reached them all."""
        parent = np.repeat(np.arange(len(pieces)), pieces)
        fraction = (np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent]) / pieces[parent]
        times = self.times[parent] + fraction * np.diff(self.times)[parent]
        states = self.states[parent]
        controls = self.controls[self.segment[parent]]
        opens = self.opens[parent]
        integrable = True
        for flow, new in zip(self.flows(model, scales), (fraction > 0) & [opens, ~opens], strict=True):
            ends = flow.advance(states[new], controls[new], self.times[parent][new], times[new])
            states[new] = np.where(np.isfinite(ends), ends, states[new])
            integrable &= bool(np.isfinite(ends).all())
        times = np.append(times, self.times[-1])
        states = np.vstack([states, self.states[-1:]])
        return Mesh(times, states, self.controls, self.segment[parent]), integrable


@functools.lru_cache(maxsize=16)
def _stepper(model: Model) -> Batch:
    x, u, t = model.symbols()
    h, opens, slope = ca.SX.sym("h"), ca.SX.sym("opens"), ca.SX.sym("slope", model.nu)
    return Batch([x, u, t, h, opens, slope], [interval_end(model, x, u, t, h, opens, slope if model.ramps else None)])
