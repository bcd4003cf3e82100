"""What the driver asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

from ocp.analysis._prediction import Prediction, linear_prediction
from ocp.design import Design, Iteration
from ocp.problem._arrays import Array, assign, choice, count, instance, positive
from ocp.problem._guess import Guess, Trajectory
from ocp.problem._statement import Statement
from ocp.problem._symbols import Symbols
from ocp.propagation._nominal import nominal_cost
from ocp.propagation._scales import Scales

Report: TypeAlias = Callable[[Iteration], None]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A method's last iterate. `failure` says why it is no solution; `infeasible`, that none exists."""

    trajectory: Trajectory
    gains: Array | None = None
    failure: str | None = None
    infeasible: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)
    parameter_gains: Array | None = None


class Method(ABC):
    """Settings, and the way from a statement to an outcome. Subclasses are frozen dataclasses."""

    _honours: ClassVar[frozenset[str]]  # keys of `Statement.features`

    def _objections(self, statement: Statement) -> list[str]:
        """The parts of the problem that this method cannot honour, as noun phrases."""
        return self._objections_to(statement, lambda feature: feature not in self._honours)

    @staticmethod
    def _objections_to(statement: Statement, is_refused: Callable[[str], bool]) -> list[str]:
        return [
            f"{feature} ({', '.join(map(repr, names))})" if names else feature
            for feature, names in statement.features().items()
            if is_refused(feature)
        ]

    def _bound(self, symbols: Symbols) -> Method:
        """The method with any expressions of its own written as functions of the problem's symbols."""
        return self

    @abstractmethod
    def _solve(self, statement: Statement, guess: Guess | Design | None, report: Report) -> Outcome: ...

    def _predict(self, statement: Statement, outcome: Outcome, scales: Scales) -> Prediction:
        """Work out the dispersion afresh from the trajectory and the gains, and check it."""
        if outcome.gains is None:
            return Prediction(nominal_cost(statement, outcome.trajectory, scales))
        return linear_prediction(
            statement, outcome.trajectory, outcome.gains, scales, parameter_gains=outcome.parameter_gains
        )


def check_solver_settings(method: Any, solvers: tuple[str, ...]) -> None:
    """Check the fields that methods share: solver, tolerance, max_iterations and options."""
    name = type(method).__name__
    choice(method.solver, f"{name} solver", solvers)
    instance(method.options, f"{name} options", Mapping)
    assign(
        method,
        tolerance=positive(method.tolerance, f"{name} tolerance"),
        max_iterations=count(method.max_iterations, f"{name} max_iterations"),
        options=dict(method.options),
    )
