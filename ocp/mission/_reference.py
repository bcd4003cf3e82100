"""From a mission's `[reference]` to its nominal, and how that compares with the reference file."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.analysis import INTEGRATION_TOLERANCE
from ocp.files import warn_of_speed
from ocp.formulation import Trajectory
from ocp.mission._clock import SAME_TIME, Clock, blamed_on
from ocp.mission._course import Course, grid_through, node_at
from ocp.mission._delivery import Arrival, Measure, Quantity
from ocp.mission._errors import KM_IN_M
from ocp.mission._fit import Kept, fitted
from ocp.mission._tables import Reference
from ocp.models.forces import Ephemeris
from ocp.models.orbits import Discontinuity, TrajectoryFile, to_icrf
from ocp.problem import Dynamics
from ocp.propagation import propagate

SAME_BURN = 60.0  # seconds by which a file's burn may miss the epoch of a correction
_CLEAR_OF_BURN = 0.1  # seconds, since two segments of a file may meet at a burn
# Unless `tolerance_km` says otherwise, a nominal that is further than either of these from its file is another mission.
_MOST_DEPARTURE_SHARE = 0.05  # of the file's greatest distance from the centre
_MOST_DEPARTURE_KM = 1e5


@dataclass(frozen=True, eq=False)
class ReferenceFile:
    """A trajectory file, within one mission's flight and under its forces."""

    table: Reference
    file: TrajectoryFile
    clock: Clock
    ephemeris: Ephemeris
    dynamics: Dynamics

    def states_at(self, times: Array) -> Array:
        with blamed_on("reference"):
            return self.file.states(self.ephemeris, self.dynamics, times)

    def covariance_at(self, time: float) -> Array | None:
        with blamed_on("reference"):
            return self.file.covariance(self.ephemeris, self.dynamics, time)

    def value_of(self, measure: Measure) -> Array | None:
        """None where the file does not reach."""
        with contextlib.suppress(InputError):
            return measure.at(self.states_at(np.array(measure.time)))
        return None

    @functools.cached_property
    def rows(self) -> tuple[Array, Array]:
        """The times and the states, with those at the two ends where it covers them."""
        times, states = self.file.rows(self.ephemeris)
        inside = (times > 0) & (times < self.clock.duration)
        found = dict(zip(times[inside], states[inside], strict=True))
        for end in (0.0, self.clock.duration):
            with contextlib.suppress(InputError):
                found[end] = self.states_at(np.array(end))
        return np.array(sorted(found)), np.reshape([found[t] for t in sorted(found)], (-1, 6))

    @functools.cached_property
    def events(self) -> list[Discontinuity]:
        """Its burns and jumps."""
        found = self.file.discontinuities(self.ephemeris, self.dynamics)
        return [event for event in found if event.between[1] > 0 and event.between[0] < self.clock.duration]

    def left_out(self, burn_times: Iterable[float]) -> list[Discontinuity]:
        """The events for which a nominal with these burns has none."""
        times = np.array(list(burn_times))

        def is_planned(event: Discontinuity) -> bool:
            return event.kind == "burn" and any(np.abs(times - event.t) <= event.duration_s / 2 + SAME_BURN)

        return [event for event in self.events if not is_planned(event)]

    def describe(self, event: Discontinuity) -> str:
        size = f"{event.velocity_km_s / KM_IN_M:.3g} m/s"
        if event.kind == "jump":
            size = f"{event.position_km:.3g} km and {size}"
        lasting = f", lasting {event.duration_s:.0f} s," if event.duration_s >= 1 else ""
        return f"a {event.kind} of {size}{lasting} near {self.clock.text(event.t)}"

    def departures(self, course: Course) -> Array:
        """How far the course is from each of the `rows`."""
        times, states = self.rows
        return np.linalg.norm(course.states_at(times)[:, :3] - states[:, :3], axis=1)

    def check_departure(self, course: Course, burn_times: Iterable[float]) -> None:
        """Refuse a nominal that is not the trajectory of its file."""
        times, states = self.rows
        if not len(times):
            return
        reach = np.linalg.norm(states[:, :3], axis=1).max()
        tolerance = self.table.tolerance_km or min(_MOST_DEPARTURE_SHARE * reach, _MOST_DEPARTURE_KM)
        distances = self.departures(course)
        if distances.max() <= tolerance:
            return
        cause = "Likely [forces] lacks something that the file has, such as a body, j2, a gravity field or drag"
        if left_out := self.left_out(burn_times):
            largest = max(left_out, key=lambda event: event.velocity_km_s)
            cause = f"Likely the schedule lacks the file's burns or jumps, the largest being {self.describe(largest)}"
        raise InputError(
            f"reference: expected a nominal within {tolerance:,.6g} km of {self.table.file}, got one "
            f"{distances.max():,.0f} km from it at {self.clock.text(times[distances.argmax()])}. {cause}. "
            "Mend that or shorten the flight; reference.tolerance_km sets the limit"
        )

    def as_listed(self, times: Array, burns: Sequence[Discontinuity] = ()) -> Course:
        """Its own states at these nodes, which no one trajectory need join."""
        # Inside a burn the file has made a part of it, where the nominal makes all or none. So coast from outside.
        sources = times.copy()
        controls = np.zeros((len(times) - 1, 3))
        for burn in burns:
            first, last = burn.between[0] - _CLEAR_OF_BURN, burn.between[1] + _CLEAR_OF_BURN
            is_inside = (times > first) & (times < last)
            sources[is_inside] = np.where(times[is_inside] > burn.t, last, first).clip(0.0, self.clock.duration)
            controls[node_at(times[:-1], burn.t)] += burn.delta_v_km_s
        listed = Course(self.dynamics, Trajectory(times, self.states_at(sources), controls))
        states = listed.flow.coasting.advance(listed.trajectory.states, np.zeros(3), sources, times)
        return Course(self.dynamics, Trajectory(times, states, controls))

    def followed(self, arrivals_on: Callable[[Course], list[Arrival]]) -> Course:
        """The nearest trajectory that has its larger burns, its periapsis altitudes and its entry angles."""
        least = self.table.least_burn_m_s * KM_IN_M
        duration = self.clock.duration
        burns = [event for event in self.events if event.kind == "burn" and event.velocity_km_s >= least]
        burns = [burn for burn in burns if SAME_TIME < burn.t < duration - SAME_TIME]
        epochs = [burn.t for burn in burns]

        measures = []
        for arrival in arrivals_on(self.as_listed(grid_through(epochs, duration), burns)):
            # An entry angle and a periapsis altitude say much the same.
            if measure := arrival.measures.get(Quantity.ENTRY_ANGLE) or arrival.measures.get(Quantity.PERIAPSIS):
                measures.append(measure)
        guess = self.as_listed(grid_through([*epochs, *(measure.time for measure in measures)], duration), burns)
        kept = []
        for measure in measures:
            node = node_at(guess.trajectory.times, measure.time)
            kept.append(Kept(measure.function, node, measure.at(self.states_at(np.array(measure.time))).item()))
        with blamed_on("reference"):
            return fitted(guess, self.ephemeris, *self.rows, kept)


def coast_of(
    table: Reference, clock: Clock, ephemeris: Ephemeris, dynamics: Dynamics, file: ReferenceFile | None
) -> Course:
    """Through the state at the reference's epoch."""
    assert table.epoch is not None
    epoch = clock.time_of(clock.plain(table.epoch, "reference.epoch"))
    state = None if file is None else file.states_at(np.array(epoch))
    times = grid_through([], clock.duration)

    def states_at(side: Array) -> Array:
        return propagate(dynamics, state, [epoch, epoch, *side], tolerance=INTEGRATION_TOLERANCE)[2:]

    with blamed_on("reference"):
        if state is None:
            state = to_icrf([*(table.position_km or ()), *(table.velocity_km_s or ())], table.axes or "ICRF")
            warn_of_speed(state, ephemeris.gm_of(ephemeris.centre), "reference.velocity_km_s")
        states = np.vstack([states_at(times[times < epoch][::-1])[::-1], states_at(times[times >= epoch])])
    return Course(dynamics, Trajectory(times, states, np.zeros((len(times) - 1, 3))))
