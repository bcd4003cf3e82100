"""Make sure that Ctrl-C stops the work, although compiled code swallows it or ignores it.

Python raises KeyboardInterrupt in whatever line of Python runs next. CasADi runs such lines to try each overload of
an operation on its arguments, and takes any exception for a mismatch. An interrupt that lands there is lost, or comes
back as an error about types. So the signal is recorded, and repeated until the work has stopped.
"""

from __future__ import annotations

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_REPEAT_SECONDS = 0.05


class Listener:
    """A signal handler that remembers. `number` is that of the first signal, or 0."""

    def __init__(self) -> None:
        self.number = 0
        self.pressed = threading.Event()
        self.is_deferred = False
        self._raised: KeyboardInterrupt | None = None
        self._closed = threading.Event()
        self._repeater = threading.Thread(target=self._repeat, daemon=True)

    def __call__(self, number: int, _: Any) -> None:
        if not self.number:
            self.number = number
            self.pressed.set()
            if not self._closed.is_set():
                self._repeater.start()
        if not self._is_cleaning_up():
            self.check()

    def check(self) -> None:
        if self.number and not self.is_deferred:
            self._raised = KeyboardInterrupt()
            raise self._raised

    def close(self) -> None:
        self._closed.set()
        if self._repeater.is_alive():
            self._repeater.join()

    def _is_cleaning_up(self) -> bool:
        """Whether the running code handles the last interrupt, which a repeat must not cut short."""
        error = sys.exception()
        while error is not None and error is not self._raised:
            error = error.__context__
        return error is not None

    def _repeat(self) -> None:
        while not self._closed.wait(_REPEAT_SECONDS):
            if not self.is_deferred:
                _thread.interrupt_main(signal.Signals(self.number))


_listeners: list[Listener] = []  # that of the main thread's outermost block


@contextlib.contextmanager
def heeded_interrupt(*others: int) -> Iterator[Listener]:
    """After Ctrl-C, or one of the `others` signals, the block ends in KeyboardInterrupt, whatever it returns or raises.

    A signal that the program ignores, or handles itself, is left alone.
    """
    if threading.current_thread() is not threading.main_thread():
        yield Listener()
        return
    is_outermost = not _listeners
    listener = Listener() if is_outermost else _listeners[0]
    defaults = {signal.SIGINT: signal.default_int_handler, **dict.fromkeys(others, signal.SIG_DFL)}
    taken = {number: default for number, default in defaults.items() if signal.getsignal(number) is default}
    try:
        _listeners[:] = [listener]
        for number in taken:
            signal.signal(number, listener)
        yield listener
    finally:
        if is_outermost:
            listener.is_deferred = True  # until the handlers are back in place
            listener.close()
            _listeners.clear()
        for number, default in taken.items():
            signal.signal(number, default)
        if is_outermost:
            listener.is_deferred = False
        listener.check()


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """An event for the solver's callback to poll. If Ctrl-C set it, leaving raises KeyboardInterrupt."""
    with heeded_interrupt() as listener:
        was_deferred, listener.is_deferred = listener.is_deferred, True
        try:
            yield listener.pressed
        finally:
            listener.is_deferred = was_deferred
