"""Close approaches of one spacecraft, as their file states them."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

from ocp._support import InputError, write_text
from ocp.conjunction._event import Burn, CollisionRisk
from ocp.conjunction._report import figures_of, messages_table, summary_of, tables_of
from ocp.conjunction._sampling import collision_finding
from ocp.conjunction._situation import Situation
from ocp.conjunction._tables import Avoidance
from ocp.design import Design
from ocp.driver import solve
from ocp.files import is_cdm
from ocp.formulation import Problem
from ocp.mission import POSITIVE, Execution, Forces, Form, Key, Sampling
from ocp.report import Figures, Tables, page, render
from ocp.transcriptions.targeting import LinearTargeting
from ocp.validation import MonteCarlo, flights_for_small_risk, monte_carlo, text_table

_FLIGHTS_PER_SAMPLE = 4
_FEWEST_FLIGHTS = 8000


@dataclass(frozen=True, kw_only=True)
class Conjunction(Form):
    """One or more conjunction data messages, and the burn that avoids them. Its fields are the keys of its file.

    Lengths are in km, and times in seconds of TDB from the first closest approach.
    """

    case: Annotated[str, Key("The kind of file", ("conjunction",))] = "conjunction"
    title: Annotated[str | None, Key("Of the report")] = None
    file: Annotated[str | tuple[str, ...], Key("A CCSDS message as text or XML, or a list of them for one spacecraft")]
    hard_body_m: Annotated[float | None, Key("The sum of the two radii; by default each message's HBR", POSITIVE)] = (
        None
    )
    encounter_orbits: Annotated[
        float, Key("A collision counts within so many orbits of the closest approach", "(0, 0.5]")
    ] = 0.33
    forces: Annotated[Forces | None, Key("As for a mission; two-body motion by default")] = None
    avoidance: Annotated[Avoidance, Key("The limit and the window")] = field(default_factory=Avoidance)
    execution: Annotated[Execution | None, Key("The Gates error of the burn, as for a mission")] = None
    monte_carlo: Annotated[Sampling | None, Key("As for a mission")] = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Conjunction:
        """Read a conjunction file, or a message with all the defaults."""
        is_message = isinstance(path, str | os.PathLike) and is_cdm(Path(path))
        return cls(file=os.fspath(path)) if is_message else super().load(path)

    def assess(self) -> list[CollisionRisk]:
        """For each message in time order, with no burn."""
        return [event.risk for event in self._situation.events]

    def burn(self) -> Burn | None:
        """The least one that brings the sum of the 3-D probabilities under the limit; None if that is so already."""
        return self._situation.burn

    def problem(self) -> Problem:
        """The spacecraft's own flight with that burn, for `export_oem`. The collision is no constraint of it."""
        return self._situation.flight[0]

    def solve(self) -> Design:
        """That flight, with its covariances."""
        problem, guess = self._situation.flight
        return solve(
            problem, LinearTargeting(of=self._situation.dynamics.state), guess=guess
        )  # it has nothing to correct

    def fly(self, design: Design, samples: int = 10_000, seed: int = 0, **settings: Any) -> MonteCarlo:
        """As `monte_carlo`, with the finding "collision", from further flights of both objects."""
        situation = self._situation
        result = monte_carlo(self.problem(), design, samples, seed, **settings)
        flights = flights_for_small_risk(max(_FLIGHTS_PER_SAMPLE * result.samples, _FEWEST_FLIGHTS))
        collision = collision_finding(situation.events, self.burn(), situation.gates, situation.limit, flights, seed)
        return replace(result, findings=(collision, *result.findings))

    def summary(self, design: Design, result: MonteCarlo | None = None) -> dict[str, Any]:
        """Its figures, under the keys of `summary.json`."""
        return summary_of(self._situation, result)

    def write_html(self, design: Design, path: str | os.PathLike[str], *, result: MonteCarlo | None = None) -> None:
        """The report of `ocp run`."""
        parts: dict[str, Any] = {"summary": self.summary(design, result), "tables": self._tables(design, result)}
        parts |= {"images": render(self._figures(design, result)), "parameters": self._as_dict()}
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_text(Path(path), page(self.problem(), design, result, title=self.title or "Conjunction", **parts))

    def _check(self) -> None:
        if not self.file:
            raise InputError("file: expected a message, got none")

    @functools.cached_property
    def _situation(self) -> Situation:
        return Situation(self)

    def _solved(self, problem: Problem, progress: bool) -> Design:
        return self.solve()

    def _figures(self, design: Design, result: MonteCarlo | None) -> Figures:
        return figures_of(self._situation)

    def _tables(self, design: Design, result: MonteCarlo | None) -> Tables:
        return tables_of(self._situation)

    def _printed(self, design: Design) -> list[str]:
        rows, note = messages_table(self._situation)
        return ["\n".join([*text_table(rows), note])]
