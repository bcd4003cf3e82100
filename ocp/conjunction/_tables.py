"""The tables of a conjunction file that a mission file lacks."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from ocp._support import InputError
from ocp.mission import Key, Table

USUAL_LEAD = 0.5, 4.0  # orbits


@dataclass(frozen=True, kw_only=True)
class Avoidance(Table):
    """When a burn is needed, and when it may be."""

    risk: Annotated[float, Key("The most probability of collision, of all the messages together", "[1e-15, 1)")] = 1e-4
    lead_orbits: Annotated[
        tuple[float, float] | None,
        Key("The burn's window, before the first closest approach; 0.5 to 4 by default", "(0, 200]"),
    ] = None
    earliest: Annotated[datetime | None, Key("Or the window as dates, in UTC")] = None
    latest: Annotated[datetime | None, Key("Likewise")] = None

    def _check(self) -> None:
        if self.lead_orbits and (self.earliest or self.latest):
            raise InputError("lead_orbits: expected it in place of earliest and latest, got both")
