"""Arrays with one row for each evaluation, laid out and described for the compiled kernels."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp._support.arguments import Array

_CACHE_LINE = 8  # doubles
_TABLE = struct.Struct("P6n")


def tables(*arrays: Array) -> bytes:
    """The kernels' `Table` for each array of doubles in one to three dimensions. The arrays must outlive it."""
    return b"".join(
        _TABLE.pack(array.ctypes.data, *(*array.shape, 1, 1)[:3], *(*array.strides, 0, 0)[:3]) for array in arrays
    )


def empty_rows(rows: int, columns: int) -> Array:
    """Stored by columns that lie an odd number of cache lines apart, so that they do not evict each other."""
    lines = -(-rows // _CACHE_LINE) | 1
    return np.empty((columns, lines * _CACHE_LINE)).T[:rows]


def as_rows(arguments: Sequence[Any], sizes: Sequence[int]) -> tuple[list[Array], int]:
    """Each argument that has entries, with a row of `size` for each evaluation or one for all; and their number."""
    parts = []
    for value, size in zip(arguments, sizes, strict=True):
        if size:
            part = np.asarray(value, dtype=float)
            parts.append(part if part.ndim == 3 and part.shape[1] * part.shape[2] == size else part.reshape(-1, size))
    lengths = {len(part) for part in parts} - {1}
    if len(lengths) > 1:
        raise ValueError(f"expected the same number of rows in each argument, or one, got {sorted(lengths)}")
    return parts, max(lengths, default=1)


def stack_rows(arguments: Sequence[Any], sizes: Sequence[int]) -> Array:
    """Arguments side by side, shape (rows, sum(sizes)); one with a single row is repeated."""
    parts, rows = as_rows(arguments, sizes)
    stacked = empty_rows(rows, sum(sizes))
    for block, part in zip(split_rows(stacked, [part.shape[1:] for part in parts]), parts, strict=True):
        block[...] = part
    return stacked


def split_rows(outputs: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Views of neighbouring columns, each with the shape (rows, *shape)."""
    parts, column = [], 0
    for shape in shapes:
        size = shape[0] * (shape[1] if len(shape) > 1 else 1)
        parts.append(outputs[:, column : column + size].reshape(len(outputs), *shape))
        column += size
    return parts
