"""The bodies of an ephemeris, and the motion of a spacecraft among them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import Any

import casadi as ca

from ocp._support import InputError
from ocp._support.arguments import Array, assign, instance, number, positive, several, vector
from ocp.files import (
    FROM_BARYCENTRE_KM,
    J2000,
    calendar,
    centre_name,
    checked_time_system,
    date_of,
    opened_kernels,
    tdb_seconds,
)
from ocp.models.forces._bodies import GM, Body, body_code
from ocp.models.forces._force import Force, Instant, acceleration_of, figure_of, offset_names, parameters_of
from ocp.models.forces._gravity import Flattening, GravityField, PointMasses
from ocp.models.forces._omitted import OmittedForces
from ocp.models.forces._point_mass import point_mass
from ocp.models.forces._rotation import Rotation
from ocp.models.forces._series import Series
from ocp.models.forces._sunlight import SolarPressure
from ocp.problem import Body as DrawnBody
from ocp.problem import Dynamics, InertialFrame, Unit, Units


@dataclass(frozen=True, eq=False, kw_only=True)
class Ephemeris:
    """Bodies from SPICE kernels, seen from one of them on J2000 axes, in kilometres and seconds.

    Args:
        epoch: The date of t = 0: ISO 8601 text or a datetime. The attribute holds it in TDB.
        time_system: That of the given `epoch`: "TDB", "UTC", "TT", "TAI" or "GPS". Time itself runs in TDB.
        span: The first and last t that will be needed.
        centre, bodies: The origin, and the others that attract: names such as "moon", or NAIF codes.
        gm: By body, in km^3/s^2. The Sun, the planets and the largest moons have JPL's by default.
        kernel: The path of an SPK file, or several. Each lies on top of DE440 and of those before it, as in SPICE.

    Raises:
        UnavailableError: The extra `ephemeris` is not installed.
    """

    epoch: str | datetime
    span: tuple[float, float]
    centre: Body = "earth"
    bodies: Sequence[Body] = ("moon", "sun")
    gm: Mapping[Body, float] = field(default_factory=dict)
    kernel: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None
    time_system: str = "TDB"
    _frame: InertialFrame = field(init=False, repr=False)
    _gm: dict[int, float] = field(init=False, repr=False)  # by code, the centre first
    _series: dict[int, Series] = field(init=False, repr=False, default_factory=dict)
    _rotations: dict[int, Rotation] = field(init=False, repr=False, default_factory=dict)

    def __post_init__(self) -> None:
        first, last = vector(self.span, "Ephemeris span", 2).tolist()
        if first >= last:
            raise InputError(f"Ephemeris span: expected an earlier and a later time, got {first:g} and {last:g}")
        instance(self.bodies, "Ephemeris bodies", list, tuple)
        instance(self.gm, "Ephemeris gm", Mapping)
        assign(self, span=(first, last), bodies=tuple(self.bodies), gm=dict(self.gm))
        assign(self, _gm=self._masses())
        system = checked_time_system(self.time_system, "Ephemeris time_system")
        if system != "TDB":
            (seconds,) = tdb_seconds([calendar(self.epoch, system, "Ephemeris epoch")], system)
            assign(self, epoch=date_of(seconds, "TDB"), time_system="TDB")
        frame = InertialFrame(centre=centre_name(self._centre), epoch=self.epoch)
        assign(self, _frame=frame, epoch=frame.epoch)
        for body in self._gm:
            self._series_of(body)

    def position(self, body: Body, t: Any) -> Any:
        """Of any body in the kernel, from the centre: shape (*t.shape, 3), or a column if `t` is symbolic."""
        return self._series_of(body_code(body, "Ephemeris body"))(t)

    def state(self, body: Body, t: Any) -> Any:
        """Likewise the position and the velocity, 6 entries."""
        return self._series_of(body_code(body, "Ephemeris body")).with_rate(t)

    def to_fixed(self, states: Any, t: Any) -> Any:
        """States (..., 6), or a CasADi column, on the axes that turn with the centre: the ITRF's, or the IAU's."""
        return self._centre_rotation().converted(states, t, is_fixed=False)

    def from_fixed(self, states: Any, t: Any) -> Any:
        """The inverse of `to_fixed`."""
        return self._centre_rotation().converted(states, t, is_fixed=True)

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
        forces: Force | Sequence[Force] = (),
    ) -> Dynamics:
        """The state is (x, y, z, vx, vy, vz); `noise` and `impulsive` are as for `two_body`.

        Args:
            j2: Add the centre's flattening, unless a `GravityField` has it already.
            forces: A `GravityField`, `Drag` or `SolarPressure`, or several. `pressure` is one more of them.
            offsets: Bodies whose place is uncertain. Each gets parameters such as `offset_4_x`, which are zero.
        """
        speed = Unit("m/s", 1e3)
        units = Units(
            state=[Unit("km")] * 3 + [speed] * 3,
            control=speed if impulsive else Unit("mm/s²", 1e6),
            time=Unit("d", 1 / 86400),
            delta_v=speed,
        )
        acting = self._forces(pressure, j2, forces)
        constants = parameters_of(acting, self)
        for body in offsets:
            if (code := body_code(body, "dynamics offsets")) not in list(self._gm)[1:]:
                raise InputError(f"dynamics offsets: expected some of the bodies {list(self.bodies)}, got {body!r}")
            constants |= dict.fromkeys(offset_names(code), 0.0)

        def acceleration(r: ca.SX, v: ca.SX, t: ca.SX, *symbols: ca.SX) -> ca.SX:
            return acceleration_of(acting, self, Instant(r, v, t, dict(zip(constants, symbols, strict=True))))

        bodies = [
            DrawnBody(str(body).capitalize(), partial(self.position, body)) for body in (self.centre, *self.bodies)
        ]
        dynamics = point_mass(
            acceleration, constants, noise=noise, impulsive=impulsive, units=units, frame=self._frame, bodies=bodies
        )
        return replace(dynamics, _omitted=OmittedForces(self, acting))

    @property
    def _centre(self) -> int:
        return next(iter(self._gm))

    @property
    def _seconds_past_j2000(self) -> float:
        assert isinstance(self.epoch, datetime)
        return (self.epoch - J2000).total_seconds()

    def _forces(self, pressure: SolarPressure | None, j2: bool = False, more: Any = ()) -> tuple[Force, ...]:
        instance(pressure, "dynamics pressure", SolarPressure, type(None))
        instance(j2, "dynamics j2", bool)
        others = several(more, "dynamics forces", Force, "a GravityField, Drag or SolarPressure")
        is_flattened = j2 and not any(isinstance(force, GravityField) for force in others)
        forces = PointMasses(), *filter(None, [pressure]), *[Flattening()] * is_flattened, *others
        kinds = [type(force).__name__ for force in forces]
        if twice := [kind for kind in kinds if kinds.count(kind) > 1]:
            raise InputError(f"dynamics forces: expected one of each kind, got {twice[0]} twice")
        return forces

    def _masses(self) -> dict[int, float]:
        codes = [body_code(self.centre, "Ephemeris centre"), *(body_code(b, "Ephemeris bodies") for b in self.bodies)]
        if len(set(codes)) < len(codes):
            raise InputError(f"Ephemeris bodies: expected each once and not the centre, got {self.bodies}")
        given = {
            body_code(body, "Ephemeris gm"): positive(gm, f"Ephemeris gm of {body}") for body, gm in self.gm.items()
        }
        masses = GM | given
        if given.keys() - set(codes) or set(codes) - masses.keys():
            raise InputError(
                "Ephemeris gm: expected values for the centre and bodies only, and one for each that has none "
                f"built in, got {self.gm} for {[self.centre, *self.bodies]}"
            )
        for system in {code // 100 for code in codes} & set(codes) - given.keys():
            if 100 * system + 99 in FROM_BARYCENTRE_KM:
                warnings.warn(
                    f"Ephemeris: {centre_name(system)} has the mass of its moons, which then count twice; "
                    f"name the planet alone, by the code {100 * system + 99}",
                    stacklevel=4,
                )
        return {code: masses[code] for code in codes}

    def _series_of(self, body: int) -> Series:
        if body not in self._series:
            self._series[body] = Series(partial(self._read, body), self.span, "Ephemeris")
        return self._series[body]

    def _read(self, body: int, times: Array) -> Array:
        """Positions straight from the kernels, (m, 3)."""
        assert isinstance(self.epoch, datetime)
        with opened_kernels(
            several(self.kernel, "Ephemeris kernel", str | os.PathLike, "a path"), self.epoch
        ) as kernel:
            return kernel.position(body, self._centre, times)

    def _centre_rotation(self) -> Rotation:
        figure_of(self, "Ephemeris axes")
        return self._rotation_of(self._centre)

    def _rotation_of(self, body: int) -> Rotation:
        if body not in self._rotations:
            self._rotations[body] = Rotation(body, self._seconds_past_j2000, self.span)
        return self._rotations[body]


def true_state(ephemeris: Ephemeris, dynamics: Dynamics, body: Body) -> ca.SX:
    """The body's position and velocity at the dynamics' time, with any offset that they give it."""
    names = offset_names(body_code(body, "body"))
    offset = [dynamics.parameter(name) if name in dynamics._parameter_names else 0.0 for name in names]
    return ephemeris.state(body, dynamics.time) + ca.vertcat(*offset, 0, 0, 0)
