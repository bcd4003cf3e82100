"""Share tasks among the cores, by copies of this process. They inherit what it has built, so only results travel."""

from __future__ import annotations

import contextlib
import contextvars
import math
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NoReturn, TypeVar

from ocp._support._errors import InputError

Result = TypeVar("Result")

_QUOTA = Path("/sys/fs/cgroup/cpu.max")  # a container's share of the machine
_limit = contextvars.ContextVar[int | None]("cores", default=None)


@contextlib.contextmanager
def on_cores(count: int | None) -> Iterator[None]:
    """Use this many, whatever the machine has."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def cores() -> int:
    """As many as were asked for, here or in $OCP_CORES; or else all that this process may use."""
    if (asked := _limit.get()) is not None:
        return asked
    if stated := os.environ.get("OCP_CORES", "").strip():
        if not (stated.isdecimal() and int(stated)):
            raise InputError(f"OCP_CORES: expected a whole number of at least 1, got {stated!r}")
        return int(stated)
    multiprocessing = sys.modules.get("multiprocessing")
    if not hasattr(os, "sched_getaffinity") or (multiprocessing and multiprocessing.parent_process()):
        return 1  # a pool's workers fill the cores already
    allowed = len(os.sched_getaffinity(0))
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, _QUOTA.read_text(encoding="ascii").split())
        allowed = min(allowed, math.ceil(quota / period))
    return allowed


def can_fork() -> bool:
    """Not on macOS, whose libraries do not survive it; nor beside a thread that may hold a lock which a copy needs."""
    working = [thread for thread in threading.enumerate() if not thread.daemon]
    return sys.platform == "linux" and working == [threading.current_thread()]


def on_all_cores(call: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]) -> Generator[Result, None, None]:
    """call(*task) for each task, in order. What a call changes beside its result may be lost.

    A task that a copy does not deliver is done here, so errors and warnings come as they would on one core.
    """
    count = min(cores(), len(tasks)) if can_fork() else 1
    copies: list[tuple[int, BinaryIO]] = []
    try:
        with contextlib.suppress(OSError):  # no more processes are allowed
            for turn in range(1, count):
                copies.append(_fork(call, tasks[turn::count], [pipe for _, pipe in copies]))
        pipes = {turn: pipe for turn, (_, pipe) in enumerate(copies, 1)}
        for index, task in enumerate(tasks):
            delivered = _received(pipes.get(index % count))
            yield delivered[0] if delivered else call(*task)
    finally:
        for process, pipe in copies:
            pipe.close()
            with contextlib.suppress(OSError):
                os.kill(process, signal.SIGKILL)
                os.waitpid(process, 0)


def _received(pipe: BinaryIO | None) -> list[Any]:
    """The next result, or none."""
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        return [pickle.load(pipe)] if pipe else []
    return []


def _fork(call: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], others: list[BinaryIO]) -> tuple[int, BinaryIO]:
    reading, writing = os.pipe()
    results = os.fdopen(reading, "rb")
    with os.fdopen(writing, "wb") as outlet:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)  # `can_fork` has looked
            process = os.fork()
        if not process:
            _serve(call, tasks, outlet, [*others, results])
    return process, results


def _serve(
    call: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], outlet: BinaryIO, unused: list[BinaryIO]
) -> NoReturn:
    try:
        for pipe in unused:
            pipe.close()  # so that a write fails, and ends this copy, once the original has gone
        warnings.showwarning = lambda *_, **__: os._exit(0)  # the original then does the task, and warns
        with on_cores(1):
            for task in tasks:
                outlet.write(pickle.dumps(call(*task), pickle.HIGHEST_PROTOCOL))
                outlet.flush()
    finally:
        os._exit(0)
