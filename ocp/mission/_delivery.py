"""What each delivery is judged by, and its bounds."""

from __future__ import annotations

import enum
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.files import to_icrf_rotation
from ocp.mission._clock import Clock, blamed_on
from ocp.mission._course import Course
from ocp.mission._schema import keyed
from ocp.mission._tables import AltitudeLimit, Delivery
from ocp.models.delivery import b_plane, entry_angle, periapsis_radius, time_to_periapsis
from ocp.models.forces import FIGURES, Ephemeris, body_code, true_state
from ocp.problem import Chance, ConstraintSpec, CovarianceBound, DispersionBound, Dynamics

_UNNAMED = "final"
_SWIFT = 1.1  # a squared speed over the circular one. A slower orbit has no periapsis to speak of.


class Naming(NamedTuple):
    words: str
    unit: str
    sigma_key: str  # in the summary
    nominal_key: str | None = None


class Quantity(enum.Enum):
    ENTRY_ANGLE = Naming("entry angle", "deg", "entry_angle_sigma_deg", "entry_angle_deg")
    POSITION = Naming("position", "km", "position_km")
    B_PLANE = Naming("B-plane", "km", "b_plane_sigma_km", "b_plane_km")
    ARRIVAL = Naming("time of arrival", "s", "arrival_sigma_s")
    PERIAPSIS = Naming("periapsis altitude", "km", "periapsis_altitude_sigma_km", "periapsis_altitude_km")


@dataclass(frozen=True, eq=False)
class Measure:
    """A function of the state at one `time`. The `bound` is a covariance for the B-plane, and otherwise a number."""

    quantity: Quantity
    prefix: str  # the delivery's name, or nothing
    dynamics: Dynamics
    expression: ca.SX
    time: float
    bound: Any

    @property
    def label(self) -> str:
        """A delivery called "entry" has an "entry angle", and no "entry entry angle"."""
        words = self.quantity.value.words
        return words if words.split()[0] == self.prefix else f"{self.prefix} {words}".strip()

    def key(self, ending: str) -> str:
        return f"{self.prefix}_{ending}" if self.prefix else ending

    @functools.cached_property
    def function(self) -> ca.Function:
        """Of (x, u, t), with every parameter at its stated value."""
        return self.dynamics._symbols.function(self.expression, self.label)

    def at(self, state: Array) -> Array:
        return self.function(state, 0, self.time).full().ravel()

    def spread(self, covariance: Array) -> Any:
        """For the B-plane its standard deviations along T and R, and otherwise their root-sum-square."""
        variances = np.diag(covariance).clip(min=0.0)
        return np.sqrt(variances if self.quantity is Quantity.B_PLANE else variances.sum())

    def constraint(self, node: int) -> ConstraintSpec:
        kind = CovarianceBound if self.quantity is Quantity.B_PLANE else DispersionBound
        return kind(self.bound, of=self.expression, at=node, name=self.label)


@dataclass(frozen=True, eq=False)
class Arrival:
    """One delivery on a nominal. `surface_radius` is the body's mean one, or zero if that is not known."""

    name: str
    table: Delivery
    body: str
    time: float
    surface_radius: float
    measures: dict[Quantity, Measure]

    @property
    def impact_radius(self) -> float:
        return self.table.entry_radius_km or self.surface_radius

    @property
    def aim(self) -> ca.SX:
        """What targeting nulls."""
        aimed = [Quantity.B_PLANE, Quantity.ARRIVAL] if self.table.aim == "b-plane" else [Quantity.POSITION]
        return ca.vertcat(*(self.measures[quantity].expression for quantity in aimed))


def delivery_times(tables: Sequence[Delivery], clock: Clock) -> list[float]:
    times = []
    names = [table.name or _UNNAMED for table in tables]
    for key, table, name in zip(keyed("delivery", tables), tables, names, strict=True):
        if names.count(name) > 1:
            raise InputError(f"{key}.name: expected a name of its own, got {name!r} {names.count(name)} times")
        times.append(clock.time_of(clock.in_flight(table.epoch or clock.end, f"{key}.epoch")))
    return times


def arrivals_on(
    course: Course, tables: Sequence[Delivery], clock: Clock, ephemeris: Ephemeris, *, terse: bool
) -> list[Arrival]:
    """`terse` is for a cruise, which shows only what its file asks for, and puts no name before most keys."""
    arrivals = []
    for key, table, time in zip(keyed("delivery", tables), tables, delivery_times(tables, clock), strict=True):
        with blamed_on(key):
            arrivals.append(_arrival(course, table, time, ephemeris, terse))
    return arrivals


def _arrival(course: Course, table: Delivery, time: float, ephemeris: Ephemeris, terse: bool) -> Arrival:
    dynamics = course.dynamics
    name = table.name or _UNNAMED
    body = table.body or str(ephemeris.centre)
    stated_gm = ephemeris.gm_of(body)
    code = body_code(body, "body")
    gm = dynamics.parameter(f"gm_{code}")
    relative = dynamics.state - true_state(ephemeris, dynamics, body)

    def state_at(when: float) -> Array:
        return course.states_at(np.array([when]))[0] - ephemeris.state(body, when)

    nominal = state_at(time)
    is_hyperbolic = nominal[3:] @ nominal[3:] > 2 * stated_gm / np.linalg.norm(nominal[:3])
    measures = {}

    def add(quantity: Quantity, expression: ca.SX, bound: Any, at: float = time) -> None:
        is_bare = terse and not table.name and quantity is not Quantity.POSITION
        measures[quantity] = Measure(quantity, "" if is_bare else name, dynamics, expression, at, bound)

    if radius := table.entry_radius_km:
        if not entry_angle(nominal, gm=stated_gm, radius=radius) < 0:
            raise InputError(f"expected a nominal that comes down through entry_radius_km of {body}, {radius:g} km")
        add(Quantity.ENTRY_ANGLE, entry_angle(relative, gm=gm, radius=radius) * 180 / np.pi, table.entry_angle_deg)
    add(Quantity.POSITION, relative[:3], table.position_km)

    is_approach = is_hyperbolic and bool(table.body) and not terse
    has_b_plane_key = any(key is not None for key in (table.b_plane_km, table.b_plane_angle_deg, table.b_plane_pole))
    if table.aim == "b-plane" or has_b_plane_key or is_approach:
        if not is_hyperbolic:
            raise InputError(f"expected a hyperbolic approach to {body} at its epoch, which has a B-plane")
        pole = to_icrf_rotation("ecliptic" if table.b_plane_pole == "ecliptic" else "ICRF", "b_plane_pole")[:, 2]
        b_plane(nominal, gm=stated_gm, pole=pole)  # refuses an asymptote along the pole
        add(Quantity.B_PLANE, b_plane(relative, gm=gm, pole=pole), _ellipse(table))
    if table.aim == "b-plane" or table.arrival_s or is_approach:
        add(Quantity.ARRIVAL, time_to_periapsis(relative, gm=gm), table.arrival_s)

    surface = FIGURES[code].radius_km if code in FIGURES else 0.0
    if table.periapsis_altitude_km and not surface:
        raise InputError(f"periapsis_altitude_km: expected a body of known radius, got {body}")
    if surface and (table.periapsis_altitude_km or ((table.body or radius) and not terse)):
        passage = course.closest_approach(ephemeris, body, time)
        position, velocity = np.split(state_at(passage), 2)
        is_swift = velocity @ velocity * np.linalg.norm(position) > _SWIFT * stated_gm
        if table.periapsis_altitude_km or radius or is_swift:
            altitude = periapsis_radius(relative, gm=gm) - surface
            add(Quantity.PERIAPSIS, altitude, table.periapsis_altitude_km, passage)
    return Arrival(name, table, body, time, surface, measures)


def altitude_limits(tables: Sequence[AltitudeLimit], dynamics: Dynamics, ephemeris: Ephemeris) -> list[Chance]:
    limits = []
    for key, table in zip(keyed("altitude_limit", tables), tables, strict=True):
        with blamed_on(key):
            body = table.body or str(ephemeris.centre)
            if (code := body_code(body, "body")) not in FIGURES:
                raise InputError(f"body: expected one of known radius, got {body}")
            distance = ca.norm_2((dynamics.state - true_state(ephemeris, dynamics, body))[:3])
        altitude = distance - FIGURES[code].radius_km
        limits.append(Chance(altitude >= table.least_km, table.risk, at="always", name=f"{body} altitude"))
    return limits


def _ellipse(table: Delivery) -> Array | None:
    """The covariance whose first axis is turned from T towards R."""
    if table.b_plane_km is None:
        return None
    angle = np.radians(table.b_plane_angle_deg or 0.0)
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * table.b_plane_km
    return axes @ axes.T
