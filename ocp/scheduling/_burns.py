"""A problem whose burns move, while its tracking and its deliveries stay where they are."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self
from warnings import WarningMessage

import numpy as np

from ocp._support import InputError, SolveError, UnsupportedError
from ocp._support.arguments import Array, Indices
from ocp.design import Design, trajectory_of
from ocp.driver import solve
from ocp.formulation import Problem, Timeline, Trajectory, timeline_of
from ocp.problem import Feature, Gates, Guess, Horizon, NavigationError, Observation, Schedule, resolve_nodes
from ocp.propagation import Flow, typical_scales
from ocp.scheduling._rules import Rules
from ocp.transcriptions import Method
from ocp.transcriptions.targeting import LinearTargeting

_SAME_TIME = 1e-8  # of the flight's duration
_APART = 100  # times that, between two burns at least


class Solved(NamedTuple):
    """The burns at these `times`. With an `error`, the design is its last iterate or None."""

    times: Array
    problem: Problem
    method: Method | None
    design: Design | None
    error: SolveError | None = None
    warnings: tuple[WarningMessage, ...] = ()

    @property
    def merit(self) -> tuple[float, float]:
        """By how much it fails, and then its cost."""
        if self.design is None:
            return np.inf, np.inf
        failure = max((check.violation for check in self.design.violations), default=1.0)
        return failure * (not self.design.converged), self.design.cost


@dataclass(frozen=True, eq=False)
class Moving:
    """The burns at some `nodes` of a problem. Where there are more or fewer, all are like the first.

    Attributes:
        planned: They include planned burns, so the nominal moves too.
    """

    problem: Problem
    method: Method | None
    guess: Guess | Design | None
    nodes: Indices
    planned: bool

    @classmethod
    def of(
        cls, problem: Problem, method: Method | None, guess: Guess | Design | None, planned: bool, **more: Any
    ) -> Self:
        statement, schedule = problem._statement, problem.schedule
        if problem._flattened or problem.horizon.duration_bounds or problem.horizon.min_spacing is not None:
            raise UnsupportedError(
                "choose_epochs cannot honour phases, links, integrals, free parameters or free times"
            )
        if statement.quantile is None or problem.horizon.hold > 1:
            raise UnsupportedError("choose_epochs needs a DeltaV cost, and no held control")
        if Feature.EXECUTION_BY_THRUSTER in statement.features():
            raise UnsupportedError(f"choose_epochs cannot honour {Feature.EXECUTION_BY_THRUSTER}")
        listed = "burns" if planned else "corrections"
        if schedule is None or getattr(schedule, listed) == "all":
            raise InputError(f"choose_epochs problem: expected a Schedule that lists the nodes of its {listed}")
        timeline = timeline_of(statement, statement.times)
        moves = timeline.corrections & (~timeline.burns | (schedule.burns == "all"))
        if planned:
            moves = timeline.burns | (timeline.corrections & (schedule.corrections != "all"))
        moves &= statement.times[:-1] < statement.times[-1]  # a burn on arrival stays there
        if not moves.any():
            raise InputError("choose_epochs: expected a correction apart from the planned burns, or planned=True")
        return cls(problem, method, guess, np.flatnonzero(moves), planned, **more)

    @functools.cached_property
    def timeline(self) -> Timeline:
        return timeline_of(self.problem._statement, self.problem._statement.times)

    @property
    def rounding(self) -> float:
        return _SAME_TIME * float(np.ptp(self.timeline.times))

    @property
    def adds_nodes(self) -> bool:
        """Otherwise a node more would change the problem, and the burns choose among the stated ones."""
        statement = self.problem._statement
        return not (statement.model.thrusts or statement.model.discrete or statement.schedule.burns == "all")

    @property
    def is_modelled_exactly(self) -> bool:
        """The search takes the nominal as fixed or linear, and the filter as optimal."""
        has_optimal_filter = self.problem._statement.augmented.solved_for.all() and not any(self.timeline.solutions)
        return bool(has_optimal_filter and not self.planned)

    @property
    def staying(self) -> Indices:
        """The nodes of the other burns and corrections."""
        has_command = self.timeline.burns | self.timeline.corrections
        has_command[self.nodes] = self.timeline.burns[self.nodes] & (not self.planned)
        return np.flatnonzero(has_command)

    @property
    def deliveries(self) -> Array:
        """The times of the requirements that each hold at one node."""
        statement = self.problem._statement
        places = [term.nodes(statement.segments) for term in statement.requirements if not term.on_control]
        return statement.times[[nodes[0] for nodes in places if len(nodes) == 1]]

    def text(self, time: float) -> str:
        return f"{time:g}"

    def rules(self, count: int, windows: Array, blackouts: Array, spacing: float, key: str) -> Rules:
        """There may be no `windows`, or one for all."""
        times = self.timeline.times
        apart = _APART * self.rounding
        flight = np.array([[times[0], times[-1] - apart]])
        windows = np.broadcast_to(windows if len(windows) else flight, (count, 2))
        for number, (first, last) in enumerate(windows.tolist(), 1):
            if last < times[0] or first >= times[-1]:
                raise InputError(
                    f"{key}windows: that of burn {number}, {self.text(first)} to {self.text(last)}, is outside the "
                    f"flight, {self.text(times[0])} to {self.text(times[-1])}"
                )
        spacing = max(spacing, apart)
        return Rules(
            windows.clip(*flight[0]), blackouts, spacing, spacing, times[self.staying], self.rounding, key, self.text
        )

    def sources(self, count: int) -> Indices:
        """The stated burn that each of so many is like."""
        return self.nodes if count == len(self.nodes) else np.full(count, self.nodes[0])

    def cutoffs(self, nodes: Indices) -> Array:
        """The age of the newest data that these corrections use."""
        timeline = self.timeline
        ages = self.problem._statement.schedule._cutoffs(timeline.corrections)[nodes]
        for place, node in enumerate(nodes.tolist()):
            if timeline.corrections[node] and (made := self._solution_for(node)) is not None:
                ages[place] = timeline.times[node] - timeline.times[made] + timeline.delays[made]
        return ages

    def accuracy(self, node: int, times: Array) -> Array | None:
        """The covariance of that correction's orbit solution if it were made at these times; None with a filter."""
        nx = self.problem._statement.model.nx
        made = self._solution_for(node)
        solution = None if made is None else self.timeline.solutions[made]
        if solution is None and self.problem.navigation:
            return None
        return np.broadcast_to(solution.covariance if solution else np.zeros((nx, nx)), (len(times), nx, nx))

    def snapped(self, times: Array) -> Array:
        """The nearest times that a burn may be given."""
        grid = self.timeline.times[:-1]
        return times if self.adds_nodes else grid[np.abs(times[..., None] - grid).argmin(axis=-1)]

    def solved(self, times: Array | None, near: Design | None = None) -> Solved:
        """With the burns at these times, or else as stated. The nominal starts from that of a `near` design."""
        problem, method, guess = self.problem, self.method, self.guess
        if times is not None:
            grid = Grid(self, times)
            problem, method = grid.problem(), grid.method()
            guess = grid.guess(near) if near else guess
        stated = self.timeline.times[self.nodes] if times is None else times
        try:
            return Solved(stated, problem, method, solve(problem, method, guess=guess))
        except SolveError as error:
            return Solved(stated, problem, method, error.design, error)

    def _solution_for(self, node: int) -> int | None:
        usable = range(self.timeline.last_usable[node], -1, -1)
        return next((each for each in usable if self.timeline.solutions[each]), None)


class Grid:
    """The stated nodes, and more for the burns at their new `times`, their cut-offs and any `others`.

    Attributes:
        stays: The new index of each stated node.
    """

    def __init__(self, moving: Moving, times: Array | None, others: Iterable[float] = ()) -> None:
        """With no `times` the burns stay."""
        self._moving = moving
        stated = moving.timeline.times
        sources = moving.nodes if times is None else moving.sources(len(times))
        times = stated[sources] if times is None else times
        kept = np.setdiff1d(np.flatnonzero(moving.timeline.corrections), moving.nodes)
        corrections = np.concatenate([sources, kept])
        self._cutoffs = moving.cutoffs(corrections)
        self._made = (np.append(times, stated[kept]) - self._cutoffs).clip(min=stated[0])

        wanted = np.unique([*times, *others, *(self._made if not moving.timeline.tracking else ())])
        wanted = wanted[np.diff(wanted, prepend=-np.inf) > moving.rounding]
        is_new = (np.abs(wanted[:, None] - stated).min(axis=1) > moving.rounding) & moving.adds_nodes
        self.times = np.sort(np.append(stated, wanted[is_new]))
        self.stays = np.arange(len(stated)) + np.searchsorted(wanted[is_new], stated)
        self._moves = list(zip(corrections.tolist(), [*self.nodes_at(times).tolist(), *self.stays[kept]], strict=True))

    def nodes_at(self, times: Array) -> Indices:
        return np.searchsorted(self.times, times - self._moving.rounding)

    def problem(self) -> Problem:
        problem: Any = self._moving.problem
        timeline = self._moving.timeline
        terms = {term.source: term for term in problem._statement.constraints}
        constraints = [
            self._placed(spec, follows=terms[index].on_control or bool(terms[index].drift))
            for index, spec in enumerate(problem.constraints)
        ]
        gates = [problem.execution] if isinstance(problem.execution, Gates) else problem.execution or []
        burns = (
            self._followed(np.flatnonzero(timeline.burns)) if self._moving.planned else self.stays[:-1][timeline.burns]
        )
        corrects = [timeline.corrections[source] for source, _ in self._moves]
        corrections = [node for (_, node), does in zip(self._moves, corrects, strict=True) if does]
        cutoffs = self._cutoffs[corrects] if corrections else 0.0
        return replace(
            problem,
            horizon=Horizon(times=self.times),
            constraints=list(filter(None, constraints)),
            navigation=list(filter(None, self._navigation())),
            execution=list(filter(None, (self._placed(each, follows=True) for each in gates))) or None,
            schedule=Schedule(burns=list(burns), corrections=corrections, cutoff=cutoffs),
            outputs=[self._placed(output, follows=False) for output in problem.outputs],
        )

    def method(self) -> Method | None:
        method = self._moving.method
        if not isinstance(method, LinearTargeting):
            return method
        aims = [
            replace(
                aim,
                at=int(self.stays[self._resolved(aim.at)[0]]),
                corrections=None if aim.corrections is None else self._followed(aim.corrections),
            )
            for aim in method._aims
        ]
        return replace(method, of=aims)

    def nominal(self, design: Design) -> Trajectory:
        """That of a design on any grid of the same flight, with its burns where they were."""
        statement, flown = self._moving.problem._statement, trajectory_of(design)
        if np.array_equal(flown.times, self.times):
            return flown
        before = (np.searchsorted(flown.times, self.times - self._moving.rounding) - 1).clip(min=0)
        flow = Flow(statement.model, typical_scales(statement, flown))
        states = flow.inside(flown, before, self.times, self.times > flown.times[0])
        controls = np.zeros((len(self.times) - 1, statement.model.nu))
        np.add.at(controls, self.nodes_at(flown.times[:-1]), flown.controls)
        states[-1] = flown.states[-1]  # after any burn on arrival
        return Trajectory(self.times, states, controls)

    def guess(self, design: Design) -> Guess:
        times, states, controls = self.nominal(design)
        return Guess(states, controls * (not self._moving.planned), times=times)

    def _navigation(self) -> Iterator[Any]:
        moving = self._moving
        sources: Any = moving.problem.navigation
        if not (moving.adds_nodes and any(moving.timeline.solutions)):
            for source in sources:
                if isinstance(source, Observation) and source.times is None:
                    source = replace(source, at=self._resolved(source.at).tolist())
                yield self._placed(source, follows=isinstance(source, NavigationError))
            return
        # Each correction keeps its orbit solution, which now has a node of its own.
        for node, (source, _) in dict(zip(self.nodes_at(self._made).tolist(), self._moves, strict=True)).items():
            if moving.timeline.corrections[source] and (covariance := moving.accuracy(source, np.zeros(1))) is not None:
                yield NavigationError(covariance[0], at=node, name=sources[0].name)

    def _placed(self, spec: Any, *, follows: bool) -> Any:
        """A part that names nodes either `follows` its burn, or stays. None if its burn is gone."""
        if spec.at in ("all", "always"):
            return spec
        nodes = self._resolved(spec.at)
        placed = self._followed(nodes) if follows else self.stays[nodes].tolist()
        return replace(spec, at=placed) if placed else None

    def _followed(self, nodes: Sequence[int] | Indices) -> list[int]:
        moved = [node for source, node in self._moves if source in nodes]
        return sorted({*moved, *self.stays[np.setdiff1d(nodes, self._moving.nodes).astype(int)].tolist()})

    def _resolved(self, at: Any) -> Indices:
        return resolve_nodes(at, len(self.stays) - 1, "choose_epochs")
