"""The interpreter and the integrator in C, which are compiled once for all functions; and a tape's own machine code."""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
import operator
import platform
import re
from collections.abc import Iterable
from typing import Any

from ocp._support import library
from ocp.kernels._calls import HARMONIC_SUMS
from ocp.kernels._codegen import c_file
from ocp.kernels._operations import CODES, EXPRESSIONS
from ocp.kernels._tableau import SHORT_A, SHORT_FIFTH, SHORT_FOURTH, SHORT_SPAN, STAGES, tableau
from ocp.kernels._tape import Tape

# A row that needs more than this has met a singularity, or is too stiff for an explicit method.
MAX_TRIES = 20_000
MAX_PIECES = 1e13
MOST_JITTER = 1e-7  # of the state's size, so that a singularity is still not stepped over

_WORK_PER_CALL = 1e9  # instructions times rows; Python can only act on Ctrl-C between calls
_PART = 400  # instructions in one C function, since a compiler's time grows faster than a function's length
_UNFUSED = "-ffp-contract=off"  # a fused multiply-add would round otherwise than CasADi does
_TUNING = ("-march=native", *["-mprefer-vector-width=512"] * (platform.machine() == "x86_64"))
_ARGUMENTS = (
    "const double* restrict constants, const Call* calls, Caller* caller, Vector* restrict r, "
    "const Vector* restrict in, Vector* restrict out, ptrdiff_t stride"
)


@functools.cache
def engine() -> Any:
    """None with no compiler."""
    method = tableau()
    operations = [f"OPERATION({name.upper()}, {expression})" for name, expression in EXPRESSIONS.items()]
    definitions = {name.upper(): code for name, code in CODES.items()} | {
        "OPERATIONS": " ".join(operations),
        "LAST_CODE": max(CODES.values()),
        "STAGES": STAGES,
        "HARMONIC_SUMS": HARMONIC_SUMS,
        "ALL_STAGES": _stages(method.a, method.c),
        "SOLUTION": _combination(method.b),
        "ERROR5": _combination(method.error5),
        "ERROR3": _combination(method.error3),
        "ALL_SHORT_STAGES": _stages(SHORT_A, map(math.fsum, SHORT_A)),
        "SHORT_SOLUTION": _combination(SHORT_FIFTH),
        "SHORT_ERROR": _combination(map(operator.sub, SHORT_FIFTH, SHORT_FOURTH)),
        "SHORT_SPAN": SHORT_SPAN,
        "MAX_TRIES": MAX_TRIES,
        "MAX_PIECES": MAX_PIECES,
        "MOST_JITTER": MOST_JITTER,
        "WORK_PER_CALL": _WORK_PER_CALL,
    }
    source = "".join(f"#define {name} {value}\n" for name, value in definitions.items())
    source += "".join(map(c_file, ("tape.h", "tape.c", "shorten.c", "apply.c", "integrate.c")))
    path = library(source, lambda: source, ["-O2", "-ftree-vectorize", _UNFUSED], _TUNING)
    if path is None:
        return None
    loaded = ctypes.CDLL(str(path))
    pointer, size = ctypes.c_void_p, ctypes.c_ssize_t
    loaded.apply.argtypes = pointer, pointer, ctypes.c_int, size
    loaded.integrate.argtypes = pointer, pointer, ctypes.c_int, pointer, pointer, ctypes.c_double, size, pointer
    loaded.integrate.restype = size
    return loaded


def machine_code(tape: Tape, *, only_cached: bool = False) -> int:
    """The address of a `Compiled` of tape.h, or zero. It holds no constant, so it serves any tape of the same form."""
    content = tape.instructions.tobytes().hex() + c_file("tape.h") + repr(EXPRESSIONS)
    flags = "-O1", "-ftree-vectorize", "-fpeel-loops", _UNFUSED
    path = library(content, lambda: _source(tape), flags, _TUNING, only_cached=only_cached)
    return 0 if path is None else ctypes.cast(ctypes.CDLL(str(path)).run, ctypes.c_void_p).value or 0


def _stages(weights: Iterable[Iterable[float]], fractions: Iterable[float]) -> str:
    rows = enumerate(zip(fractions, weights, strict=True))
    return " ".join(f"STAGE({i}, {float(fraction)!r}, {_combination(row)})" for i, (fraction, row) in rows)


def _combination(weights: Iterable[float]) -> str:
    return " + ".join(f"{float(weight)!r} * SLOPE({i})" for i, weight in enumerate(weights) if weight) or "SPREAD(0.0)"


def _source(tape: Tape) -> str:
    statements = list(itertools.starmap(_statement, tape.instructions.tolist()))
    starts = range(0, len(statements), _PART)
    parts = [
        f"__attribute__((noinline)) static void part{i}({_ARGUMENTS}) {{\n{''.join(statements[i : i + _PART])}}}\n"
        for i in starts
    ]
    calls = "".join(f"  part{i}(constants, calls, caller, r, in, out, stride);\n" for i in starts)
    return c_file("tape.h") + "".join(parts) + f"void run({_ARGUMENTS}) {{\n{calls}}}\n"


def _statement(code: int, own: int, first: int, second: int) -> str:
    return f"  {_templates()[code].format(own=own, first=first, x=f'r[{first}]', y=f'r[{second}]')};\n"


@functools.cache
def _templates() -> dict[int, str]:
    texts = {name: "r[{own}] = " + re.sub(r"\b([xy])\b", r"{\1}", text) for name, text in EXPRESSIONS.items()}
    texts |= {
        "const": "r[{own}] = SPREAD(constants[{first}])",
        "input": "r[{own}] = in[{first} * stride]",
        "output": "out[{first} * stride] = r[{own}]",
        "call": "caller(calls + {first}, r, 1)",
    }
    return {CODES[name]: text for name, text in texts.items()}
