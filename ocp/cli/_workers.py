"""`--workers` and `--scheduler`, and the other options that commands share."""

from __future__ import annotations

import argparse
import contextlib
import os
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from typing import Any

from ocp._support import UnavailableError, can_fork, on_cores
from ocp._support.arguments import count
from ocp.cli._cluster import cluster
from ocp.cli._worker_start import follow_parent

_MAX_WORKERS = 1024
_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",  # the workers fill the cores already
    "OMP_NUM_THREADS": "1",
    "PYTHONWARNINGS": "ignore:resource_tracker",  # after Ctrl-C it frees the workers' locks, and would say so
}


def add_sampling_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--samples", type=int, metavar="N", help="Monte Carlo samples; 0 skips it (default: 10000)")
    parser.add_argument("--seed", type=int, metavar="S", help="of the Monte Carlo (default: 0)")
    place = parser.add_mutually_exclusive_group()
    place.add_argument(
        "--workers", type=int, metavar="N", help="use this many processes (default: every core for the samples)"
    )
    place.add_argument("--scheduler", metavar="ADDRESS", help="use a Dask cluster, such as tcp://HOST:8786")


def sampling_overrides(options: argparse.Namespace) -> dict[str, Any]:
    flags = {f"monte_carlo.{name}": getattr(options, name) for name in ("samples", "seed")}
    return {key: value for key, value in flags.items() if value is not None}


@contextlib.contextmanager
def chosen_executor(options: argparse.Namespace, *, for_samples: bool = False) -> Iterator[Executor | None]:
    """Enter this before the first solve, so that a wrong address costs no time. Samples need no pool of their own."""
    workers = None if options.workers is None else count(options.workers, "--workers", 1, _MAX_WORKERS)
    if options.scheduler is not None:
        with cluster(options.scheduler) as executor:
            yield executor
    elif workers is None or workers == 1 or (for_samples and can_fork()):
        with on_cores(workers):
            yield None
    else:
        with _pool(workers) as executor:
            yield executor


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[Executor]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    class Pool(ProcessPoolExecutor):
        def submit(self, *arguments: Any, **keywords: Any) -> Any:
            future: Any = super().submit(*arguments, **keywords)
            # A failure ends the whole pool below, which in Python 3.11 trips over any future that was cancelled.
            future.cancel = lambda: False
            return future

    for name, value in _WORKER_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    others, context = set(multiprocessing.active_children()), multiprocessing.get_context("spawn")
    with Pool(workers, context, follow_parent) as pool:
        try:
            yield pool
        except BrokenExecutor:
            raise UnavailableError("--workers: a worker process died, perhaps for want of memory") from None
        except BaseException:  # such as Ctrl-C, which should not wait for the solves under way
            for process in set(multiprocessing.active_children()) - others:
                process.kill()  # a worker inherits any choice to ignore SIGTERM
            raise
