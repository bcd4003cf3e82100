"""A method's nonlinear program as C."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca

from ocp._support import InputError, UnsupportedError
from ocp.design import Design
from ocp.export._syntax import array, from_template, function_code, included_file, work_sizes
from ocp.formulation import Problem
from ocp.solvers import NonlinearProgram
from ocp.transcriptions import Method

_DENSE, _SPARSE = ("objective", "constraints", "gradient"), ("jacobian", "hessian")


def nlp_file_names(name: str) -> list[str]:
    return [f"{name}_nlp.{suffix}" for suffix in ("h", "c", "inc")]


def nlp_sources(name: str, problem: Problem, design: Design, method: Method) -> dict[str, str]:
    program = _program(problem, design, method)
    functions = [_renamed(program, part) for part in (*_DENSE, *_SPARSE)]
    header = from_template(
        "nlp.h",
        name,
        method=type(method).__name__,
        variables=len(program.guess),
        rows=len(program.row_lower),
        jacobian_entries=program.jacobian.nnz_out(0),
        hessian_entries=program.hessian.nnz_out(0),
        **work_sizes(functions),
    )
    included = included_file([function_code(functions), *_tables(name, program)])
    return dict(zip(nlp_file_names(name), (header, from_template("nlp.c", name), included), strict=True))


def _program(problem: Problem, design: Design, method: Method) -> NonlinearProgram:
    if not isinstance(method, Method):
        raise InputError(f"export_c nlp: expected a method such as ocp.MultipleShooting(), got {method!r}")
    kind = type(method).__name__
    if not hasattr(method, "_nonlinear_program"):
        raise UnsupportedError(f"export_c nlp: expected a method that solves one nonlinear program, got {kind}")
    if objections := method.objections(problem):
        raise UnsupportedError(f"export_c nlp: {kind} cannot honour {'; '.join(objections)}")
    return method._nonlinear_program(problem._statement, design)


def _renamed(program: NonlinearProgram, part: str) -> ca.Function:
    function = getattr(program, part)
    inputs = [ca.MX.sym("input", *function.size_in(i)) for i in range(function.n_in())]
    result = function.call(inputs)[0]
    result = ca.densify(result) if part in _DENSE else ca.project(result, function.sparsity_out(0))
    return ca.Function(f"raw_{part}", inputs, [result])


def _tables(name: str, program: NonlinearProgram) -> Iterator[str]:
    for part in ("guess", "lower", "upper", "row_lower", "row_upper"):
        yield array(f"const double {name}_nlp_{part}[]", getattr(program, part))
    for part in _SPARSE:
        rows, columns = getattr(program, part).sparsity_out(0).get_triplet()
        yield array(f"const int {name}_nlp_{part}_rows[]", rows)
        yield array(f"const int {name}_nlp_{part}_columns[]", columns)
