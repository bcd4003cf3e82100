"""Find the burns in a table of states, and the jumps between its orbit solutions.

Each row is propagated to the next. Where it misses by far more than the file usually does, the later row is also
propagated back. If the two coasts meet, the spacecraft can have gone from one to the other, and the velocities at
their meeting differ by the delta-v. If they do not, the file jumps. Lengths are in km, and times in seconds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ocp._support.arguments import Array, Mask
from ocp.models.forces import FIGURES, Ephemeris

Coast = Callable[[Array, Array, Array], Array]  # states (m, 6), departures (m,) and arrivals (m,) -> states (m, 6)

# What a file may differ from the model by, with no event.
_LEAST_BURN = 5e-6  # km/s
_LEAST_JUMP = 0.01  # km
_DATE_ROUNDING = 1e-3  # seconds
_ABOVE_USUAL = 5.0  # times the file's median difference; the harmonics of a low orbit peak at 3.5 times theirs
_ROUGHEST_FIELD = 1e-3  # the harmonics beyond J2 at the surface of Mars or the Moon, as a share of gravity

# Thrust that lasts or turns is not an impulse, so its two coasts miss each other by its delta-v times some time.
_MISS_OF_INTERVAL = 0.25  # that time may be this share of the time between the rows,
_MISS_OF_RADIAN = 0.1  # and this share of the time in which the orbit turns by a radian

_STARTS_PER_RADIAN, _MOST_STARTS = 4, 512  # of the search for the meeting, since coasts near each other once an orbit
_NEWTON_STEPS = 8
_OFF_CENTRE = 0.1  # of an interval: how far from its middle the impulse of an unbroken thrust may fall
_RINGING = 0.1  # of a burn's largest impulse: a smaller one beside it comes from the file's interpolation


class Discontinuity(NamedTuple):
    """A burn in a file, or a jump from one orbit solution to another.

    Attributes:
        kind: "burn" or "jump".
        t: The middle of a burn, weighted by its thrust. For a jump, the last row before it.
        between: The times of the rows on either side.
        position_km: How far the later of those rows is from the coast through the earlier.
        velocity_km_s: The delta-v that a burn spends, or the size of a jump in velocity.
        delta_v_km_s: The same as a vector, on the ephemeris's axes. It is the shorter if the thrust turns.
        duration_s: How long a burn lasts. It is 0 for a jump, an impulse, or a burn that the rows do not resolve.
    """

    kind: str
    t: float
    between: tuple[float, float]
    position_km: float
    velocity_km_s: float
    delta_v_km_s: tuple[float, ...]
    duration_s: float


class _Impulses(NamedTuple):
    """For each interval between two rows, the one impulse that comes nearest to joining them."""

    t: Array  # (m,)
    delta_v: Array  # (m, 3)
    miss: Array  # (m,), the distance between the two coasts at that time


def discontinuities(times: Array, states: Array, ephemeris: Ephemeris, coasts: Sequence[Coast]) -> list[Discontinuity]:
    """Those of the rows `times` (m + 1,) and `states` (m + 1, 6), under whichever of the `coasts` fits them best."""
    lengths = np.maximum(np.diff(times), _DATE_ROUNDING)
    distances = _distances(times, states, ephemeris)
    centre = next(iter(distances))

    def fitted(coast: Coast) -> tuple[Coast, Array]:
        return coast, states[1:] - coast(states[:-1], times[:-1], times[1:])

    # Forces that a model lacks show most near the centre.
    nearness = lengths / distances[centre] ** 4
    coast, residuals = min(map(fitted, coasts), key=lambda fit: _median(_norms(fit[1][:, 3:]), nearness))
    offsets, kicks = _norms(residuals[:, :3]), _norms(residuals[:, 3:])

    allowed_kicks = _allowed_kicks(kicks, lengths, distances, ephemeris)
    allowed_offsets = _LEAST_JUMP + _DATE_ROUNDING * _norms(states[1:, 3:]) + lengths * allowed_kicks
    allowed_offsets += _ABOVE_USUAL * _median(offsets)
    # The least burn is asked of a whole burn, and not of each row: dense rows each hold very little of it.
    least_burn = _LEAST_BURN + _ABOVE_USUAL * _median(kicks)
    flagged = (kicks > allowed_kicks) | (offsets > allowed_offsets)

    turn_rates = np.max([np.sqrt(ephemeris.gm_of(body) / r**3) for body, r in distances.items()], axis=0)
    radians = lengths * turn_rates
    impulses = _impulses(coast, times, states, flagged, radians)
    sizes = _norms(impulses.delta_v)
    miss_times = np.minimum(_MISS_OF_INTERVAL * lengths, _MISS_OF_RADIAN / turn_rates)
    # In dense rows any thrust fits an impulse at any time, so one counts as sharp only if its timing shows.
    is_sharp = (impulses.miss <= allowed_offsets) & (sizes * _OFF_CENTRE * lengths > allowed_offsets)

    found = []
    for run in _runs(np.flatnonzero(flagged)):
        is_jump = impulses.miss[run] > allowed_offsets[run] + miss_times[run] * sizes[run].max()
        found += [_jump(times[[k, k + 1]], residuals[k]) for k in run[is_jump]]
        for thrusting in _runs(run[~is_jump & (sizes[run] > 0)]):
            for burn in _separate_burns(thrusting, times, impulses, is_sharp, radians):
                if sizes[burn].sum() > least_burn:  # which spares a propagation for each speck of noise
                    found.append(_joined(burn, coast, times, states, impulses, allowed_offsets[burn].sum()))
    found = [event for event in found if event.kind == "jump" or event.velocity_km_s > least_burn]
    return sorted(found, key=lambda event: event.t)


def _distances(times: Array, states: Array, ephemeris: Ephemeris) -> dict[int, Array]:
    """By body, the centre first: for each interval, the distance from the nearer of its two rows."""
    at_rows = {body: _norms(states[:, :3] - ephemeris.position(body, times)) for body in ephemeris._gm}
    return {body: np.minimum(r[:-1], r[1:]).clip(min=_LEAST_JUMP) for body, r in at_rows.items()}


def _allowed_kicks(kicks: Array, lengths: Array, distances: dict[int, Array], ephemeris: Ephemeris) -> Array:
    """The change of velocity in each interval that forces missing from the model may explain, (m,).

    The file itself shows how large those are. Medians are weighted by time, so that dense rows in a burn do not count
    for more than the coast around it.
    """
    allowed = _ABOVE_USUAL * _median(kicks / lengths, lengths) * lengths
    for body in distances.keys() & FIGURES.keys():
        # A body's harmonics pull with some share of GM R^2 / r^4.
        figure = FIGURES[body]
        full_kicks = ephemeris.gm_of(body) * figure.radius_km**2 / distances[body] ** 4 * lengths
        share = _ABOVE_USUAL * _median(kicks / full_kicks, full_kicks)
        # A burn can fill most of a flyby, and is then the median. No field is that uneven.
        allowed = np.maximum(allowed, min(share, 3 * figure.j2 + _ROUGHEST_FIELD) * full_kicks)
    return allowed


def _impulses(coast: Coast, times: Array, states: Array, wanted: Mask, radians: Array) -> _Impulses:
    """Of the `wanted` intervals, in which the orbit turns by these `radians`; zero in the others.

    With dr and dv the backward coast less the forward one, the Gauss-Newton step on |dr|^2 is -dr.dv / |dv|^2.
    """
    impulses = _Impulses(times[:-1].copy(), np.zeros((len(wanted), 3)), np.zeros(len(wanted)))
    if not wanted.any():
        return impulses
    counts = np.ceil(_STARTS_PER_RADIAN * radians[wanted]).clip(1, _MOST_STARTS).astype(int)
    k = np.repeat(np.flatnonzero(wanted), counts)  # the interval of each start
    first, last = times[k], times[k + 1]
    t = first + (last - first) * np.concatenate([(np.arange(count) + 0.5) / count for count in counts])

    def apart(t: Array) -> list[Array]:
        return np.hsplit(coast(states[k + 1], last, t) - coast(states[k], first, t), 2)

    for _ in range(_NEWTON_STEPS):
        dr, dv = apart(t)
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.nan_to_num(-np.sum(dr * dv, axis=1) / np.sum(dv * dv, axis=1))
        t = np.clip(t + step, first, last)
    dr, dv = apart(t)
    misses = np.nan_to_num(_norms(dr), nan=np.inf)
    best = np.lexsort((misses, k))[np.cumsum(counts) - counts]
    impulses.t[wanted], impulses.delta_v[wanted], impulses.miss[wanted] = t[best], np.nan_to_num(dv[best]), misses[best]
    return impulses


def _separate_burns(run: np.ndarray, times: Array, impulses: _Impulses, is_sharp: Mask, radians: Array) -> list[Any]:
    """Split adjacent intervals at each row at which the engine was off.

    Thrust that is on at a row has an impulse in the nearer half of the interval on either side, and the two point
    alike. Only intervals that each hold one clear impulse, by `is_sharp`, can show otherwise.
    """
    lengths = np.maximum(times[run + 1] - times[run], _DATE_ROUNDING)
    lateness = (impulses.t[run] - (times[run] + times[run + 1]) / 2) / lengths
    is_off = (lateness[:-1] < -_OFF_CENTRE) | (lateness[1:] > _OFF_CENTRE) | _reversals(impulses.delta_v[run])
    is_off |= np.diff(impulses.t[run]) * (radians[run] / lengths)[1:] > 1.0  # so long a burn would not be sharp
    sizes = _norms(impulses.delta_v[run])
    is_clear = is_sharp[run] & (sizes > _RINGING * sizes.max())
    return np.split(run, np.flatnonzero(is_off & is_clear[:-1] & is_clear[1:]) + 1)


def _joined(
    intervals: np.ndarray, coast: Coast, times: Array, states: Array, impulses: _Impulses, allowed_offset: float
) -> Discontinuity:
    """The one event of adjacent intervals that each hold an impulse."""
    first, last = intervals[0], intervals[-1] + 1
    between, parts = times[[first, last]], impulses.delta_v[intervals]
    (residual,) = states[last] - coast(states[[first]], between[:1], between[1:])
    offset, delta_v, spent = _norms(residual[:3]), parts.sum(axis=0), _norms(parts).sum()
    if _reversals(parts).any():
        # No engine swings back and forth. A file that was interpolated across an event does, and only the sum counts.
        spent = _norms(delta_v)
        if offset > allowed_offset + spent * (between[1] - between[0]):
            return _jump(between, residual)
    t = np.average(impulses.t[intervals], weights=_norms(parts))
    return Discontinuity(
        kind="burn",
        t=float(t),
        between=(float(between[0]), float(between[1])),
        position_km=float(offset),
        velocity_km_s=float(spent),
        delta_v_km_s=tuple(delta_v.tolist()),
        duration_s=_duration(intervals, times, impulses),
    )


def _jump(between: Array, residual: Array) -> Discontinuity:
    first, last = between.tolist()
    offset, kick = _norms(residual.reshape(2, 3)).tolist()
    return Discontinuity("jump", first, (first, last), offset, kick, tuple(residual[3:].tolist()), 0.0)


def _reversals(parts: Array) -> Mask:
    """Whether each of the vectors (n, 3) points against the next, (n - 1,)."""
    return np.sum(parts[:-1] * parts[1:], axis=1) < 0


def _duration(intervals: np.ndarray, times: Array, impulses: _Impulses) -> float:
    """Steady thrust that is on at a row lasts twice as long as from that row to its impulse."""
    first, last, t = times[intervals], times[intervals + 1], impulses.t[intervals]
    if len(intervals) == 1:
        # A tool that breaks its step puts a row at ignition or cut-off. Rows at a steady step say nothing of either.
        (k,) = intervals
        steps = np.diff(times[max(k - 1, 0) : k + 3])
        is_steady = (np.abs(np.diff(steps)) < 2 * _DATE_ROUNDING).any()
        return 0.0 if is_steady else 2 * float(min(t[0] - first[0], last[0] - t[0]))
    burning = last - first
    burning[[0, -1]] = np.minimum(burning[[0, -1]], [2 * (last[0] - t[0]), 2 * (t[-1] - first[-1])])
    # An interval that holds next to none of the delta-v is the file's noise, however long it is.
    thrusts = _norms(impulses.delta_v[intervals]) / np.maximum(burning, _DATE_ROUNDING)
    return float(burning[thrusts > _RINGING * _median(thrusts, thrusts * burning)].sum())


def _runs(indices: np.ndarray) -> Iterator[np.ndarray]:
    """Those of consecutive numbers."""
    return filter(len, np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1))


def _norms(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1)


def _median(values: Array, weights: Array | None = None) -> float:
    """The lower one. A row that could not be propagated counts as large."""
    weights = weights if weights is not None and weights.any() else None
    return float(np.quantile(np.nan_to_num(values, nan=np.inf), 0.5, method="inverted_cdf", weights=weights))
