"""A nominal trajectory, and the one that a first guess gives on a problem's grid."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, vector
from ocp.formulation._statement import Statement
from ocp.problem import COUNTER_MARGIN, Guess, Model, stretched


class Trajectory(NamedTuple):
    times: Array  # (N + 1,)
    states: Array  # (N + 1, nx), before any burn at the node
    controls: Array  # (N, nu)

    def controls_at_nodes(self) -> Array:
        """Shape (N + 1, nu): the last control repeats, for functions of (x, u, t) at the final node."""
        return np.vstack([self.controls, self.controls[-1:]])


def stated_guess(statement: Statement) -> Guess:
    """That of the phases. It is empty if they have none."""
    return Guess(statement.layout.states, statement.layout.controls)


def on_grid(guess: Guess, statement: Statement) -> Trajectory:
    """The guess on the problem's grid, with the stated boundary values."""
    model, layout = statement.model, statement.layout
    has_added_states = np.ndim(guess.states) == 2 and guess.states.shape[1] == model.nx
    if layout.legs and has_added_states and guess.times is not None:
        times, states, controls = _leg_by_leg(guess, statement)
    else:
        times = _with_duration_of(guess, statement.times, statement.horizon.duration_bounds)
        controls = controls_on(guess, times, model)
        if guess.states is None:
            states = _line(statement, times)[:, : layout.own]
        else:
            states = states_on(guess, times, model.nx if has_added_states else layout.own)
        if states.shape[1] < model.nx:
            states = np.hstack([states, np.tile(layout.added, (len(times), 1))])
    if guess.times is not None and statement.horizon.start_bounds:
        times = times + (np.clip(guess.times[0], *statement.horizon.start_bounds) - times[0])
    controls = np.where(statement.available(len(controls)), controls, 0.0)
    return Trajectory(times, with_boundary_values(states, statement), controls)


def with_boundary_values(states: Array, statement: Statement) -> Array:
    states = states.copy()
    for node, mean in ((0, statement.initial_mean), (-1, statement.target_mean)):
        states[node] = np.where(np.isnan(mean), states[node], mean)
    if statement.layout.legs:
        states[:, statement.model.counter] = statement.layout.progress()
    return states


def with_memories(trajectory: Trajectory, statement: Statement) -> Trajectory:
    """With the values that links remember read off the trajectory itself."""
    times, states, controls = trajectory.times, trajectory.states.copy(), trajectory.controls_at_nodes()
    for places, function, node in statement.layout.memories:
        states[:, places] = function(states[node], controls[node], times[node]).full().ravel()
    if statement.legend.lag is not None:  # then jumps set the lag and what branches keep, from zero
        is_set = ~np.isnan(statement.initial_mean) & (np.arange(states.shape[1]) >= statement.layout.own)
        is_set[statement.model.counter] = False
        x, u, t = statement.model.symbols()
        jump = ca.Function("jump", [x, u, t], [statement.model.equations(x, u, t).jump])
        states[0, is_set] = statement.initial_mean[is_set]
        for k in range(len(times) - 1):
            change = jump(states[k], controls[k], times[k]).full().ravel() - states[k]
            states[k + 1, is_set] = (states[k] + change)[is_set]
    return trajectory._replace(states=states)


def _with_duration_of(guess: Guess, times: Array, bounds: tuple[float, float] | None) -> Array:
    if bounds is None or guess.times is None:
        return times
    return stretched(times, float(np.clip(guess.times[-1] - guess.times[0], *bounds)))


def _leg_by_leg(guess: Guess, statement: Statement) -> Trajectory:
    """An earlier design of the same phases, on any grid. Its counter tells which rows belong to which."""
    model, legs = statement.model, statement.layout.legs
    counter = guess.states[:, model.counter]
    ends = [np.flatnonzero(np.abs(counter - index) < COUNTER_MARGIN) for index in range(len(legs) + 1)]
    if any(len(rows) != 1 for rows in ends) or ends[-1] != len(counter) - 1 or len(counter) != len(guess.times):
        raise InputError("Guess states: expected the problem's own states, or a design with the same phases")
    given = controls_on(guess, guess.times, model)
    lengths = np.diff(statement.times)
    states, controls = np.zeros((len(lengths) + 1, model.nx)), np.zeros((len(lengths), model.nu))
    for leg, (first,), (last,) in zip(legs, ends, ends[1:], strict=False):
        times = statement.times[leg.nodes]
        rows = slice(first, last + 1)
        if np.ptp(times) and np.ptp(guess.times[rows]):
            part = Guess(guess.states[rows], given[first:last], times=guess.times[rows])
            times = _with_duration_of(part, times, leg.duration_bounds)
            states[leg.nodes], controls[leg.segments] = (
                states_on(part, times, model.nx),
                controls_on(part, times, model),
            )
        else:
            states[leg.nodes] = np.linspace(guess.states[first], guess.states[last], len(times))
            controls[leg.first] = given[first]
        lengths[leg.segments] = np.diff(times)
    return Trajectory(statement.times[0] + np.append(0.0, np.cumsum(lengths)), states, controls)


def _line(statement: Statement, times: Array) -> Array:
    first, last = statement.initial_mean, statement.target_mean
    ends = np.nan_to_num([np.where(np.isnan(first), last, first), np.where(np.isnan(last), first, last)])
    return np.column_stack([np.interp(times, times[[0, -1]], column) for column in ends.T])


def states_on(guess: Guess, times: Array, nx: int) -> Array:
    if callable(guess.states):
        return np.array([vector(guess.states(t), f"Guess states at t = {t:g}", nx) for t in times])
    rows = _rows(guess.states, nx, "states")
    if len(rows) == 1:
        return np.repeat(rows, len(times), axis=0)
    grid = _grid_of(guess, len(rows), times, "states")
    if _same(grid, times):
        return rows
    return np.column_stack([np.interp(times, grid, column) for column in rows.T])


def controls_on(guess: Guess, times: Array, model: Model) -> Array:
    nu, segments = model.nu, len(times) - 1
    is_impulse = np.isin(np.arange(nu), [i for each in model.actuators if each.impulsive for i in each.entries])
    if callable(guess.controls):
        instants = times[:-1] if is_impulse.all() or model.ramps else (times[:-1] + times[1:]) / 2
        return np.array([vector(guess.controls(t), f"Guess controls at t = {t:g}", nu) for t in instants])
    rows = np.zeros((1, nu)) if guess.controls is None else _rows(guess.controls, nu, "controls")
    if len(rows) == 1:
        return np.repeat(rows, segments, axis=0)
    grid = _grid_of(guess, len(rows) + 1, times, "controls")
    if _same(grid, times):
        return rows
    impulses = np.zeros((segments, nu))
    if is_impulse.any():
        np.add.at(impulses, np.abs(grid[:-1, None] - times[:-1]).argmin(axis=1), rows)
    # Averaging keeps the impulse of a burn whose ends fall inside new segments.
    gathered = np.vstack([np.zeros(nu), np.cumsum(rows * np.diff(grid)[:, None], axis=0)])
    at_nodes = np.column_stack([np.interp(times, grid, column) for column in gathered.T])
    lengths = np.diff(times)[:, None]
    return np.where(is_impulse, impulses, np.diff(at_nodes, axis=0) / np.where(lengths > 0, lengths, 1.0))


def _rows(value: Array, width: int, name: str) -> Array:
    if value.size == width or (width == 1 and value.ndim == 1):
        return value.reshape(-1, width)
    if value.ndim != 2 or value.shape[1] != width or not len(value):
        raise InputError(f"Guess {name}: expected rows of {width}, got shape {value.shape}")
    return value


def _grid_of(guess: Guess, nodes: int, times: Array, name: str) -> Array:
    if guess.times is None:
        return times if nodes == len(times) else np.linspace(times[0], times[-1], nodes)
    if nodes != len(guess.times):
        surplus = nodes - len(guess.times)
        rows = nodes - (name == "controls")
        raise InputError(f"Guess {name}: expected {rows - surplus} rows for its times, got {rows}")
    return stretched(guess.times, times[-1] - times[0]) - guess.times[0] + times[0]


def _same(grid: Array, times: Array) -> bool:
    return len(grid) == len(times) and np.allclose(grid, times, rtol=0, atol=1e-9 * (times[-1] - times[0]))
