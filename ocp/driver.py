"""Run a method on a problem, report its progress and verify what it returns."""

from __future__ import annotations

import contextlib
import inspect
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

from ocp._errors import InfeasibleError, InputError, SolveError, UnsupportedError
from ocp._method import Method, Outcome, Report
from ocp.analysis._checks import nominal_checks
from ocp.design import Design, Iteration
from ocp.problem._arrays import instance
from ocp.problem._guess import Guess
from ocp.problem._problem import Problem
from ocp.problem._statement import Statement
from ocp.propagation._nominal import delta_v
from ocp.propagation._scales import typical_scales

__all__ = ["solve"]


def solve(problem: Problem, method: Method, *, guess: Guess | Design | None = None, progress: bool = False) -> Design:
    """Design a trajectory, and a policy if the method makes one.

    Args:
        method: Such as `MultipleShooting()` or `CovarianceSteering()`.
        guess: A `Guess`, or an earlier design on any grid.
        progress: Show the iterations on standard error, if that is a terminal.

    Raises:
        InputError: Bad input; as `UnsupportedError`, a part of the problem that the method cannot honour.
        SolveError: No design passed verification. The error holds the last iterate and its failed checks.
    """
    instance(problem, "solve problem", Problem)
    if not isinstance(method, Method):
        raise InputError(f"solve method: expected a method such as ocp.MultipleShooting(), got {method!r}")
    instance(guess, "solve guess", Guess, Design, type(None))
    statement = problem._statement
    _refuse_unsupported(statement, method)
    method = method._bound(problem._symbols)
    started = time.perf_counter()
    history: list[Iteration] = []
    with _reporter(history, progress) as report:
        outcome = method._solve(statement, guess, report)
    design = replace(_verified(statement, method, outcome), history=tuple(history))
    design = replace(design, solve_seconds=time.perf_counter() - started)
    if design.converged:
        return design
    if outcome.infeasible:
        raise InfeasibleError(str(outcome.failure), design)
    lines = [f"{design.method} found no valid design: {outcome.failure or 'its result fails verification'}"]
    raise SolveError("\n  ".join(lines + [str(check) for check in design.violations[:5]]), design)


def _refuse_unsupported(statement: Statement, method: Method) -> None:
    objections = method._objections(statement)
    if not objections:
        return
    able = [kind.__name__ for kind in Method.__subclasses__() if _is_able(kind, statement)]
    advice = f"Methods that take this problem: {', '.join(able)}." if able else "No method takes all of it."
    raise UnsupportedError(f"{type(method).__name__} cannot honour {'; '.join(objections)}. {advice}")


def _is_able(kind: type[Method], statement: Statement) -> bool:
    """Only a method that works with its defaults is worth suggesting."""
    needs_arguments = any(p.default is p.empty for p in inspect.signature(kind).parameters.values())
    return not needs_arguments and not kind()._objections(statement)


def _verified(statement: Statement, method: Method, outcome: Outcome) -> Design:
    trajectory = outcome.trajectory
    scales = typical_scales(statement, trajectory)
    prediction = method._predict(statement, outcome, scales)
    checks = (*nominal_checks(statement, trajectory, scales), *prediction.checks)
    return Design(
        method=type(method).__name__,
        converged=outcome.failure is None and all(check.passed for check in checks),
        times=trajectory.times,
        states=trajectory.states,
        controls=trajectory.controls,
        gains=outcome.gains,
        parameter_gains=outcome.parameter_gains,
        covariances=prediction.covariances,
        control_covariances=prediction.control_covariances,
        cost=prediction.cost,
        delta_v=delta_v(statement.model, trajectory),
        delta_v_bound=prediction.delta_v_bound,
        checks=checks,
        details={**outcome.details, **prediction.details},
    )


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
