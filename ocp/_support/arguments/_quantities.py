"""Values that carry a unit. NumPy and CasADi would drop it without a word."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp._support import InputError


def refuse_units(value: Any, what: str) -> None:
    """Looks inside lists, object arrays and tables too."""
    if isinstance(value, float | int | str) and type(value).__module__ in ("builtins", "numpy"):
        return
    if (unit := _unit_of(value)) is not None:
        library = type(unit).__module__.partition(".")[0]
        raise InputError(
            f"{what}: expected plain numbers, got a quantity of {library} in the unit {unit}; "
            f"convert it to the problem's units, as with {'.to_value(unit)' if library == 'astropy' else '.m_as(unit)'}"
        )
    if isinstance(value, list | tuple):
        parts = value
    elif hasattr(value, "columns") and hasattr(value, "items"):
        parts = [column for _, column in value.items()]
    else:
        parts = list(np.ravel(value)) if getattr(value, "dtype", None) == np.dtype(object) else []
    for part in parts:
        refuse_units(part, what)


def _unit_of(value: Any) -> Any:
    """That of an astropy quantity or column, or of a pint quantity or column; None if it is a pure number."""
    for holder in (value, getattr(value, "dtype", None)):
        for name in ("unit", "units"):
            unit = getattr(holder, name, None)
            is_known = type(unit).__module__.partition(".")[0] in ("astropy", "pint", "unyt")
            if is_known and str(unit) not in ("", "dimensionless"):
                return unit
    return None
