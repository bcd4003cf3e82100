"""`ocp export`."""

from __future__ import annotations

import argparse
import functools
import re
from pathlib import Path
from typing import Any

from ocp._support import InputError
from ocp.cli._as_run import case_as_run, check_files_read, check_result_folder
from ocp.cli._cases import Case
from ocp.cli._folder import SCRIPT_COPY, written_files
from ocp.cli._inputs import digest_of, named_files
from ocp.cli._provenance import Provenance, provenance_of
from ocp.cli._results import RESULT_FILES
from ocp.cli._script import ScriptCase
from ocp.design import load
from ocp.export import DEFAULT_NAME, SIGNATURE, c_files, csv_text, oem_text, write_files
from ocp.formulation import Problem

_RESULTS = (*RESULT_FILES, SCRIPT_COPY)
_SIGNED_WITHIN = 120  # characters


def register(commands: Any) -> None:
    parser = commands.add_parser("export", help="write a design as C, a CCSDS OEM or CSV", allow_abbrev=False)
    parser.add_argument("folder", type=Path, metavar="DIR", help="a result folder of `ocp run`")
    parser.add_argument("--c", type=Path, metavar="OUT", help="a folder for the C sources, a Makefile and a demo")
    parser.add_argument("--oem", type=Path, metavar="FILE", help="an ephemeris with covariance; inertial cases only")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="a table of the nodes, with units in its header")
    parser.add_argument("--name", help=f"with --c: the prefix of files and functions (default: {DEFAULT_NAME})")
    parser.add_argument("--nlp", action="store_true", help="with --c: also the method's nonlinear program")
    parser.add_argument("--oem-version", metavar="V", help="with --oem: 1.0, as GMAT needs, 2.0 (default) or 3.0")
    parser.add_argument(
        "--time-system", metavar="SCALE", help="with --oem: UTC, TDB, TT, TAI or GPS (default: the case's)"
    )
    parser.add_argument("--centre", "--center", metavar="NAME", help="with --oem: the name to write for the centre")
    parser.set_defaults(handler=_export)


def _export(options: argparse.Namespace) -> int:
    """Nothing is written unless everything that was asked for can be."""
    _check_options(options)
    provenance = provenance_of(options.folder)
    design = load(options.folder / "design.npz")
    case, parameters = case_as_run(options.folder, provenance)
    if options.nlp and not hasattr(case.module, "method"):
        raise InputError(f"--nlp: expected a case that is solved as one nonlinear program, got {case.name}")

    @functools.cache
    def problem() -> Problem:
        """Only when an export needs the equations, since for a script this runs it."""
        if isinstance(case, ScriptCase):
            if provenance:
                check_files_read(case, options.folder, provenance)
            case.check_fits(design)
        if hasattr(case.module, "as_designed") and (summary := options.folder / "summary.json").is_file():
            return case.module.problem(case.module.as_designed(parameters, summary.read_text(encoding="utf-8")))
        return case.module.problem(parameters)

    files: list[tuple[Path, str | None]] = []
    if options.oem:
        name = re.sub(r"[^ -~]", "_", case.name).upper()
        form = {"version": options.oem_version or "2.0", "time_system": options.time_system, "centre": options.centre}
        files.append((options.oem, oem_text(problem(), design, name, **form)))
    if options.csv:
        files.append((options.csv, (provenance and provenance.table) or csv_text(problem(), design)))
    if options.c:
        method = case.module.method(parameters) if options.nlp else None
        files += c_files(problem(), design, options.c, options.name or DEFAULT_NAME, method).items()
    taken = {(options.folder / name).resolve() for name in _RESULTS}
    taken |= {path.resolve().parent for path, _ in files}
    inputs = _inputs(case, parameters, options.folder, provenance)
    for path, text in files:
        _check_spares(path, text, options.folder, inputs, provenance)
        if path.resolve() in taken:
            raise InputError(f"{path}: expected a file of its own, got a name that a result or another export uses")
        taken.add(path.resolve())
    write_files(dict(files))
    for kind, path in (("C sources", options.c), ("OEM", options.oem), ("CSV", options.csv)):
        if path:
            print(f"Wrote the {kind} to {path}")
    return 0


def _inputs(case: Case, parameters: dict[str, Any], folder: Path, provenance: Provenance | None) -> list[Path]:
    """Every file that the run read, at each place where it may be now."""
    paths = [Path(name) for name in named_files(parameters).values()]
    if provenance:
        paths += [Path(provenance.source.path), folder / provenance.source.from_folder]
        paths += [path for entry in provenance.inputs.values() for path in (Path(entry.path), folder / entry.copy)]
    elif isinstance(case, ScriptCase):  # which has run by now
        paths += case.module.files.values()
    return [path for path in paths if path.is_file()]


def _check_spares(
    path: Path, text: str | None, folder: Path, inputs: list[Path], provenance: Provenance | None
) -> None:
    """Refuse to write `text` over an input, over a result, or over anything in the folder but an earlier export."""
    if not path.is_file():
        return
    # An input that has moved with its project is known by its contents.
    digests = [provenance.script, *(entry.digest for entry in provenance.inputs.values())] if provenance else []
    if any(map(path.samefile, inputs)) or digest_of(path) in digests:
        raise InputError(f"{path}: expected a file of its own, got an input of this run; choose another name")
    place = path.resolve()
    is_result = place.name in written_files(place.parent)  # of this run or of another
    if is_result or (place.parent.samefile(folder) and not _is_earlier_export(place, text)):
        raise InputError(f"{path}: expected a file of its own, got one of a result folder; choose another name")


def _is_earlier_export(path: Path, text: str | None) -> bool:
    """C and OEM files are signed near the top. A table is not, but it starts with the same two columns."""
    with path.open(encoding="utf-8", errors="replace") as file:
        top = file.read(_SIGNED_WITHIN)
    first_columns = ",".join((text or "").split(",", 2)[:2])
    return SIGNATURE in top or bool(first_columns and top.startswith(first_columns))


def _check_options(options: argparse.Namespace) -> None:
    if not (options.c or options.oem or options.csv):
        raise InputError("export: expected at least one of --c, --oem and --csv")
    if not options.c and (options.nlp or options.name):
        raise InputError(f"{'--nlp' if options.nlp else '--name'}: expected only with --c")
    for flag in ("oem_version", "time_system", "centre"):
        if getattr(options, flag) is not None and not options.oem:
            raise InputError(f"--{flag.replace('_', '-')}: expected only with --oem")
    check_result_folder(options.folder)
