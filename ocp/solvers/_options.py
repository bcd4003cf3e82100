"""A user's options for a solver, as the plain values that its interface takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import refuse_units


def plain_options(solver: str, options: Mapping[str, Any]) -> dict[str, Any]:
    plain = {}
    for name, value in options.items():
        refuse_units(value, f"{solver} option {name!r}")
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            # By its shortest digits, so that float32(0.1) is 0.1.
            value = float(str(value)) if value.dtype.kind == "f" else value.item()
        if isinstance(value, float) and np.isnan(value):
            raise InputError(f"{solver} option {name!r}: expected a number, got nan")
        plain[str(name)] = value
    return plain
