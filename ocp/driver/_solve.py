"""The one driver: refuse what a method cannot honour, let it optimise, and verify what it returns."""

from __future__ import annotations

import contextlib
import functools
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from ocp._support import (
    OUT_OF_TIME,
    InfeasibleError,
    InputError,
    SolveError,
    TimeLimitError,
    UnsupportedError,
    is_out_of_time,
    limited_to,
)
from ocp._support.arguments import instance, positive
from ocp.analysis import Nominal, Outcome, verified
from ocp.design import Breach, Design, Iteration
from ocp.driver._choice import able_methods, candidates
from ocp.driver._keep_outs import warn_of_room
from ocp.driver._loop import OuterLoop, Plan, Rule, cheapest
from ocp.driver._refinement import refinement_rules
from ocp.formulation import Problem
from ocp.problem import Guess
from ocp.transcriptions import Method, Report
from ocp.transcriptions.steering import CovarianceSteering

_SHOWN_VIOLATIONS = 5


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    guess: Guess | Design | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Design:
    """Design a trajectory, and a policy if the method makes one.

    Args:
        method: Such as `MultipleShooting()` or `CovarianceSteering()`. By default the methods that suit the problem
            are tried in turn, and `Design.choice` says which and why.
        guess: A `Guess`, or an earlier design on any grid.
        time_limit: Seconds, for all the methods and rounds together. The step under way is finished and verified.
        progress: Show the iterations on standard error, if that is a terminal.

    Raises:
        InputError: Bad input; as `UnsupportedError`, a part of the problem that the method cannot honour.
        SolveError: No design passed verification; as `TimeLimitError`, not in time. The error holds the best iterate
            and its failed checks.
    """
    with limited_to(checked_limit(time_limit, "solve")):
        loop, _ = solved(problem, method, guess, progress)
        if is_out_of_time():
            warnings.warn(f"{OUT_OF_TIME}: the design is verified, but may cost more than it must", stacklevel=2)
    best = cheapest(loop.attempts)
    assert best is not None
    warn_of_breaches(best.design.breaches)
    warn_of_room(best.goal._statement, best.design)
    return loop.result(best.design)


class BreachWarning(UserWarning):
    """A constraint holds only at the nodes."""


def warn_of_breaches(breaches: Iterable[Breach]) -> None:
    for breach in breaches:
        warnings.warn(f'{breach}. With at="always" it holds at all times', BreachWarning, stacklevel=3)


def checked_limit(seconds: float | None, caller: str) -> float | None:
    return None if seconds is None else positive(seconds, f"{caller} time_limit")


class Solved(NamedTuple):
    """A loop that has found a verified design, and its rules."""

    loop: OuterLoop
    rules: list[Rule]


def solved(problem: Problem, method: Method | None, guess: Guess | Design | None, progress: bool) -> Solved:
    instance(problem, "solve problem", Problem)
    instance(guess, "solve guess", Guess, Design, type(None))
    if method is None:
        return _solved_by_any(problem, guess, progress)
    _check_method(problem, method)

    rules = refinement_rules(method)
    try:
        loop = OuterLoop(problem, functools.partial(_designed, method, progress), guess)
    except SolveError:
        if is_out_of_time():
            raise TimeLimitError(f"{OUT_OF_TIME} before {type(method).__name__} had an iterate to show") from None
        raise
    loop.run(rules)
    if cheapest(loop.attempts) is None:
        raise _failure(loop)
    return Solved(loop, rules)


def _check_method(problem: Problem, method: Method) -> None:
    if not isinstance(method, Method):
        raise InputError(f"solve method: expected a method such as ocp.MultipleShooting(), got {method!r}")
    if objections := method.objections(problem):
        able = able_methods(problem)
        advice = f"Methods that take this problem: {', '.join(able)}." if able else "No method takes all of it."
        raise UnsupportedError(f"{type(method).__name__} cannot honour {'; '.join(objections)}. {advice}")


def _designed(method: Method, progress: bool, goal: Problem, plan: Plan) -> tuple[Design, Outcome]:
    """One round."""
    started = time.perf_counter()
    history: list[Iteration] = []
    if plan.restatement.always:
        _check_method(goal, method)
    posed = plan.restatement.posed(goal, nominal_only=isinstance(method.analysis, Nominal))
    with _reporter(history, progress) as report:
        outcome = method.optimise(posed, _start_for(method, posed, plan.start, report), report)
        design = verified(goal._statement, method, outcome)
    return replace(design, history=tuple(history), solve_seconds=time.perf_counter() - started), outcome


def _start_for(method: Method, problem: Problem, guess: Guess | Design | None, report: Report) -> Guess | Design | None:
    """The guess; or a steered design, for a method that asks for one and has no gains to start from."""
    has_gains = isinstance(guess, Design) and guess.gains is not None
    if has_gains or not method._starts_from_steering(problem):
        return guess
    steering = CovarianceSteering()
    if steering.objections(problem):
        return guess
    outcome = steering.optimise(problem, guess, report)
    return guess if outcome.failure else verified(problem._statement, steering, outcome)


def _failure(loop: OuterLoop) -> SolveError:
    """It speaks of the last round with no back-off or cut, which solved the problem as it was stated."""
    as_stated = [each for each in loop.attempts if not (each.plan.restatement.back_offs or each.plan.restatement.cuts)]
    plan, _, design, outcome = as_stated[-1]
    design = loop.with_record(design)
    violations = "".join(f"\n  {check}" for check in design.violations[:_SHOWN_VIOLATIONS])
    if outcome.failure and plan.restatement.instants and len(as_stated) > 1:
        violations += "".join(
            f"\n  before this round, {check}" for check in as_stated[-2].design.violations[:_SHOWN_VIOLATIONS]
        )
    if is_out_of_time():
        return TimeLimitError(
            f"{design.method} reached the time limit after {design.solve_seconds:.3g} s and {len(design.history)} "
            f"steps, with no verified design; its best iterate costs {design.cost:.6g}{violations}",
            design,
        )
    if outcome.infeasible:
        return InfeasibleError(str(outcome.failure), design)
    reason = outcome.failure or loop.obstacle or "its result fails verification"
    return SolveError(f"{design.method} found no valid design: {reason}{violations}", design)


def _solved_by_any(problem: Problem, guess: Guess | Design | None, progress: bool) -> Solved:
    refusals: list[str] = []
    failures: list[str] = []
    errors: list[SolveError] = []
    for method, reason in candidates(problem):
        name = type(method).__name__
        if objections := method.objections(problem):
            refusals.append(f"{name} cannot honour {'; '.join(objections)}")
            continue
        try:
            found = solved(problem, method, guess, progress)
        except SolveError as error:
            errors.append(error)
            failures.append(f"{name} was tried, since {reason}, and failed: {str(error).splitlines()[0]}")
            if is_out_of_time():
                raise TimeLimitError("\n  ".join([OUT_OF_TIME, *failures]), errors[0].design) from None
        else:
            found.loop.choice = *failures, f"{name} was chosen, since {reason}"
            return found
    if not errors:
        raise UnsupportedError("\n  ".join(["no method takes all of this problem", *refusals]))
    kind = InfeasibleError if all(isinstance(error, InfeasibleError) for error in errors) else SolveError
    raise kind("\n  ".join(["no method found a valid design", *failures]), errors[0].design)


@contextlib.contextmanager
def _reporter(history: list[Iteration], progress: bool) -> Iterator[Report]:
    if not (progress and sys.stderr is not None and sys.stderr.isatty()):
        yield history.append
        return
    from tqdm import tqdm

    with tqdm(bar_format="{elapsed}  step {n}  {desc}", leave=False) as bar:

        def report(step: Iteration) -> None:
            history.append(step)
            note = "" if step.accepted else ", rejected"
            bar.set_description_str(f"{step.phase}: cost {step.cost:.6g}, violation {step.violation:.1e}{note}")
            bar.update()

        yield report
