"""The folder of result files."""

from __future__ import annotations

import json
import os
import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ocp._support import InputError, atomic_write, deferred_interrupt
from ocp.cli._folder import STAGING, figure_name, stamped, swap_in, written_files
from ocp.cli._provenance import Provenance
from ocp.design import Design
from ocp.problem import Unit

RESULT_FILES = ("params.toml", "design.npz", "summary.json", "report.html")


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder that cannot take results, before any time goes into a solve."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"--out {folder}: expected a folder that can be written, but {existing} is not one")
    for name in names:
        if (folder / name).is_dir():
            raise InputError(f"--out {folder}: expected room for the file {name}, but a folder has that name")


def check_replaceable(folder: Path, names: Iterable[str]) -> None:
    """Refuse to start a run whose results would replace a file that ocp did not write."""
    ours = written_files(folder)
    for name in names:
        if os.path.lexists(folder / name) and name not in ours:
            raise InputError(
                f"--out {folder}: expected room for {name}, but ocp did not write the file of that name, "
                "or it has been edited; move it, or choose another folder"
            )


def write_results(
    folder: Path,
    parameters: Mapping[str, Any] | None,
    design: Design,
    summary: Mapping[str, Any],
    page: str | None,
    images: Mapping[str, bytes],
    sources: Mapping[str, bytes],
    provenance: Provenance,
) -> None:
    """Write everything aside and then move it in, so that a failure leaves an earlier result whole.

    With no `parameters`, the folder's own params.toml stays.
    """
    files = {figure_name(title): png for title, png in images.items()} | dict(sources)
    if parameters is not None:
        files["params.toml"] = stamped(tomli_w.dumps(parameters)).encode()
    files["summary.json"] = (
        json.dumps({key: plain(value) for key, value in summary.items()}, indent=2) + "\n"
    ).encode()
    if page is not None:
        files["report.html"] = page.encode()
    earlier = written_files(folder)
    for name in [name for name in files if os.path.lexists(folder / name) and name not in earlier]:
        warnings.warn(f"{folder / name} was not written by ocp, so it stays as it is", stacklevel=1)
        del files[name]
    with tempfile.TemporaryDirectory(prefix=STAGING, dir=folder) as name:
        staging = Path(name)
        (staging / "new").mkdir()
        design.save(staging / "new" / "design.npz")
        provenance.add_to(staging / "new" / "design.npz")
        for filename, content in files.items():
            with atomic_write(staging / "new" / filename) as file:
                file.write(content)
        with deferred_interrupt():
            swap_in(staging, earlier)


def in_unit(figures: Mapping[str, Any], unit: Unit) -> dict[str, Any]:
    """Summary entries in a display unit, which ends each key if it has a label."""
    return {re.sub(r"\W+", "_", f"{key} {unit.label}".strip()): value * unit.factor for key, value in figures.items()}


def plain(value: Any) -> Any:
    """A value that JSON can hold; what is not finite becomes null."""
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
