"""Choose when to burn, and how often."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ocp._support import InfeasibleError, InputError, SolveError, TimeLimitError, limited_to
from ocp._support.arguments import Array, count, finite_array, instance, positive
from ocp.design import Design
from ocp.driver import checked_limit
from ocp.formulation import Problem
from ocp.problem import Guess
from ocp.scheduling._burns import Moving, Solved
from ocp.scheduling._chooser import Chooser
from ocp.scheduling._rules import Rules
from ocp.transcriptions import Method

MOST_BURNS = 30


class Option(NamedTuple):
    """Some burns' times, and their solved cost; or None if that design is not valid."""

    times: Array
    cost: float | None


@dataclass(frozen=True, eq=False, repr=False)
class EpochChoice:
    """The best epochs that were found. Its design is verified, and has not flown a Monte Carlo.

    Attributes:
        times: Of the burns that were free to move.
        problem, method, design: With the burns there. This problem is the one to pass to `monte_carlo`.
        first_guess: The problem as it was stated.
        by_number: The best for each number of burns that was tried.
    """

    times: Array
    problem: Problem
    method: Method | None
    design: Design
    first_guess: Option
    by_number: tuple[Option, ...]
    _chooser: Chooser = field(repr=False)

    def profile(self) -> tuple[Array, Array]:
        """Epochs (E,), and the cost (M, E) with one burn moved to each and the others held, by the search's model.

        It is NaN where that breaks a rule or a bound.
        """
        return self._chooser.profile()

    def __repr__(self) -> str:
        before = "no valid design" if self.first_guess.cost is None else f"{self.first_guess.cost:.6g}"
        times = ", ".join(f"{time:.6g}" for time in self.times)
        return f"<EpochChoice: cost {self.design.cost:.6g} at {times}; the first guess gives {before}>"


def choose_epochs(
    problem: Problem,
    method: Method | None = None,
    *,
    guess: Guess | Design | None = None,
    least_spacing: float = 0.0,
    blackouts: Sequence[tuple[float, float]] = (),
    windows: Sequence[tuple[float, float]] | None = None,
    most: int | None = None,
    planned: bool = False,
    time_limit: float | None = None,
) -> EpochChoice:
    """Move the corrections of the problem's `Schedule` to the times of least `DeltaV`.

    The measurements and the bounds on the state stay where they are. A burn's cut-off, its execution error and any
    limit on it go with it. The same inputs give the same answer, which is never worse than a first guess that keeps
    the rules.

    Args:
        method, guess, time_limit: As for `solve`.
        least_spacing: Between any two burns.
        blackouts: Spans (from, to) with no burn inside.
        windows: A span for each burn that moves, or one for all.
        most: Also choose their number, up to this. It is the fewest that cost within 1 % of the least.
        planned: Move the planned burns too, and with them the nominal.

    Raises:
        InputError: The windows cannot hold the burns.
        SolveError: No epochs gave a valid design.
    """
    instance(problem, "choose_epochs problem", Problem)
    instance(planned, "choose_epochs planned", bool)
    moving = Moving.of(problem, method, guess, planned)
    most = None if most is None else count(most, "choose_epochs most", 1, MOST_BURNS)
    spacing = positive(least_spacing, "choose_epochs least_spacing", or_zero=True)
    barred = _spans(blackouts, "choose_epochs blackouts")
    allowed = _spans(() if windows is None else windows, "choose_epochs windows")
    if len(allowed) not in (0, 1, 1 if most else len(moving.nodes)):
        each = "" if most else f", or one for each of the {len(moving.nodes)} burns"
        raise InputError(f"choose_epochs windows: expected one for all{each}, got {len(allowed)}")

    def rules_for(burns: int) -> Rules:
        return moving.rules(burns, allowed, barred, spacing, "choose_epochs ")

    with limited_to(checked_limit(time_limit, "choose_epochs")):
        return choice_of(Chooser(moving, rules_for, most))


def choice_of(chooser: Chooser) -> EpochChoice:
    best = chooser.best
    for caught in best.warnings:
        warnings.warn_explicit(caught.message, caught.category, caught.filename, caught.lineno)
    if best.error or best.design is None:
        kind = type(best.error) if isinstance(best.error, InfeasibleError | TimeLimitError) else SolveError
        times = ", ".join(map(chooser.moving.text, best.times))
        raise kind(f"no epochs were found that give a valid design. At the best, {times}: {best.error}", best.design)
    options = tuple(map(_option, chooser.by_number))
    return EpochChoice(best.times, best.problem, best.method, best.design, _option(chooser.stated), options, chooser)


def _option(solved: Solved) -> Option:
    failure, cost = solved.merit
    return Option(solved.times, None if failure else cost)


def _spans(value: Any, what: str) -> Array:
    spans = finite_array(value, what)
    spans = spans.reshape(-1, 2) if spans.shape in ((0,), (2,)) else spans
    if spans.ndim != 2 or spans.shape[1] != 2 or np.any(spans[:, 1] < spans[:, 0]):
        raise InputError(f"{what}: expected pairs (from, to), each in order, got {value!r:.80}")
    return spans
