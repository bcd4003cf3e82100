"""Measure ocp against what a user would otherwise run, and print the tables of docs/performance.md.

    ./dev python benchmarks/run.py [WORK ...]

Peers are installed on first use into build/peers, since one of them needs an older CasADi than ocp does.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parent
PEERS = HERE.parent / "build" / "peers"
RELEASE = "1b25750"
TIE = 1.15  # the machine's speed drifts by more than this
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


class Job(NamedTuple):
    """`calls` is 0 to time a whole process, 1 for one call, and more to take the best of the later calls."""

    label: str
    module: str
    function: str
    arguments: tuple[Any, ...] = ()
    calls: int = 3
    peer: bool = False
    released: bool = False


class Comparison(NamedTuple):
    work: str
    ours: Job
    other: Job
    target: float  # the least that other / ours should be
    rounds: int = 3  # the two take turns, so that a slow spell of the machine meets both


_SUMMED = {"corrections.budget": "sum"}
_CHOOSE = {"corrections.choose": "epochs"}
_DENSE = {f"tracking[{entry}].every_minutes": minutes for entry, minutes in enumerate([6, 36, 42])}
_PROPAGATE = Job("10,000 CR3BP trajectories", "trajectories", "ours", calls=6)
_SAMPLE = Job("Monte Carlo, 10,000 samples", "cislunar", "monte_carlo", (10_000,))
_BANANA = Job("Banana design, asteroid", "banana", "ours")
_TIGHT = Job("NRHO station keeping, tight budget, 15 burns", "budget", "solve", ("tight", 5), calls=2)
_STEER = {
    case: Comparison(
        case,
        Job(f"`ocp run {case}`, whole process", "cislunar", "run", (case,), calls=0),
        Job("CVXPY script, robust step alone", "cislunar", "script", (case,), calls=1, peer=True),
        3,
        rounds,
    )
    for case, rounds in (("dro-dro", 3), ("nrho-halo", 1))
}
_NOMINAL = {"orbit_raising": "Orbit raising", "goddard": "Goddard's rocket", "aeroassist": "Aeroassisted plane change"}
_SPEED_UPS = {"dro-dro": 3, "nrho-halo": 4, "halo-halo": 3, "lumio": 3, "earth-mars": 2}
COMPARISONS = [
    *(
        Comparison(
            "release",
            Job(f"`{case}`, the solve", "cases", "solve", (case,), calls=1),
            Job(f"release {RELEASE}", "cases", "solve", (case,), calls=1, released=True),
            target,
            rounds=3 if case in ("dro-dro", "earth-mars") else 1,
        )
        for case, target in _SPEED_UPS.items()
    ),
    *(
        Comparison(
            "conic",
            Job(f'Subproblems of `{case}`, `"banded"`', "cislunar", "subproblems", (case, "banded"), calls=1),
            Job("Clarabel", "cislunar", "subproblems", (case, "clarabel"), calls=1),
            4,
            rounds=1,
        )
        for case in _STEER
    ),
    *_STEER.values(),
    Comparison("propagate", _PROPAGATE, Job("heyoka, batch mode", "trajectories", "heyoka", calls=6, peer=True), 1.3),
    Comparison("propagate", _PROPAGATE, Job("SciPy DOP853", "trajectories", "scipy", calls=2, peer=True), 500),
    Comparison("sample", _SAMPLE, Job("vectorised NumPy", "cislunar", "numpy_monte_carlo", (10_000,), 1, True), 10),
    Comparison("sample", Job("The same on two cores", "cislunar", "monte_carlo", (10_000, 2)), _SAMPLE, 1.7),
    Comparison("banana", _BANANA, Job("SLSQP, solve_ivp for each point", "banana", "baseline", (False,), 1, True), 20),
    Comparison("banana", _BANANA, Job("SLSQP, solve_ivp for all at once", "banana", "baseline", (True,), 3, True), 20),
    *(
        Comparison("nominal", Job(label, "nominal", name), Job("yapss", "nominal", f"yapss_{name}", peer=True), 1, 2)
        for name, label in _NOMINAL.items()
    ),
    Comparison(
        "scaling",
        Job("One iteration, 500 segments", "cislunar", "per_iteration", (500,), calls=1),
        Job("50 segments", "cislunar", "per_iteration", (50,), calls=2),
        1 / 11,
    ),
    Comparison(
        "scaling", Job("Monte Carlo, 100,000 samples", "cislunar", "monte_carlo", (100_000,), 1), _SAMPLE, 1 / 12
    ),
    Comparison(
        "cruise",
        Job(
            "Artemis II, a measurement every 3 minutes",
            "cruise",
            "solve",
            ("artemis-2", _SUMMED | {"tracking.every_minutes": 3}),
            calls=2,
        ),
        Job("every 30 minutes", "cruise", "solve", ("artemis-2", _SUMMED), calls=2),
        1 / 12,
    ),
    Comparison(
        "cruise",
        Job("Mars cruise, 92,000 measurements", "cruise", "solve", ("msl", _DENSE), calls=2),
        Job("9,216 measurements", "cruise", "solve", ("msl", {}), calls=2),
        1 / 12,
        rounds=1,
    ),
    Comparison(
        "budget",
        Job("Artemis II, tight budget", "cruise", "solve", ("artemis-2", {"corrections.budget": "tight"}), calls=2),
        Job("summed budget", "cruise", "solve", ("artemis-2", _SUMMED), calls=2),
        1 / 3,
    ),
    Comparison("budget", _TIGHT, Job("summed budget", "budget", "solve", ("sum", 5), calls=2), 1 / 3),
    Comparison("budget", Job("The same, 150 burns", "budget", "solve", ("tight", 50), calls=1), _TIGHT, 1 / 12, 1),
]


# Work that has a limit in seconds.
DEADLINES = [
    (Job("Artemis II, choosing the epochs", "cruise", "solve", ("artemis-2", _CHOOSE), calls=1), 30.0),
    (Job("A conjunction, assessed", "cara", "assess"), 0.2),
    (Job("A conjunction, with its burn", "cara", "design"), 3.0),
    (Job("A day of low orbit at degree 70", "orbits", "low_orbit"), 1.0),
    (Job("A year of the Gateway's orbit, continued", "orbits", "gateway", calls=1), 30.0),
    (Job("A docking of 15 segments, replanned", "replanning", "docking"), 1.0),
    (Job("Artemis II, replanned", "replanning", "artemis", calls=2), 1.0),
]


class Measurement(NamedTuple):
    first: float  # seconds for the first call in a process
    seconds: float
    megabytes: float
    value: Any


def measure(job: Job, folder: Path, cache: Path) -> Measurement:
    python = peers_python() if job.peer else sys.executable
    request = json.dumps([job.module, job.function, job.arguments, max(job.calls, 1)])
    environment = os.environ | ONE_THREAD | {"OCP_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # the installed peers have their bytecode too
    if job.released:
        environment["PYTHONPATH"] = str(released_package())
    started = time.perf_counter()
    command = [python, str(HERE / "worker.py"), request]
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    elapsed, record = time.perf_counter() - started, json.loads((folder / "measurement.json").read_text())
    times = record["times"] if job.calls else [elapsed]
    return Measurement(times[0], min(times[1:] or times), record["megabytes"], record["value"])


def peers_python() -> str:
    python, stamp = PEERS / "bin" / "python", PEERS / "installed"
    if not stamp.exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS], check=True)
        for packages in (["--only-binary", ":all:", "heyoka"], ["clarabel", "cvxpy", "scipy", "yapss"]):
            subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        stamp.touch()
    return str(python)


def released_package() -> Path:
    """A folder that holds the release as it is installed."""
    folder = PEERS.with_name(RELEASE)
    if not (folder / "ocp" / "examples").exists():
        with tempfile.TemporaryDirectory() as name:
            archive = Path(name, "release.zip")
            subprocess.run(["git", "archive", "--output", archive, RELEASE], cwd=HERE.parent, check=True)
            shutil.unpack_archive(archive, name)
            shutil.copytree(Path(name, "ocp"), folder / "ocp", dirs_exist_ok=True)
            for part in ("models", "transcriptions", "examples"):
                shutil.copytree(Path(name, part), folder / "ocp" / part, dirs_exist_ok=True)
    return folder


def compare(comparison: Comparison, folder: Path) -> tuple[Measurement, Measurement, Measurement]:
    """Ours with an empty cache, then the best round of ours and of the other."""
    jobs, cache = (comparison.ours, comparison.other), Path(tempfile.mkdtemp(dir=folder))
    cold = measure(comparison.ours._replace(calls=min(comparison.ours.calls, 1)), folder, cache)
    if comparison.other.released and comparison.rounds == 1:
        measure(comparison.other, folder, cache)  # so that its kernels are cached too
    rounds = [[measure(job, folder, cache) for job in jobs] for _ in range(comparison.rounds)]
    ours, other = (min(series, key=lambda each: each.seconds) for series in zip(*rounds, strict=True))
    return cold, ours, other


def row(comparison: Comparison, cold: Measurement, ours: Measurement, other: Measurement) -> str:
    def describe(value: Any) -> str:
        return f"{sum(entry**2 for entry in value) ** 0.5:.6g}" if isinstance(value, list) else f"{value:.5g}"

    ratio, target = other.seconds / ours.seconds, comparison.target
    verdict = "met" if ratio > TIE * target else "a tie" if ratio >= target / TIE else "**missed**"
    ratios = f"{ratio:.3g} | {target:g}" if target >= 1 else f"1/{1 / ratio:.3g} | 1/{1 / target:g}"
    return (
        f"| {comparison.ours.label} | {cold.first:.3g} | {ours.seconds:.3g} | {comparison.other.label} "
        f"| {other.seconds:.3g} | {ratios}, {verdict} | {ours.megabytes:.0f} / {other.megabytes:.0f} "
        f"| {describe(ours.value)} / {describe(other.value)} |"
    )


def time_cases(folder: Path) -> None:
    """`ocp run CASE` as a user types it, with 10,000 samples and the report."""
    from ocp.cli._cases import case_names

    print("\n| Case | Cold, s | Warm, s | Of that, the solve | Peak MB |\n|---|--:|--:|--:|--:|")
    for case in case_names():
        job, cache = Job(case, "cases", "run", (case,), calls=0), Path(tempfile.mkdtemp(dir=folder))
        cold, *later = (measure(job, folder, cache) for _ in range(3))
        warm = min(later, key=lambda each: each.seconds)
        print(f"| `{case}` | {cold.seconds:.3g} | {warm.seconds:.3g} | {warm.value:.2g} | {warm.megabytes:.0f} |")


def time_deadlines(folder: Path) -> None:
    print("\n| Work | Cold, s | Warm, s | Target, s | Peak MB | Result |\n|---|--:|--:|---|--:|--:|")
    for job, seconds in DEADLINES:
        cache = Path(tempfile.mkdtemp(dir=folder))
        cold, warm = (measure(job, folder, cache) for _ in range(2))
        target = f"{seconds:g}, {'met' if warm.seconds <= seconds else '**missed**'}"
        cells = job.label, f"{cold.first:.3g}", f"{warm.seconds:.3g}", target, f"{warm.megabytes:.0f}"
        print(f"| {' | '.join(cells)} | {warm.value:.5g} |")


def main() -> None:
    names = [*dict.fromkeys(comparison.work for comparison in COMPARISONS), "deadlines", "cases"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"any of {', '.join(names)}; all by default")
    works = parser.parse_args().works or names
    if set(works) - set(names):
        parser.error(f"expected any of {', '.join(names)}")
    print("| Work | Cold, s | Warm, s | Against | Its time, s | Ratio | Target | Peak MB | Result |")
    print("|---|--:|--:|---|--:|--:|---|--:|--:|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if {"sample", "scaling"} & set(works):
            measure(_STEER["dro-dro"].ours, folder, folder / "cache")
        for comparison in (comparison for comparison in COMPARISONS if comparison.work in works):
            print(row(comparison, *compare(comparison, folder)), flush=True)
        if "deadlines" in works:
            time_deadlines(folder)
        if "cases" in works:
            time_cases(folder)


if __name__ == "__main__":
    main()
