"""Every scalar operation of CasADi, through the compiled kernels and the exported C."""

import ctypes

import casadi as ca
import numpy as np
import pytest
from export_support import build, flown, library, needs_compiler, pointer
from scipy.special import erfinv

import ocp
from ocp.kernels._codegen import compiled

UNARY = "NEG EXP LOG SQRT SQ TWICE SIN COS TAN ASIN ACOS ATAN NOT FLOOR CEIL FABS SIGN ERF INV SINH COSH TANH ASINH"
UNARY += " ACOSH ATANH ERFINV LOG1P EXPM1"
BINARY = "ADD SUB MUL DIV POW CONSTPOW LT LE EQ NE AND OR FMOD REMAINDER COPYSIGN IF_ELSE_ZERO FMIN FMAX ATAN2 HYPOT"


@needs_compiler
def test_every_operation_exports_as_c_that_builds_and_agrees(tmp_path):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    unary = [ca.SX.unary(getattr(ca, f"OP_{name}"), x[0] + (name == "ACOSH")) for name in UNARY.split()]
    binary = [ca.SX.binary(getattr(ca, f"OP_{name}"), x[1], 0.7 + u) for name in BINARY.split()]
    rates = [sum(term / (1 + i) ** 0.5 for i, term in enumerate(terms)) for terms in (unary, binary)]
    start = np.full(2, 0.4)
    problem = ocp.Problem(ocp.Dynamics(x, u, rates), ocp.Horizon(0.001, 1), initial=start, cost=ocp.DeltaV())
    ocp.export_c(*flown(problem, np.zeros((1, 1))), tmp_path)
    build(tmp_path)
    rate = np.zeros(2)
    assert (
        library(tmp_path).guidance_dynamics(ctypes.c_double(0), pointer(start), pointer(np.zeros(1)), pointer(rate))
        == 0
    )
    assert rate == pytest.approx(ca.Function("f", [x, u], [ca.vertcat(*rates)])(start, 0).full().ravel(), rel=1e-14)


@needs_compiler
def test_the_inverse_error_function_is_accurate_to_its_ends():
    y = ca.SX.sym("y")
    (function,) = compiled(ca.Function("inverse", [y], [ca.erfinv(y)]))
    values = np.array([0, 1e-300, 1e-9, -0.3, 0.5, 0.9, 1 - 1e-9, 1e-16 - 1, 1, -1, 2])
    assert function.class_name() != "SXFunction"
    assert function(values[None]).full().ravel() == pytest.approx(erfinv(values), rel=1e-14, abs=0, nan_ok=True)
