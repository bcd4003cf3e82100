"""Gravity: of point masses, of the centre's flattening, and of its whole field."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import assign, count, instance
from ocp.files import Harmonics, read_harmonics
from ocp.kernels import harmonic_gradient
from ocp.models.forces._force import Force, Instant, figure_of, place_of
from ocp.models.forces._low_degrees import LOW_DEGREES
from ocp.models.forces._point_mass import gravity

if TYPE_CHECKING:
    from ocp.models.forces._ephemeris import Ephemeris

NEXT_DEGREES = 30  # that are read beyond the chosen one, to tell what is left out

_MOST_UNASKED = 180  # a file's degree, above which the user has to choose
_MOST_DEGREE = 1800  # above it, the sectoral terms underflow
_SAME_BODY = 0.01  # relative, between a field's GM or radius and the centre's
_POLE = "pole_x", "pole_y", "pole_z"


class PointMasses(Force):
    """The centre and the other bodies, which pull the centre too."""

    def _parameters(self, ephemeris: Ephemeris) -> dict[str, float]:
        return {f"gm_{body}": gm for body, gm in ephemeris._gm.items()}

    def _acceleration(self, ephemeris: Ephemeris, now: Instant) -> ca.SX:
        centre, *others = ephemeris._gm
        total = gravity(now.parameters[f"gm_{centre}"], now.r)
        for body in others:
            total += tide(now.parameters[f"gm_{body}"], place_of(body, ephemeris, now), now.r)
        return total


class Flattening(Force):
    """The centre's J2. The parameters give its pole at t = 0, from where that moves on."""

    def _parameters(self, ephemeris: Ephemeris) -> dict[str, float]:
        figure = figure_of(ephemeris, "dynamics j2")
        pole = ephemeris._rotation_of(ephemeris._centre).first_pole.tolist()
        return {"j2": figure.j2, "j2_radius": figure.j2_radius_km, **dict(zip(_POLE, pole, strict=True))}

    def _acceleration(self, ephemeris: Ephemeris, now: Instant) -> ca.SX:
        named = now.parameters
        rotation = ephemeris._rotation_of(ephemeris._centre)
        pole = rotation.equator(now.t)[2, :].T + (ca.vertcat(*(named[name] for name in _POLE)) - rotation.first_pole)
        return oblateness(named[f"gm_{ephemeris._centre}"] * named["j2"] * named["j2_radius"] ** 2, pole, now.r)


@dataclass(frozen=True, eq=False)
class GravityField(Force):
    """The centre's spherical harmonics, on its rotating axes.

    The GM stays that of the `Ephemeris`. The parameters are `j2`, and `harmonics`, a factor of 1 on all other terms.

    Args:
        file: In the format of the ICGEM (.gfc) or of GMAT (.cof). Terms that change with time are taken at the epoch.
            With none, the Earth, the Moon and Mars have degrees up to 4.
        degree, order: By default all that there are.
    """

    file: str | os.PathLike[str] | None = None
    _: KW_ONLY
    degree: int | None = None
    order: int | None = None
    _read: Harmonics | None = field(init=False, repr=False, default=None)

    def __post_init__(self) -> None:
        instance(self.file, "GravityField file", str, os.PathLike, type(None))
        if self.degree is not None:
            assign(self, degree=count(self.degree, "GravityField degree", 2, _MOST_DEGREE))
        if self.file is not None:
            try:
                assign(self, _read=read_harmonics(Path(self.file), (self.degree or _MOST_UNASKED) + NEXT_DEGREES))
            except InputError as error:
                raise InputError(f"{self.file}: {error}") from None

        most = (self._read or next(iter(LOW_DEGREES.values()))).degree
        source = self.file or "a body with no gravity file"
        if self.degree is None and most > _MOST_UNASKED:
            raise InputError(
                f"GravityField degree: expected one, since the time grows as its square and {source} has {most}"
            )
        if (self.degree or 2) > most:
            raise InputError(f"GravityField degree: expected at most {most}, as {source} has, got {self.degree or 2}")
        assign(self, degree=self.degree or most)
        if self.order is not None:
            assign(self, order=count(self.order, "GravityField order", 0, self.degree))

    def _source(self, ephemeris: Ephemeris) -> Harmonics:
        figure = figure_of(ephemeris, "GravityField")
        source = self._read or LOW_DEGREES.get(ephemeris._centre)
        if source is None:
            raise InputError(f"GravityField: expected a file for {ephemeris.centre!r}, which has no field built in")
        own = ephemeris.gm_of(ephemeris.centre), figure.j2_radius_km
        if not np.allclose((source.gm, source.radius), own, rtol=_SAME_BODY):
            raise InputError(
                f"{self.file}: expected a field of {ephemeris.centre!r}, with a GM near {own[0]:.6g} km³/s² "
                f"and a radius near {own[1]:.6g} km, got {source.gm:.6g} and {source.radius:.6g}"
            )
        return source

    def _coefficients(self, ephemeris: Ephemeris) -> np.ndarray:
        assert self.degree is not None
        coefficients = self._source(ephemeris).coefficients(self.degree, ephemeris._seconds_past_j2000)
        return coefficients * (np.arange(self.degree + 1) <= (self.degree if self.order is None else self.order))

    def _parameters(self, ephemeris: Ephemeris) -> dict[str, float]:
        return {"j2": -(5**0.5) * self._coefficients(ephemeris)[2, 0].real, "harmonics": 1.0}

    def _acceleration(self, ephemeris: Ephemeris, now: Instant) -> ca.SX:
        gm = now.parameters[f"gm_{ephemeris._centre}"]
        radius = self._source(ephemeris).radius
        pole = ephemeris._rotation_of(ephemeris._centre).to_fixed(now.t)[2, :].T
        # J2 stays an expression, so that an optimiser has its second derivatives too.
        others = self._coefficients(ephemeris)
        others[2, 0] = 0
        flattening = oblateness(gm * now.parameters["j2"] * radius**2, pole, now.r)
        return flattening + gm * now.parameters["harmonics"] * harmonic_pull(others, radius, ephemeris, now)


def tide(gm: ca.SX | float, place: ca.SX, r: ca.SX) -> ca.SX:
    """The pull of a third body at `place`, less its pull on the centre."""
    return gravity(gm, r - place) + gravity(gm, place)


def oblateness(strength: ca.SX, pole: ca.SX, offset: ca.SX) -> ca.SX:
    """The pull of a body's J2: -3/2 strength / r^5 ((1 - 5 z^2 / r^2) offset + 2 z pole).

    `strength` is GM J2 R^2, `pole` a unit vector, and z the `offset` along it.
    """
    square = ca.sumsqr(offset)
    height = ca.dot(offset, pole)
    return -1.5 * strength / (square**2 * ca.sqrt(square)) * ((1 - 5 * height**2 / square) * offset + 2 * height * pole)


def harmonic_pull(coefficients: np.ndarray, radius: float, ephemeris: Ephemeris, now: Instant) -> ca.SX:
    """Of the centre's C_nm - i S_nm, for a GM of one."""
    to_fixed = ephemeris._rotation_of(ephemeris._centre).to_fixed(now.t)
    return to_fixed.T @ harmonic_gradient(coefficients)(to_fixed @ now.r / radius) / radius**2
