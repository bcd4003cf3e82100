"""Read a parameter file, and check it against its case's keys, types, lengths and ranges."""

from __future__ import annotations

import contextlib
import difflib
import math
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from datetime import date, datetime, time
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from ocp._support import InputError
from ocp.cli._cases import FORMS, Case, case_names
from ocp.cli._folder import SCRIPT_COPY
from ocp.cli._inputs import names_a_file
from ocp.cli._provenance import provenance_of
from ocp.cli._script import SCRIPT, SCRIPT_KEY, ScriptCase
from ocp.files import decoded
from ocp.report import leaves
from ocp.validation import MAX_SAMPLES

MAX_FILE_BYTES = 1_000_000
MAX_LINE_LENGTH = 3_000
_COMMON = {"monte_carlo": {"samples": 10_000, "seed": 0}}
_COMMON_RANGES = {"monte_carlo.samples": f"[0, {MAX_SAMPLES}]", "monte_carlo.seed": "[0, 9e18]"}
_BACKSLASH_HINT = (
    "in double quotes a backslash starts an escape, so write a Windows path in single quotes, "
    r"as 'C:\data\orion.oem', or with forward slashes"
)
_LARGEST = 1e30  # beyond any physical value, and safe to square or to invert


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
    given = _read_toml(Path(source))
    name = given.pop("case", None)
    if name == SCRIPT:
        script = given.pop(SCRIPT_KEY, None)
        if not isinstance(script, str):
            raise InputError(f"{source}: {SCRIPT_KEY}: expected the path of a Python file, got {script!r:.80}")
        _check_backslashes(f"{source}: {SCRIPT_KEY}", script)
        return _script_case(Path(source).parent, script), given
    names = sorted([*names, *FORMS])
    if name not in names:
        got = f"{name!r:.80}{suggestion(str(name), names, listing=False)}"
        if name is None:
            misplaced = [key for key in given if key.lower().rpartition(".")[2] == "case"]
            got = f'the key {misplaced[0]}; put case = "..." above the first table' if misplaced else "no such key"
        raise InputError(f"{source}: case: expected one of {', '.join(names)}, got {got}")
    if Case(name).is_form:
        beside = {key: Path(source).parent / value for key, value in given.items() if names_a_file(key, value)}
        given |= {key: str(path) for key, path in beside.items() if os.path.lexists(path)}
    return Case(name), given


def merged_parameters(case: Case, given: Mapping[str, Any], origin: str) -> dict[str, Any]:
    """The case's values with the `given` ones, checked, in their place. Errors name the `origin`."""
    case.defaults()  # runs a script now, so that a fault in it is not blamed on a parameter
    try:
        return _merged(case, given)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def _script_case(folder: Path, script: str) -> ScriptCase:
    """A result folder's copy stands for the script that it was made from, and for no other."""
    provenance = provenance_of(folder)
    recorded = tomllib.loads(provenance.parameters).get(SCRIPT_KEY) if provenance else script
    if (folder / SCRIPT_COPY).is_file() and (script == recorded or not (folder / script).is_file()):
        return ScriptCase.stored(folder / script, folder)
    return ScriptCase.read(folder / script)


def _check_backslashes(key: str, path: str) -> None:
    r"""TOML reads "data\new.oem" without complaint, as two lines."""
    if re.search(r"[\b\t\n\f\r]", path) and not os.path.lexists(path):
        raise InputError(f"{key}: expected a path, got {path!r:.120} with a control character; {_BACKSLASH_HINT}")


def _read_toml(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: expected a parameter file of at most {MAX_FILE_BYTES:,} bytes, got a larger one")
    if raw.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: expected a parameter file in TOML, got an archive, such as a design or a workbook")
    text = decoded(raw)
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line.partition("#")[0].strip()) > MAX_LINE_LENGTH:  # the parser's time grows with a key's square
            raise InputError(f"{path}: line {number}: expected at most {MAX_LINE_LENGTH:,} characters, got more")
    try:
        return dict(leaves(tomllib.loads(text)))
    except RecursionError:
        raise InputError(f"{path}: expected a parameter file, got tables or lists nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1].strip() if place else text.strip().rpartition("\n")[2]
        shown = f": {line!r:.120}" if place else ""
        hint = f"; {_BACKSLASH_HINT}" if re.search(r'"[^"]*\\', line) else ""
        raise InputError(f"{path}: not valid TOML: {error}{shown}{hint}") from None


def _merged(case: Case, given: Mapping[str, Any]) -> dict[str, Any]:
    values = dict(leaves(case.defaults()))
    values |= {key: value for key, value in leaves(_COMMON) if key not in values}
    optional = getattr(case.module, "OPTIONAL", {})
    known = values | dict(leaves(optional)) | dict(leaves(getattr(case.module, "FORM", {})))
    ranges = _COMMON_RANGES | case.module.RANGES
    if case.is_form:  # a case that fills in a form is checked like any other file
        given = {key: value for key, value in values.items() if key != "case"} | dict(given)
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
                _check_backslashes(key, value)
                values[key] = str(Path(value).absolute())  # so that params.toml runs from any folder
    if values["monte_carlo.samples"] == 1:
        raise InputError("monte_carlo.samples: expected 0, or at least 2, got 1")
    nested: dict[str, Any] = {}
    for key, value in values.items():
        *tables, leaf = key.split(".")
        place = nested
        for table in tables:
            place = place.setdefault(table, {})
        place[leaf] = value
    _check_required(nested, given, getattr(case.module, "REQUIRED", {}))
    return nested


def _check_required(values: Mapping[str, Any], given: Collection[str], required: Mapping[str, list[str]]) -> None:
    for table, keys in required.items():
        if not table or table in values or table in given:
            for key in keys:
                if key not in (values.get(table, {}) if table else values):
                    raise InputError(
                        f"{table}.{key}: expected a value, got none" if table else f"expected a [{key}] table"
                    )


def _checked(key: str, value: Any, default: Any, ranges: Mapping[str, Any]) -> Any:
    """`value` in the type of `default`. `examples/__init__.py` lists the types, and the forms of `ranges`."""
    if isinstance(default, set):
        return _checked(key, value, tuple(default) if isinstance(value, list) else next(iter(default)), ranges)
    if isinstance(default, list | tuple):
        if not isinstance(value, list) or (isinstance(default, list) and len(value) != len(default)):
            length = f" of {len(default)} values" if isinstance(default, list) else ""
            raise InputError(f"{key}: expected a list{length}, got {value!r:.80}")
        return [_checked(f"{key}[{i}]", entry, default[i % len(default)], ranges) for i, entry in enumerate(value)]
    if isinstance(default, dict):
        if not isinstance(value, dict) or value.keys() != default.keys():
            raise InputError(f"{key}: expected a table with the keys {', '.join(default)}, got {value!r:.160}")
        return {name: _checked(f"{key}.{name}", value[name], default[name], ranges) for name in default}
    if isinstance(default, datetime):
        return _checked_date(key, value)
    plain_key = re.sub(r"\[\d+\]$", "", key)
    allowed = next((rule for pattern, rule in ranges.items() if fnmatchcase(plain_key, pattern)), None)
    return _checked_value(key, value, default, allowed)


def _checked_date(key: str, value: Any) -> datetime:
    with contextlib.suppress(ValueError):
        value = datetime.fromisoformat(value) if isinstance(value, str) else value
    if not isinstance(value, date):
        raise InputError(f"{key}: expected a date such as 2030-01-31T12:00:00Z, got {value!r:.80}")
    return value if isinstance(value, datetime) else datetime.combine(value, time())


def _checked_value(key: str, value: Any, default: Any, allowed: Any) -> Any:
    """`allowed` is a tuple of words, or an interval such as "(0, 1]"."""
    if isinstance(default, bool | str):
        if type(value) is not type(default) or (allowed and value not in allowed):
            kind = "true or false" if isinstance(default, bool) else "text"
            raise InputError(
                f"{key}: expected {' or '.join(map(repr, allowed)) if allowed else kind}, got {value!r:.80}"
            )
        if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in value:
            raise InputError(f"{key}: expected Unicode text, got {value!r:.80}; save the file as UTF-8")
        return value
    if isinstance(value, str):
        raise InputError(f"{key}: expected a number, without quotes or a unit, got the text {value!r:.80}")
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= _LARGEST:
        raise InputError(f"{key}: expected a finite number, at most {_LARGEST:g} in size, got {value!r:.80}")
    if 0 < abs(value) < 1 / _LARGEST:
        raise InputError(
            f"{key}: expected a number at least {1 / _LARGEST:g} in size, unless it is zero, got {value!r}"
        )
    if isinstance(default, int) and value != math.floor(value):
        raise InputError(f"{key}: expected a whole number, got {value!r}")
    if allowed:
        low, high = map(float, allowed[1:-1].split(","))
        if not (low < value < high or (value, allowed[0]) == (low, "[") or (value, allowed[-1]) == (high, "]")):
            raise InputError(f"{key}: expected a number in {allowed}, got {value!r}")
    return type(default)(value)


def suggestion(word: str, options: Iterable[str], *, listing: bool = True) -> str:
    word, options = word.lower()[:200], list(options)
    same_leaf = [option for option in options if option.rpartition(".")[2] == word.rpartition(".")[2]]
    nearest = difflib.get_close_matches(word, options, 1, 0.75) or difflib.get_close_matches(
        word, same_leaf or options, 1, 0.0 if same_leaf else 0.5
    )
    if nearest:
        return f"; did you mean {nearest[0]}?"
    return f"; expected one of {', '.join(options)}" if listing else ""
