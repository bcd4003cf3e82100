"""A Kepler orbit whose errors are normal in equinoctial elements, so that they bend along it.

The elements are the mean motion, the eccentricity vector (a_f, a_g), the tilt (chi, psi) and the mean longitude at
t = 0 (Broucke and Cefola, 1972). They are taken on the orbit's own axes, where no inclination is singular.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.files import orbital_rotation
from ocp.kernels import Batch

MOST_ECCENTRICITY = 0.97
_KEPLER_STEPS = 5  # of Halley's method, which reach rounding error up to that eccentricity


@dataclass(frozen=True, eq=False)
class Orbit:
    """Attributes:
    axes: (3, 3), radial, along the track and normal, at t = 0.
    factor: (6, k), the elements' change for each of k standard normal errors.
    """

    gm: float
    axes: Array
    elements: Array
    factor: Array

    @classmethod
    def through(cls, state: Array, factor: Array, gm: float) -> Orbit:
        """`factor` (6, k) is one of that state's covariance."""
        axes = orbital_rotation("RTN", state)
        radius = np.linalg.norm(state[:3])
        a_f, a_g, _ = eccentricity_vector(state, gm) @ axes
        semi_major = 1 / (2 / radius - state[3:] @ state[3:] / gm)
        root = np.sqrt(1 - a_f**2 - a_g**2)
        share = radius / (semi_major * root)
        sine, cosine = a_g - share * a_f * a_g / (1 + root), a_f + share * (1 - a_f**2 / (1 + root))
        longitude = np.arctan2(sine, cosine) + a_g * cosine - a_f * sine
        elements = np.array([(gm / semi_major**3) ** 0.5, a_f, a_g, 0.0, 0.0, longitude])
        exact = cls(gm, axes, elements, np.zeros((6, 0)))
        return cls(gm, axes, elements, exact.from_state @ factor)

    @property
    def period(self) -> float:
        return 2 * np.pi / float(self.elements[0])

    @functools.cached_property
    def from_state(self) -> Array:
        """The elements' slopes in the state at t = 0, (6, 6)."""
        return np.linalg.inv(self.with_slopes(np.zeros((1, self.factor.shape[1])), np.zeros(1))[1][0])

    def states(self, draws: Array, times: Array) -> Array:
        """(m, 6), for m draws (m, k), each at its time."""
        return _kernel(False)(*self._arguments(draws, times))[0]

    def with_slopes(self, draws: Array, times: Array) -> list[Array]:
        """Also their slopes in the elements, (m, 6, 6)."""
        return _kernel(True)(*self._arguments(draws, times))

    def _arguments(self, draws: Array, times: Array) -> tuple[Array, Array, Array]:
        return self.elements + draws @ self.factor.T, times[:, None], np.append(self.axes.T, self.gm)


def eccentricity_vector(state: Array, gm: float) -> Array:
    position, velocity = state[:3], state[3:]
    return np.cross(velocity, np.cross(position, velocity)) / gm - position / np.linalg.norm(position)


@functools.cache
def _kernel(with_slopes: bool) -> Batch:
    elements, t, constants = ca.SX.sym("elements", 6), ca.SX.sym("t"), ca.SX.sym("constants", 10)
    motion, a_f, a_g, chi, psi, longitude = ca.vertsplit(elements)
    mean = longitude + motion * t

    # Kepler's equation, mean = F + a_g cos F - a_f sin F, from Danby's start.
    eccentric = ca.SX.sym("F")
    sine, cosine = ca.sin(eccentric), ca.cos(eccentric)
    bend = a_f * sine - a_g * cosine
    miss, slope = eccentric - bend - mean, 1 - a_f * cosine - a_g * sine
    root = mean + 0.85 * ca.hypot(a_f, a_g) * ca.sign(ca.substitute(bend, eccentric, mean))
    for _ in range(_KEPLER_STEPS):
        root = ca.substitute(eccentric - miss / (slope - miss * bend / (2 * slope)), eccentric, root)

    semi_major = (constants[9] / motion**2) ** (1 / 3)
    b = 1 / (1 + ca.sqrt(1 - a_f**2 - a_g**2))
    in_plane = semi_major * ca.vertcat(
        (1 - a_g**2 * b) * cosine + a_f * a_g * b * sine - a_f, (1 - a_f**2 * b) * sine + a_f * a_g * b * cosine - a_g
    )
    plane = ca.blockcat(
        [[1 - chi**2 + psi**2, 2 * chi * psi], [2 * chi * psi, 1 + chi**2 - psi**2], [-2 * chi, 2 * psi]]
    )
    position = ca.reshape(constants[:9], 3, 3) @ plane @ in_plane / (1 + chi**2 + psi**2)
    state = ca.vertcat(position, ca.jacobian(position, eccentric) * motion / slope)
    slopes = ca.jacobian(state, elements) - ca.jacobian(state, eccentric) @ ca.jacobian(miss, elements) / slope
    state, slopes = ca.substitute([state, slopes], [eccentric], [root])
    return Batch([elements, t, constants], [state], [slopes] * with_slopes)
