"""The Dormand-Prince 8(5,3) method (Hairer, Norsett and Wanner), with SciPy's coefficients; and a shorter pair."""

from __future__ import annotations

import functools
import importlib.util
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ocp._support.arguments import Array

STAGES = 12

# The 5(4) pair of Cash and Karp (1990). With half the stages, it serves spans far shorter than a step of the other.
SHORT_A = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
SHORT_FIFTH = 37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771
SHORT_FOURTH = 2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4
# In steps. The pair tries a span that is expected to take no more, and one that it crosses counts so.
SHORT_SPAN = 0.125


class Tableau(NamedTuple):
    a: Array  # (STAGES, STAGES)
    b: Array
    c: Array
    error5: Array
    error3: Array


@functools.cache
def tableau() -> Tableau:
    # Importing scipy.integrate takes longer than many solves, so its table is read alone where possible.
    spec = importlib.util.find_spec("scipy")
    path = Path(spec.origin if spec and spec.origin else "").parent / "integrate/_ivp/dop853_coefficients.py"
    table: Any
    if path.is_file():
        table = runpy.run_path(str(path))
    else:
        from scipy.integrate import DOP853

        table = vars(DOP853)
    return Tableau(table["A"][:STAGES, :STAGES], *(table[name][:STAGES] for name in ("B", "C", "E5", "E3")))


def weighted(weights: Array, slopes: list[Any]) -> Any:
    return sum(float(weight) * slope for weight, slope in zip(weights, slopes, strict=False) if weight)


def stage_slopes(rate: Callable[[Any, Any], Any], t: Any, y: Any, h: Any) -> list[Any]:
    table = tableau()
    slopes = [rate(t, y)]
    for stage in range(1, STAGES):
        slopes.append(rate(t + float(table.c[stage]) * h, y + h * weighted(table.a[stage], slopes)))
    return slopes


def step(rate: Callable[[Any, Any], Any], t: Any, y: Any, h: Any) -> Any:
    """One order-8 step of dy/dt = rate(t, y), for CasADi expressions or NumPy arrays."""
    return y + h * weighted(tableau().b, stage_slopes(rate, t, y, h))
