"""Integrate one differential equation from many starting points, under error control."""

from __future__ import annotations

import ctypes
import functools
from importlib import resources

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.propagation._batch import interpret
from ocp.propagation._kernel import Kernel
from ocp.propagation._rows import empty_rows, tables
from ocp.propagation._tableau import STAGES, stage_slopes, tableau, weighted

# A row that needs more than this has met a singularity, or is too stiff for an explicit method.
_MAX_TRIES = 20_000
_MAX_PIECES = 1e13
_FEWEST_STEPS = 4  # that a row is expected to take
# Far from its origin, as in seconds past J2000, time is rounded coarsely. That puts noise in the rate which no step is
# short enough to avoid, so a step may err by the rate's change across it times that rounding.
TIME_ROUNDING = 4 * float(np.finfo(float).eps)
MOST_JITTER = 1e-7  # of the state's size, so that a singularity is still not stepped over
_WORK_PER_CALL = 20_000  # steps of all lanes; Python can only act on Ctrl-C between calls


class Integrator:
    """dy/dt = rate(t, y, constants), by the Dormand-Prince 8(5,3) pair."""

    def __init__(self, t: ca.SX, y: ca.SX, constants: ca.SX, rate: ca.SX) -> None:
        self._function = ca.Function("rate", [ca.vertcat(y, constants, t)], [ca.densify(rate)], {"cse": True})
        self._is_timed = bool(ca.depends_on(rate, t))
        self._kernel = Kernel(self._function, _driver(self._is_timed))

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
        library = self._kernel.library(len(states) * STAGES * _FEWEST_STEPS)
        if library is None:
            with np.errstate(all="ignore"):
                result = self._interpret(
                    spans, np.array(states, dtype=float), constants, floors, tolerances, first_steps
                )
            if result is not None:
                return result
        arrays = [np.asarray(part, dtype=float) for part in (spans, states, constants)]
        arrays += [np.ascontiguousarray(part, dtype=float) for part in (floors, tolerances, first_steps)]
        ends, steps, done = empty_rows(*states.shape), np.empty(len(states)), 0
        while done < len(states):
            library = self._kernel.library()
            assert library is not None
            first, done = done, library.integrate(ctypes.c_long(done), *map(tables, (*arrays, ends, steps)))
            self._kernel.spend(STAGES * np.abs(steps[first:done]).sum())
        return ends, steps

    def _interpret(
        self, spans: Array, y: Array, constants: Array, floors: Array, tolerances: Array, first_steps: Array
    ) -> tuple[Array, Array] | None:
        """None once the work has made compiling worth it."""
        table = tableau()
        elapsed, left = np.zeros(len(y)), spans[:, 1] - spans[:, 0]
        proposed, steps, ideal = np.abs(left) * first_steps, np.zeros(len(y)), np.zeros(len(y))
        for tries in range(_MAX_TRIES + 1):
            pieces = np.ceil(np.abs(left) / proposed * (1 - 1e-9))
            failed = (left != 0) & ((tries >= _MAX_TRIES) | ~(pieces < _MAX_PIECES))
            left[failed], steps[failed], y[failed] = 0, -1, np.nan
            rows = np.flatnonzero(left)
            if not len(rows):
                break
            self._kernel.spend(len(rows) * STAGES)
            if self._kernel.library() is not None:
                return None
            h = (left[rows] / pieces[rows])[:, None]
            t = (spans[rows, 0] + elapsed[rows])[:, None]
            slopes = stage_slopes(functools.partial(self._rate, constants[rows]), t, y[rows], h)
            end = y[rows] + h * weighted(table.b, slopes)
            size = floors + np.abs(end)
            jitter = self._is_timed * TIME_ROUNDING * np.abs(t) * np.abs(slopes[-1] - slopes[0])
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


_ATTEMPT = """
#define STAGES {stages}
#define MAX_TRIES {max_tries}
#define MAX_PIECES {max_pieces}
#define WORK_PER_CALL {work_per_call}
#define EACH_STATE for (int i = 0; i < OUTPUTS; ++i) EACH_LANE
/* One step from y. The new state is left in the first rows of `in`; an error over 1, or NaN, rejects it. */
static void attempt(const double* restrict t, const double* restrict h, double (*restrict y)[LANES],
                    double (*restrict in)[LANES], double (*restrict k)[OUTPUTS][LANES],
                    const double* restrict floors, const double* restrict tolerances, double* restrict error) {{
  double fifth[LANES] = {{0}}, third[LANES] = {{0}};
{stage_code}
  EACH_STATE {{
    const double end = y[i][lane] + h[lane] * ({solution});
    const double size = floors[i] + fabs(end), most = {most_jitter} * size;
    const double jitter = {time_rounding} * fabs(t[lane]) * fabs(k[STAGES - 1][i][lane] - k[0][i][lane]);
    const double weight = 1 / (tolerances[i] * size + ({time_rounding} == 0 ? 0 : jitter < most ? jitter : most));
    const double e5 = ({error5}) * weight, e3 = ({error3}) * weight;
    in[i][lane] = end;
    fifth[lane] += e5 * e5 + 0 * end;
    third[lane] += e3 * e3;
  }}
  EACH_LANE error[lane] = fabs(h[lane]) * fifth[lane] / sqrt(fifth[lane] + 0.01 * third[lane] + 1e-300);
}}
"""


@functools.cache
def _driver(is_timed: bool) -> str:
    def combination(weights: Array) -> str:
        return " + ".join(f"{float(w)!r} * k[{j}][i][lane]" for j, w in enumerate(weights) if w) or "0"

    table = tableau()
    stage_code = "\n".join(
        f"  EACH_STATE in[i][lane] = y[i][lane] + h[lane] * ({combination(table.a[stage])});\n"
        f"  EACH_LANE in[INPUTS - 1][lane] = t[lane] + {float(table.c[stage])!r} * h[lane];\n"
        f"  evaluate(in, k[{stage}]);"
        for stage in range(STAGES)
    )
    attempt = _ATTEMPT.format(
        stages=STAGES,
        time_rounding=TIME_ROUNDING * is_timed,
        most_jitter=MOST_JITTER,
        max_tries=_MAX_TRIES,
        max_pieces=_MAX_PIECES,
        work_per_call=_WORK_PER_CALL,
        stage_code=stage_code,
        solution=combination(table.b),
        error5=combination(table.error5),
        error3=combination(table.error3),
    )
    return attempt + resources.files("ocp.propagation").joinpath("integrate.c").read_text(encoding="utf-8")
