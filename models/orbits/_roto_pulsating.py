"""The frame that turns and breathes with two bodies of an ephemeris, so that both stand still in it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, instance, number, positive, vector
from ocp.models.forces import (
    Body,
    Ephemeris,
    Force,
    Instant,
    SolarPressure,
    acceleration_of,
    body_code,
    converted,
    parameters_of,
    point_mass,
)
from ocp.models.orbits._ballistic import BallisticArc
from ocp.models.orbits._periodic import PeriodicOrbit
from ocp.problem import Dynamics

_RECTILINEAR = 4.0  # an orbit's apoapsis over its periapsis
_FAR = 0.75  # of the apoapsis
_ORBIT_SAMPLES = 65


@dataclass(frozen=True, eq=False)
class RotoPulsatingFrame:
    """R = b + k C r, with the primaries at x = -mass_ratio and 1 - mass_ratio as in the CR3BP.

    R is the position in the `ephemeris`, b the primaries' barycentre and k their distance. The columns of C lie
    along their line, across it, and along their angular momentum. The frame's time is `mean_motion` times the
    ephemeris's.

    Args:
        primary, secondary: Among the ephemeris's centre and bodies.
        mean_motion: In radians a second; by default that of the Earth and the Moon.
    """

    ephemeris: Ephemeris
    _: KW_ONLY
    primary: Body = "earth"
    secondary: Body = "moon"
    mean_motion: float = 2.6653e-6

    def __post_init__(self) -> None:
        instance(self.ephemeris, "RotoPulsatingFrame ephemeris", Ephemeris)
        assign(self, mean_motion=positive(self.mean_motion, "RotoPulsatingFrame mean_motion"))
        if len(set(self._codes) & self.ephemeris._gm.keys()) != 2:
            raise InputError(
                "RotoPulsatingFrame primary and secondary: expected two of the ephemeris's "
                f"{[self.ephemeris.centre, *self.ephemeris.bodies]}, got {self.primary!r} and {self.secondary!r}"
            )

    @property
    def mass_ratio(self) -> float:
        first, second = (self.ephemeris._gm[code] for code in self._codes)
        return second / (first + second)

    def dynamics(
        self, *, pressure: SolarPressure | None = None, noise: float = 0.0, impulsive: bool = False
    ) -> Dynamics:
        """The ephemeris's forces, for the nondimensional state and time; the rest is as for `two_body`.

        With M = k C and the inertial acceleration a: r'' = M^-1 (a - b_tt - M_tt r - 2 n M_t r') / n^2.
        """
        n = self.mean_motion

        forces = self.ephemeris._forces(pressure)
        named = parameters_of(forces, self.ephemeris)

        def acceleration(r: ca.SX, v: ca.SX, time: ca.SX, *constants: ca.SX) -> ca.SX:
            b, M, b_t, M_t, b_tt, M_tt = self._placement(time / n)
            now = Instant(b + M @ r, b_t + M_t @ r + n * M @ v, time / n, dict(zip(named, constants, strict=True)))
            inertial = acceleration_of(forces, self.ephemeris, now)
            return _inverse(M) @ (inertial - b_tt - M_tt @ r - 2 * n * M_t @ v) / n**2

        return point_mass(acceleration, named, noise=noise, impulsive=impulsive)

    def to_inertial(self, states: Any, t: Any) -> Any:
        """States of this frame, (..., 6) or a CasADi column, in km and km/s. `t` is in the ephemeris's seconds."""
        return converted(self._conversions[0], states, t, self.ephemeris.span, "to_inertial")

    def from_inertial(self, states: Any, t: Any) -> Any:
        """The inverse of `to_inertial`."""
        return converted(self._conversions[1], states, t, self.ephemeris.span, "from_inertial")

    def continue_orbit(
        self,
        orbit: PeriodicOrbit,
        times: Any,
        *,
        phase: float = 0.0,
        pressure: SolarPressure | None = None,
        forces: Force | Sequence[Force] = (),
    ) -> BallisticArc:
        """The inertial coast nearest to a CR3BP orbit: a halo becomes a quasi-halo.

        Args:
            times: Of the patch points, in the ephemeris's seconds; about eight to a revolution.
            phase: The orbit's own time at t = 0.
            pressure, forces: As for `Ephemeris.dynamics`.
        """
        instance(orbit, "continue_orbit orbit", PeriodicOrbit)
        t = vector(times, "continue_orbit times")
        dynamics = self.ephemeris.dynamics(pressure=pressure, forces=forces)
        states = orbit.at(number(phase, "continue_orbit phase") + self.mean_motion * t)

        around = self._from_secondary(orbit.at(np.linspace(0, orbit.period, _ORBIT_SAMPLES)))
        is_far = self._from_secondary(states) > _FAR * around.max()
        if around.max() < _RECTILINEAR * around.min() or is_far.sum() < 2:
            return BallisticArc(dynamics, t, self.to_inertial(states, t))

        # Near a low periapsis, minutes early or late is a different state, and Newton's method has no hold. So only the
        # far points are joined. They start at the pace that Kepler's third law gives the primaries' present distance.
        first, second = (self.ephemeris.position(code, t) for code in self._codes)
        pace = np.linalg.norm(second - first, axis=1, keepdims=True) ** -1.5
        states[:, 3:] *= pace / pace.mean()
        far = BallisticArc(dynamics, t[is_far], self.to_inertial(states, t)[is_far])
        return BallisticArc(dynamics, t, far._flown(t))

    def _from_secondary(self, states: Array) -> Array:
        return np.linalg.norm(states[:, :3] - [1 - self.mass_ratio, 0, 0], axis=1)

    @property
    def _codes(self) -> list[int]:
        return [body_code(getattr(self, name), f"RotoPulsatingFrame {name}") for name in ("primary", "secondary")]

    @functools.cached_property
    def _placement(self) -> ca.Function:
        """t -> b, M = k C, and their first and second derivatives."""
        t = ca.SX.sym("t")

        def rate(value: ca.SX) -> ca.SX:
            return ca.reshape(ca.jacobian(value, t), value.shape)

        first, second = (self.ephemeris.position(code, t) for code in self._codes)
        line = second - first
        normal = ca.cross(line, rate(line))
        normal /= ca.norm_2(normal)
        parts = [first + self.mass_ratio * line, ca.horzcat(line, ca.cross(normal, line), ca.norm_2(line) * normal)]
        while len(parts) < 6:
            parts.append(rate(parts[-2]))
        return ca.Function("placement", [t], parts, {"cse": True})

    @functools.cached_property
    def _conversions(self) -> list[ca.Function]:
        r, v, t, n = ca.SX.sym("r", 3), ca.SX.sym("v", 3), ca.SX.sym("t"), self.mean_motion
        b, M, b_t, M_t, _, _ = self._placement(t)
        inside = _inverse(M) @ (r - b)
        forth = ca.vertcat(b + M @ r, b_t + M_t @ r + n * M @ v)
        back = ca.vertcat(inside, _inverse(M) @ (v - b_t - M_t @ inside) / n)
        return [ca.Function("axes", [ca.vertcat(r, v), t], [each]) for each in (forth, back)]


def _inverse(scaled_rotation: ca.SX) -> ca.SX:
    return scaled_rotation.T / ca.sumsqr(scaled_rotation[:, 0])
