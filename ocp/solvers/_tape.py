"""Evaluate a CasADi function at all the stages of a program side by side.

CasADi's interpreter spends most of its time deciding what each instruction is, and a compiler needs minutes for the
Hessian of a belief transition. This interpreter decides once for many stages, and does the arithmetic in vector lanes.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import library

_FEWEST_STAGES = 8  # fewer do not fill a vector, nor repay the reading of the instructions
_UNREAD = -1
_LEAST_WORK = 20_000  # operations in one call, to repay the call through Python

_LIBRARY_FUNCTIONS = (
    "sqrt exp log log1p expm1 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf fabs floor ceil"
)
_LIBRARY_FUNCTIONS_OF_TWO = "pow fmod remainder fmin fmax atan2 hypot copysign"
# By CasADi's names. A function with any other operation is left to CasADi.
_ARITHMETIC = {
    "add": "x + y",
    "sub": "x - y",
    "mul": "x * y",
    "div": "x / y",
    "assign": "x",
    "neg": "-x",
    "sq": "x * x",
    "twice": "2 * x",
    "inv": "1 / x",
}
_OTHERS = {
    "constpow": "pow(x, y)",
    "sign": "x < 0 ? -1 : x > 0 ? 1 : x",
    "lt": "x < y",
    "le": "x <= y",
    "eq": "x == y",
    "ne": "x != y",
    "not": "!x",
    "and": "x && y",
    "or": "x || y",
    "if_else_zero": "x ? y : 0",
    **{name: f"{name}(x)" for name in _LIBRARY_FUNCTIONS.split()},
    **{name: f"{name}(x, y)" for name in _LIBRARY_FUNCTIONS_OF_TWO.split()},
}
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in ("const", "input", "output", *_ARITHMETIC, *_OTHERS)}


class _Tape(NamedTuple):
    instructions: np.ndarray  # (n, 4), as an `Instruction` of tape.c
    constants: np.ndarray
    registers: int


def side_by_side(function: ca.Function, count: int) -> ca.Function:
    """As `function.map(count)`, but with no derivatives and no C code. The caller has to keep the result alive."""
    is_small = function.is_a("SXFunction") and count * function.n_instructions() < _LEAST_WORK
    if count < _FEWEST_STAGES or is_small or _interpreter() is None or (tape := _tape_of(function)) is None:
        return function.map(count)
    return _Mapped(function, count, tape)


class _Mapped(ca.Callback):
    def __init__(self, function: ca.Function, count: int, tape: _Tape) -> None:
        super().__init__()
        self._plain = function.map(count)
        self._count = count
        self._tape = tape
        self._sizes = [function.nnz_in(i) for i in range(function.n_in())]
        self._sizes += [function.nnz_out(i) for i in range(function.n_out())]
        self.construct(function.name(), {})

    def get_n_in(self) -> int:
        return self._plain.n_in()

    def get_n_out(self) -> int:
        return self._plain.n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._plain.sparsity_in(index)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._plain.sparsity_out(index)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        buffers = zip((*arguments, *results), self._sizes, strict=True)
        arrays = [np.frombuffer(data) if data else np.zeros(size * self._count) for data, size in buffers]
        addresses = np.array([array.ctypes.data for array in arrays], dtype=np.uintp)
        sizes = np.array(self._sizes, dtype=np.intc)
        instructions, constants, registers = self._tape
        tape = len(instructions), instructions.ctypes, constants.ctypes, registers
        return _interpreter().run(*tape, self._count, len(arguments), addresses.ctypes, sizes.ctypes)


@functools.lru_cache(maxsize=32)
def _tape_of(function: ca.Function) -> _Tape | None:
    scalar = function if function.is_a("SXFunction") else function.expand()
    instructions = np.full((scalar.n_instructions(), 4), _UNREAD, dtype=np.intc)
    # Asking for each instruction is slow, so the common ones come from the listing.
    listing = scalar.str(True).partition("Algorithm:")[2].encode()
    if listing.count(b"\n") == len(instructions):
        _interpreter().read_arithmetic(listing, len(instructions), instructions.ctypes)
    constants: list[float] = []
    for place in np.flatnonzero(instructions[:, 0] == _UNREAD).tolist():
        code = scalar.instruction_id(place)
        if code not in _CODES.values():
            return None
        operands = scalar.instruction_input(place)
        results = scalar.instruction_output(place)
        if code == ca.OP_CONST:
            instructions[place] = code, *results, len(constants), 0
            constants.append(scalar.instruction_constant(place))
        elif code == ca.OP_OUTPUT:
            instructions[place] = code, *operands, *results
        else:
            instructions[place] = code, *results, operands[0], operands[-1]
    return _Tape(instructions, np.array(constants), scalar.sz_w())


@functools.cache
def _interpreter() -> Any:
    cases = [f"IN_VECTORS({_CODES[name]}, {expression})" for name, expression in _ARITHMETIC.items()]
    cases += [f"BY_LANES({_CODES[name]}, {expression})" for name, expression in _OTHERS.items()]
    source = "".join(f"#define {name.upper()} {code}\n" for name, code in _CODES.items())
    source += f"#define OPERATIONS {' '.join(cases)}\n" + resources.files("ocp.solvers").joinpath(
        "native", "tape.c"
    ).read_text("utf-8")
    path = library(source, lambda: source, ["-O2", "-ftree-vectorize"], ["-march=native"])
    return None if path is None else ctypes.CDLL(str(path))
