"""One method on a grid of problems."""

from __future__ import annotations

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from ocp._support import InputError, heeded_interrupt
from ocp._support.arguments import instance
from ocp.design import Design
from ocp.driver import solve
from ocp.formulation import Problem
from ocp.problem import Guess
from ocp.studies._campaign import Evaluation, Job, run_jobs
from ocp.studies._figures import figures_of
from ocp.studies._fingerprint import fingerprint
from ocp.studies._study import Study
from ocp.transcriptions import Method
from ocp.validation import check_executor, checked_sampling, monte_carlo

MAX_POINTS = 100_000


def sweep(
    build: Callable[..., Problem],
    method: Method,
    vary: Mapping[str, Iterable[Any]],
    *,
    guess: Guess | Design | None = None,
    samples: int = 10_000,
    seed: int = 0,
    folder: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Study:
    """Solve and fly `build(**point)` at every combination of the values in `vary`.

    A point that fails is a trial with its reason. Points do not depend on each other, or on the executor.

    Args:
        build: Makes a problem from keyword arguments. A process pool needs a function defined in a module.
        vary: For each of those keywords, its values.
        guess: Given to every solve.
        samples, seed: Of each Monte Carlo, so all points meet the same draws. With no samples there is none.
        folder: Keeps each point as it finishes. A later sweep takes from it the points whose problem, method,
            guess, samples and seed are unchanged.
        executor: Takes one point at a time.
    """
    if not isinstance(method, Method):
        raise InputError(f"sweep method: expected a method such as ocp.MultipleShooting(), got {method!r:.80}")
    instance(guess, "sweep guess", Guess, Design, type(None))
    instance(folder, "sweep folder", str, os.PathLike, type(None))
    samples, seed = checked_sampling(samples, seed, "sweep")
    check_executor(executor, "sweep")
    points = grid(vary, "sweep vary")
    expected = f"sweep build: expected a function of {', '.join(map(str, vary))}"
    if not callable(build):
        raise InputError(f"{expected}, got {type(build).__name__}")
    try:
        signature(build).bind(**points[0])
    except TypeError as error:
        raise InputError(f"{expected}, but {error}") from None
    shared = method, guess, samples, seed
    common = fingerprint(*shared)
    jobs = [
        Job(point, functools.partial(_evaluate, build, point, *shared), _key(build, point, common) if folder else None)
        for point in points
    ]
    return Study(run_jobs(jobs, folder=Path(folder) if folder else None, executor=executor, progress=progress))


def grid(vary: Mapping[str, Iterable[Any]], what: str) -> list[dict[str, Any]]:
    """Every combination; the last name changes fastest."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(f"{what}: expected a dict from at least one name to its values, got {vary!r:.80}")
    axes = []
    for name, given in vary.items():
        listed = not isinstance(given, str | bytes | Mapping) and np.iterable(given)
        axes.append(list(itertools.islice(given, MAX_POINTS + 1)) if listed else [])
        if not axes[-1]:
            raise InputError(f"{what} {name}: expected a list of at least one value, got {given!r:.80}")
    if math.prod(map(len, axes)) > MAX_POINTS:
        raise InputError(f"{what}: expected at most {MAX_POINTS:,} combinations, got more")
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*axes)]


def _key(build: Callable[..., Problem], point: dict[str, Any], common: str) -> str | None:
    """From the problem itself and not the point, so that an edit to `build` is never answered with old results."""
    try:
        with heeded_interrupt():
            return fingerprint(build(**point)._statement, common)
    except Exception:  # the point's own evaluation meets this again, and reports it
        return None


def _evaluate(
    build: Callable[..., Problem],
    point: dict[str, Any],
    method: Method,
    guess: Guess | Design | None,
    samples: int,
    seed: int,
) -> Evaluation:
    problem = build(**point)
    instance(problem, "the result of build", Problem)
    design = solve(problem, method, guess=guess)
    result = monte_carlo(problem, design, samples, seed) if samples else None
    return design, figures_of(problem._statement, design, result)
