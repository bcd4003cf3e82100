"""Parameter files, as people really save them."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ocp._support import InputError
from ocp._support.arguments import leaves
from ocp.files._text import decoded

MAX_FILE_BYTES = 1_000_000
MAX_LINE_LENGTH = 3_000
_BACKSLASH_HINT = (
    "in double quotes a backslash starts an escape, so write a Windows path in single quotes, "
    r"as 'C:\data\orion.oem', or with forward slashes"
)


def check_backslashes(key: str, path: str) -> None:
    r"""TOML reads "data\new.oem" without complaint, as two lines."""
    if re.search(r"[\b\t\n\f\r]", path) and not os.path.lexists(path):
        raise InputError(f"{key}: expected a path, got {path!r:.120} with a control character; {_BACKSLASH_HINT}")


def read_toml(path: Path) -> dict[str, Any]:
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
        tables = tomllib.loads(text)
        list(leaves(tables))  # as deep as any later reader goes
        return tables
    except RecursionError:
        raise InputError(f"{path}: expected a parameter file, got tables or lists nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1].strip() if place else text.strip().rpartition("\n")[2]
        shown = f": {line!r:.120}" if place else ""
        hint = f"; {_BACKSLASH_HINT}" if re.search(r'"[^"]*\\', line) else ""
        raise InputError(f"{path}: not valid TOML: {error}{shown}{hint}") from None


def names_a_file(key: str, value: Any) -> bool:
    name = re.sub(r"\[\d+\]$", "", key).rpartition(".")[2]
    return isinstance(value, str) and bool(value) and (name in ("file", "files", "kernels") or name.endswith("_file"))


def with_paths(value: Any, change: Callable[[str], str], key: str = "") -> Any:
    """Nested tables and lists, in which each path is changed."""
    if isinstance(value, dict):
        return {name: with_paths(entry, change, f"{key}.{name}".lstrip(".")) for name, entry in value.items()}
    if isinstance(value, list):
        return [with_paths(entry, change, f"{key}[{i}]") for i, entry in enumerate(value)]
    if not names_a_file(key, value):
        return value
    check_backslashes(key, value)
    return change(value)


def with_files_beside(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A relative path starts from the parameter file's folder, if there is such a file."""
    return with_paths(tables, lambda path: str(folder / path) if os.path.lexists(folder / path) else path)
