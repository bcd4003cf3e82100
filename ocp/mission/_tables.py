"""The tables of a mission file. An error is a standard deviation, and each key ends in its unit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Annotated, Any

from ocp._support import InputError
from ocp.files import TIME_SYSTEMS, checked_time_system
from ocp.mission._schema import NOT_NEGATIVE, POSITIVE, Key, Table
from ocp.problem import ROLES, LeastBurn, MissedCorrection, Operation, Outliers, Retargeting
from ocp.scheduling import MOST_BURNS
from ocp.validation import MAX_SAMPLES

_METRES_IN_KM = 1e3

Vector = tuple[float, float, float]
Row = tuple[float, float, float, float, float, float]
Window = tuple[datetime, datetime]
Role = Annotated[str, Key("What the filter does about it", ROLES)]


def _require(table: Any, name: str, *others: str) -> None:
    """Refuse any of the `others` that is given without the key `name`."""
    for other in others:
        if getattr(table, name) is None and getattr(table, other) not in (None, (), 0.0):
            raise InputError(f"{other}: expected {name} beside it, got none")


@dataclass(frozen=True, kw_only=True)
class Reference(Table):
    """The trajectory to fly: a file, or the coast through one state."""

    start: Annotated[datetime, Key("Of the flight")]
    end: Annotated[datetime, Key("Of the flight")]
    time_system: Annotated[str, Key(f"Of every date: {', '.join(TIME_SYSTEMS)}")] = "UTC"
    file: Annotated[str | None, Key("A trajectory file, from the mission file's folder")] = None
    naif_id: Annotated[int | None, Key("The spacecraft, if that file is an SPK kernel with several")] = None
    least_burn_m_s: Annotated[float, Key("The file's smaller burns are smoothed over", NOT_NEGATIVE)] = 0.1
    tolerance_km: Annotated[
        float | None,
        Key("How far the nominal may depart from the file; by default 5 % of its reach, up to 100,000 km", POSITIVE),
    ] = None
    epoch: Annotated[datetime | None, Key("Makes the nominal the coast through the state at this date")] = None
    position_km: Annotated[Vector | None, Key("That state, about the centre, unless it is the file's")] = None
    velocity_km_s: Annotated[Vector | None, Key("Likewise")] = None
    axes: Annotated[str | None, Key("Of that state: ICRF by default, EME2000 or ecliptic")] = None

    def _check(self) -> None:
        checked_time_system(self.time_system, "time_system")
        for name in ("position_km", "velocity_km_s", "axes") if self.file else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name}: expected a file or a state, got both")
        _require(self, "file", "naif_id")
        if self.tolerance_km and not self.file:
            raise InputError("tolerance_km: expected a file for the nominal to keep to, got none")
        for name in () if self.file else ("position_km", "velocity_km_s", "epoch"):
            if getattr(self, name) is None:
                raise InputError(f"{name}: expected a file, or a state with its epoch, but there is no {name}")


@dataclass(frozen=True, kw_only=True)
class Correlation(Table):
    """Between two components of an error."""

    of: Annotated[tuple[str, str], Key("Two components, such as `position_t` and `velocity_r`")]
    value: Annotated[float, Key("The coefficient", "[-1, 1]")]


@dataclass(frozen=True, kw_only=True)
class Errors(Table):
    """The covariance of a position and a velocity."""

    position_km: Annotated[float | Vector | None, Key("One for all axes, or one for each", NOT_NEGATIVE)] = None
    velocity_m_s: Annotated[float | Vector | None, Key("Likewise", NOT_NEGATIVE)] = None
    correlations: Annotated[tuple[Correlation, ...], Key("Those that are not zero")] = ()
    covariance: Annotated[tuple[Row, Row, Row, Row, Row, Row] | None, Key("Or the matrix, in km and km/s")] = None
    axes: Annotated[str, Key("ICRF, EME2000 or ecliptic; or RTN or TNW, of the nominal about the centre")] = "ICRF"
    from_file: Annotated[bool, Key("Or the covariance that the reference file has at that date")] = False

    def _check(self) -> None:
        has_sigmas = self.position_km is not None or self.velocity_m_s is not None or bool(self.correlations)
        if has_sigmas + (self.covariance is not None) + self.from_file > 1:
            name = "from_file" if self.from_file else "covariance"
            raise InputError(f"{name}: expected only one of standard deviations, a covariance and from_file")
        for name in () if self.covariance or self.from_file else ("position_km", "velocity_m_s"):
            if getattr(self, name) is None:
                raise InputError(f"{name}: expected a value, got none")


@dataclass(frozen=True, kw_only=True)
class OrbitAccuracy(Errors):
    """The error of the orbit solution at a cut-off, in place of tracking."""

    start: Annotated[datetime | None, Key("It holds for the cut-offs from this date to the next entry's")] = None


@dataclass(frozen=True, kw_only=True)
class Station(Table):
    """A place on the WGS 84 ellipsoid."""

    name: Annotated[str, Key("For `[[tracking]]` and the report")]
    latitude_deg: Annotated[float, Key("Geodetic", "[-90, 90]")]
    longitude_deg: Annotated[float, Key("East is positive", "[-360, 360]")]
    height_m: Annotated[float, Key("Above the ellipsoid", "[-1000, 10000]")] = 0.0


@dataclass(frozen=True, kw_only=True)
class Tracking(Table):
    """Measurements at a steady interval, whenever the nominal is in sight. Each noise that is given adds its kind."""

    every_minutes: Annotated[float, Key("From `start` until before `end`", POSITIVE)]
    start: Annotated[datetime | None, Key("By default the flight's")] = None
    end: Annotated[datetime | None, Key("Likewise")] = None
    windows: Annotated[tuple[Window, ...], Key("In place of those two, several `[start, end]`")] = ()
    stations: Annotated[tuple[Station | str, ...], Key("For range and range rate: by name, or in place")] = ()
    baselines: Annotated[tuple[tuple[Station | str, Station | str], ...], Key("Pairs of them, for delta-DOR")] = ()
    body: Annotated[str | None, Key("What a camera on board looks at, for optical angles")] = None
    least_elevation_deg: Annotated[float, Key("The stations' mask", "[-90, 90)")] = 0.0
    range_m: Annotated[float | None, Key("The noise of a one-way range", NOT_NEGATIVE)] = None
    range_rate_mm_s: Annotated[float | None, Key("Of its rate", NOT_NEGATIVE)] = None
    delta_dor_m: Annotated[float | None, Key("Of the difference of a baseline's two ranges", NOT_NEGATIVE)] = None
    optical_arcsec: Annotated[float | None, Key("Of the direction to the body, about each axis", NOT_NEGATIVE)] = None
    range_bias_m: Annotated[float, Key("A constant bias for each station", NOT_NEGATIVE)] = 0.0
    range_bias_role: Role = "estimated"
    range_rate_bias_mm_s: Annotated[float, Key("Likewise", NOT_NEGATIVE)] = 0.0
    range_rate_bias_role: Role = "estimated"
    delta_dor_bias_m: Annotated[float, Key("For each baseline", NOT_NEGATIVE)] = 0.0
    delta_dor_bias_role: Role = "estimated"
    optical_bias_arcsec: Annotated[float, Key("A constant turn of the camera about each axis", NOT_NEGATIVE)] = 0.0
    optical_bias_role: Role = "estimated"
    gate_sigmas: Annotated[float | None, Key("A larger residual is rejected in flight", POSITIVE)] = None

    def _check(self) -> None:
        _require(self, "range_m", "range_bias_m")
        _require(self, "range_rate_mm_s", "range_rate_bias_mm_s")
        _require(self, "delta_dor_m", "delta_dor_bias_m", "baselines")
        _require(self, "optical_arcsec", "optical_bias_arcsec", "body")
        noises = {"stations": (self.range_m, self.range_rate_mm_s), "baselines": [self.delta_dor_m]}
        for place, given in (noises | {"body": [self.optical_arcsec]}).items():
            if not getattr(self, place) and any(noise is not None for noise in given):
                raise InputError(f"{place}: expected a value, got none")
        has_radio = self.range_m is not None or self.range_rate_mm_s is not None
        if not (has_radio if self.stations else self.baselines or self.body):
            raise InputError("range_m: expected the noise of at least one kind of measurement, got none")
        if self.windows and (self.start or self.end):
            raise InputError("windows: expected no start and end beside them")


@dataclass(frozen=True, kw_only=True)
class Corrections(Table):
    """The trajectory correction manoeuvres. Each planned burn carries one too."""

    epochs: Annotated[tuple[datetime, ...], Key("In order; with `choose`, the first guess")]
    cutoff_hours: Annotated[
        float | tuple[float, ...], Key("How old its last measurement is: one for all, or one for each", NOT_NEGATIVE)
    ] = 0.0
    planned_cutoff_hours: Annotated[
        float | None, Key("That of the planned burns; by default the nearest correction's", NOT_NEGATIVE)
    ] = None
    guidance: Annotated[
        str, Key("Covariance steering, the textbook law, or no command", ("optimal", "targeting", "none"))
    ] = "optimal"
    aims: Annotated[tuple[str, ...], Key("For targeting, the delivery of each; by default the next")] = ()
    budget: Annotated[str | None, Key("Tight by default, and the sum in a cruise", ("sum", "tight"))] = None
    quantile: Annotated[float, Key("Of the budget", "(0, 1)")] = 0.99
    executed: Annotated[bool | None, Key("Count each burn with its error; by default true, but not in a cruise")] = None
    choose: Annotated[str | None, Key("Search for the best epochs, or for their number too", ("epochs", "number"))] = (
        None
    )
    most: Annotated[int | None, Key("The greatest number to try", f"[1, {MOST_BURNS}]")] = None
    least_spacing_hours: Annotated[float, Key("From a chosen correction to any other burn", NOT_NEGATIVE)] = 0.0
    blackouts: Annotated[tuple[Window, ...], Key("Several `[from, to]` with no chosen correction inside")] = ()
    windows: Annotated[tuple[Window, ...], Key("A `[from, to]` for each correction, or one for all")] = ()
    rank_passes: Annotated[bool | None, Key("Report what each tracking pass is worth; by default with `choose`")] = None

    def _check(self) -> None:
        count = len(self.epochs)
        if isinstance(self.cutoff_hours, tuple) and len(self.cutoff_hours) not in (1, count):
            raise InputError(f"cutoff_hours: expected one number or {count}, got {len(self.cutoff_hours)}")
        if len(self.aims) not in (0, count):
            raise InputError(f"aims: expected one for each of the {count} epochs, got {len(self.aims)}")
        _require(self, "choose", "most", "least_spacing_hours", "blackouts", "windows")
        if len(self.windows) not in (0, 1, count):
            raise InputError(
                f"windows: expected one for all, or one for each of the {count} epochs, got {len(self.windows)}"
            )
        if self.choose and self.guidance == "none":
            raise InputError('choose: expected a guidance that corrects, got "none"')
        if (self.choose == "number") != (self.most is not None):
            raise InputError('most: expected it together with choose = "number", got only one of them')
        for name in ("cutoff_hours", "aims", "windows") if self.most else ():
            if isinstance(values := getattr(self, name), tuple) and len(set(values)) > 1:
                raise InputError(f'{name}: expected the same for all corrections with choose = "number", got several')

    def _at(self, epochs: Sequence[datetime], places: Sequence[int]) -> Corrections:
        """With nothing left to choose. Each epoch has the cut-off and the aim of the one that is at that place now."""
        hours = self.cutoff_hours
        return replace(
            self,
            epochs=tuple(epochs),
            cutoff_hours=tuple(hours[place % len(hours)] for place in places) if isinstance(hours, tuple) else hours,
            aims=tuple(self.aims[place] for place in places if self.aims),
            choose=None,
            most=None,
            least_spacing_hours=0.0,
            blackouts=(),
            windows=(),
        )


@dataclass(frozen=True, kw_only=True)
class Execution(Table):
    """The Gates error of a burn."""

    fixed_magnitude_m_s: Annotated[float, Key("Along the burn", NOT_NEGATIVE)] = 0.0
    fixed_pointing_m_s: Annotated[float, Key("On each axis across it", NOT_NEGATIVE)] = 0.0
    proportional_magnitude_percent: Annotated[float, Key("Along the burn", NOT_NEGATIVE)] = 0.0
    proportional_pointing_deg: Annotated[float, Key("About each axis across it", NOT_NEGATIVE)] = 0.0


@dataclass(frozen=True, kw_only=True)
class Operations(Table):
    """What the Monte Carlo flies, and no design allows for."""

    least_correction_m_s: Annotated[float, Key("A smaller one is waived", NOT_NEGATIVE)] = 0.0
    missed_percent: Annotated[float, Key("Of the corrections", "[0, 100)")] = 0.0
    outliers_percent: Annotated[float, Key("Of the measurements", "[0, 100)")] = 0.0
    outlier_size: Annotated[float, Key("An outlier's noise, over the stated one", POSITIVE)] = 100.0
    retarget: Annotated[bool, Key("Compute each correction through the nonlinear dynamics")] = False

    def _parts(self) -> Iterator[Operation]:
        if self.least_correction_m_s:
            yield LeastBurn(self.least_correction_m_s / _METRES_IN_KM)
        if self.missed_percent:
            yield MissedCorrection(self.missed_percent / 100)
        if self.outliers_percent:
            yield Outliers(self.outliers_percent / 100, self.outlier_size)
        if self.retarget:
            yield Retargeting()


@dataclass(frozen=True, kw_only=True)
class AltitudeLimit(Table):
    """A least altitude, which holds at all times."""

    body: Annotated[str | None, Key("By default the centre")] = None
    least_km: Annotated[float, Key("Above the body's mean radius", NOT_NEGATIVE)]
    risk: Annotated[float, Key("Of being lower, at the worst instant", "(0, 0.5)")] = 1e-3


@dataclass(frozen=True, kw_only=True)
class Delivery(Table):
    """Where the spacecraft is to be, relative to a body's true place, with bounds on the standard deviations."""

    name: Annotated[str | None, Key("It starts the keys of the summary; `final` by default")] = None
    epoch: Annotated[datetime | None, Key("By default the end")] = None
    body: Annotated[str | None, Key("By default the centre")] = None
    aim: Annotated[
        str, Key("What targeting nulls; the B-plane comes with the time of arrival", ("position", "b-plane"))
    ] = "position"
    position_km: Annotated[float | None, Key("The root-sum-square over the axes", POSITIVE)] = None
    b_plane_km: Annotated[tuple[float, float] | None, Key("The semi-axes of an ellipse", POSITIVE)] = None
    b_plane_angle_deg: Annotated[float | None, Key("The first one's, from T towards R", "[-360, 360]")] = None
    b_plane_pole: Annotated[
        str | None, Key("The plane of T; the ICRF's equator by default", ("equator", "ecliptic"))
    ] = None
    arrival_s: Annotated[float | None, Key("The time of periapsis", POSITIVE)] = None
    periapsis_altitude_km: Annotated[float | None, Key("At the closest approach nearest the epoch", POSITIVE)] = None
    entry_radius_km: Annotated[float | None, Key("Where the entry angle is taken; not a bound", POSITIVE)] = None
    entry_angle_deg: Annotated[float | None, Key("The flight-path angle there", POSITIVE)] = None

    def _check(self) -> None:
        _require(self, "entry_radius_km", "entry_angle_deg")


@dataclass(frozen=True, kw_only=True)
class Sampling(Table):
    """The Monte Carlo of `ocp run`."""

    samples: Annotated[int, Key("0 skips it", f"[0, {MAX_SAMPLES}]")] = 10_000
    seed: Annotated[int, Key("Of its random numbers", "[0, 9e18]")] = 0

    def _check(self) -> None:
        if self.samples == 1:
            raise InputError("samples: expected 0, or at least 2, got 1")
