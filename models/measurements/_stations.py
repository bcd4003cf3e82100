"""Tracking from stations on the Earth."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Mask, assign, finite_array, instance, number
from ocp.files import extra
from ocp.models.forces import EARTH, FIGURES, Ephemeris
from ocp.models.measurements._tracking import range_and_rate
from ocp.problem import Dynamics, Expression, Nodes, Observation, is_symbolic

_WGS84 = 1  # ERFA's number for that ellipsoid
_LOWEST_GROUND = 0.9  # of a body's mean radius; Saturn's poles are at 0.93
_ROUNDING_KM = 1e-4


@dataclass(frozen=True)
class GroundStation:
    """A place on the WGS 84 ellipsoid. The Earth precesses, nutates and turns, with the UT1 and the pole of the IERS.

    Args:
        name: Used in messages and error budgets.
        latitude_deg, longitude_deg, height_m: Geodetic, with east positive.
    """

    name: str
    _: KW_ONLY
    latitude_deg: float
    longitude_deg: float
    height_m: float = 0.0

    def __post_init__(self) -> None:
        instance(self.name, "GroundStation name", str)
        for field in ("latitude_deg", "longitude_deg", "height_m"):
            assign(self, **{field: number(getattr(self, field), f"GroundStation {field}")})
        if abs(self.latitude_deg) > 90:
            raise InputError(f"GroundStation latitude_deg: expected -90 to 90, got {self.latitude_deg:g}")

    def state(self, ephemeris: Ephemeris, t: Any) -> Any:
        """Position and velocity from the ephemeris's centre: (*t.shape, 6), or a column if `t` is symbolic."""
        instance(ephemeris, "GroundStation ephemeris", Ephemeris)
        return ephemeris.state(EARTH, t) + self._from_geocentre(ephemeris, t)

    def _from_geocentre(self, ephemeris: Ephemeris, t: Any) -> Any:
        longitude, latitude = np.radians([self.longitude_deg, self.latitude_deg])
        place_km = extra("erfa").gd2gc(_WGS84, longitude, latitude, self.height_m) / 1e3
        return _carried_by_earth(ephemeris, place_km, t)

    def sees(self, ephemeris: Ephemeris, times: Any, positions: Any, *, least_elevation_deg: float = 0.0) -> Mask:
        """Whether a spacecraft at `positions` (m, 3) is high enough, and behind none of the ephemeris's bodies."""
        times = finite_array(times, "GroundStation times")
        positions = finite_array(positions, "GroundStation positions")
        if times.ndim != 1 or positions.shape != (len(times), 3):
            raise InputError(f"GroundStation positions: expected a row of 3 for each time, got shape {positions.shape}")
        site = self.state(ephemeris, times)[:, :3]
        sight = (positions - site) / np.linalg.norm(positions - site, axis=1, keepdims=True)

        longitude, latitude = np.radians([self.longitude_deg, self.latitude_deg])
        up = np.array([np.cos(longitude), np.sin(longitude), np.tan(latitude)]) * np.cos(latitude)
        zenith = _carried_by_earth(ephemeris, up, times)[:, :3]
        least = np.radians(number(least_elevation_deg, "GroundStation least_elevation_deg"))
        is_high = np.sum(sight * zenith, axis=1) >= np.sin(least)
        return is_high & is_clear(ephemeris, times, site, positions, but=EARTH)

    def observation(
        self,
        ephemeris: Ephemeris,
        dynamics: Dynamics,
        *,
        range_noise: float,
        rate_noise: float,
        range_bias: Expression = 0.0,
        rate_bias: Expression = 0.0,
        at: Nodes = "all",
    ) -> Observation:
        """The instantaneous one-way range and range rate.

        Args:
            dynamics: Those of the `ephemeris`.
            range_noise, rate_noise: Standard deviations, in km and km/s.
            range_bias, rate_bias: Added to the measurements; usually parameters that the problem lists as `Uncertain`.
            at: The nodes with a measurement, such as those that the station `sees`.
        """
        instance(dynamics, "GroundStation dynamics", Dynamics)
        if dynamics.time is None:
            raise InputError("GroundStation dynamics: expected dynamics with a time symbol, got none")
        station = self.state(ephemeris, dynamics.time)
        plain = range_and_rate(dynamics, station, range_noise=range_noise, rate_noise=rate_noise, at=at, name=self.name)
        return replace(plain, expression=plain.expression + ca.vertcat(range_bias, rate_bias))


def is_clear(ephemeris: Ephemeris, times: Array, sites: Array, positions: Array, *, but: int) -> Mask:
    """Whether none of the ephemeris's bodies, `but` the one that the sites are on, hides the spacecraft from them."""
    distances = np.linalg.norm(positions - sites, axis=1)
    sight = (positions - sites) / distances[:, None]
    clear = np.ones(len(sight), dtype=bool)
    for body in (ephemeris._gm.keys() & FIGURES.keys()) - {but}:
        centre = ephemeris.position(body, times) - sites
        nearest = np.clip(np.sum(centre * sight, axis=1), 0.0, distances)[:, None] * sight
        # A lander may stand below the mean radius. The ground that can hide it is then the sphere it stands on.
        radius = FIGURES[body].radius_km
        ground = np.linalg.norm(positions - sites - centre, axis=1).clip(_LOWEST_GROUND * radius, radius)
        clear &= np.linalg.norm(centre - nearest, axis=1) >= ground - _ROUNDING_KM
    return clear


def _carried_by_earth(ephemeris: Ephemeris, vector: Array, t: Any) -> Any:
    """An Earth-fixed vector and its rate, on ICRF axes."""
    still = np.append(vector, np.zeros(3))
    if not is_symbolic(t):
        still = np.tile(still, (*np.shape(t), 1))
    return ephemeris._rotation_of(EARTH).converted(still, t, is_fixed=True)
