"""Costs and constraints evaluated on a nominal trajectory."""

from __future__ import annotations

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support import cached_with
from ocp._support.arguments import Array, Indices
from ocp.formulation import Statement, Trajectory
from ocp.kernels import Batch
from ocp.problem import ConstraintTerm, FinalTerm, FlightTerm, Model, RunningTerm
from ocp.propagation._flow import Flow, Transition
from ocp.propagation._scales import Scales, completed_scales


class Rows(NamedTuple):
    """A constraint's function and its Jacobian in (x, u), at the nodes where it applies."""

    nodes: Indices  # (m,)
    value: Array  # (m, size)
    slope: Array  # (m, size, nx + nu). From `spread_rows`, the uncertain parameters follow x.

    def reach(self, scales: Scales) -> Array:
        """How far each row moves when the variables move by their typical sizes; shape (m, size)."""
        on_state = np.abs(self.slope[..., : len(scales.state)])
        on_control = np.abs(self.slope[..., -len(scales.control) :])
        return on_state @ scales.state + on_control @ scales.control


def constraint_rows(term: ConstraintTerm, trajectory: Trajectory) -> Rows:
    return _rows_by(_with_slope(term), term, trajectory)


def _rows_by(evaluate: Batch, term: ConstraintTerm, trajectory: Trajectory) -> Rows:
    nodes = term.nodes(len(trajectory.controls))
    arguments = trajectory.states[nodes], trajectory.controls_at_nodes()[nodes], trajectory.times[nodes]
    return Rows(nodes, *evaluate(*arguments))


@cached_with
def _with_slope(term: ConstraintTerm) -> Batch:
    x, u, t = term.function.sx_in()
    value = term.function(x, u, t)
    return Batch([x, u, t], [value], [ca.jacobian(value, ca.vertcat(x, u))])


def spread_rows(term: ConstraintTerm, trajectory: Trajectory) -> Rows:
    """With the slope in one flight's deviation of (z, u), z being the state and the uncertain parameters."""
    if not isinstance(term, FlightTerm):
        return constraint_rows(term, trajectory)
    return _rows_by(_with_deviation_slope(term), term, trajectory)


def rows_at(term: ConstraintTerm, states: Array, controls: Array, times: Array) -> list[Array]:
    """The value and the slope of `spread_rows` at any points."""
    return (_with_deviation_slope(term) if isinstance(term, FlightTerm) else _with_slope(term))(states, controls, times)


@cached_with
def _with_deviation_slope(term: FlightTerm) -> Batch:
    x, u, t = term.function.sx_in()
    return Batch([x, u, t], [term.function(x, u, t)], [deviation_slope(term, x, u, t)])


def deviation_slope(term: FlightTerm, x: ca.SX, u: ca.SX, t: ca.SX) -> ca.SX:
    """The rows' Jacobian in a flight's deviation of (z, u) from a nominal at these values."""
    z, control, _, _ = term.in_flight.sx_in()
    rows = term.in_flight(z, control, t, x)[0]
    causes = ca.vertcat(z, control)
    return ca.substitute(ca.jacobian(rows, causes), causes, ca.vertcat(x, ca.DM(term.means), u))


@cached_with
def term_values(term: ConstraintTerm) -> Batch:
    return Batch.of(term.function)


@cached_with
def flight_values(term: FlightTerm) -> Batch:
    """(z, u, t, the nominal state) -> its rows."""
    arguments = term.in_flight.sx_in()
    return Batch(arguments, [term.in_flight(*arguments)[0]])


def row_scales(term: ConstraintTerm, trajectory: Trajectory, scales: Scales) -> Array:
    """One typical size for each row of a constraint, shape (size,), for a solver to divide by."""
    # A guess often sits where a row is stationary, as u = 0 does for |u|^2 == 1.
    nearby = trajectory._replace(
        states=trajectory.states + 0.1 * scales.state, controls=trajectory.controls + 0.1 * scales.control
    )
    sizes = np.zeros(term.size)
    for rows in (spread_rows(term, trajectory), spread_rows(term, nearby)):
        sizes = np.where(sizes > 0, sizes, np.median(np.nan_to_num(rows.reach(scales), posinf=0.0), axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def delta_v(model: Model, trajectory: Trajectory) -> float:
    times, _, controls = trajectory
    changes = model.changes(times, controls)
    return float(sum(each.weights(times) @ each.mean_sizes(controls, changes) for each in model.actuators))


def closings(model: Model, trajectory: Trajectory) -> Trajectory:
    """With the time, the state and the control of each segment's end in the place of those of its start."""
    times, states, controls = trajectory
    following = np.append(np.arange(1, len(times)), len(controls))
    return Trajectory(times[following], states[following], controls + model.changes(times, controls))


def nominal_cost(statement: Statement, trajectory: Trajectory, scales: Scales) -> float:
    """The sum of the problem's costs with every error set to zero."""
    times, x, u = trajectory
    Q, R, F = statement.quadratic_weights(on_nominal=True)
    cost = np.diff(times) @ np.sum(x[:-1] @ Q * x[:-1], axis=1) + x[-1] @ F @ x[-1]
    changes = statement.model.changes(times, u)
    for part in (u + changes / 2, changes / 12**0.5):  # the mean square of a line
        cost += np.einsum("ki,kij,kj", part, statement.model.effort_weights(times) * R, part)
    if statement.quantile is not None:
        cost += delta_v(statement.model, trajectory)
    if statement.terms(RunningTerm):
        cost += running_cost(statement, trajectory, scales).end[:, -1].sum()
    if statement.terms(FinalTerm):
        cost += float(statement.summed_cost(FinalTerm)(x[-1], u[-1], times[-1]))
    return float(cost)


def running_cost(
    statement: Statement, trajectory: Trajectory, scales: Scales, *, sensitivities: bool = False
) -> Transition:
    """Each segment's transition, with its running cost as one more, last, state."""
    model = quadrature_model(statement)
    extended = trajectory._replace(states=np.pad(trajectory.states, [(0, 0), (0, 1)]))
    scales = completed_scales(model, extended, np.append(scales.state, 0.0), scales.control)
    return (
        Flow(model, scales)
        .following(extended.times, extended.controls)
        .transition(
            extended.states[:-1],
            extended.controls,
            extended.times[:-1],
            extended.times[1:],
            sensitivities=sensitivities,
            noise=False,
        )
    )


@functools.lru_cache(maxsize=16)
def quadrature_model(statement: Statement) -> Model:
    return statement.model.with_quadrature(statement.summed_cost(RunningTerm))


def integrated_model(statement: Statement) -> Model:
    """The dynamics, with the running cost as a last state if there is one."""
    return quadrature_model(statement) if statement.terms(RunningTerm) else statement.model


def cost_scale(statement: Statement, trajectory: Trajectory, scales: Scales) -> float:
    """How much the cost can change when the variables move by a fair share of their typical sizes."""
    return cost_change(statement, trajectory, scales, scales) or 1.0


def cost_change(statement: Statement, trajectory: Trajectory, scales: Scales, steps: Scales) -> float:
    """Likewise, for moves by a share of `steps`. It is zero if nothing that can move changes the cost."""
    times, x, u = trajectory
    burns = statement.schedule._burn_mask(len(u))[:, None] & statement.available(len(u))
    moves = [trajectory._replace(controls=u + 0.3 * steps.control * burns)]
    # That may add to one burn what it takes from another, so a smaller move makes them all grow.
    moves.append(trajectory._replace(controls=u + 0.01 * np.sign(u) * steps.control * burns))
    state_steps = np.diag(steps.state)[statement.model.moving]
    moves += [trajectory._replace(states=x + 0.1 * step) for step in state_steps]
    shortening = 0.1 * (steps.state / scales.state).max()
    moves += [trajectory._replace(times=leg.stretched(times, 1 - shortening)) for leg in statement.free_legs(len(u))]
    here = nominal_cost(statement, trajectory, scales)
    changes = np.abs([nominal_cost(statement, move, scales) - here for move in moves]) / 0.3
    return float(np.nan_to_num(changes, posinf=0.0).max())
