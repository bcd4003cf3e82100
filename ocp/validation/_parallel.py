"""Hand work to the cores, or to a `concurrent.futures.Executor`, a bounded amount at a time."""

from __future__ import annotations

import contextlib
import functools
import pickle
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from ocp._support import InputError, on_all_cores, release, require_release

Result = TypeVar("Result")

BLOCK = 1024  # samples that share a random stream; changing it changes every seeded result

_IN_FLIGHT = 256  # enough to keep a large cluster busy; a block's result is some hundred kilobytes


def check_executor(executor: Any, caller: str) -> None:
    if executor is not None and not isinstance(executor, Executor):
        hint = "; pass its get_executor()" if hasattr(executor, "get_executor") else ""
        raise InputError(
            f"{caller} executor: expected a concurrent.futures.Executor, got {type(executor).__name__}{hint}"
        )


class Shared:
    """A call with the arguments that many tasks share, which each process unpickles only once.

    Symbolic work is cached by the identity of a statement's parts, so a fresh copy for each task would repeat it.
    """

    def __init__(self, call: Callable[..., Any], pickled: bytes | None = None) -> None:
        self._call, self._pickled = call, pickled or pickle.dumps(call)

    def __call__(self, *arguments: Any) -> Any:
        return self._call(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._pickled,)


@functools.lru_cache(maxsize=4)
def _restored(pickled: bytes) -> Shared:
    return Shared(pickle.loads(pickled), pickled)


def on_same_release(expected: str, call: Callable[..., Result], *arguments: Any) -> Result:
    """Runs on a worker."""
    require_release(expected)
    return call(*arguments)


def in_order(
    executor: Executor | None, call: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
) -> Generator[Result, None, None]:
    """call(*task) for each task. Closing the generator cancels what has not started."""
    if executor is None:
        yield from on_all_cores(call, list(tasks))
        return
    shared, pending = Shared(call), deque[Future[Result]]()
    try:
        for task in tasks:
            pending.append(executor.submit(on_same_release, release(), shared, *task))
            if len(pending) == _IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@contextlib.contextmanager
def progress_bar(shown: bool, total: int, unit: str, done: int = 0) -> Iterator[Callable[[int], Any]]:
    """A function that advances a bar on standard error, if that is a terminal."""
    if not (shown and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=total >= 10_000, leave=False) as bar:
        yield bar.update
