"""The tables of a mission file that state its forces, and what is not known of them."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, ClassVar

from ocp._support import InputError
from ocp.mission._schema import NOT_NEGATIVE, POSITIVE, Key, Table
from ocp.mission._tables import Role, Vector
from ocp.models.forces import F107_RANGE, MOST_AP, Body, Drag, Ephemeris, Force, GravityField, SolarPressure


@dataclass(frozen=True, kw_only=True)
class Mass(Table):
    """A body with a GM of your own."""

    body: Annotated[str | int, Key("Its name or NAIF code")]
    gm_km3_s2: Annotated[float, Key("In place of any that is built in", POSITIVE)]


@dataclass(frozen=True, kw_only=True)
class Forces(Table):
    """Gravity."""

    centre: Annotated[str | int, Key("The Sun, a planet or the Moon; or a body of the `kernels`, by name or NAIF code")]
    bodies: Annotated[tuple[str | int, ...], Key("The third bodies")] = ()
    j2: Annotated[bool, Key("The centre's flattening")] = False
    gravity_file: Annotated[str | None, Key("The centre's field, from the ICGEM (.gfc) or GMAT (.cof)")] = None
    degree: Annotated[
        int | None, Key("Of that field; with no file, up to 4 for the Earth, the Moon and Mars", "[2, inf)")
    ] = None
    order: Annotated[int | None, Key("By default the degree", NOT_NEGATIVE)] = None
    kernels: Annotated[str | tuple[str, ...], Key("SPK files, each on top of DE440 and of those before it")] = ()
    masses: Annotated[tuple[Mass, ...], Key("For small bodies and most moons")] = ()

    def _ephemeris(self, epoch: datetime, span: tuple[float, float]) -> Ephemeris:
        gm: dict[Body, float] = {mass.body: mass.gm_km3_s2 for mass in self.masses}
        return Ephemeris(epoch=epoch, span=span, centre=self.centre, bodies=self.bodies, gm=gm, kernel=self.kernels)

    def _field(self) -> list[Force]:
        is_stated = self.gravity_file or self.degree or self.order is not None
        return [GravityField(self.gravity_file, degree=self.degree, order=self.order)] if is_stated else []


@dataclass(frozen=True, kw_only=True)
class Uncertainty(Table):
    """Of one parameter of the forces."""

    sigma_percent: Annotated[float, Key("The uncertainty", NOT_NEGATIVE)] = 0.0
    correlation_days: Annotated[float | None, Key("Makes that a Gauss-Markov process", POSITIVE)] = None
    role: Role = "estimated"


@dataclass(frozen=True, kw_only=True)
class SurfaceForce(Uncertainty):
    """A force on a sphere. Its uncertainty is that of its one `parameter`."""

    parameter: ClassVar[str]
    label: ClassVar[str]

    area_m2: Annotated[float, Key("Of its cross-section", NOT_NEGATIVE)]
    mass_kg: Annotated[float, Key("Of the spacecraft", POSITIVE)]

    def _force(self) -> Force:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Sunlight(SurfaceForce):
    """Solar pressure on a sphere."""

    parameter = "pressure"
    label = "solar pressure"

    reflectivity: Annotated[float, Key("The coefficient", NOT_NEGATIVE)] = 1.0
    shadow: Annotated[bool, Key("The centre and the bodies cast conical shadows")] = False

    def _force(self) -> Force:
        return SolarPressure(
            area_m2=self.area_m2, mass_kg=self.mass_kg, reflectivity=self.reflectivity, shadow=self.shadow
        )


@dataclass(frozen=True, kw_only=True)
class Atmosphere(SurfaceForce):
    """Drag on a sphere, in the density of NRLMSISE-00."""

    parameter = "drag"
    label = "drag"

    coefficient: Annotated[float, Key("Of drag", NOT_NEGATIVE)] = Drag.coefficient
    f107: Annotated[float, Key("The solar flux at 10.7 cm", f"[{F107_RANGE[0]:g}, {F107_RANGE[1]:g}]")] = Drag.f107
    ap: Annotated[float, Key("The daily geomagnetic index", f"[0, {MOST_AP:g}]")] = Drag.ap

    def _force(self) -> Force:
        return Drag(
            area_m2=self.area_m2, mass_kg=self.mass_kg, coefficient=self.coefficient, f107=self.f107, ap=self.ap
        )


@dataclass(frozen=True, kw_only=True)
class UncertainParameter(Uncertainty):
    """Any parameter that a force names."""

    parameter: Annotated[str, Key("Such as `j2`, `harmonics` or `gm_399`")]

    def _check(self) -> None:
        if not self.sigma_percent:
            raise InputError("sigma_percent: expected a value above zero")


@dataclass(frozen=True, kw_only=True)
class UncertainBody(Table):
    """Errors in a body's ephemeris and mass."""

    body: Annotated[str | int, Key("One of those of `[forces]`")]
    position_km: Annotated[float | Vector, Key("A constant offset, on each ICRF axis", NOT_NEGATIVE)] = 0.0
    gm_km3_s2: Annotated[float, Key("Of its GM", NOT_NEGATIVE)] = 0.0
    role: Role = "estimated"


@dataclass(frozen=True, kw_only=True)
class Noise(Table):
    """Forces that no model has."""

    acceleration_km_s1p5: Annotated[float, Key("White acceleration on each axis", NOT_NEGATIVE)]


@dataclass(frozen=True, kw_only=True)
class Desaturations(Table):
    """Small changes of velocity at known dates, in random directions."""

    velocity_m_s: Annotated[float | Vector, Key("One for all axes, or one for each", NOT_NEGATIVE)]
    axes: Annotated[str, Key("RTN is about the centre", ("ICRF", "RTN"))] = "ICRF"
    epochs: Annotated[tuple[datetime, ...], Key("After the start")] = ()
    every_hours: Annotated[float | None, Key("In place of those, from the start", "[0.01, inf)")] = None

    def _check(self) -> None:
        if bool(self.epochs) == bool(self.every_hours):
            raise InputError("epochs: expected either those or every_hours")
