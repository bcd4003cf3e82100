"""One nominal flight, linearised at every epoch that a burn may take; and its chain of corrections for many schedules.

With m the estimate that a burn acts on, and u its command,

    next m = step (m, u) + added,        a bound's rows = view (m, u) + rest.

The filter is taken to be optimal, and an orbit solution to be one more measurement. The first axis of each array is the
schedule. Every schedule opens with an idle burn, so that each node has a burn before it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array, Indices, Mask
from ocp.analysis import INTEGRATION_TOLERANCE, Plant, VarianceBound, variance_bounds
from ocp.design import Design
from ocp.formulation import fixed_components
from ocp.problem import Gates
from ocp.propagation import augmented_scales, typical_scales
from ocp.scheduling._burns import Grid, Moving
from ocp.scheduling._spans import carried, spans_of
from ocp.transcriptions.targeting import LinearTargeting
from ocp.uncertainty import sandwich

_EXACT = 1e-12  # of the prior's variance, for an orbit solution with no error
_REWEIGHTINGS = 40
_LEAST_BURN = 1e-6  # of the largest
_REACHED = 1e-6  # of the effect that the planned burns must have


class Burns(NamedTuple):
    """M burns, each as it would be at any of the N nodes.

    Attributes:
        cuts: (M, N), the place of its cut-off.
        acts, is_free: (M,): it has feedback; the solver chooses its planned part.
        gates: (M, 4), the variances of `Gates`: fixed and proportional, each along the burn and across it.
        accuracy: (M, N, nx, nx), of its orbit solution, or None.
        law: (M, N, nu, nf), its gain if that is not optimised, or None.
    """

    fixed_nodes: Indices  # of those that do not move, which come first
    cuts: Indices
    acts: Mask
    is_free: Mask
    gates: Array
    accuracy: Array | None
    law: Array | None


class View(NamedTuple):
    """One bound, at m nodes."""

    bound: VarianceBound
    stages: Indices  # (schedules, m), the burn at or before each
    rows: Array  # (schedules, m, size, nf + nu)
    on_unknown: Array  # (schedules, m, size, nz), in what that burn did not know
    has_error: Mask  # (schedules, m), and whether its execution error has acted
    noise: Array  # (schedules, m, size, size), since that burn


class Flight:
    """The state is over its typical size throughout."""

    def __init__(self, moving: Moving, design: Design, epochs: Array, margin: float = 0.0) -> None:
        """`design` is one of the stated problem, and may have failed. Each bound's variance is less by the `margin`."""
        self.moving = moving
        ages = np.unique(moving.cutoffs(moving.nodes))
        start = moving.timeline.times[0]
        self.grid = grid = Grid(moving, None, [*epochs, *(epochs[:, None] - ages).clip(min=start).ravel()])
        self._problem = grid.problem()
        self.statement = statement = self._problem._statement
        nominal = grid.nominal(design)
        scales = typical_scales(statement, nominal)
        self._plant = plant = Plant(statement, nominal, scales, INTEGRATION_TOLERANCE)
        self.sizes = sizes = augmented_scales(statement.augmented, scales).state
        self._has_feedback = statement.has_errors and bool(plant.timeline.corrections.any())
        self.prices = statement.model.actuators[0].weights(nominal.times)

        # Each burn is taken as the jump at its node that has the same effect at the next one.
        nx = statement.model.nx
        transition = plant.transition
        scaled = transition.A * sizes[:nx] / sizes[:nx, None]
        self.B = np.zeros((len(scaled), len(sizes), statement.model.nu))
        self.B[:, :nx] = np.linalg.pinv(scaled) @ (transition.B / sizes[:nx, None])

        # A planned burn that can neither move nor change size is only a source of noise.
        self.planned = nominal.controls * (not moving.planned)
        is_noise = plant.timeline.burns & (not moving.planned)
        gates = np.array([_variances(each) for each in plant.timeline.gates]) * is_noise[:, None]
        self.planned_errors = execution_covariance(gates, self.planned[:, :, None] * self.planned[:, None])
        self.filtered, self.coasted = spans_of(plant, sizes, sandwich(self.B, self.planned_errors))
        self.error, self.spread = (each / np.outer(sizes, sizes) for each in statement.prior)

        self.bounds = [
            each._replace(rows=each.rows * (1 + margin) ** 0.5)
            for each in variance_bounds(plant, None)
            if statement.has_errors
        ]
        matters = statement.augmented.is_moving.copy()
        matters[:nx] = True
        for bound in self.bounds:
            matters |= bound.rows[..., : len(sizes)].any(axis=(0, 1))
        self.entries = np.flatnonzero(matters)

        is_free: Mask = np.isnan(fixed_components(statement)).sum(axis=1) * moving.planned > 0
        self._target = np.eye(len(sizes))[np.flatnonzero(~np.isnan(statement.target_mean))]
        self._is_free = is_free
        self._needed = np.einsum("kij,kj->i", self._on_target(np.flatnonzero(is_free)), nominal.controls[is_free])

    def burns(self, count: int) -> Burns:
        """The idle one, those that stay, and so many that move."""
        moving, timeline, times = self.moving, self.moving.timeline, self.grid.times
        staying = np.setdiff1d(moving.staying, moving.nodes)
        staying = staying[timeline.corrections[staying] | moving.planned]
        stated = np.concatenate([moving.nodes[:1], staying, moving.sources(count)])
        is_real = np.arange(len(stated)) > 0
        acts = timeline.corrections[stated] & is_real & self._has_feedback
        made = times[:-1] - moving.cutoffs(stated)[:, None]
        cuts = np.minimum(np.searchsorted(times, made + moving.rounding), np.arange(1, len(times)))
        accuracies = [moving.accuracy(node, each) for node, each in zip(stated[acts], made[acts], strict=True)]
        accuracy = None
        if accuracies and all(each is not None for each in accuracies):
            sizes = self.sizes[: self.statement.model.nx]
            accuracy = np.zeros((*cuts.shape, len(sizes), len(sizes)))
            accuracy[acts] = np.array(accuracies) / np.outer(sizes, sizes)
        return Burns(
            fixed_nodes=np.append(0, self.grid.stays[staying]),
            cuts=cuts * acts[:, None],
            acts=acts,
            is_free=self._is_free[self.grid.stays[stated]] & is_real,
            gates=np.array([_variances(timeline.gates[node]) for node in stated]) * is_real[:, None],
            accuracy=accuracy,
            law=self._law(self.grid.stays[stated]),
        )

    def least_planned(self, nodes: Indices, is_free: Mask) -> tuple[Array, Array]:
        """The free burns that reach the target for the least delta-v, by reweighted least squares; and their miss."""
        effects = self._on_target(nodes) * is_free[..., None, None]
        units = np.linalg.norm(effects, axis=(1, 3)) + np.finfo(float).tiny
        effects = effects / units[:, None, :, None]
        needed = (self._needed / units)[:, None, :, None]
        weights = np.ones((*nodes.shape, 1, 1))
        for _ in range(_REWEIGHTINGS):
            reach = np.sum(weights * effects @ effects.mT, axis=1, keepdims=True)
            planned = weights * effects.mT @ np.linalg.pinv(reach, hermitian=True) @ needed
            sizes = np.linalg.norm(planned, axis=-2, keepdims=True) / self.prices[nodes, None, None]
            weights = sizes / (sizes.max(axis=1, keepdims=True) + np.finfo(float).tiny) + _LEAST_BURN
        miss = np.linalg.norm(np.sum(effects @ planned, axis=1, keepdims=True) - needed, axis=(1, 2)).ravel()
        return planned[..., 0], (
            miss / (np.linalg.norm(needed, axis=2).ravel() + np.finfo(float).tiny) - _REACHED
        ).clip(0)

    def _on_target(self, nodes: Indices) -> Array:
        onward = self.coasted.between(nodes + 1, np.full_like(nodes, len(self.grid.times)))[..., 0, :, :]
        return self._target @ onward @ self.B[nodes]

    def _law(self, nodes: Indices) -> Array | None:
        method = self.grid.method()
        if not isinstance(method, LinearTargeting):
            return None
        return (method._gains_anywhere(self._problem, self._plant, nodes) * self.sizes)[..., self.entries]


class Chains:
    """Attributes:
    nodes, kinds: (schedules, M) in time order: each burn's node, and its place in `Burns`.
    step: (schedules, M - 1, nf, nf + nu).
    """

    def __init__(self, flight: Flight, burns: Burns, moved: Indices) -> None:
        self._flight = flight
        self._burns = burns
        nodes = np.hstack([np.tile(burns.fixed_nodes, (len(moved), 1)), moved])
        self.kinds = np.argsort(nodes, axis=1, kind="stable")
        self.nodes = nodes = np.take_along_axis(nodes, self.kinds, axis=1)
        self._cuts = np.maximum.accumulate(burns.cuts[self.kinds, nodes], axis=1)
        self._to_burn = flight.coasted.between(self._cuts, nodes + 1)
        self._to_next = flight.coasted.between(nodes[:, :-1] + 1, nodes[:, 1:] + 1)
        A = self._to_next[:, :, 0][:, :, flight.entries]
        self.step = np.concatenate([A[..., flight.entries], A @ flight.B[nodes[:, :-1]]], axis=-1)
        self.views = [view for bound in flight.bounds if (view := self._view(bound))]

        # The cut-offs and the burns in time order, and the filter's span up to each.
        places = np.hstack([self._cuts, nodes + 1])
        self._events = np.argsort(places, axis=1, kind="stable")[:, :-1]
        ends = np.take_along_axis(places, self._events, axis=1)
        self._to_event = flight.filtered.between(np.pad(ends[:, :-1], [(0, 0), (1, 0)]), ends)

    def noises(self, execution: Array) -> tuple[Array, list[Array]]:
        """The covariances of `added`, (schedules, M, nf, nf), and of each view's rest, for these execution errors."""
        flight = self._flight
        errors = sandwich(flight.B[self.nodes], execution)
        unknown = carried(self._to_burn, self._at_cut_offs(errors))
        for lag in range(1, self.nodes.shape[1]):  # a burn after a later one's cut-off
            schedules, earlier = np.nonzero(self.nodes[:, :-lag] + 1 >= self._cuts[:, lag:])
            onward = flight.coasted.between(
                self.nodes[schedules, earlier] + 1, self.nodes[schedules, earlier + lag] + 1
            )
            unknown[schedules, earlier + lag] += sandwich(onward[:, 0], errors[schedules, earlier])

        before = np.empty_like(unknown)
        before[:, 0] = flight.error + flight.spread
        before[:, 1:] = carried(self._to_next, (unknown + errors)[:, :-1])
        rows = np.arange(len(self.nodes))[:, None]
        rests = [
            sandwich(
                view.on_unknown,
                unknown[rows, view.stages] + errors[rows, view.stages] * view.has_error[..., None, None],
            )
            + view.noise
            for view in self.views
        ]
        return (before - unknown)[:, :, flight.entries][..., flight.entries], rests

    def _at_cut_offs(self, errors: Array) -> Array:
        """The filter's error covariance."""
        count = self.nodes.shape[1]
        rows = np.arange(len(self.nodes))
        found = np.empty((len(rows), 2 * count, *errors.shape[2:]))
        covariance = np.broadcast_to(self._flight.error, errors[:, 0].shape)
        for events, span in zip(self._events.T, self._to_event.swapaxes(0, 1), strict=True):
            covariance = carried(span, covariance)
            burn, is_cut_off = events % count, events < count
            if self._burns.accuracy is not None:
                kinds = self.kinds[rows, burn]
                updated = _with_solution(covariance, self._burns.accuracy[kinds, self.nodes[rows, burn]])
                covariance = np.where((is_cut_off & self._burns.acts[kinds])[:, None, None], updated, covariance)
            found[rows, events] = covariance
            covariance = covariance + errors[rows, burn] * ~is_cut_off[:, None, None]
        return found[:, :count]

    def _view(self, bound: VarianceBound) -> View | None:
        flight = self._flight
        nz = len(flight.sizes)
        stated = flight.grid.stays
        if bound.term.on_control:
            rows, at = self._on_burns(bound), self.nodes
            stages = np.tile(np.arange(at.shape[1]), (len(at), 1))
        else:
            is_stated = np.isin(bound.nodes, stated)
            rows, at = bound.rows[is_stated], np.tile(bound.nodes[is_stated], (len(self.nodes), 1))
            stages = np.sum(self.nodes[:, None] <= at[..., None], axis=-1) - 1
        if not at.size:
            return None
        starts = np.take_along_axis(self.nodes, stages, axis=1)
        A, noise, _ = np.moveaxis(flight.coasted.between(starts + 1, at + 1), -3, 0)
        on_state = rows[..., :nz] * flight.sizes
        on_unknown = on_state @ A
        has_acted = at > starts
        on_command = np.where(has_acted[..., None, None], on_unknown @ flight.B[starts], rows[..., nz:])
        both = np.concatenate([on_unknown[..., flight.entries], on_command], axis=-1)
        return View(bound, stages, both, on_unknown, has_acted, sandwich(on_state, noise))

    def _on_burns(self, bound: VarianceBound) -> Array:
        """A bound on the command follows its burn, unless it holds at every node."""
        flight = self._flight
        by_node = np.zeros((len(flight.grid.times), *bound.rows.shape[1:]))
        by_node[bound.nodes] = bound.rows
        moved = flight.grid.stays[flight.moving.sources(self.nodes.shape[1] - len(self._burns.fixed_nodes))]
        stated = np.append(self._burns.fixed_nodes, moved)[self.kinds]
        return by_node[self.nodes if bound.term.at == "all" else stated] * self._burns.acts[self.kinds, None, None]


def execution_covariance(variances: Array, moments: Array) -> Array:
    """Of `Gates` with these variances (..., 4), for commands with these second moments (..., nu, nu)."""
    along, across, magnitude, pointing = np.moveaxis(variances, -1, 0)[..., None, None]
    identity = np.eye(moments.shape[-1])
    across = across if len(identity) > 1 else along
    square = np.trace(moments, axis1=-2, axis2=-1)[..., None, None]
    larger = np.maximum(along, across)
    turning = ((along - across) * moments + larger * (larger - across) * identity) / (
        square + larger + np.finfo(float).tiny
    )
    return across * identity + turning + magnitude * moments + pointing * (square * identity - moments)


def _variances(gates: Gates) -> Array:
    return np.square(
        [gates.fixed_magnitude, gates.fixed_pointing, gates.proportional_magnitude, gates.proportional_pointing]
    )


def _with_solution(covariance: Array, accuracy: Array) -> Array:
    nx = accuracy.shape[-1]
    prior = covariance[:, :nx, :nx]
    least = _EXACT * np.abs(prior) + np.finfo(float).tiny ** 0.5
    return covariance - covariance[..., :nx] @ np.linalg.solve(
        prior + accuracy + least * np.eye(nx), covariance[:, :nx]
    )
