"""Run many independent solves, here or on an executor, keeping each as it finishes."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ocp._support import InputError, OcpError, PropagationError, SolveError, heeded_interrupt, release, write_text
from ocp.design import Design, load
from ocp.studies._study import Trial
from ocp.validation import on_same_release, progress_bar

Evaluation: TypeAlias = tuple[Design, dict[str, Any]]  # with figures that JSON can hold


class Job(NamedTuple):
    settings: Mapping[str, Any]
    evaluate: Callable[[], Evaluation]
    key: str | None  # a fingerprint of all that the outcome depends on; None if it is not to be kept


class _JobResult(NamedTuple):
    design: Design | None
    figures: dict[str, Any]
    failure: str | None
    final: bool  # false if a mended installation, script or cluster might do better


def reason(error: BaseException) -> str:
    """An error in one line."""
    text = "; ".join(line.strip() for line in str(error).splitlines() if line.strip())
    return text if isinstance(error, OcpError) else f"{type(error).__name__}: {text}"


def run_jobs(
    jobs: Sequence[Job], *, folder: Path | None, executor: Executor | None, progress: bool
) -> tuple[Trial, ...]:
    """A trial for each job. Those that `folder` already holds are read, and the rest are added to it."""
    stems = [folder / job.key if folder and job.key else None for job in jobs]
    if folder:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: expected a folder that can be written: {error.strerror}") from None
    done = {i: attempt for i, stem in enumerate(stems) if stem and (attempt := _recalled(stem))}
    left = {i: job.evaluate for i, job in enumerate(jobs) if i not in done}
    with (
        progress_bar(progress, len(jobs), "solves", len(done)) as advance,
        contextlib.closing(_attempts(left, executor)) as attempts,
    ):
        for i, attempt in attempts:
            done[i] = attempt
            if (stem := stems[i]) and attempt.final:
                _keep(stem, attempt)
            advance(1)
    return tuple(
        Trial(settings=job.settings, figures=done[i].figures, failure=done[i].failure, design=done[i].design)
        for i, job in enumerate(jobs)
    )


def _attempt(evaluate: Callable[[], Evaluation]) -> _JobResult:
    try:
        with heeded_interrupt():  # an error that Ctrl-C caused is no failure of the point
            return _JobResult(*evaluate(), failure=None, final=True)
    except Exception as error:  # whatever one point meets must not cost the others
        return _JobResult(None, {}, reason(error), final=isinstance(error, SolveError | PropagationError))


def _attempts(
    work: Mapping[int, Callable[[], Evaluation]], executor: Executor | None
) -> Generator[tuple[int, _JobResult], None, None]:
    """In the order in which they finish."""
    if executor is None:
        yield from ((i, _attempt(evaluate)) for i, evaluate in work.items())
        return
    futures: dict[Future[_JobResult], int] = {}
    try:
        for i, evaluate in work.items():
            futures[executor.submit(on_same_release, release(), _attempt, evaluate)] = i
        for future in as_completed(futures):
            try:
                attempt = future.result()
            except (BrokenExecutor, CancelledError):
                raise
            except Exception as error:
                attempt = _JobResult(None, {}, f"the executor could not run it: {reason(error)}", final=False)
            yield futures[future], attempt
    finally:
        for future in futures:
            future.cancel()


def _keep(stem: Path, attempt: _JobResult) -> None:
    """The record comes last, so a point that has one is whole."""
    if attempt.design is not None:
        attempt.design.save(stem.with_suffix(".npz"))
    record = {"figures": attempt.figures, "failure": attempt.failure}
    write_text(stem.with_suffix(".json"), json.dumps(record, indent=2) + "\n")


def _recalled(stem: Path) -> _JobResult | None:
    """None for a point that is missing or damaged, which is then worked out again."""
    try:
        record = json.loads(stem.with_suffix(".json").read_bytes())
        design = load(stem.with_suffix(".npz")) if record["failure"] is None else None
        return _JobResult(design, dict(record["figures"]), record["failure"], final=True)
    except (OSError, ValueError, KeyError, TypeError):
        return None
