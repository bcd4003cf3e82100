"""One stretch of a flight, with its own equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, instance, several
from ocp.problem._constraints import ConstraintSpec
from ocp.problem._costs import CostSpec, FinalCost, RunningCost
from ocp.problem._dynamics import Dynamics
from ocp.problem._execution import Gates
from ocp.problem._guess import Guess
from ocp.problem._horizon import Horizon
from ocp.problem._links import Free, Integral, Link
from ocp.problem._navigation import NavigationSpec
from ocp.problem._schedule import Schedule
from ocp.problem._symbols import Expression


class End(NamedTuple):
    """The first or the last node of a phase."""

    phase: Phase
    node: str


@dataclass(frozen=True, eq=False)
class Phase:
    """A part of `Problem(phases=...)`. It starts when and where the phase before it ends.

    Its expressions are in its own dynamics' symbols, and its nodes count from its own start.

    Args:
        dynamics: Every phase has the same states, in the same order. The control is its own, or None.
        horizon: Its grid; `duration_bounds` frees its duration. None makes it one impulse that takes no time.
        jump: The state at which it starts, as an expression of the state before, such as at staging or a flyby.
        after: An earlier phase, at whose end this one starts in place of the last one's: a branch, such as an abort.
        free: `Free` parameters, as for `Problem`.
        cost: `RunningCost`s over it, and `FinalCost`s at its end.
        constraints, navigation, schedule: As for `Problem`.
        execution: In place of the problem's.
        guess: Used when `solve` is given none. Its times count from the phase's start.
        name: Used in messages and reports.
    """

    dynamics: Dynamics
    horizon: Horizon | None = None
    _: KW_ONLY
    jump: Expression = None
    cost: CostSpec | Sequence[CostSpec] = ()
    constraints: ConstraintSpec | Link | Integral | Sequence[ConstraintSpec | Link | Integral] = ()
    navigation: NavigationSpec | Sequence[NavigationSpec] | None = None
    execution: Gates | None = None
    schedule: Schedule | None = None
    guess: Guess | None = None
    name: str | None = None
    after: Phase | None = None
    free: Free | Sequence[Free] = ()

    def __post_init__(self) -> None:
        instance(self.dynamics, "Phase dynamics", Dynamics)
        for name, kind in (("horizon", Horizon), ("execution", Gates), ("schedule", Schedule), ("guess", Guess)):
            instance(getattr(self, name), f"Phase {name}", kind, type(None))
        instance(self.name, "Phase name", str, type(None))
        instance(self.after, "Phase after", Phase, type(None))
        assign(self, free=several(self.free, "Phase free", Free, "a Free"))
        costs = "a RunningCost or a FinalCost (DeltaV and Quadratic go in the Problem)"
        assign(
            self,
            cost=several(self.cost, "Phase cost", RunningCost | FinalCost, costs),
            constraints=several(
                self.constraints, "Phase constraints", ConstraintSpec | Link | Integral, "a constraint"
            ),
            navigation=several(self.navigation, "Phase navigation", NavigationSpec, "an Observation"),
        )
        if any(getattr(spec, "times", None) is not None for spec in cast(Sequence[Any], self.navigation)):
            raise InputError("Phase navigation: expected nodes with at=; an Observation with times goes in the Problem")
        if not self.dynamics._model.impulsive and not np.diff(self._grid).all():
            raise InputError("Phase horizon: expected segments that take time, since the dynamics have no impulse")

    @property
    def initial(self) -> End:
        """Its first node, after any jump, for a `Link`."""
        return End(self, "initial")

    @property
    def final(self) -> End:
        """Its last node, for a `Link`."""
        return End(self, "final")

    @property
    def _grid(self) -> Array:
        return np.zeros(2) if self.horizon is None else self.horizon._grid
