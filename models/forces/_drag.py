"""Drag in the Earth's atmosphere."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import casadi as ca

from ocp._support import InputError
from ocp._support.arguments import assign, positive
from ocp.models.forces._atmosphere import density_of
from ocp.models.forces._bodies import EARTH
from ocp.models.forces._force import Force, Instant

if TYPE_CHECKING:
    from ocp.models.forces._ephemeris import Ephemeris

F107_RANGE = 50.0, 400.0
MOST_AP = 400.0

_M_IN_KM = 1e3


@dataclass(frozen=True, kw_only=True)
class Drag(Force):
    """-1/2 density (C_D A / m) |w| w, w being the velocity through air that turns with the Earth.

    The density is that of NRLMSISE-00. The parameter is `drag`, C_D A / m in m^2/kg. An uncertain density is an
    uncertainty of that, in proportion.

    Args:
        coefficient: C_D.
        f107: The solar flux at 10.7 cm, in solar flux units: both the day's and its mean over 81 days.
        ap: The daily geomagnetic index.
    """

    area_m2: float
    mass_kg: float
    coefficient: float = 2.2
    f107: float = 150.0
    ap: float = 15.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            assign(self, **{name: positive(value, f"Drag {name}", or_zero=name != "mass_kg")})
        if not F107_RANGE[0] <= self.f107 <= F107_RANGE[1]:
            raise InputError(f"Drag f107: expected {F107_RANGE[0]:g} to {F107_RANGE[1]:g}, got {self.f107:g}")
        if self.ap > MOST_AP:
            raise InputError(f"Drag ap: expected at most {MOST_AP:g}, got {self.ap:g}")

    def _parameters(self, ephemeris: Ephemeris) -> dict[str, float]:
        if ephemeris._centre != EARTH:
            raise InputError(
                f"Drag: expected the Earth as the centre, since no other air is modelled, got {ephemeris.centre!r}"
            )
        return {"drag": self.coefficient * self.area_m2 / self.mass_kg}

    def _acceleration(self, ephemeris: Ephemeris, now: Instant) -> ca.SX:
        wind = now.v - ephemeris._rotation_of(EARTH).velocity(now.r, now.t)
        density = density_of(ephemeris, self.f107, self.ap)(now.r, now.t)
        return -_M_IN_KM / 2 * now.parameters["drag"] * density * ca.norm_2(wind) * wind
