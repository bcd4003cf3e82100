"""A CasADi function as a list of instructions, with its constants and tables apart from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels._calls import Callee, callee_of, is_zero
from ocp.kernels._operations import CODES

_UNREAD = -1
_UNUSED = -1  # a result that a call's caller has no register for
_CONST, _INPUT, _OUTPUT, _CALL, _ASSIGN = (CODES[name] for name in ("const", "input", "output", "call", "assign"))
_KNOWN = frozenset(CODES.values())


class Call(NamedTuple):
    callee: Callee | None  # None for one whose results are all zero
    arguments: list[int]  # registers
    results: list[int]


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
            callee = None if is_zero(called) else callee_of(called)
            if callee is None and not is_zero(called):
                return None
            instructions[place] = _CALL, 0, len(calls), 0
            calls.append(Call(callee, operands, results))

    if any(call.callee is None for call in calls):
        instructions = np.array(_without_dead_code(_with_zeros_folded(instructions.tolist(), calls), calls), np.intc)
    return Tape(instructions, np.array(constants), calls, function.sz_w(), first_inputs[-1], first_outputs[-1])


def _as_function(code: int, arity: int) -> ca.Function:
    operands = ca.SX.sym("operands", arity)
    build = ca.SX.unary if arity == 1 else ca.SX.binary
    return ca.Function("operation", [operands], [build(code, *operands.elements())])


def _with_zeros_folded(instructions: list[list[int]], calls: list[Call]) -> list[list[int]]:
    """Calls that give only zeros become constants, and sums and products take note."""
    folded = []
    zeros: set[int] = set()
    for instruction in instructions:
        code, own, first, second = instruction
        written = _written(instruction, calls)
        if code == _CALL:
            gives_zeros = calls[first].callee is None
        elif code == CODES["mul"]:
            gives_zeros = first in zeros or second in zeros
        else:
            is_linear = code in (CODES["add"], CODES["sub"], CODES["neg"], CODES["twice"])
            gives_zeros = is_linear and first in zeros and second in zeros

        if gives_zeros:
            folded += [[_CONST, register, 0, 0] for register in written]
        elif code in (CODES["add"], CODES["sub"]) and second in zeros:
            folded.append([_ASSIGN, own, first, first])
        elif code == CODES["add"] and first in zeros:
            folded.append([_ASSIGN, own, second, second])
        else:
            folded.append(instruction)
        zeros = zeros.union(written) if gives_zeros else zeros.difference(written)
    return folded


def _without_dead_code(instructions: list[list[int]], calls: list[Call]) -> list[list[int]]:
    kept = []
    needed: set[int] = set()
    for instruction in reversed(instructions):
        code, own, first, second = instruction
        written = _written(instruction, calls)
        if (written and needed.isdisjoint(written)) or (code == _ASSIGN and own == first):
            continue
        kept.append(instruction)
        needed.difference_update(written)
        if code == _CALL:
            needed.update(calls[first].arguments)
        elif code not in (_CONST, _INPUT):
            needed.update([own] if code == _OUTPUT else [first, second])
    return kept[::-1]


def _written(instruction: list[int], calls: list[Call]) -> list[int]:
    code, own, first, _ = instruction
    if code == _CALL:
        return [register for register in calls[first].results if register != _UNUSED]
    return [] if code == _OUTPUT else [own]
