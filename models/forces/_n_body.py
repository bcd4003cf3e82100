"""Motion among the bodies of an ephemeris, with solar pressure."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any, TypeAlias

import casadi as ca

from ocp._support import InputError
from ocp._support.arguments import assign, instance, number, positive, vector
from ocp.files import AU_KM, J2000, calendar, centre_name, checked_time_system, date_of, tdb_seconds
from ocp.models.forces._bodies import FIGURES, SUN, pole
from ocp.models.forces._point_mass import gravity, oblateness, point_mass
from ocp.models.forces._series import Series
from ocp.models.forces._spk import BODIES, opened
from ocp.problem import Body as DrawnBody
from ocp.problem import Dynamics, InertialFrame, Unit, Units

Body: TypeAlias = str | int  # a name, or a NAIF code


@dataclass(frozen=True, kw_only=True)
class SolarPressure:
    """A sphere that is never in shadow. `pressure_pa` is that at one astronomical unit."""

    area_m2: float
    mass_kg: float
    reflectivity: float = 1.0
    pressure_pa: float = 4.56e-6

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            assign(self, **{name: positive(value, f"SolarPressure {name}", or_zero=name != "mass_kg")})

    def acceleration(self, from_sun: Any) -> Any:
        """In km/s^2, for a CasADi column that holds the position from the Sun in km."""
        return -gravity(self._strength, from_sun)

    @property
    def _strength(self) -> float:
        """The push falls off as gravity does, so it is a negative GM, in km^3/s^2."""
        return 1e-3 * self.reflectivity * self.area_m2 * self.pressure_pa / self.mass_kg * AU_KM**2


@dataclass(frozen=True, eq=False, kw_only=True)
class Ephemeris:
    """Bodies from a SPICE kernel, seen from one of them on J2000 axes, in kilometres and seconds.

    Args:
        epoch: The date of t = 0: ISO 8601 text or a datetime. The attribute holds it in TDB.
        time_system: That of the given `epoch`: "TDB", "UTC", "TT", "TAI" or "GPS". Time itself runs in TDB.
        span: The first and last t that will be needed.
        centre, bodies: The origin, and the others that attract: names such as "moon", or NAIF codes.
        gm: By body, in km^3/s^2. Named bodies have DE440's by default.
        kernel: The path of an SPK file; by default DE440.

    Raises:
        UnavailableError: The extra `ephemeris` is not installed.
    """

    epoch: str | datetime
    span: tuple[float, float]
    centre: Body = "earth"
    bodies: Sequence[Body] = ("moon", "sun")
    gm: Mapping[Body, float] = field(default_factory=dict)
    kernel: str | os.PathLike[str] | None = None
    time_system: str = "TDB"
    _frame: InertialFrame = field(init=False, repr=False)
    _gm: dict[int, float] = field(init=False, repr=False)  # by code, the centre first
    _series: dict[int, Series] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        first, last = vector(self.span, "Ephemeris span", 2).tolist()
        if first >= last:
            raise InputError(f"Ephemeris span: expected an earlier and a later time, got {first:g} and {last:g}")
        instance(self.bodies, "Ephemeris bodies", list, tuple)
        instance(self.gm, "Ephemeris gm", Mapping)
        instance(self.kernel, "Ephemeris kernel", str, os.PathLike, type(None))
        assign(self, span=(first, last), bodies=tuple(self.bodies), gm=dict(self.gm))
        assign(self, _gm=self._masses())
        centre = next(iter(self._gm))
        system = checked_time_system(self.time_system, "Ephemeris time_system")
        if system != "TDB":
            (seconds,) = tdb_seconds([calendar(self.epoch, system, "Ephemeris epoch")], system)
            assign(self, epoch=date_of(seconds, "TDB"), time_system="TDB")
        frame = InertialFrame(centre=centre_name(centre), epoch=self.epoch)
        assign(self, _frame=frame, epoch=frame.epoch, _series={})
        for body in self._gm:
            self._series_of(body)

    def position(self, body: Body, t: Any) -> Any:
        """Of any body in the kernel, from the centre: shape (*t.shape, 3), or a column if `t` is symbolic."""
        return self._series_of(body_code(body, "Ephemeris body"))(t)

    def state(self, body: Body, t: Any) -> Any:
        """Likewise the position and the velocity, 6 entries."""
        return self._series_of(body_code(body, "Ephemeris body")).with_rate(t)

    def time_of(self, date: str | datetime, time_system: str = "UTC") -> float:
        """The t of a date: ISO 8601 text or a datetime."""
        system = checked_time_system(time_system, "Ephemeris time_system")
        (seconds,) = tdb_seconds([calendar(date, system, "Ephemeris date")], system)
        return float(seconds - self._seconds_past_j2000)

    def date_of(self, t: float, time_system: str = "UTC") -> datetime:
        """The date of a time t, with no time zone."""
        system = checked_time_system(time_system, "Ephemeris time_system")
        return date_of(self._seconds_past_j2000 + number(t, "Ephemeris t"), system)

    def gm_of(self, body: Body) -> float:
        """Of the centre or of one of the bodies, in km^3/s^2."""
        code = body_code(body, "Ephemeris body")
        if code not in self._gm:
            raise InputError(f"Ephemeris body: expected one of {[self.centre, *self.bodies]}, got {body!r}")
        return self._gm[code]

    def dynamics(
        self,
        *,
        pressure: SolarPressure | None = None,
        noise: float = 0.0,
        impulsive: bool = False,
        j2: bool = False,
        offsets: Sequence[Body] = (),
    ) -> Dynamics:
        """The state is (x, y, z, vx, vy, vz); `noise` and `impulsive` are as for `two_body`.

        Args:
            j2: Add the centre's flattening, about its pole in the middle of the span.
            offsets: Bodies whose place is uncertain. Each gets parameters such as `offset_4_x`, which are zero.
        """
        speed = Unit("m/s", 1e3)
        units = Units(
            state=[Unit("km")] * 3 + [speed] * 3,
            control=speed if impulsive else Unit("mm/s²", 1e6),
            time=Unit("d", 1 / 86400),
            delta_v=speed,
        )

        def acceleration(r: ca.SX, v: ca.SX, t: ca.SX, *symbols: ca.SX) -> ca.SX:
            return self._acceleration(r, t, dict(zip(constants, symbols, strict=True)))

        instance(j2, "dynamics j2", bool)
        constants = self._constants(pressure) | (self._flattening() if j2 else {})
        for body in offsets:
            if (code := body_code(body, "dynamics offsets")) not in list(self._gm)[1:]:
                raise InputError(f"dynamics offsets: expected some of the bodies {list(self.bodies)}, got {body!r}")
            constants |= dict.fromkeys(offset_names(code), 0.0)
        bodies = [
            DrawnBody(str(body).capitalize(), functools.partial(self.position, body))
            for body in (self.centre, *self.bodies)
        ]
        return point_mass(
            acceleration, constants, noise=noise, impulsive=impulsive, units=units, frame=self._frame, bodies=bodies
        )

    @property
    def _seconds_past_j2000(self) -> float:
        assert isinstance(self.epoch, datetime)
        return (self.epoch - J2000).total_seconds()

    def _flattening(self) -> dict[str, float]:
        centre = next(iter(self._gm))
        if centre not in FIGURES:
            raise InputError(f"dynamics j2: expected the Sun, a planet or the Moon as the centre, got {self.centre!r}")
        axis = pole(centre, self._seconds_past_j2000 + sum(self.span) / 2)
        shape = {"j2": FIGURES[centre].j2, "j2_radius": FIGURES[centre].j2_radius_km}
        return shape | {f"pole_{name}": float(entry) for name, entry in zip("xyz", axis, strict=True)}

    def _constants(self, pressure: SolarPressure | None) -> dict[str, float]:
        instance(pressure, "dynamics pressure", SolarPressure, type(None))
        masses = {f"gm_{body}": gm for body, gm in self._gm.items()}
        return masses if pressure is None else masses | {"pressure": pressure._strength}

    def _acceleration(self, r: ca.SX, t: ca.SX, constants: Mapping[str, ca.SX]) -> ca.SX:
        """Relative to the centre, which the other bodies pull too."""
        centre, *others = self._gm
        central = constants[f"gm_{centre}"]
        total = gravity(central, r)
        places = {centre: ca.SX(3, 1)}
        for body in others:
            places[body] = self.position(body, t) + ca.vertcat(*(constants.get(name, 0) for name in offset_names(body)))
            total += gravity(constants[f"gm_{body}"], r - places[body]) + gravity(constants[f"gm_{body}"], places[body])
        if "pressure" in constants:
            total -= gravity(constants["pressure"], r - (places[SUN] if SUN in places else self.position(SUN, t)))
        if "j2" in constants:
            axis = ca.vertcat(*(constants[f"pole_{name}"] for name in "xyz"))
            total += oblateness(central * constants["j2"] * constants["j2_radius"] ** 2, axis, r)
        return total

    def _masses(self) -> dict[int, float]:
        codes = [body_code(self.centre, "Ephemeris centre"), *(body_code(b, "Ephemeris bodies") for b in self.bodies)]
        if len(set(codes)) < len(codes):
            raise InputError(f"Ephemeris bodies: expected each once and not the centre, got {self.bodies}")
        given = {
            body_code(body, "Ephemeris gm"): positive(gm, f"Ephemeris gm of {body}") for body, gm in self.gm.items()
        }
        masses = dict(BODIES.values()) | given
        if given.keys() - set(codes) or set(codes) - masses.keys():
            raise InputError(
                "Ephemeris gm: expected values for the centre and bodies only, and one for each that has no name, "
                f"got {self.gm} for {[self.centre, *self.bodies]}"
            )
        return {code: masses[code] for code in codes}

    def _series_of(self, body: int) -> Series:
        if body not in self._series:
            assert isinstance(self.epoch, datetime)
            with opened(self.kernel, self.epoch) as kernel:
                positions = partial(kernel.position, body, next(iter(self._gm)))
                self._series[body] = Series(positions, self.span, "Ephemeris")
        return self._series[body]


def offset_names(code: int) -> list[str]:
    return [f"offset_{code}_{axis}" for axis in "xyz"]


def true_state(ephemeris: Ephemeris, dynamics: Dynamics, body: Body) -> ca.SX:
    """The body's position and velocity at the dynamics' time, with any offset that they give it."""
    names = offset_names(body_code(body, "body"))
    offset = [dynamics.parameter(name) if name in dynamics._parameter_names else 0.0 for name in names]
    return ephemeris.state(body, dynamics.time) + ca.vertcat(*offset, 0, 0, 0)


def body_code(body: Body, what: str) -> int:
    if isinstance(body, str) and body.lower() in BODIES:
        return BODIES[body.lower()][0]
    if isinstance(body, bool) or not isinstance(body, int):
        raise InputError(f"{what}: expected a NAIF code or one of {', '.join(BODIES)}, got {body!r}")
    return body
