"""Solar pressure, and the shadows of the bodies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca

from ocp._support.arguments import assign, instance, positive
from ocp.files import AU_KM
from ocp.kernels import WHOLE
from ocp.models.forces._bodies import FIGURES, SUN
from ocp.models.forces._force import Force, Instant, place_of
from ocp.models.forces._point_mass import gravity

if TYPE_CHECKING:
    from ocp.models.forces._ephemeris import Ephemeris


@dataclass(frozen=True, kw_only=True)
class SolarPressure(Force):
    """Sunlight on a sphere. Its parameter is `pressure`, in km^3/s^2 like a GM.

    Args:
        pressure_pa: That at one astronomical unit.
        shadow: The centre and the other bodies cast conical shadows, each with its penumbra.
    """

    area_m2: float
    mass_kg: float
    reflectivity: float = 1.0
    pressure_pa: float = 4.56e-6
    shadow: bool = False

    def __post_init__(self) -> None:
        instance(self.shadow, "SolarPressure shadow", bool)
        for name in ("area_m2", "mass_kg", "reflectivity", "pressure_pa"):
            assign(self, **{name: positive(getattr(self, name), f"SolarPressure {name}", or_zero=name != "mass_kg")})

    def acceleration(self, from_sun: Any) -> Any:
        """In full sunlight and in km/s^2, for a CasADi column that holds the position from the Sun in km."""
        return -gravity(self._strength, from_sun)

    @property
    def _strength(self) -> float:
        """The push falls off as gravity does, so it is a negative GM, in km^3/s^2."""
        return 1e-3 * self.reflectivity * self.area_m2 * self.pressure_pa / self.mass_kg * AU_KM**2

    def _parameters(self, ephemeris: Ephemeris) -> dict[str, float]:
        return {"pressure": self._strength}

    def _acceleration(self, ephemeris: Ephemeris, now: Instant) -> ca.SX:
        to_sun = place_of(SUN, ephemeris, now) - now.r
        push = gravity(now.parameters["pressure"], to_sun)
        for body in ephemeris._gm if self.shadow else ():
            if body in FIGURES and body != SUN:
                push *= _sunlit(to_sun, place_of(body, ephemeris, now) - now.r, FIGURES[body].j2_radius_km)
        return push


def _sunlit(to_sun: ca.SX, to_body: ca.SX, radius: float) -> ca.SX:
    """The share of the Sun's disc that a sphere leaves in sight.

    Between the contacts it follows a smooth step. That is within 0.04 of two discs' overlap, with the same mean, and an
    integrator crosses it in fewer steps. It has no derivative: the spike in the penumbra would cost many more, and is
    about a millionth of a transition matrix.
    """
    sun = FIGURES[SUN].radius_km / ca.norm_2(to_sun)
    body = ca.asin(ca.fmin(radius / ca.norm_2(to_body), 1))
    separation = ca.atan2(ca.norm_2(ca.cross(to_sun, to_body)), ca.dot(to_sun, to_body))
    smaller = ca.fmin(sun, body)
    depth = ca.fmin(ca.fmax((sun + body - separation) / (2 * smaller), 0), 1)
    is_in_front = ca.sumsqr(to_body) < ca.sumsqr(to_sun)
    share = 1 - is_in_front * (smaller / sun) ** 2 * depth**2 * (3 - 2 * depth)
    return ca.floor(share * WHOLE) * (1 / WHOLE)
