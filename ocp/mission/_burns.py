"""When a mission burns, with which data, and aiming at what."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, suggestion
from ocp.mission._baseline import Baseline
from ocp.mission._clock import HOUR, SAME_TIME
from ocp.mission._delivery import Arrival
from ocp.mission._reference import SAME_BURN
from ocp.mission._tables import Corrections


class Burn(NamedTuple):
    """A correction, a planned burn, or both.

    Attributes:
        cutoff: How long before it the last usable measurement may be.
        planned: Its part of the nominal, or None.
        number: Its place among the listed corrections, from 1; or 0.
        aim: None if no delivery follows.
    """

    time: float
    cutoff: float
    planned: Array | None
    number: int
    aim: Arrival | None


def burns_of(baseline: Baseline, table: Corrections) -> list[Burn]:
    """In time order. A correction that is listed at a planned burn is that burn's own."""
    clock = baseline.clock
    epochs = clock.epochs_of(table)
    # Any cut-off before the start leaves out every measurement, so a longer one changes nothing.
    hours = np.minimum(np.atleast_1d(table.cutoff_hours), clock.duration / HOUR)
    listed_hours = np.broadcast_to(hours, len(epochs)).tolist() if epochs else []
    planned = baseline.course.burns

    burns = []
    for number, (epoch, cutoff) in enumerate(zip(epochs, listed_hours, strict=True), 1):
        time = clock.time_of(epoch)
        age = max(time - clock.time_of(epoch - timedelta(hours=cutoff)), 0.0)
        time = next((each for each in planned if abs(each - time) <= SAME_BURN), time)
        aim = _aim(baseline.arrivals, time, table.aims[number - 1] if table.aims else None, number)
        burns.append(Burn(time, age, planned.pop(time, None), number, aim))

    listed = list(burns)
    for time, change in planned.items():
        nearest = min(listed, key=lambda burn: abs(burn.time - time), default=None)
        cutoff = nearest.cutoff if nearest else HOUR * float(hours.max(initial=0.0))
        if table.planned_cutoff_hours is not None:
            cutoff = HOUR * table.planned_cutoff_hours
        burns.append(Burn(time, cutoff, change, 0, _next_arrival(baseline.arrivals, time)))
    return sorted(burns, key=lambda burn: burn.time)


def _next_arrival(arrivals: Sequence[Arrival], time: float) -> Arrival | None:
    return min((each for each in arrivals if each.time > time + SAME_TIME), key=lambda each: each.time, default=None)


def _aim(arrivals: Sequence[Arrival], time: float, name: str | None, number: int) -> Arrival:
    names = [arrival.name for arrival in arrivals]
    if name is not None and name not in names:
        raise InputError(f"corrections.aims: no delivery is called {name!r}{suggestion(name, names)}")
    aim = _next_arrival([arrival for arrival in arrivals if name in (None, arrival.name)], time)
    if aim is None:
        key, delivery = ("epochs", "a delivery") if name is None else ("aims", f"the delivery {name!r}")
        raise InputError(f"corrections.{key}: expected {delivery} after correction {number}, got none")
    return aim


def without_data(burns: Sequence[Burn], measured: Array) -> list[str]:
    """A caution for each listed correction that knows no more than the one before."""
    listed = [burn for burn in burns if burn.number]
    counts = [int(np.sum(measured <= burn.time - burn.cutoff + SAME_TIME)) for burn in listed]
    cautions = []
    for burn, count, earlier in zip(listed, counts, [0, *counts], strict=False):
        if count <= earlier:
            since = f" that correction {burn.number - 1} lacks" if count else ""
            cautions.append(
                f"corrections.cutoff_hours: correction {burn.number} has no measurement before its cut-off{since}"
            )
    return cautions
