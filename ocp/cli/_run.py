"""`ocp run`."""

from __future__ import annotations

import argparse
import contextlib
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from ocp._support import OcpError, SolveError, limited_to
from ocp._support.arguments import positive
from ocp.cli._aside import copy_aside, is_own_parameter_file, other_source, taking_turns
from ocp.cli._cases import Case, case_names
from ocp.cli._folder import SCRIPT_COPY, finish_swaps, stamp_holds, written_files
from ocp.cli._inputs import digest_of, gathered, named_files, relocated
from ocp.cli._jobs import certify_case, fly_case, solve_case, summary_of
from ocp.cli._labels import in_words, without_misnamed
from ocp.cli._parameters import merged_parameters, read_given
from ocp.cli._provenance import Provenance, Source, provenance_of
from ocp.cli._results import RESULT_FILES, check_replaceable, check_writable, write_results
from ocp.cli._script import ScriptCase
from ocp.cli._stand_ins import stand_ins
from ocp.cli._workers import add_sampling_options, chosen_executor, sampling_overrides
from ocp.export import csv_text
from ocp.report import page, render, standard_figures
from ocp.validation import MonteCarlo, cell, text_table


def register(commands: Any) -> None:
    parser = commands.add_parser("run", help="design a case, verify it and fly it", allow_abbrev=False)
    parser.add_argument(
        "source", metavar="CASE|FILE", help="a name from `ocp list`, a parameter file, a Python file, or a CDM"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="for the result files (default: results/NAME)")
    parser.add_argument("--no-plots", action="store_true", help="write no report and no figures")
    parser.add_argument("--certify", action="store_true", help="adjust the back-offs until the samples agree")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for the solve, or for all of --certify")
    add_sampling_options(parser)
    parser.set_defaults(handler=_run)


def _run(options: argparse.Namespace) -> int:
    case, given = read_given(options.source)
    sound = getattr(case.module, "CERTIFIED", {}) if options.certify else {}
    parameters = merged_parameters(case, sound | given | sampling_overrides(options), options.source)
    seconds = None if options.time_limit is None else positive(options.time_limit, "--time-limit")
    folder = options.out or Path("results") / case.folder_name(options.source)
    check_writable(folder, (*RESULT_FILES, SCRIPT_COPY))
    with taking_turns(folder):
        finish_swaps(folder)
    source = Source.of(options.source, folder, is_built_in=options.source in case_names())
    places = stand_ins(Path(source.path), parameters) if source.path else {}
    provenance, sources = _recorded(case, parameters, source, places, folder)
    keeps_parameters = _has_own_copy(folder, case, parameters)
    spared = {"params.toml": keeps_parameters, "report.html": options.no_plots}
    check_replaceable(folder, [name for name in (*RESULT_FILES, *sources) if not spared.get(name)])
    if options.out and (other := other_source(folder, source, parameters)):
        print(f"ocp: {folder} holds the results of {other}, which this run will replace", file=sys.stderr)
    located = relocated(parameters, places)
    with chosen_executor(options, for_samples=True) as executor:
        result: MonteCarlo | None
        if options.certify:
            with limited_to(seconds):
                problem, design, result = certify_case(case, located, executor=executor, progress=True)
        else:
            with limited_to(seconds):
                problem, design = solve_case(case, located, progress=True)
            result = fly_case(case, located, problem, design, executor=executor, progress=True)
    summary = summary_of(case, located, problem, design, result)
    in_tables = getattr(case.module, "IN_TABLES", ())
    shown = {key: value for key, value in without_misnamed(summary).items() if key not in in_tables}
    html, images = None, {}
    if not options.no_plots:
        own = case.module.figures(located, problem, design, result) if hasattr(case.module, "figures") else {}
        images = render({**standard_figures(problem, design, result), **own})
        tables = case.module.tables(located, problem, design, result) if hasattr(case.module, "tables") else None
        title = parameters.get("title", case.title)
        figures = in_words(case, problem, shown)
        html = page(
            problem, design, result, title=title, images=images, summary=figures, parameters=parameters, tables=tables
        )
    if isinstance(case, ScriptCase) and design.converged:
        with contextlib.suppress(OcpError):  # `ocp export` meets it again, and reports it
            provenance = replace(provenance, table=csv_text(problem, design))
    folder.mkdir(parents=True, exist_ok=True)
    with taking_turns(folder):
        if not options.out and (other := other_source(folder, source, parameters)):
            copy_aside(folder, written_files(folder) | ({"params.toml"} if keeps_parameters else set()), other)
        written = None if keeps_parameters else parameters
        write_results(folder, written, design, summary, html, images, sources, provenance)
    print(*text_table([[key, cell(value, 6)] for key, value in shown.items()], left=(0, 1)), sep="\n")
    for text in case.module.printed(located, problem, design) if hasattr(case.module, "printed") else ():
        print(f"\n{text}")
    if result is not None:
        print(f"\n{result}")
    copies = ", ".join(name for name in sources if name != SCRIPT_COPY)
    if copies:
        print(f"\nCopies of the files that the run read are kept with the results: {copies}")
    print(f"\nResults are in {folder}")
    if not design.converged:
        raise SolveError(
            "\n  ".join(["the design in these results is not valid", *map(str, design.violations)]), design
        )
    return 0


def _recorded(
    case: Case, parameters: dict[str, Any], source: Source, places: dict[str, Path], folder: Path
) -> tuple[Provenance, dict[str, bytes]]:
    """What the design is about to be made from, and by name the copies that its folder is to keep."""
    earlier = provenance_of(folder)
    if earlier and is_own_parameter_file(source, folder) and stamp_holds(folder / "params.toml"):
        source = earlier.source  # the run that it repeats
    text, leaving = tomli_w.dumps(parameters), written_files(folder)
    if not isinstance(case, ScriptCase):
        inputs, copies = gathered(named_files(parameters), places, folder, leaving)
        return Provenance(source, text, inputs), copies
    inputs, copies = gathered({name: name for name in case.module.files}, case.module.files, folder, leaving)
    provenance = Provenance(source, text, inputs, digest_of(case.source), case.directory or str(Path.cwd()))
    return provenance, copies | {SCRIPT_COPY: case.source}


def _has_own_copy(folder: Path, case: Case, parameters: dict[str, Any]) -> bool:
    """Whether the folder's params.toml is the user's, and states this design, so that it can stay."""
    path = folder / "params.toml"
    if not path.is_file() or path.name in written_files(folder):
        return False
    try:
        own_case, given = read_given(str(path))
        if isinstance(own_case, ScriptCase):  # compared without running it, since it may be another's
            if not (isinstance(case, ScriptCase) and case.path == own_case.path):
                return False
            own_case = case
        own = merged_parameters(own_case, given, str(path))
    except OcpError:
        return False
    if own | {"monte_carlo": None} != parameters | {"monte_carlo": None}:
        return False
    if own != parameters:
        warnings.warn(f"{path} is yours, so it stays as it is, without this run's --samples or --seed", stacklevel=1)
    return True
