"""Twelve of the tests' random problems, each with a navigation filter that only considers a parameter."""

from __future__ import annotations

import sys
import time
import warnings
from pathlib import Path

SEEDS = 1, 3, 4, 19, 71, 74, 75, 82, 89, 90, 94, 95  # the first of that kind


def solve(method: str) -> dict[str, float]:
    """The time for all, and the mean of each one's cost over that of its witness."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from feasible_problems import feasible_problem

    import ocp

    warnings.simplefilter("ignore")
    problems = [feasible_problem(seed) for seed in SEEDS]
    started = time.perf_counter()
    shares = [
        ocp.solve(each.problem, getattr(ocp, method)(), guess=each.guess).cost / each.witness_cost for each in problems
    ]
    return {"seconds": time.perf_counter() - started, "value": sum(shares) / len(shares)}
