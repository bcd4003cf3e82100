"""Station keeping in a near-rectilinear halo orbit, with three burns in each revolution."""

from __future__ import annotations

import functools
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any


@functools.cache
def _solved(budget: str, revolutions: int) -> tuple[Any, Any]:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from coasts import station_keeping

    import ocp

    problem, guess = station_keeping(revolutions)
    problem = replace(problem, cost=ocp.DeltaV(0.99, budget))
    return problem, ocp.solve(problem, ocp.CovarianceSteering(), guess=guess)


def solve(budget: str, revolutions: int) -> float:
    """The budget, in m/s."""
    import ocp

    return _solved.__wrapped__(budget, revolutions)[1].cost / ocp.models.CR3BP().m_s


def monte_carlo(revolutions: int, samples: int) -> dict[str, float]:
    """The sampled 99 % delta-v, in m/s."""
    import ocp

    problem, design = _solved("sum", revolutions)
    started = time.perf_counter()
    quantile = ocp.monte_carlo(problem, design, samples, rare_flights=0).delta_v_quantile(0.99)
    return {"seconds": time.perf_counter() - started, "value": quantile / ocp.models.CR3BP().m_s}
