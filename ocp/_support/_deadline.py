"""The time limit of a solve, which each of its loops consults."""

from __future__ import annotations

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

OUT_OF_TIME = "the time limit was reached"
_deadline = contextvars.ContextVar("deadline", default=math.inf)


@contextlib.contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    """The block is out of time after so many seconds, or sooner if a block around it is. Nothing is interrupted."""
    own = math.inf if seconds is None else time.monotonic() + seconds
    token = _deadline.set(min(own, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def is_out_of_time() -> bool:
    return time.monotonic() >= _deadline.get()
