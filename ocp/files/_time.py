"""Dates in the usual time scales, as seconds of TDB past J2000. ERFA does the conversions."""

from __future__ import annotations

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, timedelta
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.files._extra import extra

TIME_SYSTEMS = ("UTC", "TDB", "TT", "TAI", "GPS")
DAY = 86400.0
J2000 = datetime(2000, 1, 1, 12)
J2000_JULIAN_DATE = 2451545.0

_TAI_LESS_GPS = 19.0
_TT_LESS_TAI = 32.184
_FIRST_UTC_YEAR = 1960
_TDB_STEP = DAY / 4  # TDB - TT is a straight line over this time, to 5 ns
_BLOCK = 10_000  # dates that are converted at once
_CCSDS_DATE = re.compile(r"(\d{4}-(?:\d\d-\d\d|\d{3}))T(\d\d):(\d\d):(\d\d(?:\.\d*)?)Z?")


class Calendar(NamedTuple):
    """A date that may fall in a leap second, which a `datetime` cannot."""

    year: int
    month: int
    day: int
    hour: int
    minute: int
    second: float


def checked_time_system(name: object, what: str) -> str:
    if not isinstance(name, str) or name.strip().upper() not in TIME_SYSTEMS:
        raise InputError(f"{what}: expected one of {', '.join(TIME_SYSTEMS)}, got {name!r}")
    return name.strip().upper()


def calendar(value: str | datetime, system: str, what: str) -> Calendar:
    """From a datetime, ISO 8601 text, or the day-of-year form of CCSDS. A time zone makes sense only in UTC."""
    try:
        if isinstance(value, str) and (match := _CCSDS_DATE.fullmatch(value.strip())):
            hour, minute, seconds = int(match[2]), int(match[3]), float(match[4])
            if hour > 23 or minute > 59 or seconds >= 60 + (system == "UTC"):
                raise ValueError(value)
            return Calendar(*_day(match[1]), hour, minute, seconds)
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
        zone = moment.tzinfo
    except (ValueError, AttributeError):
        raise InputError(f"{what}: expected a date such as '2030-01-31T12:00:00', got {value!r}") from None
    if zone is not None and system != "UTC":
        raise InputError(f"{what}: expected no time zone on a date in {system}, got {value}")
    if zone is not None:
        moment = moment.astimezone(UTC)
    return Calendar(*moment.timetuple()[:5], moment.second + moment.microsecond / 1e6)


@functools.lru_cache(maxsize=8)  # the rows of a file share few days
def _day(text: str) -> tuple[int, int, int]:
    """The year, month and day of "2030-01-31" or "2030-031"."""
    year, *rest = map(int, text.split("-"))
    day = date(year, *rest) if len(rest) == 2 else date(year, 1, 1) + timedelta(rest[0] - 1)
    if day.year != year:
        raise ValueError(text)
    return year, day.month, day.day


def tdb_seconds(dates: Sequence[Calendar], system: str) -> Array:
    """Seconds of TDB past J2000. UTC is taken to gain no leap second beyond those that ERFA knows."""
    *whole, seconds = zip(*dates, strict=True)
    if system == "UTC" and min(whole[0]) < _FIRST_UTC_YEAR:
        raise InputError(f"expected a date in UTC from {_FIRST_UTC_YEAR} on, got one in {min(whole[0])}; use TDB")
    with _erfa() as erfa:
        day, fraction = erfa.dtf2d(system, *whole, seconds)
        if system == "UTC":
            day, fraction = erfa.utctai(day, fraction)
        elapsed = (day - J2000_JULIAN_DATE) * DAY + fraction * DAY
        if system == "TDB":
            return elapsed
        terrestrial = elapsed + (0.0 if system == "TT" else _TT_LESS_TAI) + (_TAI_LESS_GPS if system == "GPS" else 0.0)
        return terrestrial + tdb_less_tt(terrestrial)


def seconds_of(dates: Sequence[str], system: str, what: str) -> Array:
    """The `tdb_seconds` of any number of dates in text."""
    seconds = np.empty(len(dates))
    for start in range(0, len(dates), _BLOCK):
        block = slice(start, start + _BLOCK)
        seconds[block] = tdb_seconds([calendar(text, system, what) for text in dates[block]], system)
    return seconds


def tt_less_utc(days: Array) -> Array:
    """In seconds, at days of UTC past J2000."""
    with _erfa() as erfa:
        return _TT_LESS_TAI + erfa.dat(*erfa.jd2cal(J2000_JULIAN_DATE, days))


def date_of(seconds: float, system: str) -> datetime:
    """The inverse of `tdb_seconds`. A date within a leap second comes out as the second after it."""
    if system == "TDB":
        return J2000 + timedelta(seconds=seconds)
    with _erfa() as erfa:
        terrestrial = float(seconds - tdb_less_tt(seconds))
        if system != "UTC":
            behind = {"TT": 0.0, "TAI": _TT_LESS_TAI, "GPS": _TT_LESS_TAI + _TAI_LESS_GPS}[system]
            return J2000 + timedelta(seconds=terrestrial - behind)
        days, rest = divmod(terrestrial - _TT_LESS_TAI, DAY)
        year, month, day, clock = erfa.d2dtf("UTC", 6, *erfa.taiutc(J2000_JULIAN_DATE + days, rest / DAY))
    hour, minute, second, microsecond = clock.tolist()
    return datetime(year, month, day, hour, minute) + timedelta(seconds=second, microseconds=microsecond)


def converted_dates(epoch: Any, microseconds: Any, source: str, system: str) -> list[str]:
    """ISO 8601 text in `system`, for times after an epoch in a `source` scale that has no leap seconds."""
    elapsed = (epoch - J2000) // timedelta(microseconds=1) + microseconds
    days, rest = divmod(elapsed, round(DAY * 1e6))  # apart, since one number would not resolve a microsecond
    day, seconds = J2000_JULIAN_DATE + days, rest / 1e6
    with _erfa() as erfa:

        def less_tt(scale: str) -> Any:
            behind = {"TT": 0.0, "GPS": _TT_LESS_TAI + _TAI_LESS_GPS}.get(scale, _TT_LESS_TAI)
            return tdb_less_tt(elapsed / 1e6) if scale == "TDB" else -behind

        fraction = (seconds - less_tt(source) + less_tt(system)) / DAY
        if system == "UTC":
            day, fraction = erfa.taiutc(day, fraction)
        years, months, days, clocks = erfa.d2dtf(system, 6, day, fraction)
    if system == "UTC" and years.min(initial=_FIRST_UTC_YEAR) < _FIRST_UTC_YEAR:
        raise InputError(f"expected a date in UTC from {_FIRST_UTC_YEAR} on, got one in {years.min()}; use TDB")
    parts = zip(years.tolist(), months.tolist(), days.tolist(), clocks.tolist(), strict=True)
    return ["{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:06}".format(*date, *clock) for *date, clock in parts]


def tdb_less_tt(seconds: Array | float) -> Array:
    """At the Earth's centre; under 2 ms. The series has 800 terms, so it is summed on a grid and interpolated."""
    steps = np.floor(np.ravel(seconds) / _TDB_STEP)
    grid = np.union1d(steps, steps + 1) * _TDB_STEP
    if not len(grid):
        return grid
    return np.interp(seconds, grid, extra("erfa").dtdb(J2000_JULIAN_DATE, grid / DAY, 0.0, 0.0, 0.0, 0.0))


@contextlib.contextmanager
def _erfa() -> Iterator[ModuleType]:
    erfa = extra("erfa")
    with warnings.catch_warnings():
        # Missions are planned for years whose leap seconds nobody knows yet.
        warnings.filterwarnings("ignore", ".*dubious year", erfa.ErfaWarning)
        yield erfa
