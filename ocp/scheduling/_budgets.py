"""The least budget of many schedules at once, by Riccati sweeps in place of a semidefinite program for each.

For fixed prices on the commands' covariances Y and fixed multipliers on the bounds, the best gains are a regulator's.
Each sweep finds those, moves the prices to the budget's slope in Y, and moves each multiplier by how full its bound is.
"""

from __future__ import annotations

import functools

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.scheduling._flight import Burns, Chains, Flight, execution_covariance
from ocp.uncertainty import largest_deviation, matrix_power, norm_margin, normal_margin, sandwich

INFEASIBLE = 1e100  # a schedule that breaks a bound costs this, times one plus its excess

_SWEEPS = 32
_SWEEPS_PER_FILTER = 8  # the execution errors change with the gains
_FULLNESS = 1e-2, 1e4  # the least and the most that one sweep heeds
_UNSETTLED = 0.2  # of a bound's room. The multiplier prices an excess this small.
_LEAST_ROOM = 1e-3  # of a bound
_LEAST_CORRECTION = 1e-3  # of the largest
_FADING = 0.6  # early sweeps keep every correction alive, by a floor that shrinks by this
_LEAST_PRICE = 1e-3  # in any direction, of the mean one
_LEAST_RISK = 5e-3
_BAND = 0.3, 1.92  # times the risk. For an exponential tail, the mean of the draws between is the quantile.
_ENTRIES = 4_000_000  # of the draws that are held at once


class Budgets:
    """Attributes:
    gains: (schedules, M, nu, nf).
    excess: By how much each breaks its worst bound, in variance, or misses its target.
    """

    def __init__(self, flight: Flight, burns: Burns, moved: Indices) -> None:
        self._flight = flight
        self._statement = statement = flight.statement
        self._chains = chains = Chains(flight, burns, moved)
        self._risk = 1 - (statement.quantile or 0.0)
        self._rows = np.arange(len(moved))[:, None]
        self._gates = burns.gates[chains.kinds]
        self._acts = burns.acts[chains.kinds, None, None]
        self._prices = flight.prices[chains.nodes, None, None]
        self._is_real = chains.kinds[..., None] > 0
        self._planned = flight.planned[chains.nodes] * self._is_real
        self._nominal = np.full(len(moved), flight.prices @ np.linalg.norm(flight.planned, axis=1))
        self.excess = np.zeros(len(moved))
        if flight.moving.planned:
            self._planned, self.excess = flight.least_planned(chains.nodes, burns.is_free[chains.kinds])
            self._nominal = np.sum(self._prices[..., 0, 0] * np.linalg.norm(self._planned, axis=-1), axis=1)

        nu = statement.model.nu
        self._commands = np.zeros((*chains.nodes.shape, nu, nu))
        self._shares = self._commands + np.eye(nu) / nu
        self._lagrangian = np.zeros(len(moved))
        self._filter()
        if burns.law is None:
            self._optimise()
        else:
            self._follow(burns.law[chains.kinds, chains.nodes] * self._acts)

    def costs(self, draws: int) -> Array:
        """A tight budget is sampled with so many fixed draws."""
        spreads = self._commands + self._execution * self._statement.counts_executed
        if self._statement.has_tight_budget:
            allowance = self._sampled(draws)
        else:
            radius = norm_margin(self._risk, self._statement.model.nu)
            allowance = radius * np.sum(self._prices[..., 0, 0] * largest_deviation(spreads), axis=1)
        costs = self._nominal + allowance + self._lagrangian
        costs = np.where(self.excess > 0, INFEASIBLE * (1 + self.excess), costs)
        return np.where(np.isfinite(costs), costs, np.inf)

    def _follow(self, law: Array) -> None:
        self.gains = law
        self._fly()
        for _ in range(_SWEEPS // _SWEEPS_PER_FILTER):
            self._filter()
            self._fly()
        for controlled, rest in zip(self._controlled, self._rests, strict=True):
            self.excess = np.maximum(self.excess, np.linalg.eigvalsh(controlled + rest)[..., -1].max(axis=1) - 1)

    def _optimise(self) -> None:
        self.gains = np.zeros((*self._commands.shape[:3], len(self._flight.entries)))
        if not self._chains.views:
            return self._fly()
        # The first gains all but null every bound. They show how large a correction is.
        multipliers = [np.eye(rest.shape[-1]) + 0 * rest for rest in self._rests]
        self._regulate(multipliers, None)
        scale = np.sqrt(np.trace(self._prices**2 * self._commands, axis1=2, axis2=3).clip(min=0.0)).sum(axis=1)
        multipliers = [each * scale[:, None, None, None] for each in multipliers]

        for sweep in range(1, _SWEEPS + 1):
            self._regulate(multipliers, self._effort(max(_FADING**sweep, _LEAST_CORRECTION)))
            fullness = [sandwich(room, each) for room, each in zip(self._rooms, self._controlled, strict=True)]
            if sweep == _SWEEPS:
                break
            for i, (room, inverse) in enumerate(zip(self._rooms, self._inverse_rooms, strict=True)):
                multipliers[i] = sandwich(room @ _power(fullness[i], 0.25, *_FULLNESS) @ inverse, multipliers[i])
            if sweep % _SWEEPS_PER_FILTER == _SWEEPS_PER_FILTER // 2:
                self._filter()

        for multiplier, full, controlled, rest in zip(
            multipliers, fullness, self._controlled, self._rests, strict=True
        ):
            excess = controlled + rest - np.eye(rest.shape[-1])
            self._lagrangian += np.sum(multiplier * excess, axis=(2, 3)).clip(min=0.0).sum(axis=1)
            is_broken = (_largest(full) > 1 + _UNSETTLED) | (_largest(rest) > 1 - _LEAST_ROOM)
            self.excess = np.maximum(self.excess, np.max(is_broken * np.abs(_largest(excess)), axis=1))
        return None

    def _filter(self) -> None:
        """With the execution errors of the present commands."""
        flight, chains = self._flight, self._chains
        moments = self._planned[..., None] * self._planned[..., None, :]
        moments = moments + self._commands * self._statement.execution.on_corrections
        self._execution = execution_covariance(self._gates, moments)
        counted = flight.planned_errors[chains.nodes] * self._is_real[..., None]
        self._added, rests = chains.noises(self._execution - counted)
        self._rests = [view.bound.measured(rest) for view, rest in zip(chains.views, rests, strict=True)]
        left = [np.eye(rest.shape[-1]) - rest for rest in self._rests]
        self._rooms = [_power(each, -0.5, _LEAST_ROOM) for each in left]
        self._inverse_rooms = [_power(each, 0.5, _LEAST_ROOM) for each in left]

    def _regulate(self, multipliers: list[Array], effort: Array | None) -> None:
        chains = self._chains
        count, nu, nf = self.gains.shape[1:]
        weights = np.zeros((len(chains.nodes), count, nf + nu, nf + nu))
        for view, multiplier in zip(chains.views, multipliers, strict=True):
            own = sandwich(view.rows.mT, view.bound.weights(multiplier))
            for column in range(own.shape[1]):
                weights[self._rows[:, 0], view.stages[:, column]] += own[:, column]

        onward = np.zeros_like(weights[:, 0])
        for i in reversed(range(count)):
            total = weights[:, i] + onward
            on_command = total[:, nf:, nf:]
            least = np.trace(on_command, axis1=1, axis2=2)[:, None, None] * (
                _LEAST_PRICE**2 if effort is None else 1e-14
            )
            on_command += (np.abs(least) + np.finfo(float).tiny) * np.eye(nu) + (
                0.0 if effort is None else effort[:, i]
            )
            self.gains[:, i] = gain = -np.linalg.solve(on_command, total[:, nf:, :nf]) * self._acts[:, i]
            if i:
                onward = sandwich(chains.step[:, i - 1].mT, total[:, :nf, :nf] + total[:, :nf, nf:] @ gain)
        self._fly()

    def _fly(self) -> None:
        chains = self._chains
        nf = self.gains.shape[-1]
        self._steps = chains.step[..., :nf] + chains.step[..., nf:] @ self.gains[:, :-1]
        self._estimates = estimates = self._added.copy()
        for i in range(self._steps.shape[1]):
            estimates[:, i + 1] += sandwich(self._steps[:, i], estimates[:, i])
        self._commands = sandwich(self.gains, estimates)
        self._controlled = []
        for view in chains.views:
            rows = view.rows[..., :nf] + view.rows[..., nf:] @ self.gains[self._rows, view.stages]
            self._controlled.append(view.bound.measured(sandwich(rows, estimates[self._rows, view.stages])))

    def _effort(self, floor: float) -> Array:
        """The budget's slope in each Y, with no correction smaller than that share of the largest.

        A tight budget is taken as the mean of the total and so many of its standard deviations. For a burn p + u of
        mean square s, the variance of the size is about v = (2 p'Y p + trace(Y Y)) / (2 s), and the mean sqrt(s - v).
        """
        nu = self._commands.shape[-1]
        Y = self._prices**2 * self._commands
        Y = Y + (floor**2 * _trace(Y).max(axis=1, keepdims=True) + np.finfo(float).tiny ** 0.5) / nu * np.eye(nu)
        if not self._statement.has_tight_budget:
            # The widest direction is a mixture, whose shares grow where Y is widest.
            shares = sandwich(_power(Y / _trace(Y), 0.25, _LEAST_PRICE), self._shares)
            self._shares = shares / _trace(shares) + _LEAST_PRICE / nu * np.eye(nu)
            slope = norm_margin(self._risk, nu) * self._shares / (2 * np.sqrt(_trace(self._shares @ Y)))
            return self._prices**2 * slope
        planned = self._prices * self._planned[..., None] * self._statement.execution.on_corrections
        moment = planned @ planned.mT + Y
        square = _trace(moment)
        variance = _trace((2 * moment - Y) @ Y) / (2 * square)
        on_variance = (moment - variance * np.eye(nu)) / square
        of_mean = (np.eye(nu) - on_variance) / (2 * np.sqrt(square - variance))
        # Burns that grow together add to the variance of the total: trace(Y_ij Y_ji) / (2 sqrt(s_i s_j)) for each pair.
        scale = (self._prices / square**0.25)[..., 0]
        count = Y.shape[1]
        joint = self._joint()
        joint = joint + joint.transpose(0, 3, 4, 1, 2)
        cross = joint * (1 - np.eye(count))[:, None, :, None] * scale[..., None, None] * scale[:, None, None]
        cross = cross.reshape(*Y.shape[:3], -1)
        shared = cross @ cross.mT
        deviation = np.sqrt(np.sum(variance + _trace(shared) / 2, axis=1, keepdims=True))
        of_deviation = (moment / square + sandwich(_power(Y, -0.5, np.finfo(float).tiny ** 0.5), shared)) / (
            2 * deviation
        )
        return self._prices**2 * (of_mean + normal_margin(min(self._risk, 0.5)) * of_deviation)

    def _joint(self) -> Array:
        """Cov[u_i, u_j] for j up to i, and zero beyond; (schedules, M, nu, M, nu)."""
        schedules, count, nu, nf = self.gains.shape
        joint = np.zeros((schedules, count, nu, count, nu))
        with_estimate = np.zeros((schedules, nf, count, nu))
        for i in range(count):
            with_estimate[:, :, i] = self._estimates[:, i] @ self.gains[:, i].mT
            flat = with_estimate.reshape(schedules, nf, -1)
            joint[:, i] = (self.gains[:, i] @ flat).reshape(schedules, nu, count, nu)
            if i < count - 1:
                with_estimate = (self._steps[:, i] @ flat).reshape(with_estimate.shape)
        return joint

    @functools.cached_property
    def _root(self) -> Array:
        """Of the joint covariance of all the real burns, as the budget counts them."""
        schedules, count, nu, _ = self.gains.shape
        joint = self._joint()
        for i in range(count):
            joint[:, i, :, i] += self._execution[:, i] * self._statement.counts_executed
        lower = np.nan_to_num(joint.reshape(schedules, count * nu, -1)[:, nu:, nu:], posinf=0.0, neginf=0.0)
        return matrix_power(lower, 0.5)

    def _sampled(self, draws: int) -> Array:
        schedules, count, nu, _ = self.gains.shape
        normals = _normals((count - 1) * nu, draws)
        first, last = (round(draws * min(edge * max(self._risk, _LEAST_RISK), 0.99)) for edge in _BAND)
        prices = self._prices[:, 1:, 0].astype(np.float32)
        planned = self._planned[:, 1:] * self._statement.execution.on_corrections
        found = []
        for some in np.array_split(np.arange(schedules), -(-schedules * normals.size // _ENTRIES)):
            burns = (self._root[some].astype(np.float32) @ normals).reshape(len(some), count - 1, nu, draws)
            burns += planned[some, ..., None].astype(np.float32)
            totals = np.sum(prices[some] * np.sqrt(np.einsum("skin,skin->skn", burns, burns)), axis=1)
            found.append(np.partition(totals, [-last, -first], axis=1)[:, -last:-first].mean(axis=1, dtype=float))
        return np.concatenate(found) - np.sum(prices[..., 0] * np.linalg.norm(planned, axis=-1), axis=1)


@functools.lru_cache(maxsize=4)
def _normals(rows: int, draws: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, draws), np.float32)


def _trace(matrices: Array) -> Array:
    return np.trace(matrices, axis1=-2, axis2=-1)[..., None, None]


def _largest(matrices: Array) -> Array:
    return np.linalg.eigvalsh(np.nan_to_num(matrices, nan=INFEASIBLE))[..., -1]


def _power(matrices: Array, exponent: float, lowest: float, highest: float = np.inf) -> Array:
    if matrices.shape[-1] == 1:
        return matrices.clip(lowest, highest) ** exponent
    return matrix_power(np.nan_to_num(matrices), exponent, lowest, highest)
