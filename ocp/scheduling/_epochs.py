"""The epochs that a search tries: a coarse grid over the flight, and then finer ones about a schedule."""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array
from ocp.scheduling._burns import Moving
from ocp.scheduling._rules import Rules

_EVEN = 96  # steps over the windows
_LADDER = 4 * 0.75 ** np.arange(18)  # of a step, on either side of an event
_ZOOM = np.linspace(-1.0, 1.0, 17)
_NEAREST_DATA = 12  # measurements


def coarse_epochs(moving: Moving, rules: Rules) -> Array:
    """Closer together before a delivery, and about a planned burn. There the cost changes with the time to go."""
    times = moving.timeline.times
    edges = np.unique(rules.windows)
    step = np.ptp(edges) / _EVEN
    events = np.unique([times[0], times[-1], *times[moving.staying], *moving.deliveries])
    ladders = [events[:, None] + sign * step * _LADDER for sign in (-1, 1)]
    in_windows = np.linspace(rules.windows[:, 0], rules.windows[:, 1], len(_ZOOM))
    wanted = [np.linspace(edges[0], edges[-1], _EVEN + 1), in_windows, *ladders, times[moving.nodes], rules.earliest()]
    return _usable(moving, rules, wanted)


def epochs_about(moving: Moving, rules: Rules, times: Array, coarser: Array) -> Array:
    """Out to each burn's neighbours among the `coarser` epochs, and where its cut-off just takes in a measurement."""
    places = np.searchsorted(coarser, times - rules.rounding)
    reaches = np.maximum(times - coarser[(places - 1).clip(min=0)], coarser.take(places + 1, mode="clip") - times)
    measured = np.unique([time for sensor in moving.timeline.tracking for time in sensor.times])
    ages = moving.cutoffs(moving.sources(len(times)))
    wanted = []
    for burn, (time, reach, age) in enumerate(zip(times, reaches, ages, strict=True)):
        with_data = measured[np.argsort(np.abs(measured + age - time))[:_NEAREST_DATA]] + age
        near = np.append(time + reach * _ZOOM, with_data[np.abs(with_data - time) <= 2 * reach])
        gaps = times[max(burn - 1, 0) : burn + 2] - time
        tied = np.sign(gaps[np.abs(gaps) <= rules.spacing + reach])  # itself, and any neighbour that it may push
        wanted.append(near[:, None] + tied * rules.spacing)
    return _usable(moving, rules, wanted)


def _usable(moving: Moving, rules: Rules, wanted: list[Array]) -> Array:
    """With the edges of the rules, where an optimum often lies."""
    epochs = np.concatenate([np.ravel(each) for each in (*wanted, rules.windows, rules.barred)])
    first, last = rules.windows.min() - rules.rounding, rules.windows.max() + rules.rounding
    epochs = np.unique(moving.snapped(epochs[(epochs >= first) & (epochs <= last)]))
    return epochs[~rules.is_barred(epochs) & (np.diff(epochs, prepend=-np.inf) > rules.rounding)]
