"""A whole mission, as its file states it."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from ocp._support import InputError, write_text
from ocp._support.arguments import Array, checked_date
from ocp.design import Design
from ocp.formulation import Problem
from ocp.mission._baseline import Baseline
from ocp.mission._choice_report import choice_table
from ocp.mission._clock import SAME_TIME
from ocp.mission._figures import figures_of
from ocp.mission._flight_plan import FlightPlan
from ocp.mission._force_tables import (
    Atmosphere,
    Desaturations,
    Forces,
    Noise,
    Sunlight,
    UncertainBody,
    UncertainParameter,
)
from ocp.mission._form import Form
from ocp.mission._guidance import designed, method_for
from ocp.mission._report_tables import reference_table, tables_of
from ocp.mission._review import Review
from ocp.mission._scheduling import chosen
from ocp.mission._schema import Key
from ocp.mission._summary import summary_of
from ocp.mission._tables import (
    AltitudeLimit,
    Corrections,
    Delivery,
    Errors,
    Execution,
    Operations,
    OrbitAccuracy,
    Reference,
    Sampling,
    Station,
    Tracking,
)
from ocp.models import TrajectoryFile
from ocp.problem import Guess
from ocp.report import Figures, Tables, page, render, standard_figures
from ocp.scheduling import EpochChoice, TrackingPass
from ocp.transcriptions import Method
from ocp.validation import MonteCarlo, text_table

_SHOWN_SECONDS = 1.0  # to which messages round a date


@dataclass(frozen=True, kw_only=True)
class Mission(Form):
    """A flight in dates and units. Its fields are the tables of a mission file, and each takes a dictionary too.

    In its problem and its designs, lengths are in km and times in seconds of TDB from the start, on ICRF axes.
    """

    case: Annotated[str, Key("A cruise has defaults of its own", ("mission", "cruise"))] = "mission"
    title: Annotated[str | None, Key("Of the report")] = None
    stations: Annotated[tuple[Station, ...], Key("For `[[tracking]]` to name")] = ()
    reference: Annotated[Reference, Key("The trajectory to fly")]
    forces: Annotated[Forces, Key("Gravity")]
    solar_pressure: Annotated[Sunlight | None, Key("Sunlight on a sphere")] = None
    drag: Annotated[Atmosphere | None, Key("In the Earth's air")] = None
    uncertain: Annotated[tuple[UncertainParameter, ...], Key("Any other parameter of the forces")] = ()
    desaturations: Annotated[tuple[Desaturations, ...], Key("Of the wheels, or any other small kicks")] = ()
    noise: Annotated[Noise | None, Key("Forces that no model has")] = None
    uncertain_bodies: Annotated[tuple[UncertainBody, ...], Key("Errors in a body's ephemeris and mass")] = ()
    initial_knowledge: Annotated[
        Errors | None, Key("Of the true state about the estimate, at the start; by default the file's covariance")
    ] = None
    initial_estimate_spread: Annotated[Errors | None, Key("Of the estimate about the nominal, at the start")] = None
    tracking: Annotated[tuple[Tracking, ...], Key("Measurements, whenever the nominal is in sight")] = ()
    orbit_accuracy: Annotated[tuple[OrbitAccuracy, ...], Key("In place of tracking, the error at each cut-off")] = ()
    corrections: Annotated[Corrections | None, Key("Each planned burn then carries one too")] = None
    execution: Annotated[Execution | None, Key("The Gates error of each burn")] = None
    planned_execution: Annotated[Execution | None, Key("That of the planned burns, if it differs")] = None
    delivery: Annotated[
        tuple[Delivery, ...], Key("Bounds on standard deviations, relative to a body's true place")
    ] = ()
    altitude_limit: Annotated[tuple[AltitudeLimit, ...], Key("On the whole path, between the nodes too")] = ()
    operations: Annotated[Operations | None, Key("What the Monte Carlo flies, and no design allows for")] = None
    monte_carlo: Annotated[Sampling | None, Key("That of `ocp run`")] = None

    def problem(self) -> Problem:
        """Always the same object, with any chosen epochs. Its `outputs` are what each delivery is judged by."""
        return self._plan.problem

    def guess(self) -> Guess:
        """The nominal, on the problem's grid."""
        return self._plan.guess

    def method(self) -> Method:
        """That of its guidance."""
        return method_for(self._plan)

    def time_of(self, date: datetime | str) -> float:
        """In seconds from the start."""
        clock = self._stated.baseline.clock
        return clock.time_of(clock.plain(checked_date("Mission.time_of date", date), "Mission.time_of date"))

    def solve(self, *, progress: bool = False) -> Design:
        """Design its corrections, and warn of what is likely a slip.

        Optimal guidance also bounds any drift that would make a delivery nonlinear. If a fixed law misses a delivery,
        its design is returned all the same, and is not `converged`.
        """
        return self._solved(self.problem(), progress)

    def choice(self) -> EpochChoice | None:
        """What the search of `corrections.choose` found. It is made once, when the problem is first needed."""
        return self._chosen[0]

    def rank_passes(self, design: Design) -> list[TrackingPass]:
        """As `ocp.rank_passes`, with all that one station measures as one source."""
        return self._review(design).passes

    def summary(self, design: Design, result: MonteCarlo | None = None) -> dict[str, Any]:
        """The mission's figures, under the keys of `summary.json`."""
        return summary_of(self._review(design), result)

    def write_html(self, design: Design, path: str | os.PathLike[str], *, result: MonteCarlo | None = None) -> None:
        """The report of `ocp run`."""
        problem = self.problem()
        images = render({**standard_figures(problem, design, result), **self._figures(design, result)})
        parts: dict[str, Any] = {"summary": {}, "parameters": self._as_dict(), "tables": self._tables(design, result)}
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_text(Path(path), page(problem, design, result, title=self.title or "Mission", images=images, **parts))

    def _check(self) -> None:
        if self.tracking and self.orbit_accuracy:
            raise InputError("orbit_accuracy: expected it in place of [[tracking]], got both")

    @property
    def _is_cruise(self) -> bool:
        return self.case == "cruise"

    @functools.cached_property
    def _stated(self) -> FlightPlan:
        return FlightPlan(Baseline(self), self.corrections)

    @functools.cached_property
    def _chosen(self) -> tuple[EpochChoice | None, FlightPlan]:
        return chosen(self._stated) if self._stated.table.choose else (None, self._stated)

    @property
    def _plan(self) -> FlightPlan:
        return self._chosen[1]

    @functools.cached_property
    def _review(self) -> Any:
        return functools.lru_cache(maxsize=1)(functools.partial(Review, self._plan, self._stated.table, self.choice()))

    def _solved(self, problem: Problem, progress: bool) -> Design:
        choice = self.choice()
        return choice.design if choice and choice.problem is problem else designed(self._plan, problem, progress)

    def _orbit_solution(self, path: str | os.PathLike[str], time: float | None) -> tuple[float, Array, Array]:
        """A file's time, state and covariance: by default the last that it has within the flight."""
        baseline, file = self._stated.baseline, TrajectoryFile(path)
        clock, ephemeris = baseline.clock, baseline.ephemeris
        times = file.covariance_times(ephemeris)
        usable = times[(times > -SAME_TIME) & (times < clock.duration - SAME_TIME)]
        usable = usable if time is None else usable[np.abs(usable - time) <= _SHOWN_SECONDS / 2]

        def distance(epoch: float) -> float:
            return abs(epoch - (time or 0.0))

        if not len(usable):
            wanted = (
                f"from {clock.text(0)} to before {clock.text(clock.duration)}"
                if time is None
                else f"at {clock.text(time)}"
            )
            found = f"the nearest at {clock.text(min(times, key=distance))}" if len(times) else "none"
            raise InputError(f"{path}: expected a covariance {wanted}, got {found}")
        nodes = self._plan.times
        time = float(next(iter(nodes[np.abs(nodes - usable[-1]) < SAME_TIME]), usable[-1]))
        covariance = file.covariance(ephemeris, baseline.dynamics, float(usable[-1]))
        assert covariance is not None
        return time, file.states(ephemeris, baseline.dynamics, usable[-1]), covariance

    def _chosen_at(self, dates: Sequence[str]) -> Corrections:
        """As a search that found these epochs left them."""
        table = self.corrections
        assert table is not None  # it asked for the search
        epochs = [checked_date("correction_epochs", date) for date in dates]
        return table._at(epochs, [0] * len(epochs) if table.most else range(len(epochs)))

    def _figures(self, design: Design, result: MonteCarlo | None) -> Figures:
        return figures_of(self._review(design), result)

    def _tables(self, design: Design, result: MonteCarlo | None) -> Tables:
        return tables_of(self._review(design), result)

    def _printed(self, design: Design) -> list[str]:
        """The tables of a search, and that of the file's burns and jumps if the nominal lacks any."""
        review = self._review(design)
        tables = [choice_table(review), reference_table(review) if review.left_out else None]
        return ["\n".join([*text_table(rows), note]) for rows, note in filter(None, tables)]
