"""The XML form of a CCSDS Orbit Ephemeris Message, read as a stream."""

from __future__ import annotations

import re
from xml.parsers import expat

from ocp._support import InputError
from ocp.files._oem_segment import Segment, add_entry

_AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_TRIANGLE = tuple(f"C{row}_{column}" for i, row in enumerate(_AXES) for column in _AXES[: i + 1])

# By element, the units that it may state, each with its factor to km and km/s. The standard's comes first.
_PER_TIME = ("", "/s", "/s**2")
_UNITS = {name: {f"km{_PER_TIME[name.count('DOT')]}": 1.0, f"m{_PER_TIME[name.count('DOT')]}": 1e-3} for name in _AXES}
_UNITS |= {
    name: {f"km**2{_PER_TIME[name.count('DOT')]}": 1.0, f"m**2{_PER_TIME[name.count('DOT')]}": 1e-6}
    for name in _TRIANGLE
}

_OPENING, _CLOSING = re.compile(r"<(\w+:)?oem\b"), re.compile(r"</(\w+:)?oem\s*>")
_BLOCK = 1 << 20  # characters that are parsed at once


def xml_segments(text: str) -> tuple[str, list[Segment]]:
    """The message's version, and its segments."""
    # Only the message itself is parsed: not one that encloses it, and no document type that could define entities.
    openings, closing = list(_OPENING.finditer(text)), _CLOSING.search(text)
    if len(openings) != 1 or closing is None:
        raise InputError("not a valid OEM: expected one complete <oem> element; the file is cut short or holds several")
    start, end = openings[0].start(), closing.end()

    reader, parser = _XmlReader(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
    parser.CharacterDataHandler = reader.characters.append
    try:
        for place in range(start, end, _BLOCK):
            parser.Parse(text[place : min(place + _BLOCK, end)])
        parser.Parse("", True)
    except (ValueError, expat.ExpatError) as error:
        line = text.count("\n", 0, start) + parser.CurrentLineNumber
        cause = expat.ErrorString(error.code) if isinstance(error, expat.ExpatError) else error
        raise InputError(f"not a valid OEM: line {line}: {cause}") from None
    return reader.version, reader.segments


class _XmlReader:
    """Gathers the children of each metadata block, state and covariance. Raises ValueError for a wrong one."""

    def __init__(self) -> None:
        self.version = ""
        self.segments: list[Segment] = []
        self.characters: list[str] = []
        self._children: dict[str, str] = {}
        self._factors: dict[str, float] = {}  # of the children that state their units

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        self.characters.clear()
        if name in _UNITS:
            if "units" in attributes:
                self._factors[name] = _factor(name, attributes["units"])
        elif name in ("metadata", "stateVector", "covarianceMatrix"):
            self._children, self._factors = {}, {}
        elif name == "oem":
            self.version = attributes.get("version", "").strip()

    def end(self, tag: str) -> None:
        name = tag.rpartition(":")[2]
        if name.isupper():  # the standard's keywords; its containers are in lower case
            if name != "COMMENT":
                add_entry(self._children, name, "".join(self.characters))
        elif name == "metadata":
            self.segments.append(Segment(self._children))
        elif name in ("stateVector", "covarianceMatrix"):
            self._add(name)

    def _add(self, name: str) -> None:
        if not self.segments:
            raise ValueError(f"expected <metadata> before <{name}>")
        segment, children = self.segments[-1], self._children
        keys = _AXES if name == "stateVector" else _TRIANGLE
        try:
            date = children["EPOCH"]
            numbers = [float(children[key]) * self._factors.get(key, 1.0) for key in keys]
        except KeyError as missing:
            raise ValueError(f"expected <{missing.args[0]}> in <{name}>, got none") from None
        if name == "stateVector":
            segment.dates.append(date)
            segment.states.fromlist(numbers)
        else:
            segment.covariance_dates.append(date)
            segment.covariance_axes.append(children.get("COV_REF_FRAME"))
            segment.triangles.fromlist(numbers)


def _factor(name: str, unit: str) -> float:
    factor = _UNITS[name].get(unit.strip().lower())
    if factor is None:
        raise ValueError(f"expected the units of <{name}> to be {' or '.join(_UNITS[name])}, got {unit!r}")
    return factor
