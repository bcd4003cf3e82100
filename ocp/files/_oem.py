"""A CCSDS Orbit Ephemeris Message, versions 1 to 3, as text or XML."""

from __future__ import annotations

import re

from ocp._support import InputError
from ocp.files._arc import FileArc
from ocp.files._oem_text import text_segments
from ocp.files._oem_xml import xml_segments

_VERSIONS = ("1.0", "2.0", "3.0")


def is_oem(text: str) -> bool:
    return "CCSDS_OEM_VERS" in text


def oem_arcs(text: str) -> list[FileArc]:
    version, segments = xml_segments(text) if re.match(r"\s*<", text) else text_segments(text)
    if version not in _VERSIONS:
        raise InputError(f"CCSDS_OEM_VERS: expected one of {', '.join(_VERSIONS)}, got {version!r}")
    if not segments:
        raise InputError("expected at least one segment, got no META_START")
    objects = sorted({segment.entry("OBJECT_NAME") for segment in segments})
    if len(objects) > 1:
        raise InputError(f"OBJECT_NAME: expected one spacecraft in all segments, got {' and '.join(objects)}")
    return [segment.arc() for segment in segments]
