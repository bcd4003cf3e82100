"""Read a result folder's case, parameters and inputs as they were when its design was made, or refuse."""

from __future__ import annotations

import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from ocp._support import InputError
from ocp.cli._cases import Case
from ocp.cli._folder import SCRIPT_COPY, finish_swaps, stamp_holds
from ocp.cli._inputs import Input, base_name, digest_of, entries, named_files, relocated
from ocp.cli._parameters import merged_parameters, read_given
from ocp.cli._provenance import Provenance
from ocp.cli._results import RESULT_FILES
from ocp.cli._script import SCRIPT, SCRIPT_KEY, ScriptCase
from ocp.files import names_a_file

_NOT_IN_THE_DESIGN = "title", "monte_carlo"
_WRITING_SECONDS = 2.0  # within which a run writes its files; also the step of a FAT disk's clock


def check_result_folder(folder: Path) -> None:
    finish_swaps(folder)
    for name in RESULT_FILES[:2]:
        if not (folder / name).is_file():
            raise InputError(f"{folder}: expected a result folder of `ocp run`, but it has no {name}")


def case_as_run(folder: Path, provenance: Provenance | None) -> tuple[Case, dict[str, Any]]:
    """The parameters name each input where it is now. A script is not run, and so has no defaults filled in."""
    source = str(folder / "params.toml")
    case, given = read_given(source)
    if isinstance(case, ScriptCase):
        parameters = {"case": SCRIPT, SCRIPT_KEY: str(case.path)}
    else:
        parameters = merged_parameters(case, given, source)
    if provenance is None:
        _check_by_dates(folder, parameters)
        return case, parameters

    recorded = tomllib.loads(provenance.parameters)
    then, now = _deciding(recorded), _deciding(parameters)
    for key in then | now:
        if then.get(key) != now.get(key):
            _refuse(folder, source, f"{key} was {then.get(key, 'not given')}, and is {now.get(key, 'not given')}")
    places = {key: _unchanged(entry, folder) for key, entry in provenance.inputs.items()}
    if isinstance(case, ScriptCase):
        case = ScriptCase.stored(Path(recorded[SCRIPT_KEY]), folder)
        if digest_of(case.source) != provenance.script:
            _refuse(folder, case.copy or case.path, "its checksum differs")
        return case, parameters
    return case, relocated(parameters, {name: places[key] for key, name in named_files(parameters).items()})


def check_files_read(case: ScriptCase, folder: Path, provenance: Provenance) -> None:
    """A script that names a file by its full path reads that file, and not the copy."""
    for name, place in case.module.files.items():
        if name in provenance.inputs and digest_of(place) != provenance.inputs[name].digest:
            _refuse(folder, place, f"the script reads it, and not {folder / provenance.inputs[name].copy}")


def _deciding(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The values that decide a design. A file's folder does not, and its contents are checked apart."""
    return {
        key: base_name(value) if names_a_file(key, value) else value
        for key, value in entries(parameters)
        if key.partition(".")[0] not in _NOT_IN_THE_DESIGN
    }


def _unchanged(entry: Input, folder: Path) -> Path:
    copy = folder / entry.copy
    place = copy if copy.is_file() else Path(entry.path)
    if not place.is_file():
        raise InputError(f"{folder}: expected the input {entry.path}, or a copy of it as {copy}, but there is neither")
    if digest_of(place) != entry.digest:
        _refuse(folder, place, "its checksum differs")
    return place


def _check_by_dates(folder: Path, parameters: Mapping[str, Any]) -> None:
    """Early releases recorded nothing but a stamp on params.toml, which shows an edit and not when it was made."""
    designed, source = (folder / "design.npz").stat().st_mtime, folder / "params.toml"
    stamp = stamp_holds(source)
    if stamp is False and source.stat().st_mtime >= designed:
        _refuse(folder, source, "its checksum differs")
    others = [folder / SCRIPT_COPY] if parameters["case"] == SCRIPT else map(Path, named_files(parameters).values())
    for path in (*others, *([] if stamp else [source])):
        if path.is_file() and path.stat().st_mtime > designed + _WRITING_SECONDS:
            warnings.warn(
                f"{path} is newer than the design, which has no record of it. If it has been edited, "
                "this export does not belong to the design, and the run must be repeated",
                stacklevel=1,
            )


def _refuse(folder: Path, path: str | Path, difference: str) -> NoReturn:
    raise InputError(
        f"{path} has been edited since the design was made: {difference}. "
        f"Undo that, or design again with: ocp run {folder / 'params.toml'} --out {folder}"
    )
