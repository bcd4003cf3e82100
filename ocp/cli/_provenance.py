"""What a design was made from. The record lies inside design.npz, so that the two cannot part."""

from __future__ import annotations

import contextlib
import json
import os
import zipfile
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ocp.cli._inputs import Input

_MEMBER = "provenance.npy"  # an array like the others, which a reader that does not know it passes by


def name_of(path: Path) -> str:
    """A result folder's own parameter file goes by the folder's name."""
    return path.resolve().parent.name if path.name == "params.toml" else path.stem


class Source(NamedTuple):
    """The case or the file that the command was given, as one result folder sees it."""

    name: str
    path: str = ""  # in full; empty for a built-in case
    from_folder: str = ""  # which stays the same when a project moves with its results

    @classmethod
    def of(cls, argument: str, folder: Path, *, is_built_in: bool) -> Source:
        if is_built_in:
            return cls(argument)
        path = Path(argument).resolve()
        name = name_of(path)
        try:
            return cls(name, str(path), os.path.relpath(path, folder.resolve()))
        except ValueError:  # on another drive
            return cls(name, str(path), str(path))

    def is_same(self, other: Source) -> bool:
        if not (self.path and other.path):
            return self == other
        return self.path == other.path or self.from_folder == other.from_folder

    def __str__(self) -> str:
        return self.path or self.name


@dataclass(frozen=True)
class Provenance:
    """All that decides a design, as it was when the run began.

    Attributes:
        parameters: As TOML.
        inputs: By the key that names each. A script's are by path.
        script: The digest of a script's source.
        directory: The working directory, from which a script's relative paths start.
        table: A script's CSV export, which can then be had without running the script.
    """

    source: Source
    parameters: str
    inputs: dict[str, Input]
    script: str | None = None
    directory: str | None = None
    table: str | None = None

    def add_to(self, design_file: Path) -> None:
        with zipfile.ZipFile(design_file, "a", zipfile.ZIP_DEFLATED) as archive, archive.open(_MEMBER, "w") as member:
            np.save(member, np.array(json.dumps(asdict(self))))


def provenance_of(folder: Path) -> Provenance | None:
    """None for a design of a release that kept no record, and for a missing or damaged one, which `load` refuses."""
    with (
        contextlib.suppress(Exception),  # damage can surface from zipfile, zlib, NumPy or json
        zipfile.ZipFile(folder / "design.npz") as archive,
        archive.open(_MEMBER) as member,
    ):
        stored = json.loads(str(np.load(member, allow_pickle=False)))
        record: dict[str, Any] = {field.name: stored[field.name] for field in fields(Provenance)}
        record |= {"source": Source(*record["source"]), "inputs": inputs_from(record["inputs"])}
        return Provenance(**record)
    return None


def inputs_from(stored: dict[str, list[str]]) -> dict[str, Input]:
    """From JSON. A copy lies in the folder itself, whatever the record says."""
    return {key: Input(path, Path(copy).name, digest) for key, (path, copy, digest) in stored.items()}
