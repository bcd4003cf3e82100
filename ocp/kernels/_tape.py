"""A CasADi function as a list of instructions, with its constants and tables apart from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels._calls import Callee, callee_of
from ocp.kernels._operations import CODES

_UNREAD = -1
_CONST, _INPUT, _OUTPUT, _CALL = (CODES[name] for name in ("const", "input", "output", "call"))
_KNOWN = frozenset(CODES.values())


class Call(NamedTuple):
    callee: Callee
    arguments: list[int]  # registers
    results: list[int]  # likewise, with -1 for one that is not used


class Tape(NamedTuple):
    """Inputs are the non-zeros of all the function's arguments in turn, and outputs likewise.

    Attributes:
        instructions: (n, 4), each an `Instruction` of tape.h.
    """

    instructions: np.ndarray
    constants: Array
    calls: list[Call]
    registers: int
    inputs: int
    outputs: int


def tape_of(function: ca.Function, read_arithmetic: Callable[..., None]) -> Tape | None:
    """None if it calls something that has no C code. `read_arithmetic` is that of tape.c."""
    function = function if function.is_a("SXFunction") else function.expand()
    first_inputs = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
    first_outputs = np.cumsum([0, *map(function.nnz_out, range(function.n_out()))]).tolist()
    instructions = np.full((function.n_instructions(), 4), _UNREAD, dtype=np.intc)
    # Asking for each instruction is slow, so the common ones come from the listing.
    listing = function.str(True).partition("Algorithm:")[2].encode()
    if listing.count(b"\n") == len(instructions):
        read_arithmetic(listing, len(instructions), instructions.ctypes)

    constants = [0.0]
    calls: list[Call] = []
    nodes = None
    for place in np.flatnonzero(instructions[:, 0] == _UNREAD).tolist():
        code = function.instruction_id(place)
        operands = function.instruction_input(place)
        results = function.instruction_output(place)
        if code == _CONST:
            instructions[place] = code, *results, len(constants), 0
            constants.append(function.instruction_constant(place))
        elif code == _INPUT:
            instructions[place] = code, *results, first_inputs[operands[0]] + operands[1], 0
        elif code == _OUTPUT:
            instructions[place] = code, *operands, first_outputs[results[0]] + results[1], 0
        elif code in _KNOWN and code != _CALL:
            instructions[place] = code, *results, operands[0], operands[-1]
        else:
            nodes = function.instructions_sx() if nodes is None else nodes
            called = nodes[place].which_function() if code == _CALL else _as_function(code, len(operands))
            if (callee := callee_of(called)) is None:
                return None
            instructions[place] = _CALL, 0, len(calls), 0
            calls.append(Call(callee, operands, results))

    return Tape(instructions, np.array(constants), calls, function.sz_w(), first_inputs[-1], first_outputs[-1])


def _as_function(code: int, arity: int) -> ca.Function:
    operands = ca.SX.sym("operands", arity)
    build = ca.SX.unary if arity == 1 else ca.SX.binary
    return ca.Function("operation", [operands], [build(code, *operands.elements())])
