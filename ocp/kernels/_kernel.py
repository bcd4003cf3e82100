"""A function that C can run on many rows: by interpreting its tape, and by machine code once that would repay itself.

The two give the same bits, so no result depends on what the cache holds. So does CasADi's own interpreter, but for the
rounding of a harmonic series.
"""

from __future__ import annotations

import struct

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels._engine import engine, machine_code
from ocp.kernels._rows import tables
from ocp.kernels._tape import Tape, tape_of

_TAPE = struct.Struct("4P4n")  # as tape.c has it
_CALL = struct.Struct("2P7n2P")  # and tape.h
# Compiling takes as long as it saves on this many rows, and has a fixed part that is worth this many instructions.
_ROWS_TO_REPAY = 2_000_000
_FIXED_PART = 200
_ROWS_TO_LOOK = 10_000  # before which even a look into the cache does not pay


class Kernel:
    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._registers = [np.array(part, dtype=np.intc) for call in tape.calls for part in call[1:]]
        records = b""
        for (callee, *_), arguments, results in zip(
            tape.calls, self._registers[::2], self._registers[1::2], strict=True
        ):
            rows, harmonics, function, work = callee
            addresses = arguments.ctypes.data, results.ctypes.data
            table = 0 if rows is None else rows.ctypes.data
            records += _CALL.pack(table, function, harmonics, *work, len(arguments), len(results), *addresses)
        self._calls = np.frombuffer(records, dtype=np.uintp)
        self._code = 0
        self._rows = 0.0
        self.record = self._record()

    @classmethod
    def of(cls, function: ca.Function) -> Kernel | None:
        """None with no compiler, or for a function that calls one with no C code."""
        tape = engine() and tape_of(function, engine().read_arithmetic)
        return cls(tape) if tape else None

    def apply(self, inputs: list[Array], outputs: list[Array]) -> None:
        """Fill the `outputs`. Each array has a row for each evaluation, or an input has one for all."""
        if engine().apply(self.record, tables(*inputs, *outputs), len(inputs) + len(outputs), len(outputs[0])) < 0:
            raise MemoryError

    def spend(self, rows: float) -> None:
        """Count evaluations on so many rows in all towards compiling."""
        before = self._rows
        self._rows += rows
        enough = _ROWS_TO_REPAY * (1 + _FIXED_PART / max(len(self._tape.instructions), 1))
        if not self._code and (before < _ROWS_TO_LOOK <= self._rows or before < enough <= self._rows):
            self._code = machine_code(self._tape, only_cached=self._rows < enough)
            self.record = self._record()

    def _record(self) -> bytes:
        tape = self._tape
        addresses = tape.instructions.ctypes.data, tape.constants.ctypes.data, self._calls.ctypes.data, self._code
        return _TAPE.pack(*addresses, len(tape.instructions), tape.registers, tape.inputs, tape.outputs)
