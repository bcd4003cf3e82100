"""The forces that a model leaves out, and what each would do along a path."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.models.forces._bodies import BODIES, EARTH, FIGURES, GM
from ocp.models.forces._drag import Drag
from ocp.models.forces._force import Force, Instant, acceleration_of, parameters_of
from ocp.models.forces._gravity import NEXT_DEGREES, Flattening, GravityField, harmonic_pull, tide
from ocp.models.forces._low_degrees import KAULA, LOW_DEGREES
from ocp.models.forces._sunlight import SolarPressure
from ocp.problem import Dynamics, Omission
from ocp.propagation import Flow, Scales

if TYPE_CHECKING:
    from ocp.models.forces._ephemeris import Ephemeris

_TYPICAL: dict[str, Any] = {"area_m2": 1.0, "mass_kg": 100.0}
_TOP_OF_AIR_KM = 1500.0
_FAINT = 1e-3  # the share of its strength at the surface, below which a degree is not summed
_NEAR = 100.0  # radii; further off, a field has nothing to add to its J2
_TOLERANCE = 1e-11


class _Candidate(NamedTuple):
    force: str
    remedy: str
    acceleration: Callable[[Instant], ca.SX]


@dataclass(frozen=True, eq=False)
class OmittedForces:
    """The `_omitted` of dynamics that have these forces."""

    ephemeris: Ephemeris
    forces: tuple[Force, ...]

    def __call__(self, times: Array, states: Array) -> list[Omission]:
        """For coasts from the `states` (N, 6) at each of the `times` (N + 1,) to the next."""
        lowest = _lowest_radii(self.ephemeris, states, np.diff(times))
        has_air = self.ephemeris._centre == EARTH and (lowest - 1) * FIGURES[EARTH].radius_km < _TOP_OF_AIR_KM
        degrees = min(math.ceil(-math.log(_FAINT) / math.log(max(lowest, 1.01))), NEXT_DEGREES) * (lowest < _NEAR)
        candidates, model = _trial(self, self._strongest_body(times, states), degrees, has_air)

        # One flight with each candidate switched on, after one with none.
        switches = np.eye(len(candidates) + 1, k=-1)[:, :-1]
        rows = np.hstack([np.tile(states, (len(switches), 1)), switches.repeat(len(states), axis=0)])
        sizes = np.abs(states).reshape(-1, 2, 3).max(axis=(0, 2)).repeat(3)
        flow = Flow(model, Scales(np.append(sizes, np.ones(len(candidates))), np.ones(1)), _TOLERANCE)
        ends = flow.advance(rows, 0.0, np.tile(times[:-1], len(switches)), np.tile(times[1:], len(switches)))
        plain, *others = ends[:, :6].reshape(len(switches), -1, 6)
        return [
            Omission(candidate.force, candidate.remedy, plain, end)
            for candidate, end in zip(candidates, others, strict=True)
        ]

    def _strongest_body(self, times: Array, states: Array) -> str | None:
        """Of those that are left out, the one whose tide adds the most velocity."""
        impulses = {}
        # A barycentre stands for all of its system, and a planet or a moon of an outer one for its barycentre.
        present = self.ephemeris._gm.keys()
        for name, (code, gm) in BODIES.items():
            is_barycentre = code // 100 == 0
            is_there = any(each // 100 == code for each in present) if is_barycentre else code // 100 in present
            if code not in present and not is_there:
                place = self.ephemeris._read(code, times[:-1].clip(*self.ephemeris.span))
                pull = _inverse_square(place - states[:, :3]) - _inverse_square(place)
                impulses[name] = gm * np.linalg.norm(pull, axis=1) @ np.diff(times)
        return max(impulses, key=impulses.__getitem__, default=None)

    def _candidates(self, body: str | None, degrees: int, has_air: bool) -> Iterator[_Candidate]:
        ephemeris = self.ephemeris
        typical = f"{_TYPICAL['area_m2']:g} m² for {_TYPICAL['mass_kg']:g} kg"
        if body:
            code = BODIES[body][0]
            name = "the " * (body in ("sun", "earth", "moon")) + body.capitalize()
            yield _Candidate(
                f"the pull of {name}",
                f'Add "{body}" to the bodies',
                lambda now: tide(GM[code], ephemeris.position(code, now.t), now.r),
            )

        field, pressure = self._of_kind(GravityField), self._of_kind(SolarPressure)
        if ephemeris._centre in FIGURES and not (field or self._of_kind(Flattening)):
            yield _Candidate("the centre's J2", "Add [forces] j2 = true, or j2=True", self._added(Flattening()))
        if degrees and ephemeris._centre in KAULA:
            beyond = (
                f"degree {field.degree}" + f" and order {field.order}" * (field.order is not None) if field else "J2"
            )
            remedy = "Give [forces] gravity_file and a higher degree, or a GravityField"
            yield _Candidate(f"the gravity field beyond {beyond}", remedy, self._higher_degrees(field, degrees))
        if has_air and not self._of_kind(Drag):
            yield _Candidate(f"drag, taken as on {typical}", "Add [drag], or a Drag", self._added(Drag(**_TYPICAL)))

        if not pressure:
            sphere = self._added(SolarPressure(**_TYPICAL))
            yield _Candidate(
                f"solar pressure, taken as on {typical}", "Add [solar_pressure], or a SolarPressure", sphere
            )
        elif not pressure.shadow:
            shaded, lit = self._added(replace(pressure, shadow=True)), self._added(pressure)
            remedy = "Add [solar_pressure] shadow = true, or shadow=True"
            yield _Candidate("the shadow", remedy, lambda now: shaded(now) - lit(now))

    def _of_kind(self, kind: type) -> Any:
        return next((force for force in self.forces if isinstance(force, kind)), None)

    def _added(self, *forces: Force) -> Callable[[Instant], ca.SX]:
        values = parameters_of([*self.forces, *forces], self.ephemeris)
        return lambda now: acceleration_of(forces, self.ephemeris, now._replace(parameters=values))

    def _higher_degrees(self, field: GravityField | None, degrees: int) -> Callable[[Instant], ca.SX]:
        """As the field's source has them. Beyond its last degree, one draw from Kaula's rule stands in."""
        ephemeris = self.ephemeris
        source = field._source(ephemeris) if field else LOW_DEGREES[ephemeris._centre]
        last = ((field and field.degree) or 2) + degrees
        n = np.arange(last + 1)[:, None]
        draws = np.random.default_rng(0).standard_normal((last + 1, last + 1, 2)) @ [1, 1j]
        guessed = np.tril(draws) * KAULA[ephemeris._centre] / np.maximum(n, 1) ** 2
        coefficients = np.where(n > source.degree, guessed, source.coefficients(last, ephemeris._seconds_past_j2000))
        if field:
            coefficients -= np.pad(field._coefficients(ephemeris), (0, degrees))
        coefficients[2, 0] = 0
        return lambda now: source.gm * harmonic_pull(coefficients, source.radius, ephemeris, now)


@functools.lru_cache(maxsize=8)
def _trial(omitted: OmittedForces, *choice: Any) -> tuple[Sequence[_Candidate], Any]:
    """The candidates, and a model whose state ends in a factor on each."""
    candidates = list(omitted._candidates(*choice))
    r, v, t, switches = ca.SX.sym("r", 3), ca.SX.sym("v", 3), ca.SX.sym("t"), ca.SX.sym("switch", len(candidates))
    now = Instant(r, v, t, {})
    acceleration = omitted._added(*omitted.forces)(now)
    for switch, candidate in zip(switches.elements(), candidates, strict=True):
        acceleration += switch * candidate.acceleration(now)
    rate = ca.vertcat(v, acceleration, ca.SX.zeros(len(candidates)))
    return candidates, Dynamics(ca.vertcat(r, v, switches), rhs=rate, time=t)._model


def _lowest_radii(ephemeris: Ephemeris, states: Array, lengths: Array) -> float:
    """How near the centre the coasts can come, in its radii: to their periapsis, if they have the time to."""
    if ephemeris._centre not in FIGURES:
        return math.inf
    r, v = states[:, :3], states[:, 3:]
    gm = ephemeris.gm_of(ephemeris.centre)
    distances, speeds = np.linalg.norm(r, axis=1), np.linalg.norm(v, axis=1)
    parameter = np.sum(np.cross(r, v) ** 2, axis=1) / gm
    eccentricity = np.sqrt(np.abs(1 + parameter * (speeds**2 / gm - 2 / distances)))
    fall = speeds * lengths + gm / distances**2 * lengths**2
    return float(
        np.maximum(parameter / (1 + eccentricity), distances - fall).min() / FIGURES[ephemeris._centre].radius_km
    )


def _inverse_square(offsets: Array) -> Array:
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(min=1.0) ** 3
