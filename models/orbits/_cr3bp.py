"""The circular restricted three-body problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, choice, finite_array, number, positive, vector
from ocp.models.forces import gravity, point_mass
from ocp.models.orbits._periodic import PeriodicOrbit, correct_symmetric_orbit
from ocp.problem import Body, Dynamics, Unit, Units

_EARTH_MOON_RADII_KM = {"Earth": 6378.1, "Moon": 1737.4}
_SAME_SYSTEM = 1e-2  # in mass ratio, which sources round differently


@dataclass(frozen=True)
class CR3BP:
    """Two primaries in the rotating barycentric frame, at x = -mass_ratio and 1 - mass_ratio.

    States are nondimensional. The properties named after a unit give its nondimensional size, so
    `50 * system.km` is a length and `speed / system.m_s` is in metres per second. The defaults are the
    Earth-Moon values of Kumagai and Oguri.
    """

    mass_ratio: float = 0.01215059
    length_km: float = 384748.0
    time_s: float = 375700.0

    def __post_init__(self) -> None:
        assign(self, **{name: positive(value, f"CR3BP {name}") for name, value in vars(self).items()})
        if self.mass_ratio > 0.5:
            raise InputError(f"CR3BP mass_ratio: expected at most 0.5, got {self.mass_ratio:g}")

    @property
    def km(self) -> float:
        return 1 / self.length_km

    @property
    def second(self) -> float:
        return 1 / self.time_s

    @property
    def day(self) -> float:
        return 86400 * self.second

    @property
    def m_s(self) -> float:
        return 1e-3 * self.km / self.second

    @property
    def mm_s2(self) -> float:
        return 1e-3 * self.m_s / self.second

    def dynamics(self, *, noise: float = 0.0, impulsive: bool = False) -> Dynamics:
        """The state is (x, y, z, vx, vy, vz); `noise` and `impulsive` are as for `two_body`."""
        speed = Unit("m/s", 1 / self.m_s)
        units = Units(
            state=[Unit("km", self.length_km)] * 3 + [speed] * 3,
            control=speed if impulsive else Unit("mm/s²", 1 / self.mm_s2),
            time=Unit("d", 1 / self.day),
            delta_v=speed,
        )
        constants = {"mu": self.mass_ratio}
        return point_mass(_acceleration, constants, noise=noise, impulsive=impulsive, units=units, bodies=self._bodies)

    @property
    def _bodies(self) -> list[Body]:
        is_earth_moon = np.isclose(self.mass_ratio, CR3BP.mass_ratio, rtol=_SAME_SYSTEM)
        radii = _EARTH_MOON_RADII_KM if is_earth_moon else {"primary": 0.0, "secondary": 0.0}
        places = -self.mass_ratio, 1 - self.mass_ratio
        return [Body(name, [x, 0, 0], radii[name] * self.km) for name, x in zip(radii, places, strict=True)]

    def jacobi(self, state: Any) -> Any:
        """x^2 + y^2 + 2 (1 - mu) / r1 + 2 mu / r2 - v^2, for one state or rows of them."""
        states = finite_array(state, "jacobi state")
        if states.shape[-1:] != (6,):
            raise InputError(f"jacobi state: expected 6 components, got shape {states.shape}")
        return _jacobi(np.moveaxis(states, -1, 0), self.mass_ratio)

    def libration_points(self) -> Array:
        """The positions of L1 to L5, shape (5, 3)."""
        from scipy.optimize import brentq

        mu, gap = self.mass_ratio, 1e-3 * self.mass_ratio ** (1 / 3)

        def pull(x: float) -> float:
            return float(_acceleration(ca.DM([x, 0, 0]), ca.DM.zeros(3), 0.0, mu)[0])

        brackets = ((-mu + gap, 1 - mu - gap), (1 - mu + gap, 2.0), (-2.0, -mu - gap))
        collinear = [[brentq(pull, *bracket, xtol=1e-15), 0.0, 0.0] for bracket in brackets]
        return np.array([*collinear, [0.5 - mu, 0.75**0.5, 0.0], [0.5 - mu, -(0.75**0.5), 0.0]])

    def periodic_orbit(
        self, state: Any, *, period: float | None = None, keep: str = "x", jacobi: float | None = None
    ) -> PeriodicOrbit:
        """Correct a guess (x, 0, z, 0, vy, 0) to an orbit symmetric about the x-z plane.

        Args:
            period: A guess; by default twice the time to the first crossing of that plane.
            keep: What picks the member of the family: the guess's "x", "z" or "period".
            jacobi: Pick the member with this Jacobi constant instead.

        Raises:
            SolveError: The guess is too far from any such orbit.
        """
        guess = vector(state, "periodic_orbit state", 6)
        if guess[[1, 3, 5]].any():
            raise InputError(f"periodic_orbit state: expected y = vx = vz = 0, got {guess}")
        choice(keep, "periodic_orbit keep", ("x", "z", "period"))
        x, half = ca.SX.sym("x", 6), ca.SX.sym("half_period")
        if period is not None:
            period = positive(period, "periodic_orbit period")
        if jacobi is not None:
            condition = _jacobi(x.elements(), self.mass_ratio) - number(jacobi, "periodic_orbit jacobi")
        elif keep == "period":
            condition = 2 * half - positive(period, "periodic_orbit period")
        else:
            condition = (x - guess)[0 if keep == "x" else 2]
        return correct_symmetric_orbit(self.dynamics(), guess, period, ca.Function("condition", [x, half], [condition]))


def _acceleration(r: Any, v: Any, t: Any, mu: Any) -> Any:
    frame = ca.vertcat(r[0] + 2 * v[1], r[1] - 2 * v[0], 0)
    return frame + gravity(1 - mu, r + ca.vertcat(mu, 0, 0)) + gravity(mu, r - ca.vertcat(1 - mu, 0, 0))


def _jacobi(components: Any, mu: float) -> Any:
    x, y, z, vx, vy, vz = components
    first, second = (((x - centre) ** 2 + y**2 + z**2) ** 0.5 for centre in (-mu, 1 - mu))
    return x**2 + y**2 + 2 * (1 - mu) / first + 2 * mu / second - (vx**2 + vy**2 + vz**2)
