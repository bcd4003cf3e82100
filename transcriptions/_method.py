"""What the driver asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Set
from typing import Any, ClassVar, TypeAlias

from ocp._support.arguments import assign, choice, count, instance, positive
from ocp.analysis import Analysis, LinearCovariance, Outcome
from ocp.design import Design, Iteration
from ocp.formulation import Problem, Statement
from ocp.problem import Feature, Guess
from ocp.solvers import CONIC_SOLVERS, PyomoSolver

Report: TypeAlias = Callable[[Iteration], None]


class Method(ABC):
    """A way to choose a nominal and its gains. To add one, set `features` and write `optimise`.

    Attributes:
        features: The `Feature`s that it honours. `solve` refuses a problem that has any other.
    """

    features: ClassVar[Set[Feature]] = frozenset()

    @property
    def analysis(self) -> Analysis:
        """Which of `ocp.analysis` describes its designs. The driver runs that to predict and to verify."""
        return LinearCovariance()

    def objections(self, problem: Problem) -> list[str]:
        """The parts of the problem that it cannot honour, as noun phrases. Extend it where `features` is too coarse."""
        return [
            f"{feature} ({', '.join(map(repr, names))})" if names else str(feature)
            for feature, names in problem.features.items()
            if feature not in self.features
        ]

    def _starts_from_steering(self, problem: Problem) -> bool:
        """Whether its steps cost so much more that the driver should first solve by covariance steering."""
        return False

    @abstractmethod
    def optimise(self, problem: Problem, guess: Guess | Design | None, report: Report) -> Outcome:
        """Call `report` with an `Iteration` for each step. On failure, return the last iterate with the reason."""


class BuiltInMethod(Method):
    """One that reads the problem as a `Statement`, and so can serve as a step of another."""

    def optimise(self, problem: Problem, guess: Guess | Design | None, report: Report) -> Outcome:
        return self._solve(problem._statement, guess, report)

    @abstractmethod
    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome: ...


def check_solver_settings(method: Any, solvers: tuple[str, ...]) -> None:
    """Check the fields that methods share: solver, tolerance, max_iterations and options."""
    name = type(method).__name__
    is_pyomo_solver = solvers is CONIC_SOLVERS and isinstance(method.solver, PyomoSolver)
    if not is_pyomo_solver:
        choice(method.solver, f"{name} solver", solvers)
    instance(method.options, f"{name} options", Mapping)
    assign(
        method,
        tolerance=positive(method.tolerance, f"{name} tolerance"),
        max_iterations=count(method.max_iterations, f"{name} max_iterations"),
        options=dict(method.options),
    )
