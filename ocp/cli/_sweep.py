"""`ocp sweep`."""

from __future__ import annotations

import argparse
import functools
import json
import sys
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ocp._support import InputError, atomic_write, write_text
from ocp.cli._aside import copy_aside, taking_turns, unknown_source
from ocp.cli._cases import case_names
from ocp.cli._folder import stamped
from ocp.cli._inputs import Input, gathered, named_files
from ocp.cli._jobs import case_job
from ocp.cli._labels import has_other_quantile, without_quantiles
from ocp.cli._parameters import merged_parameters, read_given
from ocp.cli._provenance import Source
from ocp.cli._results import check_writable
from ocp.cli._stand_ins import POINT_INPUTS, stand_ins
from ocp.cli._workers import add_sampling_options, chosen_executor, sampling_overrides
from ocp.report import render
from ocp.studies import Study, grid, run_jobs

_UNPLOTTED = ("iterations", "solve_seconds", "mc_passed", "mc_verdict")
_TABLE_AND_PLOT = "sweep.csv", "sweep.png"
_SOURCE = "points/source.txt"  # of the table


def register(commands: Any) -> None:
    parser = commands.add_parser("sweep", help="run a case over a grid of parameter values", allow_abbrev=False)
    parser.add_argument("source", metavar="CASE|FILE.toml", help="a name from `ocp list`, or a parameter file")
    parser.add_argument(
        "--vary", action="append", required=True, metavar="KEY=A,B,C", help="a dotted key and its values; repeatable"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="to write and resume in (default: results/CASE-sweep)")
    parser.add_argument("--no-plots", action="store_true", help="write no figure")
    add_sampling_options(parser)
    parser.set_defaults(handler=_sweep)


def _sweep(options: argparse.Namespace) -> int:
    flags = sampling_overrides(options)
    points = grid(_varied(options.vary, flags), "--vary")
    case, given = read_given(options.source)
    base = merged_parameters(case, given | flags, options.source)
    sets = [merged_parameters(case, given | flags | point, "--vary") for point in points]
    folder = options.out or Path("results") / f"{case.folder_name(options.source)}-sweep"
    source = Source.of(options.source, folder, is_built_in=options.source in case_names())
    places = stand_ins(Path(source.path), base) if source.path else {}
    jobs = [case_job(case, parameters, point, places) for parameters, point in zip(sets, points, strict=True)]
    check_writable(folder, _TABLE_AND_PLOT)
    kept = folder / "points"
    is_ours = any(kept.glob("*.toml"))
    for name in ("sweep.csv", *["sweep.png"] * (not options.no_plots)):
        if (folder / name).exists() and not is_ours:
            raise InputError(f"--out {folder}: expected room for {name}, but ocp did not write the file of that name")
    with chosen_executor(options) as executor:
        kept.mkdir(parents=True, exist_ok=True)
        _keep_parameters(kept, {str(job.key): parameters for job, parameters in zip(jobs, sets, strict=True)}, places)
        study = Study(run_jobs(jobs, folder=kept, executor=executor, progress=True))
    shown = study
    if any(has_other_quantile(trial.figures) for trial in study.trials):
        shown = Study(tuple(replace(trial, figures=without_quantiles(trial.figures)) for trial in study.trials))
    image = None if options.no_plots else _image(shown)
    with taking_turns(folder):
        if not options.out and (other := _other_source(folder, source)):
            # The points stay. Each is named by all that it depends on, so either sweep can resume from them.
            copy_aside(folder, [name for name in _TABLE_AND_PLOT if (folder / name).is_file()], other)
        if is_ours:  # first, so that it never lies beside another sweep's table
            (folder / "sweep.png").unlink(missing_ok=True)
        (folder / _SOURCE).unlink(missing_ok=True)
        study.write_csv(folder / "sweep.csv")
        write_text(folder / _SOURCE, json.dumps(source))
        if image is not None:
            with atomic_write(folder / "sweep.png") as file:
                file.write(image)
    print(f"{shown}\n\nResults are in {folder}")
    if all(trial.failure for trial in study.trials):
        print("ocp: no point has a valid design", file=sys.stderr)
        return 1
    return 0


def _keep_parameters(kept: Path, sets: dict[str, dict[str, Any]], places: dict[str, Path]) -> None:
    """Each point's parameter file, by its key, with one copy of each input for all the points that read it."""
    records: dict[str, Input] = {}
    for name in {name for parameters in sets.values() for name in named_files(parameters).values()}:
        inputs, copies = gathered({name: name}, places, kept, None)
        records |= inputs
        for copy, content in copies.items():
            with atomic_write(kept / copy) as file:
                file.write(content)
    for key, parameters in sets.items():
        write_text(kept / f"{key}.toml", stamped(tomli_w.dumps(parameters)))
        if own := {entry: records[name] for entry, name in named_files(parameters).items() if name in records}:
            write_text(kept / f"{key}{POINT_INPUTS}", json.dumps(own))


def _other_source(folder: Path, source: Source) -> Source | None:
    """What the folder's table came from, unless there is none, or it is this sweep's own."""
    if not (folder / "sweep.csv").is_file():
        return None
    try:
        earlier = Source(*json.loads((folder / _SOURCE).read_bytes()))
    except (OSError, ValueError, TypeError):
        return unknown_source(folder)
    return None if earlier.is_same(source) else earlier._replace(name=f"{earlier.name}-sweep")


def _varied(arguments: list[str], flags: dict[str, Any]) -> dict[str, list[Any]]:
    vary: dict[str, list[Any]] = {}
    for argument in arguments:
        key, _, text = (part.strip() for part in argument.partition("="))
        if not key or not text:
            raise InputError(f"--vary: expected KEY=A,B,C, got {argument!r}")
        if key in vary or key in flags or key == "case":
            raise InputError(f"--vary: expected a parameter that no other argument sets, got {key}")
        vary[key] = _toml_values(text) or [_loose_value(word.strip()) for word in text.split(",")]
    return vary


def _toml_values(text: str) -> list[Any]:
    try:
        return tomllib.loads(f"values = [{text}]")["values"]
    except (ValueError, RecursionError):
        return []


def _loose_value(word: str) -> Any:
    """What a shell user types and TOML does not allow: text without quotes, or a number such as .5."""
    try:
        return (_toml_values(word) or [float(word)])[0]
    except ValueError:
        return word


def _image(study: Study) -> bytes | None:
    """A panel for each of the case's own figures that is a single number."""
    columns = {label: study.column(label) for label in study._figure_labels() if label not in _UNPLOTTED}
    shown = [label for label, values in columns.items() if values.dtype != object and np.isfinite(values).any()]
    return render({"": [functools.partial(study.plot, label) for label in shown]}).get("")
