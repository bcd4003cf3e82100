"""`--scheduler`: a Dask cluster as an executor."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from typing import Any
from urllib.parse import urlsplit

from ocp._support import InputError, UnavailableError, release

_PATIENCE_SECONDS = 10
_POLL_SECONDS = 0.5


@contextlib.contextmanager
def cluster(address: str) -> Iterator[Executor]:
    _check_address(address)
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise UnavailableError("--scheduler needs Dask: pip install 'stochastic-ocp[dask]'") from None
    try:
        client = Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"--scheduler: expected a Dask scheduler at {address}, but none answered: {error}") from None
    with contextlib.closing(client):
        try:
            client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        except TimeoutError:
            raise UnavailableError(f"--scheduler: the cluster at {address} has no workers") from None
        _check_releases(client)
        with _closed_if_deserted(client) as deserted:
            try:
                yield client.get_executor(pure=False)
            except Exception as error:
                if deserted.is_set():
                    raise UnavailableError(f"--scheduler: the cluster at {address} has lost all its workers") from None
                if isinstance(error, KilledWorker | CancelledError):
                    raise UnavailableError(
                        f"--scheduler: the cluster at {address} gave up the work: {error!r}"
                    ) from None
                raise


def _check_releases(client: Any) -> None:
    def own_release() -> str:
        """Nested, so that Dask sends its code to a worker that may not have it."""
        try:
            import ocp
        except ImportError:
            return "no ocp"
        try:
            from ocp._support import release
        except ImportError:
            return f"ocp {ocp.__version__} (earlier)"
        return f"ocp {release()}"

    for worker, found in client.run(own_release, on_error="ignore").items():
        if found != f"ocp {release()}":
            raise UnavailableError(
                f"--scheduler: the worker at {worker} has {found}, and this command ocp {release()}; "
                "install the same release on all"
            )


@contextlib.contextmanager
def _closed_if_deserted(client: Any) -> Iterator[threading.Event]:
    """Dask itself would wait for a new worker for ever. Closing the client cancels the work."""
    deserted, finished = threading.Event(), threading.Event()

    def watch() -> None:
        last_seen = time.monotonic()
        while not finished.wait(_POLL_SECONDS):
            with contextlib.suppress(Exception):  # the scheduler may be gone too
                if client.nthreads(callback_timeout=_PATIENCE_SECONDS):
                    last_seen = time.monotonic()
            if time.monotonic() - last_seen > _PATIENCE_SECONDS:
                deserted.set()
                client.close()
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield deserted
    finally:
        finished.set()


def _check_address(address: str) -> None:
    try:
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
        sound = bool(parts.hostname and parts.port)
    except ValueError:
        sound = False
    if not sound:
        raise InputError(f"--scheduler: expected an address such as tcp://HOST:8786, got {address!r}")
