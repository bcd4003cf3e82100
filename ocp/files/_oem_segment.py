"""One segment of a CCSDS Orbit Ephemeris Message, as either form of the message fills it in."""

from __future__ import annotations

from array import array
from dataclasses import dataclass, field

import numpy as np

from ocp._support import InputError
from ocp.files._arc import Covariance, FileArc, check_rows
from ocp.files._axes import rotated, to_icrf_rotation
from ocp.files._centres import centre_code
from ocp.files._time import checked_time_system, seconds_of


@dataclass
class Segment:
    """Numbers are in km and km/s, and are packed, since a file may hold millions."""

    metadata: dict[str, str] = field(default_factory=dict)
    dates: list[str] = field(default_factory=list)
    states: array[float] = field(default_factory=lambda: array("d"))  # 6 for each date
    covariance_dates: list[str] = field(default_factory=list)
    covariance_axes: list[str | None] = field(default_factory=list)  # None stands for those of the states
    triangles: array[float] = field(default_factory=lambda: array("d"))  # 21 for each: the lower triangle, by rows

    def entry(self, key: str) -> str:
        if not self.metadata.get(key):
            raise InputError(f"expected {key} in each segment's metadata, got none")
        return self.metadata[key]

    def arc(self) -> FileArc:
        system = checked_time_system(self.entry("TIME_SYSTEM"), "TIME_SYSTEM")
        if not self.dates:
            raise InputError(f"expected states in the segment that starts at {self.entry('START_TIME')}, got none")
        seconds = seconds_of(self.dates, system, "the time of a state")
        states = np.reshape(self.states, (-1, 6))
        check_rows(seconds, states, self.dates)

        keys = [key for key in ("USEABLE_START_TIME", "USEABLE_STOP_TIME", "REF_FRAME_EPOCH") if key in self.metadata]
        given = {key: seconds_of([self.metadata[key]], system, key).item() for key in keys}
        first = max(seconds[0], given.get("USEABLE_START_TIME", -np.inf))
        last = min(seconds[-1], given.get("USEABLE_STOP_TIME", np.inf))
        axes_epoch = given.get("REF_FRAME_EPOCH")
        states = rotated(to_icrf_rotation(self.entry("REF_FRAME"), "REF_FRAME", seconds, axes_epoch), states)
        centre = centre_code(self.entry("CENTER_NAME"))
        return FileArc(centre, seconds, states, (first, last), self._covariances(system), axes_epoch)

    def _covariances(self, system: str) -> list[Covariance]:
        seconds = seconds_of(self.covariance_dates, system, "the EPOCH of a covariance")
        rows, columns = np.tril_indices(6)
        matrices = np.empty((len(seconds), 6, 6))
        matrices[:, rows, columns] = matrices[:, columns, rows] = np.reshape(self.triangles, (-1, len(rows)))
        axes = [(name or self.entry("REF_FRAME")).upper() for name in self.covariance_axes]
        return list(map(Covariance, seconds.tolist(), axes, matrices))


def add_entry(entries: dict[str, str], key: str, value: str) -> None:
    if key in entries:
        raise ValueError(f"expected {key} once, got it twice")
    entries[key] = value.strip()
