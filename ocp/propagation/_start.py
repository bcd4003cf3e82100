"""The trajectory that a method starts from, checked before any solver sees it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from ocp._support import InputError, PropagationError
from ocp._support.arguments import Array, Indices, several
from ocp.design import Design
from ocp.formulation import (
    Statement,
    Trajectory,
    on_grid,
    stated_guess,
    timeline_of,
    with_boundary_values,
    with_memories,
)
from ocp.kernels import Batch
from ocp.problem import FinalTerm, Guess, RunningTerm, Sensor, with_safe_lengths, with_safe_norms
from ocp.propagation._flow import Flow
from ocp.propagation._nominal import constraint_rows
from ocp.propagation._scales import typical_scales


def starting_trajectory(statement: Statement, guess: Guess | Design | None) -> Trajectory:
    """The guess on the problem's grid. Raises `InputError` where an expression is not finite on it."""
    if isinstance(guess, Design):
        guess = Guess(_carried_states(statement, guess), guess.controls, times=guess.times)
    guess = guess or stated_guess(statement)
    trajectory = on_grid(guess, statement)
    hold = statement.horizon.hold
    controls = trajectory.controls.reshape(-1, hold, statement.model.nu).mean(axis=1).repeat(hold, axis=0)
    trajectory = trajectory._replace(controls=np.where(statement.burns[:, None], controls, 0.0))
    if guess.states is None:
        trajectory = _line_or_coast(statement, trajectory)
    elif guess.times is not None and not statement.model.discrete:
        trajectory = _integrated_between_rows(statement, guess, trajectory)
    trajectory = with_memories(trajectory, statement)
    _check_dynamics(statement, trajectory)
    _check_terms(statement, trajectory)
    try:
        Flow(statement.model, typical_scales(statement, trajectory)).along(trajectory, sensitivities=False, noise=False)
    except PropagationError as error:
        raise InputError(f"guess: {error}; give a guess that stays clear of it") from None
    return trajectory


def _carried_states(statement: Statement, design: Design) -> Array:
    """The design's states, for a problem whose free parameters, links or integrals may differ from the design's.

    An added state that both have keeps its values, and a new one starts from its own guess.
    """
    layout, counter = statement.layout, statement.model.counter
    own, added = np.split(design.states, [layout.own], axis=1)
    names = design.added_states
    if own.shape[1] < layout.own or (names is not None and len(names) != added.shape[1]):
        count = design.states.shape[1] - len(names or ())
        raise InputError(f"guess: expected a design of dynamics with {layout.own} states, got one with {count}")
    if names is None and added.shape[1] == len(layout.added):
        return design.states
    has_counter = added.size > 0 and (names is None or names[-1] == statement.model.state_names[-1])
    if counter is not None and not has_counter:
        return own

    columns = np.tile(layout.added, (len(own), 1))
    unused = dict(enumerate(names or ()))
    for place, name in enumerate(statement.model.state_names[layout.own :]):
        if matches := [column for column, known in unused.items() if known == name]:
            columns[:, place] = added[:, matches[0]]
            del unused[matches[0]]
    if counter is not None:
        columns[:, -1] = added[:, -1]
    return np.hstack([own, columns])


def offered_starts(statement: Statement) -> list[Trajectory]:
    """Those of the dynamics' `starts` that can be integrated. One with no states is its controls, flown."""
    offer, own = statement.model.starts.offer, statement.layout.own
    if offer is None:
        return []
    offered = offer(statement.initial_mean[:own].copy(), statement.target_mean[:own].copy(), statement.times)
    starts = []
    for guess in several(
        list(offered) if isinstance(offered, Iterator) else offered, "Dynamics starts", Guess, "a Guess"
    ):
        times, states, controls = start = on_grid(guess, statement)
        if guess.states is None:
            states = Flow(statement.model, typical_scales(statement, start)).chain(states[0], times, controls)
        with contextlib.suppress(InputError):
            starts.append(starting_trajectory(statement, Guess(states, controls)))
    return starts


def _line_or_coast(statement: Statement, line: Trajectory) -> Trajectory:
    """The straight line, unless flying the guessed controls and bending that to the target fits much better.

    Between two points of an orbit, a line runs through the central body. A state with no target, such as a longitude,
    may follow its own equation along the line.
    """
    times, states, controls = line
    flow = Flow(statement.model, typical_scales(statement, line))
    flown = flow.chain(states[0], times, controls)
    miss = np.where(np.isnan(statement.target_mean), 0.0, statement.target_mean - flown[-1])
    bent = flown + np.outer(times - times[0], miss) / (times[-1] - times[0])
    coast = line._replace(states=with_boundary_values(bent, statement))

    def misfit(trajectory: Trajectory, sizes: Array) -> float:
        ends = flow.advance(trajectory.states[:-1], controls, times[:-1], times[1:])
        defects = np.abs(ends - trajectory.states[1:]) / sizes
        # An unstable or falling coast follows the dynamics too, but leads far from anything asked for.
        extent = max((np.abs(trajectory.states) / sizes).max(), 1.0)
        return float(np.nan_to_num(defects, nan=np.inf, posinf=np.inf).sum() + np.log(extent))

    if np.isnan(statement.target_mean).all() and controls.any() and np.isfinite(bent).all():
        return coast  # with no target the line stands still, and the guessed controls say more
    sizes = flow.scales.state
    if 0 < np.isnan(statement.target_mean[: statement.layout.own]).sum() < statement.layout.own:
        carried = _with_free_states_flown(statement, line, flow)
        larger = np.fmax(sizes, np.abs(carried.states).max(axis=0))
        if misfit(carried, larger) < misfit(line, larger):
            line, sizes = carried, larger
    return coast if np.isfinite(bent).all() and misfit(coast, sizes) < misfit(line, sizes) / 4 else line


def _with_free_states_flown(statement: Statement, line: Trajectory, flow: Flow) -> Trajectory:
    times, states, controls = line.times, line.states.copy(), line.controls
    free = np.isnan(statement.target_mean)
    for k, control in enumerate(controls):
        states[k + 1, free] = flow.advance(states[k], control, times[k], times[k + 1])[0, free]
    return line._replace(states=with_boundary_values(states, statement))


def _integrated_between_rows(statement: Statement, guess: Guess, interpolated: Trajectory) -> Trajectory:
    """Wherever the guess follows the dynamics, put the new nodes on its path. A chord can cut through a flyby."""
    grid, (times, states, _), model = guess.times, interpolated, statement.model
    if statement.layout.legs:  # their times do not stretch as one
        return interpolated
    if (np.shape(guess.states), np.shape(guess.controls)) != ((len(grid), model.nx), (len(grid) - 1, model.nu)):
        return interpolated
    flow = Flow(model, typical_scales(statement, interpolated))
    defects = flow.advance(guess.states[:-1], guess.controls, grid[:-1], grid[1:]) - guess.states[1:]
    follows = (np.abs(defects) < 1e-3 * flow.scales.state).all(axis=1)
    instants = np.interp(times, times[[0, -1]], grid[[0, -1]])
    rows = np.clip(np.searchsorted(grid, instants) - 1, 0, len(grid) - 2)
    between = np.minimum(instants - grid[rows], grid[rows + 1] - instants) > 1e-9 * (grid[-1] - grid[0])
    chosen = np.flatnonzero(follows[rows] & between)
    states, rows = states.copy(), rows[chosen]
    states[chosen] = flow.advance(guess.states[rows], guess.controls[rows], grid[rows], instants[chosen])
    return interpolated._replace(states=states)


def _check_dynamics(statement: Statement, trajectory: Trajectory) -> None:
    model = statement.model
    times, states, controls = trajectory
    x, u, t = model.symbols()
    h = ca.SX.sym("h")
    motion, noise, _ = model.equations(model.entered(x), u, t, interval=h)
    jump = model.equations(x, u, t, interval=h).jump
    batch = Batch([x, u, t, h], [motion, jump], [noise, ca.jacobian(motion + jump, ca.vertcat(x, u))])
    values = batch(states[:-1], controls, times[:-1], np.diff(times))
    for part, value in zip(("equation", "impulse", "noise", "derivative of the equation"), values, strict=True):
        labels = [f"Dynamics: the {part} for state {name!r}" for name in model.state_names]
        _require_finite(value, labels, np.arange(len(controls)), trajectory)


def _check_terms(statement: Statement, trajectory: Trajectory) -> None:
    times, states, _ = trajectory
    segments = len(times) - 1
    for term in statement.constraints:
        nodes, value, slope = constraint_rows(term, trajectory)
        _require_finite(value, [f"{term.name}: the value"] * term.size, nodes, trajectory)
        _require_finite(slope, [f"{term.name}: the derivative"] * term.size, nodes, trajectory)
    for sensor, epochs in zip(statement.terms(Sensor), timeline_of(statement, times).tracking, strict=True):
        nodes = epochs.nodes[~epochs.is_between]
        if not len(nodes):
            continue
        value = np.hstack(Batch.of(sensor.function)(statement.augmented.states(states[nodes]), times[nodes]))
        _require_finite(value[:, None], [f"{sensor.name}: the measurement, its noise or its slope"], nodes, trajectory)
    for cost in statement.costs:
        if isinstance(cost, RunningTerm | FinalTerm):
            nodes = np.arange(segments) if isinstance(cost, RunningTerm) else np.array([segments])
            x, u, t = statement.model.symbols()
            smooth = with_safe_lengths(with_safe_norms(cost.function(statement.model.entered(x), u, t), u))
            evaluate = Batch([x, u, t], [smooth], [ca.jacobian(smooth, ca.vertcat(x, u))])
            value, slope = evaluate(states[nodes], trajectory.controls_at_nodes()[nodes], times[nodes])
            _require_finite(value, [f"{cost.name}: the value"], nodes, trajectory)
            _require_finite(slope, [f"{cost.name}: the derivative"], nodes, trajectory)


def _require_finite(values: Array, labels: Sequence[str], nodes: Indices, trajectory: Trajectory) -> None:
    """`values` has one row per node and one column per label."""
    faults = np.argwhere(~np.isfinite(values))
    if len(faults):
        node = nodes[faults[0, 0]]
        raise InputError(
            f"{labels[faults[0, 1]]} is {values[tuple(faults[0])]} at node {node} of the guess "
            f"(t = {trajectory.times[node]:.6g}, state {np.array2string(trajectory.states[node], precision=6)}); "
            "expected a finite number"
        )
