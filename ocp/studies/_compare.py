"""Several methods on one problem."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

from ocp._support import InputError, OcpError, SolveError, heeded_interrupt
from ocp._support.arguments import instance
from ocp.design import Design
from ocp.driver import solve
from ocp.formulation import Problem
from ocp.problem import Guess
from ocp.propagation import matching_statement
from ocp.studies._campaign import reason
from ocp.studies._figures import figures_of, promised_figures
from ocp.studies._study import Study, Trial
from ocp.transcriptions import Method
from ocp.validation import check_executor, checked_sampling, monte_carlo


def compare(
    problem: Problem,
    methods: Sequence[Method | Design] | Mapping[str, Method | Design],
    *,
    guess: Guess | Design | None = None,
    samples: int = 10_000,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
) -> Study:
    """Solve one problem by each method, and fly every design through the same random draws.

    A method that refuses the problem or finds no design is a trial with its reason.

    Args:
        methods: Methods, or designs already made; in a dict to name them.
        guess: Given to every method.
        samples, seed, executor: Of each Monte Carlo. With no samples there is none.
    """
    instance(problem, "compare problem", Problem)
    instance(guess, "compare guess", Guess, Design, type(None))
    samples, seed = checked_sampling(samples, seed, "compare")
    check_executor(executor, "compare")
    trials = []
    for name, entry in _named(problem, methods).items():
        try:
            with heeded_interrupt():  # an error that Ctrl-C caused is no failure of the method
                design = entry if isinstance(entry, Design) else solve(problem, entry, guess=guess, progress=progress)
            if not design.converged:
                raise SolveError("the design that was given did not converge or verify")
        except OcpError as error:
            trials.append(Trial(settings={"method": name}, failure=reason(error)))
            continue
        result = monte_carlo(problem, design, samples, seed, executor=executor, progress=progress) if samples else None
        figures = figures_of(problem._statement, design, result)
        trials.append(Trial(settings={"method": name}, figures=figures, design=design, result=result))
    return Study(tuple(trials), promised_figures(problem._statement) if samples else {})


def _named(
    problem: Problem, methods: Sequence[Method | Design] | Mapping[str, Method | Design]
) -> dict[str, Method | Design]:
    if not isinstance(methods, Mapping | list | tuple) or not methods:
        raise InputError(f"compare methods: expected a list or dict of at least one method, got {methods!r:.80}")
    entries = list(methods.values() if isinstance(methods, Mapping) else methods)
    for entry in entries:
        if isinstance(entry, Design):
            matching_statement(problem, entry, "compare")
        elif not isinstance(entry, Method):
            raise InputError(f"compare methods: expected methods such as ocp.MultipleShooting(), got {entry!r:.80}")
    if isinstance(methods, Mapping):
        return {str(name): entry for name, entry in methods.items()}
    kinds = [entry.method if isinstance(entry, Design) else type(entry).__name__ for entry in entries]
    totals = Counter(kinds)
    names = [f"{kind} {kinds[: i + 1].count(kind)}" if totals[kind] > 1 else kind for i, kind in enumerate(kinds)]
    return dict(zip(names, entries, strict=True))
