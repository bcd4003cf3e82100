"""`ocp replan`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ocp._support import InputError
from ocp.cli._as_run import case_as_run, check_result_folder
from ocp.cli._forms import as_designed
from ocp.cli._provenance import provenance_of
from ocp.design import load
from ocp.export import export_c
from ocp.mission import KM_IN_M, Mission
from ocp.replanning import replan
from ocp.validation import checked_sampling, monte_carlo

_SAMPLES = 2000


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "replan", help="design the rest of a mission from an orbit solution", allow_abbrev=False
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="a result folder of `ocp run`, for a mission")
    parser.add_argument("file", type=Path, metavar="FILE", help="an OPM, or an OEM with covariance")
    parser.add_argument(
        "--epoch", metavar="DATE", help="of the covariance, in the mission's time system (default: the last)"
    )
    parser.add_argument("--spent-m-s", type=float, metavar="DV", help="the delta-v so far (default: the nominal's)")
    parser.add_argument("--samples", type=int, default=_SAMPLES, help=f"of the Monte Carlo (default: {_SAMPLES})")
    parser.add_argument("--c", type=Path, metavar="OUT", help="a folder for the C sources and the new policy's table")
    parser.set_defaults(handler=_replan)


def _replan(options: argparse.Namespace) -> int:
    """The result folder stays as it is, so each replan keeps to the aims and the budget of its design."""
    folder = options.folder
    samples, seed = checked_sampling(options.samples, 0, "replan")
    check_result_folder(folder)
    case, parameters = case_as_run(folder, provenance_of(folder))
    if parameters["case"] not in ("mission", "cruise"):
        raise InputError(
            f"{folder}: expected the result of a mission, got one of {case.name}; use ocp.replan in Python"
        )
    if (summary := folder / "summary.json").is_file():
        parameters = as_designed(parameters, summary.read_text(encoding="utf-8"))
    spent = None if options.spent_m_s is None else options.spent_m_s * KM_IN_M
    mission, design = Mission.from_tables(parameters), load(folder / "design.npz")

    found = replan(mission, design, time=options.epoch, file=options.file, spent=spent)
    print(found, end="\n\n", flush=True)
    result = monte_carlo(found.problem, found.design, samples, seed, progress=True) if samples else None
    print(result or "No Monte Carlo was run, so only the linear analysis has checked this.")
    if options.c:
        export_c(found.problem, found.design, options.c)
        print(f"\nWrote the C sources to {options.c}")
    return 0
