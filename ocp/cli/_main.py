"""The `ocp` command: its arguments and its exit status."""

from __future__ import annotations

import argparse
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, NoReturn

from ocp._support import InputError, OcpError, UnavailableError, deferred_interrupt, heeded_interrupt
from ocp._version import __version__

# Each has `register`, which sets `handler`.
_COMMANDS = "_run", "_list", "_export", "_replan", "_sweep", "_reproduce", "_doctor"
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]  # taken as Ctrl-C
_SIGNAL_STATUS = 128  # plus the signal's number, as in a shell


def run_process() -> NoReturn:
    """`main` in a process of its own, which can spare most of the garbage collector's passes over its imports."""
    gc.set_threshold(20_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small, and its idle threads spin
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """0 for success, 1 if there is no valid design, 2 for bad input, 130 after Ctrl-C and 143 after SIGTERM."""
    listener = None
    try:
        with heeded_interrupt(*_STOP_SIGNALS) as listener:
            options = _parser().parse_args(arguments)
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return options.handler(options)
    except OcpError as error:
        print(f"ocp: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError | UnavailableError) else 1
    except OSError as error:
        print(f"ocp: {error.filename or 'error'}: {error.strerror or error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ocp: interrupted", file=sys.stderr)
        return _SIGNAL_STATUS + (listener.number if listener and listener.number else signal.SIGINT)
    except BrokenExecutor:
        print("ocp: a worker process died, perhaps for want of memory; use fewer --workers", file=sys.stderr)
        return 2
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or "bad_alloc" in str(error)):  # the latter is CasADi's
            raise
        print("ocp: out of memory; use fewer samples, segments or workers", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ocp", description="Spacecraft trajectory and guidance design under uncertainty.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"ocp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    with deferred_interrupt():  # an extension module would turn Ctrl-C into an ImportError
        for name in _COMMANDS:
            importlib.import_module(f"ocp.cli.{name}").register(commands)
    return parser


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"ocp: warning: {message}", file=sys.stderr)
