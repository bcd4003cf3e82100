"""The files that a run reads, and the copies of them that its folder keeps."""

from __future__ import annotations

import hashlib
import itertools
import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from ocp._support.arguments import leaves
from ocp.files import names_a_file, with_paths

MAX_COPY_BYTES = 100_000_000  # above any trajectory file or table, and below a planetary kernel
_PREFIX = "input-"


class Input(NamedTuple):
    path: str  # in full, on the machine that made the run
    copy: str  # its name in the result folder
    digest: str


def digest_of(content: bytes | Path) -> str | None:
    """SHA-256, or None for a path at which there is no file."""
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    if not content.is_file():
        return None
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def base_name(path: str) -> str:
    """Of a path from any system."""
    return PureWindowsPath(path).name


def named_files(parameters: Mapping[str, Any]) -> dict[str, str]:
    """By dotted key."""
    return {key: value for key, value in entries(parameters) if names_a_file(key, value)}


def entries(parameters: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """By dotted key, with each text of a list apart."""
    for key, value in leaves(parameters):
        if isinstance(value, list) and value and all(isinstance(entry, str) for entry in value):
            yield from ((f"{key}[{i}]", entry) for i, entry in enumerate(value))
        else:
            yield key, value


def relocated(parameters: dict[str, Any], places: Mapping[str, Path]) -> dict[str, Any]:
    """With each file that has another place named by that."""
    return with_paths(parameters, lambda path: str(places.get(path, path)))


def numbered(name: str) -> Iterator[str]:
    """NAME, NAME-2, NAME-3 and so on."""
    return itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))


def gathered(
    files: Mapping[str, str], places: Mapping[str, Path], folder: Path, replaceable: Collection[str] | None
) -> tuple[dict[str, Input], dict[str, bytes]]:
    """A record of each of the `files` under its key, and by name the copies that `folder` is to get.

    Args:
        places: Where to read those that are not read at their own path.
        replaceable: The files of the folder that are about to leave. No copy takes the name of any other.
            None for a folder from which nothing ever leaves, where an identical file serves as the copy.
    """
    inputs: dict[str, Input] = {}
    copies: dict[str, bytes] = {}
    for key, name in files.items():
        path = places.get(name, Path(name))
        if not path.is_file():
            continue  # the case says so, in its own words
        content = path.read_bytes() if path.stat().st_size <= MAX_COPY_BYTES else None
        digest = str(digest_of(path if content is None else content))
        stem, dot, suffixes = base_name(name).removeprefix(_PREFIX).partition(".")
        for copy in (f"{_PREFIX}{each}{dot}{suffixes}" for each in numbered(stem)):
            is_free = copy in (replaceable or ()) or not os.path.lexists(folder / copy)
            is_shared = any(copy.casefold() == other.copy.casefold() for other in inputs.values())
            is_there = (content is None or replaceable is None) and digest_of(folder / copy) == digest
            if not is_shared and (is_free or is_there):
                break
        inputs[key] = Input(name, copy, digest)
        if is_free and content is not None:
            copies[copy] = content
        elif is_free:
            warnings.warn(
                f"{path} has over {MAX_COPY_BYTES:,} bytes, so only its checksum is kept. "
                f"To use the results on another machine, copy it to {folder / copy}",
                stacklevel=1,
            )
    return inputs, copies
