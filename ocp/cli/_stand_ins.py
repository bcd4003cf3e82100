"""When a run reads the copy of an input that lies beside its parameter file, in place of the original."""

from __future__ import annotations

import contextlib
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ocp.cli._folder import stamp_holds
from ocp.cli._inputs import Input, base_name, digest_of, named_files
from ocp.cli._provenance import inputs_from, provenance_of

POINT_INPUTS = ".inputs"  # the suffix of the record beside the parameter file of a sweep's point


def stand_ins(source: Path, parameters: Mapping[str, Any]) -> dict[str, Path]:
    """By the path in the parameters, the copies to read.

    A parameter file that ocp wrote repeats its run, whatever has become of the originals. One that the user wrote or
    edited means the files that it names, as long as they exist.
    """
    files = named_files(parameters)
    kept = _kept_inputs(source) if files else {}
    places = {}
    for key, name in files.items():
        is_kept = key in kept and base_name(name) == base_name(kept[key].path)
        if is_kept and (stamp_holds(source) or not Path(name).is_file()):
            places[name] = place_of(Path(name), source.parent / kept[key].copy)
    return places


def place_of(original: Path, copy: Path) -> Path:
    """The copy, with a warning, if the original no longer matches it."""
    if not copy.is_file() or digest_of(original) == digest_of(copy):
        return original
    fate = "differs from it" if original.is_file() else "is not there"
    warnings.warn(f"reading the stored copy {copy}, since {original} {fate}", stacklevel=1)
    return copy.absolute()


def _kept_inputs(source: Path) -> dict[str, Input]:
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        return inputs_from(json.loads(source.with_suffix(POINT_INPUTS).read_bytes()))
    provenance = provenance_of(source.parent)
    return provenance.inputs if provenance else {}
