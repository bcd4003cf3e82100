"""A CCSDS Orbit Parameter Message, as text or XML: one state, and perhaps its covariance."""

from __future__ import annotations

import math
import re

from ocp._support import InputError
from ocp.files._arc import FileArc
from ocp.files._oem_segment import Segment

_COMPONENTS = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
_TRIANGLE = [f"C{row}_{column}" for count, row in enumerate(_COMPONENTS, 1) for column in _COMPONENTS[:count]]
_XML_ENTRY = re.compile(r"<(?:\w+:)?([A-Z][A-Z_0-9]*)(?:\s+units\s*=\s*[\"']([^\"']*)[\"'])?\s*>([^<]*)<")
_TEXT_ENTRY = re.compile(r"^\s*([A-Z][A-Z_0-9]*)\s*=([^\[\n]*)(?:\[([^\]]*)\])?", re.MULTILINE)


def is_opm(text: str) -> bool:
    return "CCSDS_OPM_VERS" in text


def opm_arcs(text: str) -> list[FileArc]:
    """Its manoeuvres lie after the state, and are not read."""
    if re.match(r"\s*<", text):
        found = [(key, value, unit) for key, unit, value in _XML_ENTRY.findall(re.sub(r"(?s)<!--.*?-->", "", text))]
    else:
        found = _TEXT_ENTRY.findall(text)
    entries = {key: value.strip() for key, value, _ in found}
    units = {key: unit.strip().lower() for key, _, unit in found}
    keys = [key for key, _, _ in found]

    def number(key: str) -> float:
        if keys.count(key) != 1:
            raise InputError(f"expected {key} once, got it {keys.count(key)} times")
        if units[key] and not units[key].startswith("km"):
            raise InputError(f"{key}: expected km and seconds, got {units[key]}")
        try:
            if math.isfinite(value := float(entries[key])):
                return value
        except ValueError:
            pass
        raise InputError(f"{key}: expected a number, got {entries[key]!r}")

    segment = Segment(entries)
    segment.dates.append(segment.entry("EPOCH"))
    segment.states.extend(map(number, _COMPONENTS))
    if any(key in entries for key in _TRIANGLE):
        segment.covariance_dates.append(segment.entry("EPOCH"))
        segment.covariance_axes.append(entries.get("COV_REF_FRAME"))
        segment.triangles.extend(map(number, _TRIANGLE))
    return [segment.arc()]
