"""The probability that two uncertain orbits come within a radius, however slow or curved their encounter.

A fast path crosses the plane through the sphere's centre once. With v its speed and f its density along the path,

    P = integral of  v f(0) P(within the disc | on the plane at t)  dt.

A slow one may linger, or come back. With T the time that it spends inside the sphere, each collision counts once in

    P = integral of  P(inside at t) E[1 / T | inside at t]  dt,

where the mean is over fixed draws, and is good to about 3 %. At each t the motion is linearised about the likeliest
errors that bring the objects together, as in Hall (2021).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.conjunction._orbit import Orbit
from ocp.uncertainty import even_points, gram, log_ball_probability, points_in_ball, sandwich

STEPS = 32  # across the span, for a slow encounter
_FAST = 0.01  # of the orbital speed. A faster path is straight across the sphere, and does not turn back to it.
_LADDER = 2.5 ** -np.arange(20.0)  # of the span, about the message's own time
_ROUNDS = 16
_PARTS = np.arange(1, 5) / 5
_PEAKS = 6
_DEPTH = 14.0  # in the logarithm, below the peak
_SMOOTH = 0.25  # a step of the logarithm at the peak, and its growth with the depth
_MOST_TIMES = 2000
_NEWTON_STEPS = 20
_SETTLED = 1e-2  # standard deviations
_FARTHEST = 1e4  # likewise. A first step goes far out, until the next one sees the orbit's bend.
_LEAST_LOG = -800.0  # below any float
_SCOUTS, _DRAWS = 16, 3072
_ROUNDING = 1e-15  # of a covariance's trace
_THINNEST = 1e-5  # of the radius


class Plane(NamedTuple):
    """The primary about the secondary, across their relative velocity.

    Attributes:
        factor: (2, k), of its covariance, in the primary's errors and then the secondary's.
        on_state: (2, 6), the slopes of its `mean` in the primary's state at t = 0.
    """

    mean: Array
    factor: Array
    on_state: Array


class Overlap(NamedTuple):
    """At m times, the relative position is about mean + slopes z, for errors z near the likeliest `draws`.

    `log_rate` is that of a fast encounter's integrand, or of a slow one's probability of being inside.
    """

    times: Array
    draws: Array
    mean: Array
    slopes: Array
    log_rate: Array

    @property
    def widths(self) -> Array:
        """The weights of the trapezoidal rule."""
        return np.convolve(np.diff(self.times), [0.5, 0.5])

    def rows(self, chosen: np.ndarray) -> Overlap:
        return Overlap(*(part[chosen] for part in self))


@dataclass(frozen=True, eq=False)
class Encounter:
    """In km and seconds.

    Attributes:
        span: The times between which a collision counts.
        drift: What other forces add to the relative state at some times, (m, 6).
    """

    primary: Orbit
    secondary: Orbit
    radius: float
    span: tuple[float, float]
    drift: Callable[[Array], Array] | None = None

    @property
    def probability(self) -> float:
        return float(np.exp(self.log_probability))

    @functools.cached_property
    def log_probability(self) -> float:
        from scipy.special import logsumexp

        grid = self.grid
        log_total = logsumexp(grid.log_rate, b=grid.widths)
        if self.is_fast or log_total < _LEAST_LOG:
            return min(float(log_total), 0.0)
        shares = np.cumsum(grid.widths * np.exp(grid.log_rate - log_total))
        at = grid.rows(np.searchsorted(shares, (np.arange(_DRAWS) + 0.5) / _DRAWS * shares[-1]))

        covariances = self.covariances(at.slopes)
        points, log_weights = points_in_ball(at.mean, covariances, self.radius, even_points(_DRAWS, 3)[:, None])
        draws = np.random.default_rng(0).standard_normal(at.draws.shape)[..., None]
        draws += at.slopes.mT @ np.linalg.solve(covariances, points.mT - at.mean[..., None] - at.slopes @ draws)
        inside = self._time_inside(draws[..., 0], at.times, points[:, 0])
        return min(float(log_total + logsumexp(log_weights[:, 0] - at.log_rate, b=1 / inside / _DRAWS)), 0.0)

    @functools.cached_property
    def is_fast(self) -> bool:
        speed = np.linalg.norm(self.relative(np.zeros((1, self.size)), np.zeros(1))[0, 3:])
        return bool(speed > _FAST * (self.primary.gm * self.primary.elements[0]) ** (1 / 3))

    @property
    def size(self) -> int:
        return self.primary.factor.shape[1] + self.secondary.factor.shape[1]

    def relative(self, draws: Array, times: Array) -> Array:
        """The primary's state less the secondary's, (m, 6)."""
        first, second = np.split(draws, [self.primary.factor.shape[1]], axis=1)
        states = self.primary.states(first, times) - self.secondary.states(second, times)
        return states + self.drift(times) if self.drift else states

    def plane(self, *, at_peak: bool) -> Plane:
        """At the likeliest collision, or else at the message's own time with no error."""
        peak = self.grid.rows(np.array([self.grid.log_rate.argmax()])) if at_peak else None
        draws, times = (peak.draws, peak.times) if peak else (np.zeros((1, self.size)), np.zeros(1))
        (state,), (slopes,), (on_elements,) = self._linearised(draws, times)
        across = np.linalg.svd(state[None, 3:]).Vh[1:]
        mean = state[:3] - slopes @ draws[0]
        return Plane(across @ mean, across @ slopes, across @ on_elements @ self.primary.from_state)

    @functools.cached_property
    def grid(self) -> Overlap:
        """Fine enough wherever the objects may be together. A fast encounter has a millisecond of its hour."""
        ladder = np.ptp(self.span) * _LADDER
        times = np.unique(np.concatenate([np.linspace(*self.span, STEPS + 1), ladder, -ladder]).clip(*self.span))
        grid = self._overlap(times, np.zeros((len(times), self.size)))
        for _ in range(_ROUNDS):
            rough = np.flatnonzero(_is_rough(grid.log_rate))
            if not len(rough) or len(grid.times) > _MOST_TIMES:
                break
            times = grid.times[rough, None] + np.diff(grid.times)[rough, None] * _PARTS
            draws = grid.draws[rough, None] + np.diff(grid.draws, axis=0)[rough, None] * _PARTS[:, None]
            more = self._overlap(times.ravel(), draws.reshape(-1, self.size))
            grid = Overlap(*map(np.concatenate, zip(grid, more, strict=True)))
            grid = grid.rows(np.argsort(grid.times))
        return grid

    def _overlap(self, times: Array, draws: Array) -> Overlap:
        """By Gauss-Newton steps from these `draws`. The sphere counts as a normal blur of the same second moment."""
        from scipy.special import logsumexp

        blur = self.radius**2 / 5 * np.eye(3)
        mean, slopes = np.zeros((len(times), 3)), np.zeros((len(times), 3, self.size))
        moving = np.arange(len(times))
        for _ in range(_NEWTON_STEPS):
            states, slopes[moving], _ = self._linearised(draws[moving], times[moving])
            mean[moving] = states[:, :3] - (slopes[moving] @ draws[moving, :, None])[..., 0]
            best = -(slopes[moving].mT @ np.linalg.solve(gram(slopes[moving]) + blur, mean[moving, :, None]))[..., 0]
            best *= _FARTHEST / np.maximum(np.linalg.norm(best, axis=1, keepdims=True), _FARTHEST)
            steps = np.linalg.norm(best - draws[moving], axis=1)
            draws[moving] = best
            if not len(moving := moving[steps > _SETTLED]):
                break
        is_lost = ~np.isfinite(draws.sum(axis=1))  # errors so large that the orbit is no longer closed
        is_lost[moving] = True
        draws[is_lost], mean[is_lost], slopes[is_lost] = 0.0, 1 / _THINNEST * self.radius, 0.0
        if self.is_fast:
            velocities = self.relative(draws, times)[:, 3:]
            return Overlap(
                times, draws, mean, slopes, _log_crossing(mean, self.covariances(slopes), velocities, self.radius)
            )
        log_weights = points_in_ball(mean, self.covariances(slopes), self.radius, even_points(_SCOUTS, 3))[1]
        return Overlap(times, draws, mean, slopes, logsumexp(log_weights, axis=1, b=1 / _SCOUTS))

    def _linearised(self, draws: Array, times: Array) -> tuple[Array, Array, Array]:
        """The relative state; and the position's slopes in the errors, and in the primary's elements."""
        first, second = np.split(draws, [self.primary.factor.shape[1]], axis=1)
        own, own_slopes = self.primary.with_slopes(first, times)
        other, other_slopes = self.secondary.with_slopes(second, times)
        slopes = [own_slopes[:, :3] @ self.primary.factor, -other_slopes[:, :3] @ self.secondary.factor]
        return own - other + (self.drift(times) if self.drift else 0.0), np.concatenate(slopes, -1), own_slopes[:, :3]

    def covariances(self, slopes: Array) -> Array:
        least = (_THINNEST * self.radius) ** 2 + _ROUNDING * np.sum(slopes**2, axis=(1, 2), keepdims=True)
        return gram(slopes) + least * np.eye(3)

    def _time_inside(self, draws: Array, times: Array, points: Array) -> Array:
        """Of paths that are at these `points` at these `times`, taken as straight between steps."""
        there = self.relative(draws, times)
        across = np.outer(2 * self.radius / np.linalg.norm(there[:, 3:], axis=1), [-1, 0, 1])
        grid = np.tile(np.linspace(*self.span, STEPS + 1), (len(times), 1))
        steps = np.sort(np.hstack([(times[:, None] + across).clip(*self.span), grid]))
        path = self.relative(np.repeat(draws, steps.shape[1], axis=0), steps.ravel())[:, :3]
        path = path.reshape(*steps.shape, 3) + (points - there[:, :3])[:, None]
        nearest, miss, lengths = closest_on_chords(path)
        half = np.sqrt((self.radius**2 - miss**2).clip(min=0.0)) / lengths
        shares = (nearest + half).clip(0, 1) - (nearest - half).clip(0, 1)
        return np.maximum(
            np.sum(shares * np.diff(steps), axis=1), _THINNEST * np.minimum(across[:, -1], np.ptp(self.span))
        )


def closest_on_chords(path: Array) -> tuple[Array, Array, Array]:
    """For the line through each step of paths (m, n, 3): the share of it to the nearest point, the miss, its length."""
    chords = np.diff(path, axis=1)
    lengths = np.linalg.norm(chords, axis=-1) + np.finfo(float).tiny ** 0.25
    nearest = -np.sum(path[:, :-1] * chords, axis=-1) / lengths**2
    return nearest, np.linalg.norm(path[:, :-1] + nearest[..., None] * chords, axis=-1), lengths


def _log_crossing(means: Array, covariances: Array, velocities: Array, radius: float) -> Array:
    """Of the rate at which straight paths cross the disc; for rows of normal relative positions."""
    axes = np.linalg.svd(velocities[:, None]).Vh  # along the velocity, and then across it
    means, covariances = (axes @ means[..., None])[..., 0], sandwich(axes, covariances)
    along, variance, cross = means[:, 0], covariances[:, 0, 0], covariances[:, 1:, :1]
    on_plane = means[:, 1:] - cross[..., 0] * (along / variance)[:, None]
    log_within = log_ball_probability(on_plane, covariances[:, 1:, 1:] - gram(cross) / variance[:, None, None], radius)
    return (
        log_within
        + np.log(np.linalg.norm(velocities, axis=1) / np.sqrt(2 * np.pi * variance))
        - along**2 / variance / 2
    )


def _is_rough(logs: Array) -> np.ndarray:
    """The intervals to divide: steep ones near the top, and those beside a peak that may hide a higher one."""
    steps = np.abs(np.diff(logs))
    depths = logs.max() - np.maximum(logs[:-1], logs[1:])
    is_rough = (depths < _DEPTH) & (steps > _SMOOTH * (1 + depths))
    around = np.pad(logs, 1, mode="reflect")
    peaks = np.flatnonzero((logs >= around[:-2]) & (logs >= around[2:]))
    for peak in peaks[np.argsort(-logs[peaks])[:_PEAKS]]:
        beside = slice(max(peak - 1, 0), peak + 1)
        is_rough[beside] |= steps[beside].max() > max(_SMOOTH, (logs.max() - _DEPTH - logs[peak]) / len(_PARTS))
    return is_rough
