"""The axes that turn with a body, as expressions of time."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.files import DAY, celestial_to_intermediate, earth_orientation, extra
from ocp.models.forces._bodies import EARTH, FIGURES, LUNAR_TERMS, MOON
from ocp.models.forces._series import Series, converted

_CENTURY = 36525.0  # days
_TOLERANCE = 1e-8  # radians, or 6 cm on the Earth: about the tides in its orientation, which the IERS table lacks


class Rotation:
    """r_fixed = W(t) Rz(spin t) Q(t) r_icrf, for t in seconds after the `epoch`.

    Q changes slowly. It holds the pole, the prime meridian at t = 0, and all that the steady `spin` (rad/s) leaves out.
    W is the Earth's polar motion.
    """

    def __init__(self, body: int, epoch: float, span: tuple[float, float]) -> None:
        """`epoch` is in seconds of TDB past J2000."""
        self._body = body
        self._epoch = epoch
        self.spin = float(np.radians(FIGURES[body].spin_deg)) / DAY
        self._series = Series(self._slow_parts, span, "Ephemeris", tolerance=_TOLERANCE)
        self.first_pole = self._slow_parts(np.zeros(1))[0, 6:9]

    def equator(self, t: Any) -> ca.SX:
        """Q. Its last row is the pole."""
        return ca.reshape(self._series(t)[:9], 3, 3).T

    def to_fixed(self, t: Any) -> ca.SX:
        x, y = self._series(t)[9:].elements() if self._body == EARTH else (0, 0)
        polar_motion = ca.blockcat([[1, 0, x], [0, 1, -y], [-x, y, 1]])
        return polar_motion @ turn(self.spin * t) @ self.equator(t)

    def velocity(self, position: ca.SX, t: Any) -> ca.SX:
        """Of a point that turns with the body. The pole's own motion, 1e-11 rad/s for the Earth, is left out."""
        return self.spin * ca.cross(self.equator(t)[2, :].T, position)

    def converted(self, states: Any, t: Any, *, is_fixed: bool) -> Any:
        """From the fixed axes to the ICRF's, or the reverse."""
        return converted(self._conversions[is_fixed], states, t, self._series.span, "Ephemeris")

    @functools.cached_property
    def _conversions(self) -> list[ca.Function]:
        r, v, t = ca.SX.sym("r", 3), ca.SX.sym("v", 3), ca.SX.sym("t")
        R = self.to_fixed(t)
        to_fixed = ca.vertcat(R @ r, R @ (v - self.velocity(r, t)))
        from_fixed = ca.vertcat(R.T @ r, R.T @ v + self.velocity(R.T @ r, t))
        return [ca.Function("axes", [ca.vertcat(r, v), t], [each], {"cse": True}) for each in (to_fixed, from_fixed)]

    def _slow_parts(self, times: Array) -> Array:
        """Q by rows, and the x and y of the polar motion."""
        seconds = self._epoch + times
        if self._body == EARTH:
            equator = celestial_to_intermediate(seconds)
            meridian, polar_motion = earth_orientation(seconds)
        else:
            equator, meridian = _iau_axes(self._body, seconds / DAY)
            polar_motion = np.zeros((len(times), 2))
        slow = extra("erfa").rz(meridian - self.spin * times, equator)
        return np.column_stack([slow.reshape(-1, 9), polar_motion])


def turn(angle: Any) -> ca.SX:
    """Rz: to axes that are turned about z by this angle."""
    cosine, sine = ca.cos(angle), ca.sin(angle)
    return ca.blockcat([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])


def _iau_axes(body: int, days: Array) -> tuple[Array, Array]:
    """The rotations (m, 3, 3) to the body's equator and its node on the ICRF's, and the meridian's angle from there."""
    figure = FIGURES[body]
    ascension, declination = (np.array(figure.pole_deg) + np.outer(days / _CENTURY, figure.pole_drift_deg)).T
    meridian = figure.meridian_deg + figure.spin_deg * days
    for start, rate, in_ascension, in_declination, in_meridian in LUNAR_TERMS if body == MOON else ():
        argument = np.radians(start + rate * days)
        ascension += in_ascension * np.sin(argument)
        declination += in_declination * np.cos(argument)
        meridian += in_meridian * np.sin(argument)
    erfa = extra("erfa")
    to_node = erfa.rz(np.radians(90 + ascension), np.eye(3))
    return erfa.rx(np.radians(90 - declination), to_node), np.radians(meridian)
