"""Read any expression off a design, between the nodes too."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp._support import InputError, PropagationError
from ocp._support.arguments import Array, finite_array, instance
from ocp.design import Design, trajectory_of
from ocp.formulation import Problem, Statement, on_grid_of
from ocp.kernels import Batch
from ocp.problem import Expression
from ocp.propagation._flow import Flow
from ocp.propagation._scales import typical_scales


def matching_statement(problem: Problem, design: Design, caller: str) -> Statement:
    """The problem's statement, once the design is known to have its sizes."""
    instance(problem, f"{caller} problem", Problem)
    instance(design, f"{caller} design", Design)
    statement = on_grid_of(problem._statement, design, design.details)
    segments = len(design.controls)
    # Where the final time is free, a method may choose its own grid.
    stated = statement.segments if statement.horizon.duration_bounds is None else segments
    expected = statement.model.nx, statement.model.nu, stated
    got = design.states.shape[1], design.controls.shape[1], segments
    if got != expected:
        raise InputError(
            f"{caller} design: expected the problem's numbers of states, controls and segments, {expected}, got {got}"
        )
    return statement


def refuse_unscheduled_burns(statement: Statement, design: Design, caller: str) -> None:
    """Such a design is for another problem. Flown without the burn it would be another design."""
    idle = ~statement.schedule._burn_mask(len(design.controls))
    nodes = np.flatnonzero(idle & design.controls.any(axis=1))
    if len(nodes):
        raise InputError(
            f"{caller} design: expected burns only where the Schedule has them, got one at node {nodes[0]}"
        )


def sample(problem: Problem, design: Design, expression: Expression, times: Any = None) -> Array:
    """An expression of the state, control and time along the nominal.

    Between nodes the state is integrated, not interpolated; a discrete model holds it. At a node the
    control is the one that starts there, and the state the one before an impulse.

    Args:
        times: A time or an array of times within the design; its nodes by default.

    Returns:
        Shape (*times.shape, n) for a vector of n, and times.shape for a scalar expression.
    """
    statement = matching_statement(problem, design, "sample")
    function = problem._symbols.function(expression, "sample expression")
    trajectory = trajectory_of(design)
    grid, states, controls = design.times, design.states, trajectory.controls_at_nodes()
    instants, nodes = grid, np.arange(len(grid))
    if times is not None:
        instants = finite_array(times, "sample times")
        slack = 1e-12 * np.abs(grid).max()
        outside = (instants < grid[0] - slack) | (instants > grid[-1] + slack)
        if outside.any():
            raise InputError(f"sample times: expected {grid[0]:g} to {grid[-1]:g}, got {instants[outside].flat[0]:g}")
        flat = np.clip(instants.ravel(), grid[0], grid[-1])
        nodes = np.searchsorted(grid, flat, side="right") - 1
        states, controls, inside = states[nodes], controls[nodes], flat > grid[nodes]
        if not statement.model.discrete:
            flow = Flow(statement.model, typical_scales(statement, trajectory))
            states[inside] = flow.advance(states[inside], controls[inside], grid[nodes][inside], flat[inside])
    controls = controls + statement.model.offsets(nodes, instants.ravel())
    (values,) = Batch.of(function)(states, controls, instants)
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        place = f"at t = {instants.flat[row]:.6g}"
        if not np.isfinite(states[row]).all():
            raise PropagationError(f"sample: the dynamics cannot be integrated to the state {place}")
        raise InputError(f"sample expression: expected finite values, got {values[row]} {place}")
    return values.reshape(instants.shape if values.shape[1] == 1 else (*instants.shape, values.shape[1]))
