"""The kinds of tracking. All are instantaneous and one-way: there is no light time, and no medium."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Mask, assign, finite_array, instance, positive
from ocp.models.forces import EARTH, Body, Ephemeris, body_code, true_state
from ocp.models.measurements._stations import GroundStation, is_clear
from ocp.problem import Dynamics, Expression, Observation


@dataclass(frozen=True, kw_only=True)
class TrackingModel(ABC):
    """One kind of measurement from one place.

    Args:
        noise: Its standard deviation: in km, km/s or radians.
    """

    noise: float
    kind: ClassVar[str]
    biases: ClassVar[int] = 1  # the entries of its bias

    def __post_init__(self) -> None:
        assign(self, noise=positive(self.noise, f"{type(self).__name__} noise", or_zero=True))

    @property
    @abstractmethod
    def source(self) -> str:
        """The name of the station, the baseline or the camera."""

    @abstractmethod
    def expression(self, ephemeris: Ephemeris, dynamics: Dynamics, bias: Expression = 0.0) -> ca.SX:
        """What it reads, from the state and the time of the ephemeris's `dynamics`."""

    @abstractmethod
    def sees(self, ephemeris: Ephemeris, times: Any, positions: Any, *, least_elevation_deg: float = 0.0) -> Mask:
        """Whether it can measure a spacecraft at each of the `positions` (m, 3)."""

    def observation(self, ephemeris: Ephemeris, dynamics: Dynamics, times: Any, bias: Expression = 0.0) -> Observation:
        """At these epochs, such as those at which it `sees`. A `bias` is usually an `Uncertain` parameter."""
        expression = self.expression(ephemeris, dynamics, bias)
        noise = self.noise * np.eye(expression.numel())
        return Observation(expression, noise, times=times, name=f"{self.source} {self.kind}")


@dataclass(frozen=True)
class _FromStation(TrackingModel):
    station: GroundStation

    def __post_init__(self) -> None:
        super().__post_init__()
        instance(self.station, f"{type(self).__name__} station", GroundStation)

    @property
    def source(self) -> str:
        return self.station.name

    def sees(self, ephemeris: Ephemeris, times: Any, positions: Any, *, least_elevation_deg: float = 0.0) -> Mask:
        return self.station.sees(ephemeris, times, positions, least_elevation_deg=least_elevation_deg)


@dataclass(frozen=True)
class Range(_FromStation):
    """The distance from a `station`, with a `noise` in km."""

    kind = "range"

    def expression(self, ephemeris: Ephemeris, dynamics: Dynamics, bias: Expression = 0.0) -> ca.SX:
        return ca.norm_2(_from_station(self.station, ephemeris, dynamics)[:3]) + bias


@dataclass(frozen=True)
class RangeRate(_FromStation):
    """The rate of the distance from a `station`, with a `noise` in km/s."""

    kind = "range rate"

    def expression(self, ephemeris: Ephemeris, dynamics: Dynamics, bias: Expression = 0.0) -> ca.SX:
        offset, motion = ca.vertsplit(_from_station(self.station, ephemeris, dynamics), 3)
        return ca.dot(offset, motion) / ca.norm_2(offset) + bias


@dataclass(frozen=True)
class DeltaDor(TrackingModel):
    """The range from the `first` station less that from the `second`, with a `noise` in km. Both must see it."""

    first: GroundStation
    second: GroundStation
    kind = "delta-DOR"

    def __post_init__(self) -> None:
        super().__post_init__()
        for station in (self.first, self.second):
            instance(station, "DeltaDor station", GroundStation)
        if self.first == self.second:
            raise InputError(f"DeltaDor: expected two stations, got {self.first.name} twice")

    @property
    def source(self) -> str:
        return f"{self.first.name}-{self.second.name}"

    def expression(self, ephemeris: Ephemeris, dynamics: Dynamics, bias: Expression = 0.0) -> ca.SX:
        first, second = (_from_station(station, ephemeris, dynamics)[:3] for station in (self.first, self.second))
        baseline = self.second._from_geocentre(ephemeris, dynamics.time) - self.first._from_geocentre(
            ephemeris, dynamics.time
        )
        # The difference of the squares over the sum, since the two ranges agree in all but their last digits.
        return ca.dot(baseline[:3], first + second) / (ca.norm_2(first) + ca.norm_2(second)) + bias

    def sees(self, ephemeris: Ephemeris, times: Any, positions: Any, *, least_elevation_deg: float = 0.0) -> Mask:
        first, second = (
            station.sees(ephemeris, times, positions, least_elevation_deg=least_elevation_deg)
            for station in (self.first, self.second)
        )
        return first & second


@dataclass(frozen=True)
class OpticalAngles(TrackingModel):
    """The direction to a `body`'s centre from a camera on board, with a `noise` in radians about each axis across it.

    It is read as a unit vector, which has no pole. Its bias is a small turn of the camera about the three axes.
    """

    body: Body
    kind = "angles"
    biases = 3

    @property
    def source(self) -> str:
        return str(self.body).capitalize()

    def expression(self, ephemeris: Ephemeris, dynamics: Dynamics, bias: Expression = 0.0) -> ca.SX:
        sight = true_state(ephemeris, dynamics, self.body)[:3] - dynamics.state[:3]
        direction = sight / ca.norm_2(sight)
        return direction + ca.cross(bias * ca.SX.ones(3), direction)

    def sees(self, ephemeris: Ephemeris, times: Any, positions: Any, *, least_elevation_deg: float = 0.0) -> Mask:
        places: Array = finite_array(positions, "OpticalAngles positions")
        target = body_code(self.body, "OpticalAngles body")
        return is_clear(ephemeris, times, ephemeris.position(target, times), places, but=target)


def _from_station(station: GroundStation, ephemeris: Ephemeris, dynamics: Dynamics) -> ca.SX:
    """The spacecraft's position and velocity."""
    instance(dynamics, f"{station.name} dynamics", Dynamics)
    if dynamics.time is None:
        raise InputError(f"{station.name} dynamics: expected dynamics with a time symbol, got none")
    site = true_state(ephemeris, dynamics, EARTH) + station._from_geocentre(ephemeris, dynamics.time)
    return dynamics.state[:6] - site
