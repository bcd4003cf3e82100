"""Measure ocp against what a user would otherwise run, and write the tables of docs/performance.md.

    ./dev python benchmarks/run.py [TABLE ...]

Peers are installed on first use into build/peers, since one of them needs an older CasADi than ocp does.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parent
PEERS = HERE.parent / "build" / "peers"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
LONG_SECONDS = 10.0  # a measurement that takes longer is made once


class Job(NamedTuple):
    """`calls` is 0 to time a whole process, 1 for one call, and more to take the best of the later calls."""

    label: str
    module: str
    function: str
    arguments: tuple[Any, ...] = ()
    calls: int = 3
    peer: bool = False
    cores: int = 1


def _mission(label: str, name: str, changes: dict[str, Any], calls: int = 2) -> Job:
    return Job(label, "cruise", "solve", (name, changes), calls)


_DENSE = {f"tracking[{entry}].every_minutes": minutes for entry, minutes in enumerate([6, 36, 42])}
_RUN = Job("`ocp run dro-dro`, no samples or report", "cislunar", "run", ("dro-dro",), calls=0)
_SCRIPT = Job("A CVXPY script", "cislunar", "script", ("dro-dro",), calls=1, peer=True)
_PROPAGATE = Job("10,000 CR3BP trajectories", "trajectories", "ours", calls=6)
_SAMPLE = Job("Monte Carlo of `dro-dro`, 10,000 samples", "cislunar", "monte_carlo", (10_000,))
_BANANA = Job("Banana design, `asteroid`", "banana", "ours")
_NOMINAL = {"orbit_raising": "Orbit raising", "goddard": "Goddard's rocket", "aeroassist": "Aeroassisted plane change"}
PEER_PAIRS = [
    (_RUN, _SCRIPT),
    (
        _RUN._replace(label="`ocp run nrho-halo`, likewise", arguments=("nrho-halo",)),
        _SCRIPT._replace(arguments=("nrho-halo",)),
    ),
    (
        Job('Subproblems of `dro-dro`, `"banded"`', "cislunar", "subproblems", ("dro-dro", "banded"), calls=1),
        Job("Clarabel", "cislunar", "subproblems", ("dro-dro", "clarabel"), calls=1),
    ),
    (_SAMPLE, Job("Vectorised NumPy", "cislunar", "numpy_monte_carlo", (10_000,), calls=1, peer=True)),
    (_PROPAGATE, Job("heyoka, batch mode", "trajectories", "heyoka", calls=6, peer=True)),
    (_PROPAGATE, Job("SciPy's DOP853", "trajectories", "scipy", calls=2, peer=True)),
    (_BANANA, Job("SciPy's SLSQP and `solve_ivp`", "banana", "baseline", peer=True)),
    *(
        (Job(label, "nominal", name), Job("yapss", "nominal", f"yapss_{name}", peer=True))
        for name, label in _NOMINAL.items()
    ),
]

_SOLVE_TWO = Job("2 states", "states", "solve", (2,))
_SAMPLE_TWO = Job("2 states", "states", "monte_carlo", (2,))
GROWTH_PAIRS = [
    (Job("Steering, 20 coupled states", "states", "solve", (20,), calls=1), _SOLVE_TWO),
    (Job("Steering, 2 states and 18 biases", "states", "solve", (2, 18), calls=2), _SOLVE_TWO),
    (Job("Monte Carlo, 2 states and 18 biases", "states", "monte_carlo", (2, 18), calls=2), _SAMPLE_TWO),
    (
        Job("A steering iteration, 500 segments", "cislunar", "per_iteration", (500,), calls=1),
        Job("50 segments", "cislunar", "per_iteration", (50,), calls=2),
    ),
    (
        _mission("`msl`, 92,000 measurements", "msl", _DENSE, calls=1),
        _mission("9,216 measurements", "msl", {}, calls=1),
    ),
    (
        Job("NRHO station keeping, tight budget", "budget", "solve", ("tight", 5), calls=1),
        Job("Summed budget", "budget", "solve", ("sum", 5), calls=2),
    ),
    (
        Job("Belief space, 12 problems with considered errors", "considered", "solve", ("BeliefSpace",), calls=1),
        Job("Covariance steering", "considered", "solve", ("CovarianceSteering",), calls=1),
    ),
    (_SAMPLE._replace(label="Monte Carlo of `dro-dro`, one core"), _SAMPLE._replace(label="Two cores", cores=2)),
]

TASKS = [
    _mission("Artemis II, choosing the epochs", "artemis-2", {"corrections.choose": "epochs"}, calls=1),
    Job("Artemis II, replanned", "replanning", "artemis", calls=2),
    Job("A docking of 15 segments, replanned", "replanning", "docking"),
    Job("A conjunction, assessed", "cara", "assess"),
    Job("A conjunction, with its burn", "cara", "design"),
    Job("A day of low orbit at degree 70", "orbits", "low_orbit"),
    Job("A year of the Gateway's orbit, continued", "orbits", "gateway", calls=1),
    Job("20 revolutions of NRHO station keeping, 2,048 samples", "budget", "monte_carlo", (20, 2048), calls=2),
]


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    value: Any


def measure(job: Job, folder: Path, cache: Path | None = None) -> Measurement:
    cache = cache or folder / "cache"
    python = peers_python() if job.peer else sys.executable
    request = json.dumps([job.module, job.function, job.arguments, max(job.calls, 1)])
    environment = os.environ | ONE_THREAD | {"OCP_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # the installed peers have their bytecode too
    environment["OCP_CORES"] = str(job.cores)
    started = time.perf_counter()
    command = [python, str(HERE / "worker.py"), request]
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    elapsed, record = time.perf_counter() - started, json.loads((folder / "measurement.json").read_text())
    times = record["times"] if job.calls else [elapsed]
    return Measurement(min(times[1:] or times), record["megabytes"], record["value"])


def peers_python() -> str:
    python, stamp = PEERS / "bin" / "python", PEERS / "installed"
    if not stamp.exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS], check=True)
        for packages in (["--only-binary", ":all:", "heyoka"], ["clarabel", "cvxpy", "scipy", "yapss"]):
            subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        stamp.touch()
    return str(python)


def in_turns(jobs: Sequence[Job], folder: Path) -> list[Measurement]:
    """The best of two rounds for each. They take turns, so that a slow spell of the machine meets them all."""
    first = [measure(job, folder) for job in jobs]
    return [
        earlier if earlier.seconds > LONG_SECONDS else min(earlier, measure(job, folder), key=lambda each: each.seconds)
        for job, earlier in zip(jobs, first, strict=True)
    ]


def shown(value: Any) -> str:
    """A vector by its length."""
    return f"{math.hypot(*value) if isinstance(value, list) else value:.5g}"


def peers(folder: Path) -> Iterator[list[str]]:
    yield ["Work", "Time, s", "Against", "Its time, s", "Ratio", "Peak MB", "Result"]
    for jobs in PEER_PAIRS:
        ours, other = in_turns(jobs, folder)
        times = [jobs[0].label, f"{ours.seconds:.3g}", jobs[1].label, f"{other.seconds:.3g}"]
        sizes = f"{ours.megabytes:.0f} / {other.megabytes:.0f}", f"{shown(ours.value)} / {shown(other.value)}"
        yield [*times, f"{other.seconds / ours.seconds:.3g}", *sizes]


def growth(folder: Path) -> Iterator[list[str]]:
    yield ["Work", "Time, s", "Against", "Its time, s", "Growth"]
    for jobs in GROWTH_PAIRS:
        large, small = (each.seconds for each in in_turns(jobs, folder))
        yield [jobs[0].label, f"{large:.3g}", jobs[1].label, f"{small:.3g}", f"{large / small:.3g}"]


def tasks(folder: Path) -> Iterator[list[str]]:
    yield ["Work", "Time, s", "Peak MB"]
    for job in TASKS:
        found = measure(job, folder)
        yield [job.label, f"{found.seconds:.3g}", f"{found.megabytes:.0f}"]


def cases(folder: Path) -> Iterator[list[str]]:
    """`ocp run CASE` as a user types it."""
    from ocp.cli._cases import case_names

    yield ["Case", "Cold, s", "Warm, s", "Of that, the solve", "Peak MB"]
    for case in case_names():
        job, cache = Job(case, "cases", "run", (case,), calls=0, cores=2), Path(tempfile.mkdtemp(dir=folder))
        cold, warm = (measure(job, folder, cache) for _ in range(2))
        yield [f"`{case}`", f"{cold.seconds:.3g}", f"{warm.seconds:.3g}", f"{warm.value:.2g}", f"{warm.megabytes:.0f}"]


def main() -> None:
    sys.path.append(str(HERE.parent / "docs"))
    from _blocks import DOCS, fill, table

    makers = {maker.__name__: maker for maker in (cases, peers, growth, tasks)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(makers)}; all by default")
    names = parser.parse_args().tables or list(makers)
    if set(names) - set(makers):
        parser.error(f"expected any of {', '.join(makers)}")
    with tempfile.TemporaryDirectory() as folder:
        measure(_RUN, Path(folder))  # fills the cache, and leaves the design that several jobs read
        for name in names:
            rows = []
            for row in makers[name](Path(folder)):
                print(*row, sep=" | ", flush=True)
                rows.append(row)
            numbers = [column for column, heading in enumerate(rows[0]) if column and heading != "Against"]
            fill(DOCS / "performance.md", name, table(rows, numbers))


if __name__ == "__main__":
    main()
