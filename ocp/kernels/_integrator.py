"""Integrate one differential equation from many starting points, under error control."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices, Mask
from ocp.kernels._batch import flatten, interpret, shapes_of
from ocp.kernels._engine import MAX_PIECES, MAX_TRIES, MOST_JITTER, engine
from ocp.kernels._kernel import Kernel
from ocp.kernels._rows import as_rows, empty_rows, split_rows, stack_rows, tables
from ocp.kernels._tableau import stage_slopes, tableau, weighted

_LEAST_ROWS = 32  # fewer take the interpreter about as long
_BUSY_CLOCK = 0.5  # its evaluations over those of the rate
_LANES = 8  # about as many rows are evaluated, however few there are

# Far from its origin, as in seconds past J2000, time is rounded coarsely. That puts noise in the rate which no step is
# short enough to avoid, so a step may err by the rate's change across it times that rounding.
TIME_ROUNDING = 4 * float(np.finfo(float).eps)


class InitialValueProblem(NamedTuple):
    """dy/dt = rate, from y = initial at the time `start` to the time `end`, which may be the earlier.

    `t` and `y` are symbols, which only the rate holds. The first step to try is that share of the span.
    """

    t: ca.SX
    y: ca.SX
    rate: ca.SX
    initial: ca.SX
    start: Any
    end: Any
    first_step: Any = 1.0


class Integrator:
    """A `Batch` whose results also depend on y at the end, by the Dormand-Prince 8(5,3) pair.

    Only entries of y that can move and that the results need are integrated. The work is cut into four functions, so
    that nothing is computed more often than it changes:

        before: inputs -> (start, end, first step, the moving entries, the rate's fixed values)
        clock:  t -> what depends on time alone, such as an ephemeris
        rate:   (the moving entries, the fixed values, t, the clock's results) -> their rates
        after:  (inputs, the moving entries at the end) -> results

    The rate holds no epoch and no parameter's value, so its machine code serves all of them.
    """

    def __init__(
        self,
        problem: InitialValueProblem,
        inputs: Sequence[ca.SX],
        columns: Sequence[Any] = (),
        matrices: Sequence[Any] = (),
    ) -> None:
        self._sizes = [symbol.numel() for symbol in inputs]
        self._shapes = [*shapes_of(columns, matrices), (1,)]
        self._moving, rate, results = _reduced(problem, flatten([*columns, *matrices]))
        self._time_rounding = TIME_ROUNDING * bool(ca.depends_on(rate, problem.t))

        given = flatten(inputs)
        y = problem.y[self._moving.tolist(), 0]
        initial = ca.SX(problem.initial)[self._moving.tolist(), 0]
        rate, timed, of_time = ca.extract_parametric(ca.cse(rate), problem.t, {})
        rate, fixed, of_inputs = ca.extract_parametric(rate, given, {"extract_trivial": True})
        parts = {
            "before": ([given], [problem.start, problem.end, problem.first_step, initial, *of_inputs]),
            "clock": ([problem.t], of_time),
            "rate": ([y, *fixed, problem.t, *timed], [rate]),
            "after": ([given, y], [results]),
        }
        self._functions = [
            ca.Function(name, [flatten(arguments)], [flatten(values)], {"cse": name != "rate"})
            for name, (arguments, values) in parts.items()
        ]
        kernels = [kernel for function in self._functions if (kernel := Kernel.of(function))]
        self._kernels = kernels if len(kernels) == len(parts) else []

    def __call__(self, *arguments: Any, floors: Array, tolerances: Array) -> list[Array]:
        """The results, and then the steps taken, (rows, 1); NaN and -1 for a row that fails.

        A step's error in y_i is held to about tolerances_i (floors_i + |y_i|).
        """
        parts, rows = as_rows(arguments, self._sizes)
        outputs = empty_rows(rows, self._functions[-1].nnz_out(0) + 1)
        limits = floors[self._moving], tolerances[self._moving]
        if self._kernels:
            self._run(parts, outputs, *limits)
        else:
            self._interpret(stack_rows(arguments, self._sizes), outputs, *limits)
        return split_rows(outputs, self._shapes)

    def _run(self, inputs: list[Array], outputs: Array, floors: Array, tolerances: Array) -> None:
        arrays = tables(*inputs, outputs), len(inputs) + 1, floors.tobytes(), tolerances.tobytes()
        slack = max(_LEAST_ROWS / max(len(outputs), _LANES), 1.0)
        _, clock, rate, _ = self._kernels
        done = 0
        while done < len(outputs):
            evaluations = (ctypes.c_double * len(self._kernels))()
            tapes = b"".join([kernel.record for kernel in self._kernels])
            done = engine().integrate(tapes, *arrays, self._time_rounding, done, evaluations)
            if done < 0:
                raise MemoryError
            _, on_clock, on_rate, _ = evaluations
            rate.spend(slack * on_rate)
            # The clock's form can change with the epoch, so it is compiled only where rows seldom share their times.
            if len(outputs) > _LEAST_ROWS and on_clock > _BUSY_CLOCK * on_rate:
                clock.spend(on_clock)

    def _interpret(self, inputs: Array, outputs: Array, floors: Array, tolerances: Array) -> None:
        before, clock, rate, after = (functools.partial(interpret, function) for function in self._functions)
        spans, first_steps, y, fixed = np.hsplit(before(inputs), [2, 3, 3 + len(floors)])

        def slopes(rows: Indices, t: Array, y: Array) -> Array:
            return rate(np.hstack([y, fixed[rows], t, clock(t)]))

        with np.errstate(all="ignore"):
            steps = _stepped(slopes, spans, y, first_steps[:, 0], floors, tolerances, self._time_rounding)
        outputs[:, :-1] = np.where(steps[:, None] < 0, np.nan, after(np.hstack([inputs, y])))
        outputs[:, -1] = steps


def _stepped(
    rate: Callable[[Indices, Array, Array], Array],
    spans: Array,
    y: Array,
    first_steps: Array,
    floors: Array,
    tolerances: Array,
    time_rounding: float,
) -> Array:
    """Advance y in place, as integrate.c does, and return the steps. `rate` takes the rows' numbers, t and y."""
    table = tableau()
    elapsed, left = np.zeros(len(y)), spans[:, 1] - spans[:, 0]
    proposed, steps, ideal = np.abs(left) * first_steps, np.zeros(len(y)), np.zeros(len(y))
    for tries in range(MAX_TRIES + 1):
        pieces = np.ceil(np.abs(left) / proposed * (1 - 1e-9))
        failed = (left != 0) & ((tries >= MAX_TRIES) | ~(pieces < MAX_PIECES))
        left[failed], steps[failed] = 0, -1
        rows = np.flatnonzero(left)
        if not len(rows):
            break

        h = (left[rows] / pieces[rows])[:, None]
        t = (spans[rows, 0] + elapsed[rows])[:, None]
        slopes = stage_slopes(functools.partial(rate, rows), t, y[rows], h)
        end = y[rows] + h * weighted(table.b, slopes)
        size = floors + np.abs(end)
        jitter = time_rounding * np.abs(t) * np.abs(slopes[-1] - slopes[0])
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
    return steps


def _reduced(problem: InitialValueProblem, results: ca.SX) -> tuple[Indices, ca.SX, ca.SX]:
    """The entries of y to integrate, their rates, and the results. Entries that stay take their initial values."""
    y, initial = problem.y, ca.densify(problem.initial)
    rate = _without_lasting_zeros(y, ca.densify(problem.rate), _zeros_of(initial))
    still = np.flatnonzero(_zeros_of(rate)).tolist()
    rate, results = ca.substitute([rate, results], [y[still, 0]], [initial[still, 0]])

    needed, reached = np.zeros(0, dtype=np.intp), results
    while len(more := np.flatnonzero(ca.which_depends(reached, y, 1, False))) > len(needed):
        needed = more
        reached = ca.vertcat(results, rate[needed.tolist(), 0])
    return needed, rate[needed.tolist(), 0], results


def _without_lasting_zeros(y: ca.SX, rate: ca.SX, is_zero: Mask) -> ca.SX:
    """The rate with zeros for those entries of y that start at zero and that nothing moves from there."""
    while True:
        zeros = y[np.flatnonzero(is_zero).tolist()]
        reduced = ca.substitute(rate, zeros, ca.SX.zeros(zeros.shape)) if is_zero.any() else rate
        stays = is_zero & _zeros_of(reduced)
        if (stays == is_zero).all():
            return reduced
        is_zero = stays


def _zeros_of(column: ca.SX) -> Mask:
    is_zero = np.ones(column.numel(), dtype=bool)
    is_zero[ca.sparsify(column).sparsity().row()] = False
    return is_zero
