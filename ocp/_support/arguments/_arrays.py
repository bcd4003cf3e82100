"""Turn users' numbers into checked, read-only arrays."""

from __future__ import annotations

import decimal
import numbers
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp._support import InputError
from ocp._support.arguments._quantities import refuse_units

# In terms of correlations. Printing to six digits, or single precision, stays within the first two.
_ROUNDED_ASYMMETRY = 1e-4
_ROUNDED_EIGENVALUE = 1e-6
_ZERO_EIGENVALUE = 1e-10
_COARSELY_ROUNDED_EIGENVALUE = 0.02

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def assign(instance: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass from its `__post_init__`."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def finite_array(value: Any, what: str) -> Array:
    """A read-only float copy of `value`, which must hold finite real numbers only."""
    refuse_units(value, what)
    if np.ma.is_masked(value):
        raise InputError(f"{what}: expected a number in every entry, got a masked one")
    try:
        raw = np.asarray(value.full() if isinstance(value, ca.DM) else value)
    except Exception:  # CasADi raises a bare Exception for symbols
        raw = np.asarray(None)
    if (
        raw.dtype == object and raw.size and all(map(_is_real, raw.flat))
    ):  # such as a large integer, or a nullable column
        raw = np.reshape([_as_float(entry) for entry in raw.flat], raw.shape)
    if raw.dtype.kind not in "iuf":
        raise InputError(f"{what}: expected real numbers in a regular array, got {value!r}")
    array = raw.astype(float)
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        place = f" at index {', '.join(map(str, index))}" if index else ""
        raise InputError(f"{what}: expected finite numbers, got {array[index]}{place}")
    array.setflags(write=False)
    return array


def _is_real(entry: Any) -> bool:
    is_missing = type(entry).__name__ == "NAType"
    return is_missing or (isinstance(entry, numbers.Real | decimal.Decimal) and not isinstance(entry, bool))


def _as_float(entry: Any) -> float:
    try:
        return float(entry)
    except OverflowError:
        return np.inf
    except TypeError:
        return np.nan


def number(value: Any, what: str) -> float:
    array = finite_array(value, what)
    if array.size != 1:
        raise InputError(f"{what}: expected one number, got shape {array.shape}")
    return float(array.item())


def positive(value: Any, what: str, *, or_zero: bool = False) -> float:
    result = number(value, what)
    if result < 0 or (result == 0 and not or_zero):
        expected = "zero or more" if or_zero else "a positive number"
        raise InputError(f"{what}: expected {expected}, got {result:g}")
    return result


def probability(value: Any, what: str) -> float:
    result = number(value, what)
    if not 0 < result < 1:
        raise InputError(f"{what}: expected a probability strictly between 0 and 1, got {result:g}")
    return result


def count(value: Any, what: str, least: int = 1, most: int | None = None) -> int:
    refuse_units(value, what)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{what}: expected a whole number, got {value!r}")
    result = int(value)
    if result < least or (most is not None and result > most):
        expected = f"at least {least}" if most is None else f"{least} to {most:,}"
        raise InputError(f"{what}: expected {expected}, got {result}")
    return result


def choice(value: Any, what: str, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{what}: expected one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def instance(value: Any, what: str, *kinds: type) -> None:
    if not isinstance(value, kinds):
        expected = " or ".join("None" if kind is type(None) else kind.__name__ for kind in kinds)
        raise InputError(f"{what}: expected {expected}, got {type(value).__name__}")


def several(value: Any, what: str, kind: Any, expected: str) -> tuple[Any, ...]:
    """None, one item or a list of them, as a tuple."""
    items = () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
    for item in items:
        if not isinstance(item, kind):
            raise InputError(f"{what}: expected {expected}, got {type(item).__name__}")
    return items


def vector(value: Any, what: str, size: int | None = None) -> Array:
    array = finite_array(value, what)
    if array.size != max(array.shape, default=1) or (size is not None and array.size != size):
        expected = "a vector" if size is None else f"a vector of {size}"
        raise InputError(f"{what}: expected {expected}, got shape {array.shape}")
    return array.reshape(-1)


def partial_vector(value: Any, what: str) -> tuple[float | None, ...]:
    """A vector in which None marks a free component."""
    refuse_units(value, what)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        entries = vector([0.0 if entry is None else entry for entry in value], what)
        return tuple(None if raw is None else float(entry) for raw, entry in zip(value, entries, strict=True))
    return tuple(vector(value, what).tolist())


def semidefinite(value: Any, what: str, size: int | None = None) -> Array:
    """A symmetric positive semidefinite matrix, judged as correlations so that units do not matter."""
    matrix = np.atleast_2d(finite_array(value, what))
    rows = len(matrix) if size is None else size
    if matrix.shape != (rows, rows):
        expected = "a square matrix" if size is None else f"a {size} x {size} matrix"
        raise InputError(f"{what}: expected {expected}, got shape {np.shape(value)}")
    diagonal = np.abs(np.diag(matrix))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    correlation = matrix / np.outer(scale, scale)
    asymmetry = np.abs(correlation - correlation.T)
    if asymmetry.max() > _ROUNDED_ASYMMETRY:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"{what}: expected a symmetric matrix, "
            f"got {matrix[i, j]:.9g} at ({i}, {j}) and {matrix[j, i]:.9g} at ({j}, {i})"
        )
    matrix = (matrix + matrix.T) / 2
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -_ROUNDED_EIGENVALUE:
        message = (
            f"{what}: expected a positive semidefinite matrix, got an eigenvalue of {np.linalg.eigvalsh(matrix)[0]:g}"
        )
        if values[0] > -_COARSELY_ROUNDED_EIGENVALUE:
            message += (
                ". Rounding may have made it so: give it with more digits, "
                f"or multiply its diagonal by {1 - 2 * values[0]:.8g}"
            )
        raise InputError(message)
    if values[0] < -_ZERO_EIGENVALUE:
        # A singular matrix that was rounded. Its other zeros have moved as far, in either direction.
        values = np.where(values > -10 * values[0], values, 0.0)
        factor = scale[:, None] * vectors * np.sqrt(values) * (diagonal > 0)[:, None]
        matrix = factor @ factor.T
    return finite_array((matrix + matrix.T) / 2, what)
