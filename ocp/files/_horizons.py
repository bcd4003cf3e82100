"""A vector table of JPL Horizons: with or without labels, as CSV, or inside the JSON of its web service."""

from __future__ import annotations

import contextlib
import json
import re

import numpy as np

from ocp._support import InputError
from ocp.files._arc import FileArc, check_rows
from ocp.files._axes import rotated, to_icrf_rotation
from ocp.files._time import DAY, Calendar, calendar, tdb_seconds

AU_KM = 149597870.7

_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, 1 / DAY), "AU-D": (AU_KM, AU_KM / DAY)}  # in km and km/s
_SYSTEMS = {"JDTDB": "TDB", "JDCT": "TDB", "JDTT": "TT", "JDUT": "UTC", "JDUTC": "UTC"}
_COLUMNS = ("X", "Y", "Z", "VX", "VY", "VZ")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# The calendar date has a hundred times the resolution of the Julian date beside it.
_DATE = re.compile(r"^.*?A\.D\.\s+((\d{4})-([A-Za-z]{3})-(\d\d)\s+(\d\d:\d\d)(:\d\d(?:\.\d*)?)?)", re.MULTILINE)
_AFTER_DATE = re.compile(r"^\s*(\([A-Z]+\)|[A-Z]*)\s*(\[[^\]]*\])?")  # the time scale, once in brackets; TDB - UT
_LABEL = re.compile(r"\b[A-Z_]+\s*=")


def is_horizons(text: str) -> bool:
    return "$$SOE" in text


def horizons_arcs(text: str) -> list[FileArc]:
    if text.lstrip().startswith("{"):
        with contextlib.suppress(ValueError, KeyError):
            text = json.loads(text)["result"]
    if text.count("$$SOE") != 1 or text.count("$$EOE") != 1:
        raise InputError("expected one Horizons table between $$SOE and $$EOE; the file is cut short or holds several")
    header, table, _ = re.split(r"\$\$[SE]OE", text)
    _check_kind(header)
    system, columns = _columns(header)
    length, speed = _units(header)

    matches = list(_DATE.finditer(table))
    if not matches:
        raise InputError("expected rows with a calendar date, such as A.D. 2026-Apr-02 02:00:00.0000, got none")
    ends = [match.start() for match in matches[1:]] + [len(table)]
    rows = [_row(table[match.end() : end], columns, match[1]) for match, end in zip(matches, ends, strict=True)]
    seconds = tdb_seconds([_calendar(match, system) for match in matches], system)
    states = rotated(to_icrf_rotation(_axes(header), "Reference frame"), np.repeat([length, speed], 3) * rows)
    check_rows(seconds, states, [match[1] for match in matches])
    return [FileArc(_centre(header), seconds, states, (seconds[0], seconds[-1]))]


def _field(header: str, name: str, default: str | None = None) -> str:
    match = re.search(rf"^\s*{name}\s*:(.*)$", header, re.MULTILINE)
    if match is None and default is None:
        raise InputError(f"expected the line {name!r} in the Horizons header, got none")
    return " ".join(match[1].split()) if match else default or ""


def _check_kind(header: str) -> None:
    kind = _field(header, "Output type")
    if not kind.startswith("GEOMETRIC cartesian"):
        raise InputError(f"Output type: expected GEOMETRIC cartesian states, got {kind!r}")
    site = _field(header, "Center-site name", "BODY CENTER")
    if site not in ("BODY CENTER", "GEOCENTRIC"):
        raise InputError(f"Center-site name: expected BODY CENTER, got {site!r}")


def _centre(header: str) -> int:
    name = _field(header, "Center body name")
    code = re.search(r"\((-?\d+)\)", name)
    if code is None:
        raise InputError(f"Center body name: expected a body with its code, such as Earth (399), got {name!r}")
    return int(code[1])


def _units(header: str) -> tuple[float, float]:
    name = _field(header, "Output units")
    if name not in _UNITS:
        raise InputError(f"Output units: expected one of {', '.join(_UNITS)}, got {name!r}")
    return _UNITS[name]


def _axes(header: str) -> str:
    """Older tables name the plane on a line of its own."""
    frame, plane = _field(header, "Reference frame"), _field(header, "Coordinate systm", "")
    if frame == "Ecliptic of J2000.0":
        return "ECLIPTIC"
    if frame not in ("ICRF", "ICRF/J2000.0"):
        return frame
    if plane.startswith(("Ecliptic and Mean Equinox of Reference", "Ecliptic of J2000.0")):
        return "ECLIPTIC"
    return "ICRF" if not plane or plane.startswith("Earth Mean Equator and Equinox of Reference") else plane


def _columns(header: str) -> tuple[str, list[str]]:
    """The time scale, and the names of the numbers that follow each date."""
    heading = re.search(r"^\s*(JD[A-Z]+)\b([^*]*)\*+\s*\Z", header, re.MULTILINE)
    if heading is None or heading[1] not in _SYSTEMS:
        got = heading[1] if heading else "none"
        raise InputError(f"expected a heading of columns that starts with one of {', '.join(_SYSTEMS)}, got {got}")
    columns = re.sub(r"Calendar Date \([^)]*\)|,", " ", heading[2]).split()
    if "," not in heading[2]:
        columns = [name for name in columns if name != "delta-T"]  # it stands in brackets on the date's line
    if not set(_COLUMNS) <= set(columns):
        raise InputError(f"expected the columns {', '.join(_COLUMNS)} (VEC_TABLE=2), got {', '.join(columns)}")
    return _SYSTEMS[heading[1]], columns


def _row(text: str, columns: list[str], date: str) -> list[float]:
    words = _LABEL.sub(" ", _AFTER_DATE.sub("", text, count=1)).replace(",", " ").split()
    try:
        if len(words) == len(columns):
            return [float(words[columns.index(name)]) for name in _COLUMNS]
    except ValueError:
        pass
    raise InputError(f"expected {len(columns)} numbers in the row of {date}, got {' '.join(text.split())!r:.200}")


def _calendar(match: re.Match[str], system: str) -> Calendar:
    _, year, month, day, clock, seconds = match.groups()
    number = _MONTHS.index(month.lower()) + 1 if month.lower() in _MONTHS else 0
    return calendar(f"{year}-{number:02}-{day}T{clock}{seconds or ':00'}", system, f"the row of {match[1]}")
