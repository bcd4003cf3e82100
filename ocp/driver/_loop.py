"""The one loop around a method. Each round restates the problem in the light of the rounds before it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from ocp._support import OUT_OF_TIME, SolveError, is_out_of_time
from ocp.analysis import Outcome, omitted_forces, warn_of_omissions
from ocp.design import Design, Round, trajectory_of
from ocp.driver._restatement import Restatement
from ocp.formulation import Problem
from ocp.problem import Guess

MAX_ROUNDS = 24


class Plan(NamedTuple):
    """What a round is to solve, why, and from where."""

    reason: str
    restatement: Restatement
    start: Guess | Design | None


class Attempt(NamedTuple):
    """A finished round. Its design is verified against the `goal`; `outcome` is the method's own account of it."""

    plan: Plan
    goal: Problem
    design: Design
    outcome: Outcome


Designer: TypeAlias = Callable[[Problem, Plan], tuple[Design, Outcome]]  # of the goal and the plan
Rule: TypeAlias = Callable[[list[Attempt]], Plan | None]  # the next round, if it sees a need for one


class OuterLoop:
    """Attributes:
    attempts: The rounds so far.
    obstacle: What ended them while a rule still asked for more, or None.
    choice: As `Design` has it.
    """

    def __init__(self, problem: Problem, designer: Designer, guess: Guess | Design | None) -> None:
        self._problem = problem
        self._designer = designer
        self.attempts: list[Attempt] = []
        self.obstacle: str | None = None
        self.choice: tuple[str, ...] = ()
        self._attempt(Plan("as stated", Restatement(), guess))

    def run(self, rules: Sequence[Rule]) -> None:
        """The first of the rules that asks for another round gets it."""
        while plan := next(filter(None, (rule(self.attempts) for rule in rules)), None):
            if is_out_of_time():
                self.obstacle = OUT_OF_TIME
                return
            if len(self.attempts) == MAX_ROUNDS:
                self.obstacle = f"{MAX_ROUNDS} rounds were not enough"
                return
            try:
                self._attempt(plan)
            except SolveError as error:
                self.obstacle = f"with {plan.reason}, {str(error).splitlines()[0]}"
                return

    def with_record(self, design: Design) -> Design:
        """With the steps and the time of all the rounds."""
        designs = [attempt.design for attempt in self.attempts]
        rounds = [
            Round(plan.reason, each.cost, each.converged, len(each.history), each.solve_seconds)
            for plan, _, each, _ in self.attempts
        ]
        return replace(
            design,
            rounds=tuple(rounds),
            choice=self.choice or design.choice,
            history=tuple(step for each in designs for step in each.history),
            solve_seconds=sum(each.solve_seconds for each in designs),
        )

    def result(self, design: Design) -> Design:
        """With its record, and with the forces that it was not designed for."""
        design = self.with_record(design)
        if design.covariances is None:
            return design
        omitted = omitted_forces(self._problem, trajectory_of(design), design.gains, design.covariances)
        warn_of_omissions(omitted, 2)
        return replace(design, omitted_forces=omitted)

    def _attempt(self, plan: Plan) -> None:
        goal = plan.restatement.goal(self._problem)
        self.attempts.append(Attempt(plan, goal, *self._designer(goal, plan)))


def with_last_goal(attempts: list[Attempt]) -> list[Attempt]:
    def goal_of(attempt: Attempt) -> tuple[int, frozenset[int]]:
        return id(attempt.plan.restatement.sampled), attempt.plan.restatement.always

    return [attempt for attempt in attempts if goal_of(attempt) == goal_of(attempts[-1])]


def cheapest(attempts: Iterable[Attempt]) -> Attempt | None:
    """Of those that were verified."""
    return min((each for each in attempts if each.design.converged), key=lambda each: each.design.cost, default=None)
