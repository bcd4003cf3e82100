"""What a tape calls: tables and harmonic series, which stay data, and any other function, as CasADi's C code."""

from __future__ import annotations

import ctypes
import functools
import re
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels._codegen import library_of

HARMONIC_SUMS = 8  # series that share one recursion
# Data is stored times this, which makes every number whole. Its floor is then the same number, with no derivative.
# Without that, CasADi differentiates a call even where nothing moves its argument, and fills Jacobians with the zeros.
WHOLE = 2.0**300

_DATA = re.compile(r"(?P<kind>table|harmonics)_of_(?P<rows>\d+)_rows")


class Callee(NamedTuple):
    """The `rows` of a table, or of so many `harmonics`; or else the address of a `function`, and its work sizes."""

    rows: Array | None = None
    harmonics: int = 0
    function: int = 0
    work: tuple[int, ...] = (0, 0, 0, 0)


def table_rows(rows: Array, index: ca.SX) -> ca.SX:
    """The row of a table (m, n) at the whole part of `index`, as a column. An index outside takes the nearest row.

    A kernel reads the table as data, so new values need no new code. It takes two rows or more.
    """
    return whole_table_rows(rows, index) * (1 / WHOLE)


def whole_table_rows(rows: Array, index: ca.SX) -> ca.SX:
    """The same times `WHOLE`, for a caller that sums many entries and can divide once."""
    count = len(rows)
    grid = [np.arange(float(count))]
    table = ca.interpolant(f"table_of_{count}_rows", "linear", grid, WHOLE * rows.ravel(), {"lookup_mode": ["exact"]})
    return ca.floor(table(ca.fmin(ca.fmax(ca.floor(index), 0), count - 1)))


def callee_of(function: ca.Function) -> Callee | None:
    """None if it has no C code."""
    if match := _DATA.fullmatch(function.name()):
        count = int(match["rows"])
        return Callee(_rows_of(function, count)) if match["kind"] == "table" else Callee(_terms_of(function), count)
    flat = _on_one_column(function)
    try:
        path = library_of(flat)
    except RuntimeError:
        return None
    if path is None:
        return None
    address = ctypes.cast(ctypes.CDLL(str(path)).called, ctypes.c_void_p).value
    return Callee(function=address or 0, work=(flat.sz_arg(), flat.sz_res(), flat.sz_iw(), flat.sz_w()))


@functools.lru_cache(maxsize=64)
def _rows_of(table: ca.Function, count: int) -> Array:
    return np.ascontiguousarray(table(np.arange(float(count))[None]).full().T)


@functools.lru_cache(maxsize=16)
def _terms_of(series: ca.Function) -> Array:
    """They are its largest constant."""
    places = (k for k in range(series.n_instructions()) if series.instruction_id(k) == ca.OP_CONST)
    constant = max(map(series.instruction_MX, places), key=ca.MX.numel)
    return np.ascontiguousarray(constant.to_DM().full().T)


def _on_one_column(function: ca.Function) -> ca.Function:
    """From the non-zeros of all its inputs to those of all its outputs."""
    ends = np.cumsum([0, *(function.nnz_in(i) for i in range(function.n_in()))]).tolist()
    column = ca.MX.sym("column", ends[-1])
    arguments = [ca.sparsity_cast(part, function.sparsity_in(i)) for i, part in enumerate(ca.vertsplit(column, ends))]
    results = [ca.vec(result.nz[:]) for result in function.call(arguments)]
    return ca.Function("called", [column], [ca.vertcat(*results)])
