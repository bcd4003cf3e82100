"""Typical sizes of the variables, which make every tolerance and step independent of units."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.formulation import Augmented, Statement, Trajectory
from ocp.kernels import Batch
from ocp.problem import Model, NormTerm

_NEGLIGIBLE = 1e-5  # a component this far below what drives it is rounding error, and sets no scale
_EPSILON = float(np.finfo(float).eps)
_PROBES = 12  # points at which the rounding error of the dynamics is measured
_PROBE_SPREAD = 0.1  # of the typical sizes
_UNEXPLAINED = 100.0  # times the rounding error that a rate's value and slopes account for
_OFF_SYMMETRY = 1 + 1e-6  # at a control of just 90 degrees, a slope that should be zero is a rounding error instead
_MOST_OFFSET = 10.0  # times the change that a state can undergo


class Scales(NamedTuple):
    state: Array  # (nx,), positive
    control: Array  # (nu,), positive

    def largest_control(self, entries: tuple[int, ...]) -> float:
        return float(self.control[list(entries)].max())


def typical_scales(statement: Statement, trajectory: Trajectory) -> Scales:
    """Sizes from the trajectory, the initial dispersion and the control limits."""
    times, states, controls = trajectory
    deviations = np.sqrt(np.diag(statement.initial_covariance))
    control = np.abs(controls).max(axis=0)
    if statement.quantile is not None:  # delta-v is a norm, so the components share a unit
        control = statement.model.shared(control)
    x, u, t = statement.model.symbols()
    for limit in statement.terms(NormTerm):
        slopes = Batch([x, u, t], matrices=[ca.jacobian(limit.function(x, u, t), u)])
        gain = np.median(np.linalg.norm(slopes(states[:-1], controls, times[:-1])[0], axis=1), axis=0)
        with np.errstate(divide="ignore"):
            allowed = np.where(gain > 0, limit.maximum / gain, 0.0)
        # A limit far above the control in use says nothing about its size.
        used = np.linalg.norm(controls[:, gain > 0], axis=1).max()
        control = np.maximum(control, np.where(used > 1e-7 * allowed, np.minimum(allowed, 100 * used), allowed))
    state = np.maximum(np.abs(states).max(axis=0), deviations)
    added = slice(statement.layout.own, statement.layout.own + len(statement.layout.sizes))
    state[added] = np.maximum(state[added], statement.layout.sizes)
    scales = completed_scales(statement.model, trajectory, state, control)
    # A remembered value may be zero, and still be as uncertain as what it is read from.
    for places, function, node in statement.layout.memories:
        arguments = states[node], trajectory.controls_at_nodes()[node], times[node]
        reach = np.nan_to_num(np.abs(_slope(function)(*arguments)[0][0]), posinf=0.0) @ np.concatenate(scales)
        scales.state[places] = np.where(reach > 0, np.maximum(state[places], reach), scales.state[places])
    return scales


@functools.lru_cache(maxsize=64)
def _slope(function: ca.Function) -> Batch:
    x, u, t = function.sx_in()
    return Batch([x, u, t], matrices=[ca.jacobian(function(x, u, t), ca.vertcat(x, u))])


def augmented_scales(augmented: Augmented, scales: Scales) -> Scales:
    """With the uncertain parameters' sizes after the state's."""
    sizes = np.where(augmented.sigmas > 0, augmented.sigmas, np.abs(augmented.means))
    return scales._replace(state=np.append(scales.state, np.where(sizes > 0, sizes, 1.0)))


def completed_scales(model: Model, trajectory: Trajectory, state: Array, control: Array) -> Scales:
    """Fill in the sizes that are zero from the others, through the dynamics' couplings.

    A variable gets the size to which the known ones drive it over the horizon. Failing that, it gets the
    size it would need to drive a known one through its range. A state whose rate is only the rounding error of terms
    that cancel gets the size of those terms, since no integration resolves it more finely.
    """
    coupling, drift = _couplings(model, trajectory)
    complete = functools.partial(_completed, model, len(trajectory.controls), coupling, drift)
    scales = complete(state, control)
    terms = _cancelled_terms(model, trajectory, scales)
    is_raised = np.zeros(model.nx, dtype=bool)
    while (is_rounding := ~is_raised & (scales.state < _NEGLIGIBLE * terms)).any():
        is_raised |= is_rounding
        state = np.where(is_rounding, terms, state)
        scales = complete(state, control)
        # The rounding error reaches the states that these drive, such as the angle of a rate.
        terms = coupling[:, : model.nx] @ (is_rounding * terms)
    return scales


def without_offsets(model: Model, trajectory: Trajectory, scales: Scales) -> Scales:
    """Sizes for changes to the states, which do not count a state's distance from the origin.

    Over an hour at 1 au, a position of 1.5e8 km moves by 1e5 km at most. In units of its own size, no velocity and no
    burn would seem to change it.
    """
    coupling, drift = _couplings(model, trajectory)
    change = np.maximum(coupling @ np.concatenate(scales) + drift, np.ptp(trajectory.states, axis=0))
    is_offset = coupling.any(axis=1) & (scales.state > _MOST_OFFSET * change)
    return scales._replace(state=np.where(is_offset, _MOST_OFFSET * change, scales.state))


def _completed(model: Model, segments: int, coupling: Array, drift: Array, state: Array, control: Array) -> Scales:
    nx = model.nx
    sizes = np.concatenate([state, control])
    brief = 1 / max(segments, 1)
    sizes[:nx][state < _NEGLIGIBLE * brief * (coupling @ sizes)] = 0.0
    sizes[nx:][control < _NEGLIGIBLE**2 * _needed(sizes[:nx], coupling)[nx:]] = 0.0
    while not sizes.all():
        driven = np.append(coupling @ sizes + drift, np.zeros(model.nu))
        needed = _needed(sizes[:nx], coupling)
        found = np.where((driven > 0) & (needed > 0), np.minimum(driven, needed), driven + needed)
        if not found[sizes == 0].any():
            # Nothing known touches the rest, so borrow from a neighbour, which often shares its unit.
            unknown, known = np.flatnonzero(sizes == 0)[-1], np.flatnonzero(sizes)
            alike = known[(known < nx) == (unknown < nx)]
            found[unknown] = sizes[alike[np.abs(alike - unknown).argmin()]] if len(alike) else 1.0
        sizes = np.where(sizes > 0, sizes, found)
    return Scales(sizes[:nx], sizes[nx:])


def control_weakness(model: Model, trajectory: Trajectory, scales: Scales) -> Array:
    """By what factor each typical control falls short of driving any state through its range; at least 1."""
    return np.maximum(_needed(scales.state, _couplings(model, trajectory)[0])[model.nx :] / scales.control, 1.0)


def _needed(state: Array, coupling: Array) -> Array:
    """The least size at which each variable drives some known state through its range; 0 if there is none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = state[:, None] / coupling
    return np.nan_to_num(np.where(ratios > 0, ratios, np.inf).min(axis=0), posinf=0.0)


def _couplings(model: Model, trajectory: Trajectory) -> tuple[Array, Array]:
    """|change of x_i over the horizon| per unit of (x, u)_j, shape (nx, nx + nu), and with no cause, (nx,)."""
    times, states, controls = trajectory
    values = _changes(model)(states[:-1], controls * _OFF_SYMMETRY, times[:-1], np.diff(times), _span(model, times))
    # With phases, a cause counts where it acts, however few of the segments that is.
    typical: Any = np.median if model.counter is None else _median_of_positive
    drift, coupling = (typical(np.nan_to_num(np.abs(value), posinf=0.0), axis=0) for value in values)
    np.fill_diagonal(coupling, 0.0)
    return coupling, drift


def _cancelled_terms(model: Model, trajectory: Trajectory, scales: Scales) -> Array:
    """The change of each state over the horizon, (nx,), by terms that cancel in its rate and in all its slopes.

    The gyroscopic terms about a body's axis of symmetry are such. Only their rounding error shows them: it changes
    between two points that differ in their last digits, by about the machine epsilon times the terms.
    """
    times, states, controls = trajectory
    nx = model.nx
    nodes = np.tile(np.arange(_PROBES) * len(controls) // _PROBES, 2)
    offsets, last_digits = _probe_pattern(nx + model.nu)
    # The offsets take the points off any switch in the dynamics, and off the zeros at which rounding is exact.
    points = (np.hstack([states[nodes], controls[nodes]]) + offsets * np.concatenate(scales)) * last_digits
    arguments = points[:, :nx], points[:, nx:], times[nodes], np.diff(times)[nodes], _span(model, times)
    changes, slopes = _changes(model)(*arguments)
    with np.errstate(all="ignore"):
        terms = np.abs(changes[:_PROBES] - changes[_PROBES:]) / _EPSILON
        explained = (np.abs(changes) + np.einsum("kij,kj->ki", np.abs(slopes), np.abs(points)))[:_PROBES]
        return np.where(np.isfinite(terms) & (terms > _UNEXPLAINED * explained), terms, 0.0).max(axis=0)


@functools.cache
def _probe_pattern(size: int) -> tuple[Array, Array]:
    """Irregular offsets, the same for both points of a pair, and factors a few roundings from one; (2 probes, size)."""
    random = np.random.default_rng(0)
    offsets = _PROBE_SPREAD * random.random((_PROBES, size))
    return np.tile(offsets, (2, 1)), 1 + _EPSILON * random.integers(-4, 5, (2 * _PROBES, size))


def _span(model: Model, times: Array) -> float:
    return len(times) - 1 if model.discrete else abs(times[-1] - times[0])


def _median_of_positive(values: Array, axis: int) -> Array:
    return np.ma.median(np.ma.masked_equal(values, 0.0), axis=axis).filled(0.0)


@functools.lru_cache(maxsize=64)
def _changes(model: Model) -> Batch:
    """The change of state over `span`, a time or a number of steps, at a constant rate; and its Jacobian."""
    x, u, t = model.symbols()
    h, span = ca.SX.sym("h"), ca.SX.sym("span")
    motion = model.equations(model.entered(x), u, t, interval=h).motion
    jump = model.equations(x, u, t, interval=h).jump
    change = span * (motion - x if model.discrete else motion) + jump - x
    return Batch([x, u, t, h, span], [change], [ca.jacobian(change, ca.vertcat(x, u))])
