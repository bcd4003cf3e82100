"""The one driver: refuse what a method cannot honour, let it optimise, and verify what it returns."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

from ocp._support import InfeasibleError, InputError, SolveError, UnsupportedError
from ocp._support.arguments import instance
from ocp.design import Design, Iteration
from ocp.driver._choice import able_methods, candidates
from ocp.driver._refinement import Refinement
from ocp.formulation import Problem
from ocp.problem import Guess
from ocp.propagation import long_job
from ocp.transcriptions import Method, Report


def solve(
    problem: Problem, method: Method | None = None, *, guess: Guess | Design | None = None, progress: bool = False
) -> Design:
    """Design a trajectory, and a policy if the method makes one.

    Args:
        method: Such as `MultipleShooting()` or `CovarianceSteering()`. By default the methods that suit the problem
            are tried in turn, and `Design.choice` says which and why.
        guess: A `Guess`, or an earlier design on any grid.
        progress: Show the iterations on standard error, if that is a terminal.

    Raises:
        InputError: Bad input; as `UnsupportedError`, a part of the problem that the method cannot honour.
        SolveError: No design passed verification. The error holds the last iterate and its failed checks.
    """
    instance(problem, "solve problem", Problem)
    instance(guess, "solve guess", Guess, Design, type(None))
    if method is None:
        return _solve_by_any(problem, guess, progress)
    if not isinstance(method, Method):
        raise InputError(f"solve method: expected a method such as ocp.MultipleShooting(), got {method!r}")
    if objections := method.objections(problem):
        able = able_methods(problem)
        advice = f"Methods that take this problem: {', '.join(able)}." if able else "No method takes all of it."
        raise UnsupportedError(f"{type(method).__name__} cannot honour {'; '.join(objections)}. {advice}")

    started = time.perf_counter()
    history: list[Iteration] = []
    with _reporter(history, progress) as report, long_job():
        _, outcome, design = Refinement(problem, method, report).run(guess)
    design = replace(design, history=tuple(history), solve_seconds=time.perf_counter() - started)
    if design.converged:
        return design
    if outcome.infeasible:
        raise InfeasibleError(str(outcome.failure), design)
    lines = [f"{design.method} found no valid design: {outcome.failure or 'its result fails verification'}"]
    raise SolveError("\n  ".join(lines + [str(check) for check in design.violations[:5]]), design)


def _solve_by_any(problem: Problem, guess: Guess | Design | None, progress: bool) -> Design:
    refusals: list[str] = []
    failures: list[str] = []
    errors: list[SolveError] = []
    for method, reason in candidates(problem):
        name = type(method).__name__
        if objections := method.objections(problem):
            refusals.append(f"{name} cannot honour {'; '.join(objections)}")
            continue
        try:
            design = solve(problem, method, guess=guess, progress=progress)
        except SolveError as error:
            errors.append(error)
            failures.append(f"{name} was tried, since {reason}, and failed: {str(error).splitlines()[0]}")
        else:
            return replace(design, choice=(*failures, f"{name} was chosen, since {reason}"))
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
