"""Solve a program inside a trust box that moves and adapts.

After a long coast the constraints are periodic in the burn, so one long step can land a solver on another
revolution.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp._support import is_out_of_time
from ocp._support.arguments import Array
from ocp.solvers import NlpResult, NlpSettings, NonlinearProgram, Status, solve_nlp

_ITERATIONS_PER_BOX = 60
_REACH = 40.0  # the first box, in steps over which the rows are linear
_SETBACKS = 3  # boxes that end unsolved and little better, before the search gives up
_PENALTY = 100.0  # on the violation, when two points of the scaled program are compared
_SMALLEST_FIRST_BOX = 0.1
_LARGEST_BOX = 1e9
_AT_THE_EDGE = 0.99  # of the radius
_GROWTH = 3.0
_SHRINKAGE = 0.25
_NO_WORSE = 1e-3  # a relative rise in merit
_PROGRESS = 0.05  # a relative fall in merit
_LEAST_CURVATURE = 0.1


def search(solver: str, program: NonlinearProgram, burns: int, settings: NlpSettings) -> NlpResult:
    """The box holds the first `burns` variables. A result counts as solved only if it lies inside its box."""
    centre = program.guess
    radius = _first_radius(program, burns)
    left = settings.max_iterations
    merit = _merit(program, centre)
    steps = list[float]()
    setbacks = 0

    def on_iteration(objective: float, violation: float) -> None:
        steps.append(violation)
        settings.on_iteration(objective, violation)

    while left > 0 and radius < _LARGEST_BOX:
        half = np.where(np.arange(len(centre)) < burns, radius, np.inf)
        lower = np.maximum(program.lower, centre - half)
        upper = centre + half
        allowed = min(left, _ITERATIONS_PER_BOX)
        steps.clear()
        result = solve_nlp(
            solver,
            replace(program, guess=centre, lower=lower, upper=upper),
            replace(settings, max_iterations=allowed, on_iteration=on_iteration),
        )
        left -= len(steps) or allowed
        moved = np.abs(result.solution - centre)[:burns].max()
        reached = _merit(program, result.solution)
        inside = moved < _AT_THE_EDGE * radius
        if inside and (
            result.status.usable or (result.status is Status.INFEASIBLE and reached - merit <= _NO_WORSE * abs(merit))
        ):
            return result
        setbacks += not (result.status.usable or reached < merit - _PROGRESS * abs(merit))
        if setbacks == _SETBACKS or is_out_of_time():
            return result._replace(solution=result.solution if reached < merit else centre)
        if result.status.usable or reached < merit:
            centre = result.solution
            merit = reached
            radius *= _SHRINKAGE if result.status is Status.FAILED and inside else _GROWTH
        else:
            radius = _SHRINKAGE * np.fmin(radius, moved or radius)
    message = "a cost that falls without bound" if left > 0 else f"no optimum in {settings.max_iterations} iterations"
    return NlpResult(Status.FAILED, f"{message} ({result.message})", centre, result.multipliers)


def _first_radius(program: NonlinearProgram, burns: int) -> float:
    """From the step over which the rows' curvature matters as much as their slopes, which are scaled to one."""
    # Weights of both signs, since the two sides of a corridor would cancel.
    weights = np.random.default_rng(0).normal(size=len(program.row_lower))
    hessian = program.hessian(program.guess, 0, weights / np.linalg.norm(weights)).full()[:burns, :burns]
    return float(np.clip(_REACH / (np.abs(np.nan_to_num(hessian)).max() + _LEAST_CURVATURE), _SMALLEST_FIRST_BOX, None))


def _merit(program: NonlinearProgram, w: Array) -> float:
    rows = program.constraints(w).full().ravel()
    excess = np.maximum(np.maximum(program.row_lower - rows, rows - program.row_upper), 0).sum()
    return float(np.nan_to_num(float(program.objective(w)) + _PENALTY * excess, nan=np.inf))
