"""All of a mission that does not depend on when it corrects: its forces, nominal, tracking and deliveries."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ocp._support.arguments import Array
from ocp.mission._clock import SAME_TIME, Clock, blamed_on
from ocp.mission._course import Course, grid_through
from ocp.mission._delivery import Arrival, Measure, altitude_limits, arrivals_on, delivery_times
from ocp.mission._errors import covariance_of
from ocp.mission._forces import dynamics_of, ephemeris_of, kicks_of
from ocp.mission._reference import ReferenceFile, coast_of
from ocp.mission._tables import Delivery, Errors
from ocp.mission._tracking import stations_of, tracks_of, with_tracking
from ocp.models.orbits import TrajectoryFile

if TYPE_CHECKING:
    from ocp.mission._mission import Mission


class Baseline:
    """Lengths are in km, and times in seconds from the start.

    Attributes:
        course: The nominal; or the file's own states, if the solver `chooses_burns`.
        chooses_burns: A cruise from a file alone has planned burns at its corrections, which take it to the file's end.
        cautions: What the mission states, or leaves out, that is likely a slip.
    """

    def __init__(self, mission: Mission) -> None:
        reference = mission.reference
        self.mission = mission
        self.clock = clock = Clock(reference)
        self._deliveries = mission.delivery or (Delivery(),)
        delivery_times(self._deliveries, clock)  # refuses a bad one before any work
        epochs = clock.epochs_of(mission.corrections) if mission.corrections else []
        stations = stations_of(mission.stations, mission.tracking)

        file = TrajectoryFile(reference.file, naif_id=reference.naif_id) if reference.file else None
        self.ephemeris = ephemeris = ephemeris_of(mission, clock, file)
        dynamics, uncertain = dynamics_of(mission, ephemeris)
        self.file = ReferenceFile(reference, file, clock, ephemeris, dynamics) if file else None
        if file:
            with blamed_on("reference"):
                file.check(ephemeris, dynamics)

        self.chooses_burns = mission._is_cruise and not reference.epoch
        if reference.epoch or not self.file:
            self.course = coast_of(reference, clock, ephemeris, dynamics, self.file)
        elif self.chooses_burns:
            self.course = self.file.as_listed(grid_through([], clock.duration))
        else:
            self.course = self.file.followed(self._arrivals_on)
        if self.file and not self.chooses_burns:
            self.file.check_departure(self.course, self.course.burns)

        # A cruise measures at each of its nodes.
        self.tracks = tracks_of(
            mission.tracking, stations, clock, ephemeris, self.states_at, epochs * mission._is_cruise
        )
        self.dynamics, self.observations, biases = with_tracking(dynamics, ephemeris, self.tracks)
        self.kicks = list(kicks_of(mission, clock, self.dynamics))
        self.uncertain = [*uncertain, *biases]
        self.arrivals = self._arrivals_on(replace(self.course, dynamics=self.dynamics))
        self.path_limits = altitude_limits(mission.altitude_limit, self.dynamics, ephemeris)
        self.cautions = [track.caution for track in self.tracks if not len(track.times)]
        self.knowledge = self._initial_knowledge()
        self.spread = self.covariance(mission.initial_estimate_spread, "initial_estimate_spread", 0.0)

    @functools.cached_property
    def measures(self) -> list[Measure]:
        return [measure for arrival in self.arrivals for measure in arrival.measures.values()]

    def states_at(self, times: Array) -> Array:
        return (self.file if self.chooses_burns and self.file else self.course).states_at(times)

    def covariance(self, errors: Errors | None, key: str, time: float) -> Array:
        if errors is None:
            return np.zeros((6, 6))
        (state,) = self.states_at(np.array([time]))
        return covariance_of(errors, key, state, lambda: self.file.covariance_at(time) if self.file else None)

    def _arrivals_on(self, course: Course) -> list[Arrival]:
        return arrivals_on(course, self._deliveries, self.clock, self.ephemeris, terse=self.mission._is_cruise)

    def _initial_knowledge(self) -> Array:
        """From its table, or else from the reference file."""
        mission = self.mission
        table = mission.initial_knowledge
        stated = self.covariance(table, "initial_knowledge", 0.0)
        if not self.file or not len(times := self.file.file.covariance_times(self.ephemeris)):
            return stated
        unused = f"the covariance in {mission.reference.file} is not used"
        if table:
            if not any(
                each and each.from_file for each in (table, mission.initial_estimate_spread, *mission.orbit_accuracy)
            ):
                self.cautions.append(f"{unused}, since [initial_knowledge] is given")
            return stated
        if (at_start := self.file.covariance_at(0.0)) is not None:
            return at_start
        nearest = self.ephemeris.date_of(times[np.abs(times).argmin()] + SAME_TIME / 2, self.clock.system)
        date = f"{nearest.isoformat('T', 'milliseconds')} {self.clock.system}"
        self.cautions.append(
            f"{unused}, since none is at reference.start, and so the initial state is taken as known exactly. "
            f"Start at the nearest one, {date}, or give [initial_knowledge]"
        )
        return stated
