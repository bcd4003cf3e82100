"""MX functions as SX ones, including the linear algebra that CasADi itself cannot expand."""

from __future__ import annotations

import re

import casadi as ca

from ocp._support import UnsupportedError


def expanded(function: ca.Function, what: str) -> ca.Function:
    try:
        return _expanded(function)
    except RuntimeError as error:
        reason = re.sub(r"^.*\.[ch]pp:\d+: ", "", str(error).strip().splitlines()[-1])
        raise UnsupportedError(
            f"{what}: expected operations that have an SX form, got one that has none, "
            f"such as a root finder or an index that is a symbol ({reason})"
        ) from None


def _expanded(function: ca.Function) -> ca.Function:
    """Where CasADi fails, step through the function's instructions with SX values."""
    try:
        return function.expand()
    except RuntimeError:
        if not function.is_a("MXFunction"):
            raise
    inputs = function.sx_in()
    outputs = [ca.SX.zeros(function.sparsity_out(i)) for i in range(function.n_out())]
    work: dict[int, ca.SX] = {}
    for k in range(function.n_instructions()):
        node, operation = function.instruction_MX(k), function.instruction_id(k)
        if operation == ca.OP_INPUT:
            first = node.info()["offset"]
            results = [ca.SX(node.sparsity(), inputs[node.info()["ind"]].nz[first : first + node.nnz()])]
        elif operation == ca.OP_OUTPUT:
            first, value = node.info()["offset"], work[function.instruction_input(k)[0]]
            outputs[node.info()["ind"]].nz[first : first + value.nnz()] = value.nz[:]
            continue
        else:
            places = enumerate(function.instruction_input(k))
            arguments = [work.get(place, ca.SX(node.dep(i).sparsity())) for i, place in places]
            results = _evaluated(node, arguments, len(function.instruction_output(k)))
        work |= {place: each for place, each in zip(function.instruction_output(k), results, strict=True) if place >= 0}
    return ca.Function(function.name(), inputs, outputs)


def _evaluated(node: ca.MX, arguments: list[ca.SX], outputs: int) -> list[ca.SX]:
    if node.is_op(ca.OP_SOLVE):
        right, matrix = arguments
        return [ca.project(ca.solve(matrix.T if node.info()["tr"] else matrix, right), node.sparsity())]
    if node.is_op(ca.OP_INVERSE):
        return [ca.project(ca.inv(arguments[0]), node.sparsity())]
    if node.is_op(ca.OP_LOGSUMEXP):
        return [ca.logsumexp(arguments[0])]
    if node.is_call():
        called = node.which_function()
        return (_expanded(called) if called.is_a("MXFunction") else called).call(arguments)
    symbols = [ca.MX.sym("argument", argument.sparsity()) for argument in arguments]
    return ca.Function("operation", symbols, node.eval_mx(symbols)[:outputs]).expand().call(arguments)
