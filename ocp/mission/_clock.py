"""Between a mission's dates and its seconds from the start."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

import numpy as np

from ocp._support import InputError, PropagationError
from ocp._support.arguments import Array
from ocp.files import calendar, date_of, tdb_seconds
from ocp.mission._tables import Corrections, Reference

SAME_TIME = 1e-3  # seconds
HOUR = 3600.0


@contextlib.contextmanager
def blamed_on(key: str) -> Iterator[None]:
    try:
        yield
    except (InputError, PropagationError) as error:
        raise InputError(f"{key}: {error}") from None


class Clock:
    """Time runs in TDB. Dates have no time zone, so that they compare and add on the calendar of the time `system`.

    Attributes:
        origin: The start, as a date in TDB.
    """

    def __init__(self, reference: Reference) -> None:
        self.system = reference.time_system.strip().upper()
        self.start = self.plain(reference.start, "reference.start")
        self.end = self.plain(reference.end, "reference.end")
        if self.end <= self.start:
            raise InputError(f"reference.end: expected a date after the start, {self.start}, got {self.end}")
        with blamed_on("reference.start"):
            (self._origin,) = self._past_j2000([self.start])
        self.origin = date_of(self._origin, "TDB")
        self.duration = self.time_of(self.end)

    def plain(self, date: datetime, key: str) -> datetime:
        if date.tzinfo is None:
            return date
        if self.system != "UTC":
            raise InputError(f"{key}: expected no time zone or Z on a date in {self.system}, got {date.isoformat()}")
        return date.astimezone(UTC).replace(tzinfo=None)

    def in_flight(self, date: datetime, key: str) -> datetime:
        if not self.start <= (plain := self.plain(date, key)) <= self.end:
            raise InputError(f"{key}: expected a date from {self.start} to {self.end}, got {plain}")
        return plain

    def epochs_of(self, corrections: Corrections) -> list[datetime]:
        epochs = [self.plain(epoch, "corrections.epochs") for epoch in corrections.epochs]
        if epochs != sorted(set(epochs)) or not all(self.start <= epoch < self.end for epoch in epochs):
            got = ", ".join(map(str, epochs))
            raise InputError(
                f"corrections.epochs: expected dates in order from {self.start} to before {self.end}, got {got}"
            )
        return epochs

    def times_of(self, dates: Sequence[datetime]) -> Array:
        return self._past_j2000(dates) - self._origin if dates else np.zeros(0)

    def time_of(self, date: datetime) -> float:
        return float(self.times_of([date])[0])

    def date_of(self, t: float) -> datetime:
        """To the nearest second."""
        return date_of(self._origin + t + 0.5, self.system).replace(microsecond=0)

    def text(self, t: float) -> str:
        return f"{self.date_of(t).isoformat()} {self.system}"

    def iso(self, t: float) -> str:
        return self.date_of(t).isoformat() + "Z" * (self.system == "UTC")

    def _past_j2000(self, dates: Sequence[datetime]) -> Array:
        return tdb_seconds([calendar(date, self.system, "date") for date in dates], self.system)
