"""A CCSDS Orbit Ephemeris Message, versions 1 to 3, as text or XML. The `oem` package parses it."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np

from ocp._errors import InputError
from ocp.files._arc import Arc, check_rows, on_icrf_axes
from ocp.files._extra import extra
from ocp.files._time import calendar, tdb_seconds, time_system

_VERSIONS = ("1.0", "2.0", "3.0")


def is_oem(text: str) -> bool:
    return "CCSDS_OEM_VERS" in text


def oem_arcs(text: str) -> list[Arc]:
    header, segments = _parsed(text)
    version = header["CCSDS_OEM_VERS"].strip()
    if version not in _VERSIONS:
        raise InputError(f"CCSDS_OEM_VERS: expected one of {', '.join(_VERSIONS)}, got {version!r}")
    if not segments:
        raise InputError("expected at least one segment, got no META_START")
    objects = sorted({_entry(segment["header"], "OBJECT_NAME") for segment in segments})
    if len(objects) > 1:
        raise InputError(f"OBJECT_NAME: expected one spacecraft in all segments, got {' and '.join(objects)}")
    return [_arc(segment["header"], segment["data"]) for segment in segments]


def _parsed(text: str) -> tuple[dict[str, str], list[dict[str, Any]]]:
    """The package's own reader would check dates with astropy, which may go to the network for leap seconds."""
    parsers = extra("oem.parsers")
    try:
        if text.lstrip().startswith("<"):
            return parsers.parse_xml_oem(io.StringIO(_plain_xml(text)))
        return parsers.parse_kvn_oem(io.StringIO(_plain_text(text)))
    except (ValueError, LookupError, AttributeError, SyntaxError) as error:  # the last is XML's ParseError
        place = re.search(r"on line (\d+)", str(error))
        lines = text.splitlines()
        quoted = f": {lines[int(place[1]) - 1].strip()!r:.160}" if place and int(place[1]) <= len(lines) else ""
        raise InputError(f"not a valid OEM: {error}{quoted}") from None


def _plain_text(text: str) -> str:
    """The standard allows blank lines at the top and any spacing about "=". The lines keep their numbers."""
    lines = [re.sub(r"^([A-Z_]+)\s*=\s*", r"\1 = ", line.strip()) for line in text.split("\n")]
    first = next(i for i, line in enumerate(lines) if line and not line.startswith("COMMENT"))
    lines[0], lines[first] = lines[first], lines[0]
    return "\n".join(lines)


def _plain_xml(text: str) -> str:
    """The message alone, out of any enclosing one, and with no namespace on its elements."""
    text = re.sub(r"<(/?)\w+:", r"<\1", text)
    messages = re.findall(r"<oem\b.*?</oem\s*>", text, re.DOTALL)
    if len(messages) != 1:
        raise ValueError(f"expected one complete <oem> element, got {len(messages)}")
    return re.sub(r"""\s(xmlns(:\w+)?|\w+:\w+)\s*=\s*("[^"]*"|'[^']*')""", "", messages[0])


def _arc(metadata: dict[str, str], rows: list[tuple[Any, ...]]) -> Arc:
    system = time_system(_entry(metadata, "TIME_SYSTEM"), "TIME_SYSTEM")
    if not rows:
        raise InputError(f"expected states in the segment that starts at {_entry(metadata, 'START_TIME')}, got none")
    dates = [row[0] for row in rows]
    seconds = tdb_seconds([calendar(date, system, "the time of a state") for date in dates], system)
    states = on_icrf_axes(np.array([row[1:7] for row in rows]), _entry(metadata, "REF_FRAME"), "REF_FRAME")
    check_rows(seconds, states, dates)

    def limit(key: str, default: float) -> float:
        return tdb_seconds([calendar(metadata[key], system, key)], system).item() if key in metadata else default

    first = max(seconds[0], limit("USEABLE_START_TIME", -np.inf))
    last = min(seconds[-1], limit("USEABLE_STOP_TIME", np.inf))
    return Arc(_entry(metadata, "CENTER_NAME"), seconds, states, (first, last))


def _entry(metadata: dict[str, str], key: str) -> str:
    if not metadata.get(key):
        raise InputError(f"expected {key} in each segment's metadata, got none")
    return metadata[key].strip()
