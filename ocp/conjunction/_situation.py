"""A conjunction's messages on one clock, under its forces, with the burn that they call for."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.conjunction._avoidance import Plan, least_burn
from ocp.conjunction._event import Burn, Event
from ocp.conjunction._tables import USUAL_LEAD
from ocp.files import Message, calendar, date_of, orbital_rotation, read_cdm, tdb_seconds
from ocp.formulation import Problem
from ocp.mission import KM_IN_M, Execution, Forces, blamed_on, gates_of
from ocp.models.forces import body_code
from ocp.problem import Constraint, DeltaV, Gaussian, Guess, Horizon, Schedule
from ocp.propagation import flow_about
from ocp.uncertainty import sandwich

if TYPE_CHECKING:
    from ocp.conjunction._conjunction import Conjunction

_SAME_EVENT = 60.0  # seconds between the closest approaches of two messages on one pair
_TOLERANCE = 1e-12
_NODES_PER_ORBIT = 8
_LONGEST_LEAD = 200  # orbits


class Situation:
    """Times are in seconds from the first closest approach, and lengths in km.

    Attributes:
        events: In time order.
        window: Of the burn.
    """

    def __init__(self, conjunction: Conjunction) -> None:
        self.conjunction = conjunction
        self.limit = conjunction.avoidance.risk
        self.gates = gates_of(conjunction.execution or Execution())
        files = [conjunction.file] if isinstance(conjunction.file, str) else conjunction.file
        messages = sorted(map(read_cdm, files), key=lambda message: message.tca)
        self.remarks = [f"{message.path}: {remark}" for message in messages for remark in message.remarks]
        messages = list(self._newest(messages))
        first = messages[0]
        self._origin = first.tca
        forces = conjunction.forces or Forces(centre=first.primary.centre)
        for message in messages:
            _check(message, first, forces)

        with blamed_on("forces"):
            gm = forces._ephemeris(date_of(first.tca, "TDB"), (0, 1)).gm_of(forces.centre)
        position, velocity = np.split(first.primary.state, 2)
        self.period = (
            2 * np.pi * float(np.abs(2 / np.linalg.norm(position) - velocity @ velocity / gm) ** -1.5 / gm**0.5)
        )
        self.window = self._window()
        self._end = messages[-1].tca - first.tca + conjunction.encounter_orbits * self.period
        with blamed_on("forces"):
            span = self.window[0] - self.period, self._end + self.period
            field = forces._field()
            ephemeris = forces._ephemeris(date_of(first.tca, "TDB"), span)
            # A message's states already follow from its maker's forces, and only the burn's small effect is flown here.
            self.dynamics = replace(ephemeris.dynamics(impulsive=True, j2=forces.j2, forces=field), _omitted=None)
        flow = flow_about(self.dynamics._model, first.primary.state[None], np.array(span), np.zeros((1, 3)), _TOLERANCE)
        motion = conjunction.encounter_orbits, gm, flow, not (forces.j2 or forces.bodies or field)
        self.events = [Event(each, each.tca - first.tca, self._radius(each), *motion) for each in messages]
        for remark in self.remarks:
            warnings.warn(remark, stacklevel=1)

    @functools.cached_property
    def plan(self) -> Plan | None:
        """None if no burn is needed."""
        if sum(event.risk.pc_3d for event in self.events) <= self.limit:
            return None
        plan = least_burn(self.events, self.gates, self.window, self.limit)
        created = max(event.message.created or -np.inf for event in self.events) - self._origin
        if plan.best.burn.time < created:
            when = f"{self.text(plan.best.burn.time)}, is before the message was made, {self.text(created)}"
            self.remarks.append(f"the burn, at {when}; give avoidance.earliest")
            warnings.warn(self.remarks[-1], stacklevel=1)
        return plan

    @property
    def burn(self) -> Burn | None:
        return self.plan and self.plan.best.burn

    @functools.cached_property
    def flight(self) -> tuple[Problem, Guess]:
        """The primary's own, from the burn until after the last encounter, by the first message."""
        start = self.burn.time if self.burn else self.window[1]
        (state,), (onward,) = self.events[0].before(np.array([start]))
        regular = np.linspace(start, self._end, int(np.ceil(_NODES_PER_ORBIT * (self._end - start) / self.period)) + 1)
        approaches = np.array([event.tca for event in self.events])
        is_apart = np.abs(regular[:, None] - approaches).min(axis=1) > np.diff(regular)[0] / 10
        times = np.unique([start, *regular[is_apart], *approaches, self._end])
        controls = np.zeros((len(times) - 1, 3))
        if self.burn:
            controls[0] = orbital_rotation("RTN", state) @ self.burn.rtn
        covariance = sandwich(np.linalg.inv(onward), self.events[0].message.primary.covariance)
        problem = Problem(
            self.dynamics,
            Horizon(times=times),
            initial=Gaussian(state, covariance),
            cost=DeltaV(),
            constraints=[Constraint(self.dynamics.control == controls[0], at=0, name="the burn")] * bool(self.burn),
            execution=self.gates,
            schedule=Schedule(burns=[0] * bool(self.burn), corrections=[]),
        )
        return problem, Guess(self.events[0].flow.chain(state, times, controls), controls, times=times)

    def text(self, time: float) -> str:
        """To the millisecond."""
        return (date_of(self._origin + time, "UTC") + timedelta(microseconds=500)).isoformat("T", "milliseconds") + "Z"

    def _newest(self, messages: list[Message]) -> Iterator[Message]:
        """An update of an event replaces the messages before it."""
        for message in messages:
            pair = message.primary.designator, message.secondary.designator
            same = [
                other
                for other in messages
                if (other.primary.designator, other.secondary.designator) == pair
                and abs(other.tca - message.tca) < _SAME_EVENT
            ]
            newest = max(same, key=lambda other: other.created or 0.0)
            if newest is message:
                yield message
            else:
                self.remarks.append(
                    f"{message.path} is left out, since {newest.path} is of the same event and no older"
                )

    def _radius(self, message: Message) -> float:
        given = self.conjunction.hard_body_m
        if given is None and message.hard_body is None:
            raise InputError(
                f"hard_body_m: expected the sum of the two radii, since {message.path} has no HBR. "
                f'State it in a parameter file, beside case = "conjunction" and file = "..."'
            )
        return given * KM_IN_M if given else message.hard_body or 0.0

    def _window(self) -> tuple[float, float]:
        table = self.conjunction.avoidance
        shortest, longest = self.period * np.sort(table.lead_orbits or USUAL_LEAD)
        dates = {"earliest": table.earliest, "latest": table.latest}
        given: dict[str, Array] = {
            key: tdb_seconds([calendar(date, "UTC", key)], "UTC")[0] - self._origin
            for key, date in dates.items()
            if date
        }
        for key, time in given.items():
            if not -_LONGEST_LEAD * self.period <= time < 0:
                raise InputError(
                    f"avoidance.{key}: expected a date within {_LONGEST_LEAD} orbits before the closest approach, "
                    f"{self.text(0.0)}, got {dates[key]}"
                )
        earliest = float(given.get("earliest", min(-longest, float(given.get("latest", 0.0)))))
        latest = float(given.get("latest", max(-shortest, earliest)))
        if latest < earliest:
            raise InputError(f"avoidance.latest: expected a date from avoidance.earliest on, got {table.latest}")
        return earliest, latest


def _check(message: Message, first: Message, forces: Forces) -> None:
    if message.primary.designator != first.primary.designator:
        raise InputError(
            f"file: expected messages for one spacecraft, got {first.primary.name} in {first.path} "
            f"and {message.primary.name} in {message.path}"
        )
    for body in (message.primary, message.secondary):
        if body_code(body.centre, f"{message.path}: ORBIT_CENTER") != body_code(forces.centre, "forces.centre"):
            raise InputError(f"forces.centre: expected {body.centre}, as in {message.path}, got {forces.centre}")
