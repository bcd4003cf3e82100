"""Missions of one case share a default folder, so a run first moves aside what another file left there."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import tempfile
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ocp.cli._folder import STAGING
from ocp.cli._inputs import numbered
from ocp.cli._provenance import Source, provenance_of


def unknown_source(folder: Path) -> Source:
    """Early releases did not record which file a result came from."""
    return Source(f"{folder.name}-earlier", "an earlier run")


def other_source(folder: Path, source: Source, parameters: Mapping[str, Any]) -> Source | None:
    """What the folder's result came from, unless there is none, or this run repeats it."""
    if not (folder / "design.npz").is_file() or is_own_parameter_file(source, folder):
        return None
    if provenance := provenance_of(folder):
        return None if provenance.source.is_same(source) else provenance.source
    with contextlib.suppress(OSError, ValueError):
        if tomllib.loads((folder / "params.toml").read_text(encoding="utf-8")) == parameters:
            return None
    return unknown_source(folder)


def is_own_parameter_file(source: Source, folder: Path) -> bool:
    return source.path == str((folder / "params.toml").resolve())


def copy_aside(folder: Path, names: Iterable[str], source: Source) -> None:
    """To a new folder beside this one, named after the `source`. It appears whole, before anything is replaced."""
    aside = next(path for name in numbered(source.name) if not os.path.lexists(path := folder.parent / name))
    with tempfile.TemporaryDirectory(prefix=STAGING, dir=folder.parent) as staging:
        copy = Path(staging, "earlier")
        copy.mkdir()
        for name in names:
            shutil.copy2(folder / name, copy / name)
        copy.rename(aside)
    print(f"ocp: {folder} held the results of {source}; they are moved to {aside}", file=sys.stderr)


@contextlib.contextmanager
def taking_turns(folder: Path) -> Iterator[None]:
    """Of two runs that end together, the second then finds the first one's result. Not every system has the lock."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
