"""What a design achieves in a mission's own terms, for its summary, its tables and its figures."""

from __future__ import annotations

import functools
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.analysis import assessed
from ocp.design import Design, trajectory_of
from ocp.mission._burns import Burn
from ocp.mission._clock import SAME_TIME
from ocp.mission._course import Course
from ocp.mission._delivery import Arrival, Measure, Quantity
from ocp.mission._flight_plan import FlightPlan
from ocp.mission._tables import Corrections
from ocp.models.orbits import Discontinuity
from ocp.scheduling import EpochChoice, TrackingPass, rank_passes
from ocp.uncertainty import log_ball_probability
from ocp.validation import MonteCarlo


class Outlook(NamedTuple):
    """A delivery as it stands after one correction, if no later one is made.

    Attributes:
        measure, covariance: The B-plane if there is one, and otherwise the position.
        impact: The probability of passing within the `impact_radius`; None where there is no periapsis to judge.
    """

    burn: Burn
    measure: Measure
    covariance: Array
    impact: float | None

    @property
    def semi_axes(self) -> Array:
        """Of one standard deviation, the longest first."""
        return np.sqrt(np.linalg.eigvalsh(self.covariance).clip(min=0.0))[::-1]


class Review:
    def __init__(self, plan: FlightPlan, asked: Corrections, choice: EpochChoice | None, design: Design) -> None:
        """`asked` is the table as the file has it, before any `choice`."""
        self.plan = plan
        self.asked = asked
        self.choice = choice
        self.baseline = plan.baseline
        self.design = design
        self.assessment = assessed(plan.problem, design)
        self.course = Course(plan.baseline.dynamics, trajectory_of(design))

    def name_of(self, burn: Burn) -> str:
        earlier = sum(each.time < burn.time for each in self.plan.planned)
        return f"TCM {burn.number}" if burn.number else f"burn {earlier + 1}"

    def nominal(self, measure: Measure) -> Array:
        return measure.at(self.design.states[self.plan.node(measure.time)])

    def covariance(self, measure: Measure, last_correction: int | None = None) -> Array:
        node = self.plan.node(measure.time)
        return self.assessment.covariance(measure.expression, at=node, last_correction=last_correction)

    def predicted(self, measure: Measure) -> Any:
        return measure.spread(self.covariance(measure))

    @staticmethod
    def samples(measure: Measure, result: MonteCarlo) -> Array:
        """Without those that were lost."""
        if measure.label not in result.outputs:
            raise InputError("result: expected a Monte Carlo of this mission's problem, got one of another")
        values = result.outputs[measure.label]
        return values[np.isfinite(values).all(axis=1)]

    def sampled(self, measure: Measure, result: MonteCarlo) -> Any:
        return measure.spread(np.atleast_2d(np.cov(self.samples(measure, result).T)))

    def knowledge(self, time: float) -> tuple[float, float]:
        """The root-sum-square estimation errors of the position and the velocity, at the last node by that time."""
        node = max(int(np.searchsorted(self.design.times, time + SAME_TIME)) - 1, 0)
        position, velocity = np.sqrt(np.diag(self.assessment.error_covariances[node]).reshape(2, 3).sum(axis=1))
        return float(position), float(velocity)

    @functools.cached_property
    def departures(self) -> Array:
        """From each row of the reference file, if there is one."""
        return self.baseline.file.departures(self.course) if self.baseline.file else np.zeros(0)

    @functools.cached_property
    def left_out(self) -> list[Discontinuity]:
        """The file's burns and jumps that the nominal lacks."""
        return self.baseline.file.left_out(burn.time for burn in self.plan.planned) if self.baseline.file else []

    @functools.cached_property
    def outlooks(self) -> list[Outlook]:
        """For each correction, of the delivery that it aims at."""
        return [self._outlook(burn, burn.aim) for burn in self.plan.guided if burn.aim]

    @functools.cached_property
    def passes(self) -> list[TrackingPass]:
        stations = {track.name: track.source for track in self.baseline.tracks}
        return rank_passes(self.plan.problem, self.design, sources=stations) if stations else []

    def impact_parameter(self, arrival: Arrival) -> float:
        """The distance in the B-plane within which the body's gravity draws a path inside the impact radius."""
        ephemeris = self.baseline.ephemeris
        state = self.design.states[self.plan.node(arrival.time)] - ephemeris.state(arrival.body, arrival.time)
        gm = ephemeris.gm_of(arrival.body)
        excess_square = state[3:] @ state[3:] - 2 * gm / np.linalg.norm(state[:3])
        return float(arrival.impact_radius * (1 + 2 * gm / (arrival.impact_radius * excess_square)) ** 0.5)

    def _outlook(self, burn: Burn, arrival: Arrival) -> Outlook:
        node = self.plan.node(burn.time)
        measure = arrival.measures.get(Quantity.B_PLANE) or arrival.measures[Quantity.POSITION]
        covariance = self.covariance(measure, node)
        periapsis = arrival.measures.get(Quantity.PERIAPSIS)
        impact = None
        if arrival.impact_radius and measure.quantity is Quantity.B_PLANE:
            radius = self.impact_parameter(arrival)
            impact = float(np.exp(log_ball_probability(self.nominal(measure), covariance, radius)))
        elif periapsis:
            room = self.nominal(periapsis).item() + arrival.surface_radius - arrival.impact_radius
            sigma = periapsis.spread(self.covariance(periapsis, node))
            impact = NormalDist().cdf(-room / sigma) if sigma else float(room < 0)
        return Outlook(burn, measure, covariance, impact)
