"""The keyword = value form of a CCSDS Orbit Ephemeris Message (502.0-B, section 5)."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator

from ocp._support import InputError
from ocp.files._oem_segment import Segment, add_entry

_ENTRY = re.compile(r"([A-Z_0-9]+)\s*=(.*)")
_DECIMALS_AND_EXPONENT = re.compile(r"[^.eE]*\.?(\d*)(.*)")
_BLOCK = 1 << 20  # characters that are split into lines at once
_RECENT_ROWS = 10  # which show how the file writes its numbers


def text_segments(text: str) -> tuple[str, list[Segment]]:
    """The message's version, and its segments."""
    reader = _TextReader()
    for number, line in enumerate(_lines(text), 1):
        line = line.strip()
        if line and not line.startswith("COMMENT"):
            try:
                reader.read(line)
            except ValueError as error:
                raise InputError(f"not a valid OEM: line {number}: {error}: {line!r:.160}") from None
    if reader.read in (reader.metadata, reader.covariance):
        closing = "META_STOP" if reader.read == reader.metadata else "COVARIANCE_STOP"
        raise InputError(f"not a valid OEM: expected {closing}, got the end of the file, which is cut short")
    unended_line = "" if text[-1].isspace() else text[text.rfind("\n") + 1 :]
    if reader.recent and unended_line.split() == reader.recent[-1]:
        _check_last_number(*reversed(reader.recent))
    return reader.header.get("CCSDS_OEM_VERS", ""), reader.segments


def _lines(text: str) -> Iterator[str]:
    """As `text.split("\\n")`, without a second copy of the whole text."""
    start = 0
    while (end := text.find("\n", start + _BLOCK)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _check_last_number(last: list[str], *earlier: list[str]) -> None:
    """Some tools do not end their last line, so only a number that is shorter than those above it shows a cut."""

    def lengths(word: str) -> list[int]:
        match = _DECIMALS_AND_EXPONENT.match(word)
        assert match is not None
        return [len(part) for part in match.groups()]

    above = [row[len(last) - 1] for row in earlier if len(row) >= len(last)] or [last[-2]]
    above = [word for word in above if float(word)] or above  # some write a zero with fewer digits
    least_decimals, least_exponent = map(min, zip(*map(lengths, above), strict=True))
    decimals, exponent = lengths(last[-1])
    if exponent < least_exponent or (not exponent and decimals < least_decimals):
        raise InputError(
            f"the file seems cut short inside its last number, {last[-1]}, which is shorter than {above[0]} before it. "
            "If it is whole, end its last line"
        )


class _TextReader:
    """`read` is the method for the section that the next line is in. Each raises ValueError for a wrong line."""

    def __init__(self) -> None:
        self.read = self.heading
        self.header: dict[str, str] = {}
        self.segments: list[Segment] = []
        self.recent: deque[list[str]] = deque(maxlen=_RECENT_ROWS)  # the words of the latest states
        self._matrix_header: dict[str, str] = {}
        self._matrix_rows = 0

    def heading(self, line: str) -> None:
        if line == "META_START":
            self._start_segment()
        else:
            add_entry(self.header, *_entry(line))

    def metadata(self, line: str) -> None:
        if line == "META_STOP":
            self.read = self.state
        else:
            add_entry(self.segments[-1].metadata, *_entry(line))

    def state(self, line: str) -> None:
        if line == "META_START":
            self._start_segment()
        elif line == "COVARIANCE_START":
            self.read = self.covariance
        else:
            words = line.split()
            if len(words) not in (7, 10):  # any row may add an acceleration, which is not used
                raise ValueError(f"expected a date and 6 or 9 numbers, got {len(words) - 1}")
            self.segments[-1].dates.append(words[0])
            self.segments[-1].states.fromlist(_numbers(words[1:])[:6])
            self.recent.append(words)

    def covariance(self, line: str) -> None:
        if line in ("COVARIANCE_STOP", "META_START") and not self._matrix_header:
            self.read = self.state
            if line == "META_START":
                self._start_segment()
        elif "=" in line and not self._matrix_rows:
            key, value = _entry(line)
            if key not in ("EPOCH", "COV_REF_FRAME"):
                raise ValueError("expected EPOCH or COV_REF_FRAME")
            add_entry(self._matrix_header, key, value)
        else:
            self._matrix_row(line.split())

    def _matrix_row(self, words: list[str]) -> None:
        segment = self.segments[-1]
        if "EPOCH" not in self._matrix_header:
            raise ValueError("expected the EPOCH of a covariance")
        self._matrix_rows += 1
        if len(words) != self._matrix_rows:
            raise ValueError(f"expected row {self._matrix_rows} of a covariance's lower triangle")
        segment.triangles.fromlist(_numbers(words))
        if self._matrix_rows == 6:
            segment.covariance_dates.append(self._matrix_header["EPOCH"])
            segment.covariance_axes.append(self._matrix_header.get("COV_REF_FRAME"))
            self._matrix_header, self._matrix_rows = {}, 0

    def _start_segment(self) -> None:
        self.segments.append(Segment())
        self.read = self.metadata


def _entry(line: str) -> tuple[str, str]:
    match = _ENTRY.fullmatch(line)
    if match is None:
        raise ValueError("expected KEYWORD = value")
    return match[1], match[2]


def _numbers(words: list[str]) -> list[float]:
    try:
        return list(map(float, words))
    except ValueError:
        raise ValueError("expected numbers such as -1.5 or 2.0e-3") from None
