"""Read a parameter file, and check it against its case's keys, types, lengths and ranges."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from datetime import datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from ocp._support import InputError
from ocp._support.arguments import checked_date, checked_value, leaves, suggestion, with_values
from ocp.cli._cases import FORMS, Case, case_names
from ocp.cli._folder import SCRIPT_COPY
from ocp.cli._provenance import provenance_of
from ocp.cli._script import SCRIPT, SCRIPT_KEY, ScriptCase
from ocp.files import check_backslashes, is_cdm, names_a_file, read_toml, with_files_beside, with_paths
from ocp.validation import MAX_SAMPLES

_COMMON = {"monte_carlo": {"samples": 10_000, "seed": 0}}
_COMMON_RANGES = {"monte_carlo.samples": f"[0, {MAX_SAMPLES}]", "monte_carlo.seed": "[0, 9e18]"}


def read_parameters(source: str, overrides: Mapping[str, Any] | None = None) -> tuple[Case, dict[str, Any]]:
    """Every parameter of a case, given by name or by a file; `overrides` has dotted keys and comes last."""
    case, given = read_given(source)
    return case, merged_parameters(case, given | dict(overrides or {}), source)


def read_given(source: str) -> tuple[Case, dict[str, Any]]:
    """The case that a name or a file stands for, and the file's unchecked values under dotted keys."""
    names = case_names()
    if source in names:
        return Case(source), {}
    if source in FORMS:
        raise InputError(f'{source} has no mission of its own: expected a parameter file with case = "{source}"')
    if not (Path(source).suffix or os.path.lexists(source)):
        raise InputError(f"no case or file is called {source!r}{suggestion(source, names)}")
    if Path(source).is_dir():
        inside = Path(source) / "params.toml"
        hint = f"; did you mean {inside}?" if inside.is_file() else ""
        raise InputError(f"{source}: expected a case or a parameter file, got a folder{hint}")
    if Path(source).suffix.lower() == ".py":
        return ScriptCase.read(Path(source)), {}
    if is_cdm(Path(source)):
        return Case("conjunction"), {"file": source}
    given = dict(leaves(read_toml(Path(source))))
    name = given.pop("case", None)
    if name == SCRIPT:
        script = given.pop(SCRIPT_KEY, None)
        if not isinstance(script, str):
            raise InputError(f"{source}: {SCRIPT_KEY}: expected the path of a Python file, got {script!r:.80}")
        check_backslashes(f"{source}: {SCRIPT_KEY}", script)
        return _script_case(Path(source).parent, script), given
    names = sorted([*names, *FORMS])
    if name not in names:
        got = f"{name!r:.80}{suggestion(str(name), names, listing=False)}"
        if name is None:
            misplaced = [key for key in given if key.lower().rpartition(".")[2] == "case"]
            got = f'the key {misplaced[0]}; put case = "..." above the first table' if misplaced else "no such key"
        raise InputError(f"{source}: case: expected one of {', '.join(names)}, got {got}")
    if Case(name).is_form:
        given = with_files_beside(given, Path(source).parent)
    return Case(name), given


def merged_parameters(case: Case, given: Mapping[str, Any], origin: str) -> dict[str, Any]:
    """The case's values with the `given` ones, checked, in their place. Errors name the `origin`."""
    case.defaults()  # runs a script now, so that a fault in it is not blamed on a parameter
    try:
        return _filled_in(case, given) if case.is_form else _merged(case, given)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def _script_case(folder: Path, script: str) -> ScriptCase:
    """A result folder's copy stands for the script that it was made from, and for no other."""
    provenance = provenance_of(folder)
    recorded = tomllib.loads(provenance.parameters).get(SCRIPT_KEY) if provenance else script
    if (folder / SCRIPT_COPY).is_file() and (script == recorded or not (folder / script).is_file()):
        return ScriptCase.stored(folder / script, folder)
    return ScriptCase.read(folder / script)


def _filled_in(case: Case, given: Mapping[str, Any]) -> dict[str, Any]:
    """A form inherits nothing, and checks itself."""
    values = with_values(case.defaults(), given)
    case.module.check(values)
    values["monte_carlo"] = _COMMON["monte_carlo"] | values.get("monte_carlo", {})
    values["monte_carlo"] = {key: int(value) for key, value in values["monte_carlo"].items()}
    return with_paths(values, lambda path: str(Path(path).absolute()))  # so that params.toml runs from any folder


def _merged(case: Case, given: Mapping[str, Any]) -> dict[str, Any]:
    values = dict(leaves(case.defaults()))
    values |= {key: value for key, value in leaves(_COMMON) if key not in values}
    optional = getattr(case.module, "OPTIONAL", {})
    known = values | dict(leaves(optional))
    ranges = _COMMON_RANGES | case.module.RANGES
    for key, value in given.items():
        members = [other for other in known if other.startswith(f"{key}.")]
        if members and value != {}:
            raise InputError(f"{key}: expected a table with keys such as {members[0]}, got {value!r:.80}")
        if key not in known and not members:
            raise InputError(f"unknown key {key}{suggestion(key, known)}")
        table = key.partition(".")[0]
        if table in optional:
            values = values | {name: v for name, v in leaves({table: optional[table]}) if name not in values}
        if not members:
            values[key] = _checked(key, value, known[key], ranges)
            if names_a_file(key, value):
                check_backslashes(key, value)
                values[key] = str(Path(value).absolute())  # so that params.toml runs from any folder
    if values["monte_carlo.samples"] == 1:
        raise InputError("monte_carlo.samples: expected 0, or at least 2, got 1")
    return with_values({}, values)


def _checked(key: str, value: Any, default: Any, ranges: Mapping[str, Any]) -> Any:
    """`value` in the type of `default`. `examples/__init__.py` gives the forms of `ranges`."""
    if isinstance(default, list):
        if not isinstance(value, list) or len(value) != len(default):
            raise InputError(f"{key}: expected a list of {len(default)} values, got {value!r:.80}")
        return [_checked(f"{key}[{i}]", entry, default[i], ranges) for i, entry in enumerate(value)]
    if isinstance(default, datetime):
        return checked_date(key, value)
    plain_key = re.sub(r"\[\d+\]$", "", key)
    allowed = next((rule for pattern, rule in ranges.items() if fnmatchcase(plain_key, pattern)), None)
    return checked_value(key, value, type(default), allowed)
