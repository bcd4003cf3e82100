"""Name a piece of work by its inputs, alike in every process."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import library_versions, release
from ocp.design import Design


def fingerprint(*inputs: Any) -> str:
    """Differs if any input does, or the code that does the work.

    A pickle would not do: it also records which objects are shared.
    """
    digest = hashlib.sha256()
    for part in _parts((release(), library_versions(), inputs)):
        digest.update(f"{len(part)}:{part}".encode(errors="backslashreplace"))
    return digest.hexdigest()[:20]


def _parts(value: Any) -> Iterator[str]:
    if isinstance(value, ca.Function):
        yield value.serialize()
    elif isinstance(value, ca.SX | ca.MX):
        yield ca.Function("expression", ca.symvar(value), [value]).serialize()
    elif isinstance(value, ca.DM):
        yield from _parts(value.full())
    elif isinstance(value, np.ndarray | np.generic):
        yield repr(value.tolist())
    elif isinstance(value, Design):  # as a guess; its solve time differs from run to run
        yield from _parts((value.method, value.times, value.states, value.controls, value.gains))
    elif dataclasses.is_dataclass(value):
        yield type(value).__name__
        yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value) if field.compare])
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _parts(item)
    else:
        yield repr(value)
