"""Integrate one differential equation from many starting points, under error control."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Mask
from ocp.kernels._batch import interpret
from ocp.kernels._engine import MAX_PIECES, MAX_TRIES, MOST_JITTER, engine
from ocp.kernels._kernel import Kernel
from ocp.kernels._rows import tables
from ocp.kernels._tableau import STAGES, stage_slopes, tableau, weighted

# Far from its origin, as in seconds past J2000, time is rounded coarsely. That puts noise in the rate which no step is
# short enough to avoid, so a step may err by the rate's change across it times that rounding.
TIME_ROUNDING = 4 * float(np.finfo(float).eps)


class Integrator:
    """dy/dt = rate(t, y, constants), by the Dormand-Prince 8(5,3) pair. An entry that cannot move costs nothing."""

    def __init__(self, t: ca.SX, y: ca.SX, constants: ca.SX, rate: ca.SX, starts_at_zero: Mask | None = None) -> None:
        """`starts_at_zero` marks entries of y that do so in every row."""
        rate = ca.densify(rate)
        if starts_at_zero is not None:
            rate = _without_lasting_zeros(y, rate, starts_at_zero)
        self._moving = np.flatnonzero([not entry.is_zero() for entry in rate.elements()])
        given = ca.vertcat(y, constants)
        rate = rate[self._moving.tolist()]
        fixed = np.setdiff1d(np.flatnonzero(ca.which_depends(rate, given, 1, False)), self._moving)
        self._sources = np.append(self._moving, fixed).astype(np.intc)
        self._function = ca.Function("rate", [ca.vertcat(given[self._sources.tolist()], t)], [rate], {"cse": True})
        self._time_rounding = TIME_ROUNDING * bool(ca.depends_on(rate, t))
        self._kernel = Kernel.of(self._function)

    def __call__(
        self, spans: Array, states: Array, constants: Array, floors: Array, tolerances: Array, first_steps: Array
    ) -> tuple[Array, Array]:
        """The states at the ends of the spans, and the steps taken; NaN and -1 for a row that fails.

        Args:
            spans: (rows, 2), start and end; either may be the later.
            states, constants: (rows, n) and (rows, m).
            floors, tolerances: (n,). A step's error in y_i is held to about tolerances_i (floors_i + |y_i|).
            first_steps: (rows,), the first step to try, as a fraction of the span.
        """
        spans, constants, first_steps = (np.asarray(part, dtype=float) for part in (spans, constants, first_steps))
        ends = np.array(states, dtype=float)
        steps = np.ones(len(ends))
        floors, tolerances = (np.asarray(part, dtype=float)[self._moving] for part in (floors, tolerances))
        if len(self._moving) and self._kernel:
            self._run(self._kernel, [spans, first_steps, steps, ends, constants], floors, tolerances)
        elif len(self._moving):
            y, fixed = np.hsplit(np.hstack([ends, constants])[:, self._sources], [len(self._moving)])
            with np.errstate(all="ignore"):
                ends[:, self._moving], steps = self._interpret(spans, y, fixed, floors, tolerances, first_steps)
        ends[steps < 0] = np.nan
        return ends, steps

    def _run(self, kernel: Kernel, arrays: list[Array], floors: Array, tolerances: Array) -> None:
        steps = arrays[2]
        addresses = tables(*arrays), self._sources.ctypes.data, floors.ctypes.data, tolerances.ctypes.data
        done = 0
        while done < len(steps):
            first, done = done, engine().integrate(kernel.record, *addresses, self._time_rounding, done)
            if done < 0:
                raise MemoryError
            taken = steps[first:done]
            kernel.spend(len(taken), STAGES * abs(taken.sum()) / len(taken))

    def _interpret(
        self, spans: Array, y: Array, constants: Array, floors: Array, tolerances: Array, first_steps: Array
    ) -> tuple[Array, Array]:
        table = tableau()
        elapsed, left = np.zeros(len(y)), spans[:, 1] - spans[:, 0]
        proposed, steps, ideal = np.abs(left) * first_steps, np.zeros(len(y)), np.zeros(len(y))
        for tries in range(MAX_TRIES + 1):
            pieces = np.ceil(np.abs(left) / proposed * (1 - 1e-9))
            failed = (left != 0) & ((tries >= MAX_TRIES) | ~(pieces < MAX_PIECES))
            left[failed], steps[failed], y[failed] = 0, -1, np.nan
            rows = np.flatnonzero(left)
            if not len(rows):
                break
            h = (left[rows] / pieces[rows])[:, None]
            t = (spans[rows, 0] + elapsed[rows])[:, None]
            slopes = stage_slopes(functools.partial(self._rate, constants[rows]), t, y[rows], h)
            end = y[rows] + h * weighted(table.b, slopes)
            size = floors + np.abs(end)
            jitter = self._time_rounding * np.abs(t) * np.abs(slopes[-1] - slopes[0])
            allowed = tolerances * size + np.fmin(jitter, MOST_JITTER * size)
            fifth, third = (np.sum((weighted(e, slopes) / allowed) ** 2, axis=1) for e in table[3:])
            error = np.abs(h[:, 0]) * fifth / np.sqrt(fifth + 0.01 * third + 1e-300) + 0 * end.sum(axis=1)
            good, room = error <= 1, error**-0.125
            done, now = rows[good], np.abs(h[:, 0]) * room
            trend = now / ideal[rows]
            factor = 0.9 * room * np.where(good & (trend < 1) & (trend > 0.3), trend, 1.0)
            proposed[rows], ideal[done] = np.abs(h[:, 0]) * np.fmin(np.fmax(factor, 0.2), 6), now[good]
            y[done] = end[good]
            elapsed[done] += h[good, 0]
            left[done] -= h[good, 0]
            steps[done] += 1
        return y, steps

    def _rate(self, constants: Array, t: Array, y: Array) -> Array:
        return interpret(self._function, np.hstack([y, constants, t]))


def _without_lasting_zeros(y: ca.SX, rate: ca.SX, is_zero: Mask) -> ca.SX:
    """The rate with zeros for those entries of y that start at zero and that nothing moves from there."""
    while True:
        zeros = y[np.flatnonzero(is_zero).tolist()]
        reduced = ca.substitute(rate, zeros, ca.SX.zeros(zeros.shape)) if is_zero.any() else rate
        stays = is_zero & np.array([entry.is_zero() for entry in reduced.elements()])
        if (stays == is_zero).all():
            return reduced
        is_zero = stays
