"""The least burn that brings the probability of collision under a limit.

A quick model, of one disc in a plane for each message, chooses the time and the direction on each side. The burn's size
is then set by the 3-D probability, and the model is taken afresh about that burn.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ocp._support import InfeasibleError, TimeLimitError, is_out_of_time
from ocp._support.arguments import Array, Indices
from ocp.analysis import execution_covariances
from ocp.conjunction._encounter import Encounter
from ocp.conjunction._event import Burn, Event
from ocp.problem import Gates
from ocp.uncertainty import gram, log_ball_probability, sandwich

_TIMES_PER_ORBIT = 16
_ZOOM = np.linspace(-1.0, 1.0, 17)
_SIZES = 1e-8 * 2.0 ** np.arange(24)  # km/s, from 0.01 mm/s to 84 m/s
_ROOT_STEPS = 5
_TURNS = 5
_NUDGE = 1e-4  # of the burn, for a slope
_ROUNDS = 3
_SAME_SIZE = 5e-3
_AIM, _WITHIN = 0.95, 0.015  # of the limit. The rest is room for the error of the probability's own draws.
_MOST_TRIALS = 16
_WORTH_A_LOOK = 1.5  # times the best burn


class Avoided(NamedTuple):
    """A burn, and for each message its encounters with that burn made."""

    burn: Burn
    encounters: list[list[Encounter]]

    @property
    def log_probability(self) -> float:
        return float(np.logaddexp.reduce([each.log_probability for parts in self.encounters for each in parts]))


class Plan(NamedTuple):
    """Attributes:
    times, burns: (m,), and (m, 3) the least burn at each time by the quick model; NaN if none serves.
    """

    best: Avoided
    times: Array
    burns: Array


def least_burn(events: Sequence[Event], gates: Gates, window: tuple[float, float], limit: float) -> Plan:
    """Raises `InfeasibleError` if no burn in the `window` serves."""
    steps = np.ceil(_TIMES_PER_ORBIT * np.ptp(window) / events[0].encounter.primary.period)
    times = np.linspace(*window, int(steps) + 1)
    aim = np.log(_AIM * limit)
    first = _Model(events, gates, aim, None)
    burns = {side: first.least(times, side) for side in (1, -1)}
    found: list[Avoided] = []
    for side in sorted(burns, key=lambda side: _sizes(burns[side]).min()):
        model = first
        for _ in range(_ROUNDS):
            proposed = model.refined(times, burns[side])
            if proposed is None or (avoided := _sized(events, gates, proposed, aim)) is None:
                break
            found.append(avoided)
            is_hopeless = avoided.burn.size > _WORTH_A_LOOK * min(each.burn.size for each in found)
            if is_hopeless or abs(avoided.burn.size / proposed.size - 1) < _SAME_SIZE:
                break
            model = _Model(events, gates, aim, avoided)
            burns[side] = model.least(times, side)
    if not found and not all(event.encounter.is_fast for event in events):
        # Objects that keep company have no plane of encounter. A burn along the track parts them.
        step = events[0].encounter.radius / events[0].encounter.primary.period * np.array([0.0, 1.0, 0.0])
        starts = [Burn(time, side * step) for time in sorted(set(window)) for side in (1, -1)]
        found += filter(None, (_sized(events, gates, start, aim) for start in starts))
    if not found:
        raise InfeasibleError(
            f"no burn in the window, of up to {1e3 * _SIZES[-1]:.0f} m/s, brings the probability under {limit:g}; "
            "allow an earlier one"
        )
    least = np.where((_sizes(burns[1]) < _sizes(burns[-1]))[:, None], burns[1], burns[-1])
    return Plan(min(found, key=lambda each: each.burn.size), times, least)


def _sizes(burns: Array) -> Array:
    return np.nan_to_num(np.linalg.norm(burns, axis=-1), nan=np.inf, posinf=np.inf)


def _sized(events: Sequence[Event], gates: Gates, proposed: Burn, aim: float) -> Avoided | None:
    """That burn, scaled until its 3-D probability is at the aim; by secants, within a bracket once there is one."""
    tried: list[tuple[float, float]] = []
    safe, scale = None, 1.0
    low, high = 0.0, np.inf
    for _ in range(_MOST_TRIALS):
        if is_out_of_time():
            raise TimeLimitError("the time limit ended the search for a burn")
        burn = Burn(proposed.time, scale * proposed.rtn)
        avoided = Avoided(burn, [event.after(burn, gates) for event in events])
        excess = avoided.log_probability - aim
        if abs(excess) < _WITHIN:
            return avoided
        low, high, safe = (scale, high, safe) if excess > 0 else (low, scale, avoided)
        tried.append((scale, excess))
        last_scale, last_excess = tried[-2] if len(tried) > 1 else (0.0, excess - 2 * aim)  # as a normal tail falls
        slope = min((excess - last_excess) / (scale - last_scale), -np.finfo(float).eps)
        scale = float(np.clip(scale - excess / slope, scale / 2, 2 * scale))
        scale = scale if low < scale < high else (low + high) / 2
        if scale * proposed.size > _SIZES[-1]:
            break
    return safe


class _Model:
    """Each message's disc, about its likeliest collision, and weighted so that it has the 3-D probability there."""

    def __init__(self, events: Sequence[Event], gates: Gates, aim: float, about: Avoided | None) -> None:
        self._events = events
        self._gates = gates
        self._aim = aim
        self._discs = []
        for index, event in enumerate(events):
            encounter = about.encounters[index][0] if about else event.encounter
            mean, factor, on_state = encounter.plane(at_peak=True)
            # A message that is far from any collision says nothing of that weight.
            log_weight = encounter.log_probability - log_ball_probability(mean, gram(factor), encounter.radius)
            log_weight = np.where(encounter.log_probability > 2 * aim, log_weight, 0.0)
            if about:
                mean = mean - on_state @ event.effects(np.array([about.burn.time]))[0] @ about.burn.rtn
                factor = np.delete(factor, [6, 7, 8], axis=1)
            self._discs.append((mean, gram(factor), on_state, encounter.radius, log_weight))

    def least(self, times: Array, side: int) -> Array:
        """The burn (m, 3) at each time, from starts along each axis on that side; NaN where none serves."""
        effects = self._effects(times)
        starts = self._along(np.tile(effects, (3, 1, 1, 1)), np.repeat(side * np.eye(3), len(times), axis=0))
        starts = starts.reshape(3, -1, 3)
        return self._turned(effects, starts[_sizes(starts).argmin(axis=0), np.arange(len(times))])

    def refined(self, times: Array, burns: Array) -> Burn | None:
        """The best of them, on a finer grid about its time."""
        best = _sizes(burns).argmin()
        if np.isnan(burns[best]).any():
            return None
        near = np.unique((times[best] + np.diff(times).max(initial=0.0) * _ZOOM).clip(times[0], times[-1]))
        effects = self._effects(near)
        burns = self._turned(effects, self._along(effects, np.tile(burns[best], (len(near), 1))))
        return Burn(float(near[_sizes(burns).argmin()]), burns[_sizes(burns).argmin()])

    def _effects(self, times: Array) -> Array:
        """(m, messages, 2, 3), on each plane."""
        return np.stack(
            [disc[2] @ event.effects(times) for disc, event in zip(self._discs, self._events, strict=True)], 1
        )

    def _excess(self, effects: Array, burns: Array) -> Array:
        """Of the probability's logarithm over the aim."""
        errors = execution_covariances(self._gates, burns)
        logs = [
            weight
            + log_ball_probability(mean + (own @ burns[..., None])[..., 0], known + sandwich(own, errors), radius)
            for (mean, known, _, radius, weight), own in zip(self._discs, effects.swapaxes(0, 1), strict=True)
        ]
        return np.logaddexp.reduce(logs) - self._aim

    def _along(self, effects: Array, directions: Array, sizes: Array = _SIZES) -> Array:
        """The first safe burn along each, among the multiples `sizes` (n,) or (m, n) and then between two of them."""
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        sizes = np.broadcast_to(sizes, (len(directions), sizes.shape[-1]))
        ends = np.zeros((2, len(directions)))  # the last size that is not safe, and the first that is
        excesses = np.full_like(ends, -self._aim)

        def try_out(rows: Indices, size: Array) -> None:
            excess = self._excess(effects[rows], size[:, None] * directions[rows])
            end = (excess <= 0).astype(int)
            ends[end, rows], excesses[end, rows] = size, excess

        for column in sizes.T:
            if len(rows := np.flatnonzero((ends[1] == 0) & np.isfinite(column))):
                try_out(rows, column[rows])
        rows = np.flatnonzero(ends[1])
        for _ in range(_ROOT_STEPS * bool(len(rows))):
            (low, high), (over, under) = ends[:, rows], excesses[:, rows]
            try_out(rows, low + (high - low) * (over / (over - under)).clip(0.1, 0.9))
        size = ends[0] + (ends[1] - ends[0]) * excesses[0] / (excesses[0] - excesses[1] + np.finfo(float).tiny)
        return np.where(ends[1] > 0, size, np.nan)[:, None] * directions

    def _turned(self, effects: Array, burns: Array) -> Array:
        """The least burn lies along the probability's steepest fall. A turn that does not help is halved."""
        rows = np.flatnonzero(np.isfinite(burns).all(axis=1))
        shares = np.ones((len(rows), 1))
        for _ in range(_TURNS * bool(len(rows))):
            own, sizes = burns[rows], _sizes(burns[rows])[:, None]
            here = self._excess(effects[rows], own)
            falls = np.column_stack(
                [here - self._excess(effects[rows], own + _NUDGE * sizes * axis) for axis in np.eye(3)]
            )
            falls /= np.linalg.norm(falls, axis=1, keepdims=True) + np.finfo(float).tiny
            turned = self._along(effects[rows], own / sizes + shares * (falls - own / sizes), sizes * [0.5, 0.9, 1.001])
            is_better = _sizes(turned) < sizes[:, 0]
            burns[rows[is_better]] = turned[is_better]
            shares[~is_better] /= 2
        return burns
