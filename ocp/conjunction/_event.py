"""One message, as an encounter that a burn can change."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.analysis import execution_covariances
from ocp.conjunction._encounter import STEPS, Encounter
from ocp.conjunction._orbit import MOST_ECCENTRICITY, Orbit, eccentricity_vector
from ocp.files import Message, SpaceObject, orbital_rotation
from ocp.problem import Gates
from ocp.propagation import Flow
from ocp.uncertainty import gram, log_ball_probability, square_root

_WIDEST = 1.0  # of the orbit's radius, for a standard deviation
_AGREEMENT = 1.1  # the factor within which the 2-D probability applies
_SHRINKINGS = np.geomspace(1e-3, 1.0, 61)  # of the standard deviations


class Burn(NamedTuple):
    """An impulse in km/s on the primary's radial, along-track and normal axes.

    Its time is in seconds from the first closest approach, and so is negative.
    """

    time: float
    rtn: Array

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.rtn))


class CollisionRisk(NamedTuple):
    """Of one message, with no burn.

    Attributes:
        pc_2d: For straight paths and a constant, normal error of position (Foster and Estes, 1992).
        pc_3d: For curved paths and errors, at any speed.
        pc_narrower: The largest 2-D value that a smaller covariance of the same shape would give.
    """

    pc_2d: float
    pc_3d: float
    pc_narrower: float

    @property
    def applies_2d(self) -> bool:
        """The two probabilities are within 10 %."""
        return max(self.pc_2d, self.pc_3d) <= _AGREEMENT * min(self.pc_2d, self.pc_3d)

    def is_diluted(self, limit: float) -> bool:
        """It is below the limit only because the orbits are poorly known."""
        return max(self.pc_2d, self.pc_3d) <= limit < self.pc_narrower


class Event:
    """Its encounters' times are from its own closest approach, which is at `tca`.

    Attributes:
        flow: Under all the forces, with no control.
    """

    def __init__(
        self, message: Message, tca: float, radius: float, orbits: float, gm: float, flow: Flow, is_kepler: bool
    ) -> None:
        """A collision counts within so many `orbits` on either side."""
        self.message = message
        self.tca = tca
        self.flow = flow
        self._gm = gm
        self._is_kepler = is_kepler
        primary, secondary = map(self._orbit_of, (message.primary, message.secondary))
        reach = orbits * min(primary.period, secondary.period)
        self.encounter = self._with_drift(Encounter(primary, secondary, radius, (-reach, reach)))

    @functools.cached_property
    def risk(self) -> CollisionRisk:
        mean, factor, _ = self.encounter.plane(at_peak=False)
        covariances = _SHRINKINGS[:, None, None] ** 2 * gram(factor)
        narrowed = np.exp(log_ball_probability(mean, covariances, self.encounter.radius))
        return CollisionRisk(float(narrowed[-1]), self.encounter.probability, float(narrowed.max()))

    def before(self, times: Array) -> tuple[Array, Array]:
        """The primary's states then, (m, 6); and the slopes of its state at `tca` in them, (m, 6, 6)."""
        states = np.tile(self.message.primary.state, (len(times), 1))
        back = self.flow.checked_transition(states, np.zeros((len(times), 3)), np.full_like(times, self.tca), times)
        return back.end, np.linalg.inv(back.A).astype(float)

    def effects(self, times: Array) -> Array:
        """The slopes of the primary's state at `tca` in a burn at each of these times, (m, 6, 3)."""
        states, onward = self.before(times)
        return onward[..., 3:] @ np.array([orbital_rotation("RTN", state) for state in states])

    def after(self, burn: Burn, gates: Gates) -> list[Encounter]:
        """With the burn's error as the primary's last three; and then any part of the span that precedes the burn."""
        (state,), (onward,) = self.before(np.array([burn.time]))
        axes = orbital_rotation("RTN", state)
        flown = self.flow.transition(state + np.append(np.zeros(3), axes @ burn.rtn), np.zeros(3), burn.time, self.tca)
        known = np.linalg.solve(onward, square_root(self.message.primary.covariance))
        executed = np.vstack([np.zeros((3, 3)), axes @ square_root(execution_covariances(gates, burn.rtn[None])[0])])
        primary = Orbit.through(flown.end[0], flown.A[0] @ np.hstack([known, executed]), self._gm)

        first, last = self.encounter.span
        when = burn.time - self.tca
        later = self._with_drift(replace(self.encounter, primary=primary, span=(max(first, when), last)))
        return [later, replace(self.encounter, span=(first, when))] if when > first else [later]

    def _orbit_of(self, body: SpaceObject) -> Orbit:
        what = f"{self.message.path}: {body.name}"
        eccentricity = np.linalg.norm(eccentricity_vector(body.state, self._gm))
        if eccentricity > MOST_ECCENTRICITY:
            raise InputError(
                f"{what}: expected an orbit with an eccentricity up to {MOST_ECCENTRICITY}, got {eccentricity:.4g}; "
                "are its position and velocity in km and km/s?"
            )
        sigma = np.trace(body.covariance[:3, :3]) ** 0.5
        if sigma > _WIDEST * np.linalg.norm(body.state[:3]):
            raise InputError(f"{what}: expected a real covariance, got a placeholder with a sigma of {sigma:.0f} km")
        return Orbit.through(body.state, square_root(body.covariance), self._gm)

    def _with_drift(self, encounter: Encounter) -> Encounter:
        return encounter if self._is_kepler else replace(encounter, drift=self._drift(encounter))

    def _drift(self, encounter: Encounter) -> Callable[[Array], Array]:
        """The integrated relative motion less the Kepler one, with no errors."""
        from scipy.interpolate import CubicSpline

        times = np.linspace(-1, 1, 2 * STEPS + 1) * encounter.span[1]
        drift = np.zeros((len(times), 6))
        for sign, orbit in ((1, encounter.primary), (-1, encounter.secondary)):
            kepler = orbit.states(np.zeros((len(times), orbit.factor.shape[1])), times)
            drift += sign * (
                self.flow.advance(kepler[STEPS], np.zeros(3), self.tca, self.tca + times[:, None]) - kepler
            )
        return CubicSpline(times, drift)
