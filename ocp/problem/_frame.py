"""Where and when a trajectory takes place, for exchange with other tools."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime

from ocp._support import InputError
from ocp._support.arguments import assign, choice, instance, positive

# Scales without leap seconds, in which a date is the epoch plus the elapsed time.
_TIME_SYSTEMS = ("TDB", "TT", "TAI", "GPS", "TCB", "TCG")
_NAME = re.compile(r"[!-~]([ -~]{0,78}[!-~])?")
# Those of date precess, too slowly to matter to a file of states.
_INERTIAL_AXES = (
    *("ICRF", "ICRF1", "ICRF2", "ICRF3", "ICRS", "GCRF", "GCRS", "BCRF", "BCRS", "LCRF", "ECI", "MCI"),
    *("EME2000", "J2000", "MJ2000EQ", "FK5", "EME1950", "B1950", "M50", "FK4", "GALACTIC", "MARSIAU", "MME2000"),
    *("ECLIPJ2000", "ECLIPTIC", "EMO2000", "MJ2000EC", "J2000_ECLIPTIC", "ECLIPB1950"),
    *("TOD", "MOD", "TEME", "CIRS", "TOD_EARTH", "MOD_EARTH", "TEMEOFDATE", "TEMEOFEPOCH", "TOE", "MOE"),
)
_NAMED_INERTIAL = re.compile(r"(?!NON)([A-Z0-9]+[ _-])?INERTIAL(_CB)?")


@dataclass(frozen=True, kw_only=True)
class InertialFrame:
    """Says that the first six states are a position and a velocity on axes that do not rotate.

    It never changes a design. `export_oem` needs it.

    Args:
        centre: The origin as CCSDS names it, such as "EARTH", "MOON" or "SUN".
        epoch: The date of t = 0 in `time_system`: ISO 8601 text or a datetime, with no time zone.
        axes: A known inertial frame, such as "ICRF", "EME2000" or "ECLIPJ2000", or one named like "MOON_INERTIAL".
        time_system: "TDB", "TT", "TAI", "GPS", "TCB" or "TCG". UTC has leap seconds, so convert from it.
        length_km, time_s: The problem's units of length and time, in kilometres and seconds.
    """

    centre: str
    epoch: str | datetime
    axes: str = "ICRF"
    time_system: str = "TDB"
    length_km: float = 1.0
    time_s: float = 1.0

    def __post_init__(self) -> None:
        ccsds_name(self.centre, "InertialFrame centre")
        ccsds_name(self.axes, "InertialFrame axes")
        if self.axes.upper() not in _INERTIAL_AXES and not _NAMED_INERTIAL.fullmatch(self.axes.upper()):
            raise InputError(
                f"InertialFrame axes: expected axes that do not rotate, got {self.axes!r}. "
                f"Those are {', '.join(_INERTIAL_AXES)}, and BODY_INERTIAL for any body"
            )
        choice(self.time_system, "InertialFrame time_system", _TIME_SYSTEMS)
        assign(
            self,
            epoch=_date(self.epoch),
            length_km=positive(self.length_km, "InertialFrame length_km"),
            time_s=positive(self.time_s, "InertialFrame time_s"),
        )


def ccsds_name(text: str, what: str) -> str:
    if not isinstance(text, str) or not _NAME.fullmatch(text):
        raise InputError(f"{what}: expected a name of 1 to 80 ASCII characters, got {text!r}")
    return text


def _date(epoch: str | datetime) -> datetime:
    instance(epoch, "InertialFrame epoch", str, datetime)
    try:
        date = datetime.fromisoformat(epoch) if isinstance(epoch, str) else epoch
    except ValueError:
        raise InputError(f"InertialFrame epoch: expected a date such as '2030-01-31T12:00:00', got {epoch!r}") from None
    if date.tzinfo is not None:
        raise InputError(f"InertialFrame epoch: expected no time zone, since time_system gives the scale, got {epoch}")
    return date
