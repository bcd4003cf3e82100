"""The program for export against the one that the method solves, which shares no integration or adjoint with it."""

import dataclasses
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from export_support import build, needs_compiler, nlp_difference
from unscented_support import along, awkward, drifter, solved

import ocp
from ocp.transcriptions.unscented._program import program_of


def assert_same_program(method, statement, design, distance):
    program, own = method._nonlinear_program(statement, design), program_of(method._round_about(statement, design))
    for part in ("guess", "lower", "upper", "row_lower", "row_upper"):
        np.testing.assert_array_equal(getattr(program, part), getattr(own, part))
    for w in (program.guess, distance * np.random.default_rng(0).standard_normal(len(program.guess))):
        for part in ("objective", "constraints", "gradient", "jacobian"):
            assert getattr(program, part)(w).full() == pytest.approx(getattr(own, part)(w).full(), rel=1e-7, abs=1e-7)
    return program, w


@pytest.mark.parametrize(("guidance", "variables"), [("differential", 29), ("optimal", 61)])
def test_the_guess_is_the_design(guidance, variables):
    (problem, design), method = solved(guidance), ocp.UnscentedGuidance(guidance=guidance)
    program, w = assert_same_program(method, problem._statement, design, 1e-3)
    assert len(w) == variables  # 5 states, 2 burns and 5 epochs, then 4 gains
    assert program.violation(program.constraints(program.guess).full().ravel()) < 1e-6
    # Rounding off the norms lowers the cost a little.
    cost = float(program.objective(program.guess)) * method._round_about(problem._statement, design).cost_scale
    assert design.cost * (1 - 1e-3) < cost < design.cost
    direction = np.random.default_rng(1).standard_normal(variables)
    assert program.gradient(w).full().T @ direction == pytest.approx(along(program.objective, w, direction), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"cost": "paper", "navigation_error": "shared"}, {"guidance": "differential", "miss_weights": [1, 0, 0]}],
    ids=["the paper's forms", "a burn with a direction of no weight"],
)
def test_every_kind_of_row_and_the_hessian(options):
    statement, start = awkward()
    design = SimpleNamespace(**start._asdict(), gains=None)
    program, w = assert_same_program(ocp.UnscentedGuidance(**options), statement, design, 0.01)
    random = np.random.default_rng(1)
    direction, multipliers = random.standard_normal(len(w)), random.standard_normal(len(program.row_lower))
    expected = along(lambda w: 0.7 * program.gradient(w) + program.jacobian(w).T @ multipliers, w, direction)
    product = ca.triu2symm(program.hessian(w, 0.7, multipliers)).full() @ direction
    assert np.abs(product - expected).max() < 1e-6 * np.abs(expected).max()


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("guidance", ["differential", "optimal"])
def test_the_c_compiles_and_agrees(guidance, tmp_path):
    (problem, design), method = solved(guidance), ocp.UnscentedGuidance(guidance=guidance)
    ocp.export_c(problem, design, tmp_path, nlp=method)
    assert nlp_difference(problem, design, method, build(tmp_path)) < 1e-10


def test_the_bounds_on_the_gains_widen_to_hold_the_design():
    problem, design = solved("optimal")
    program = ocp.UnscentedGuidance(gain_bound=0.01)._nonlinear_program(problem._statement, design)
    lower, upper = program.lower[-32:], program.upper[-32:]
    assert (lower <= 0).all()
    assert (upper >= 0).all()
    assert (lower * upper == 0).any()


def test_gains_where_there_is_no_correction_are_refused(tmp_path):
    problem, design = solved("differential")
    with pytest.raises(ocp.InputError, match="gains: expected zeros at node 0"):
        ocp.export_c(
            problem, dataclasses.replace(design, gains=design.gains + 1), tmp_path, nlp=ocp.UnscentedGuidance()
        )


@needs_compiler
def test_a_program_needs_a_variable_but_no_row(tmp_path):
    dynamics, initial = drifter(), ocp.Gaussian([0, 0], np.eye(2))
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=[0, 1]),
        initial=initial,
        cost=ocp.DeltaV(0.9973),
        constraints=ocp.Constraint(dynamics.control == 0),
    )
    design = ocp.UnscentedGuidance().evaluate(problem, ocp.Guess(states=[0.0, 0.0]))
    program, _ = assert_same_program(ocp.UnscentedGuidance(), problem._statement, design, 0.1)
    assert (len(program.guess), len(program.row_lower)) == (2, 0)
    ocp.export_c(problem, design, tmp_path, nlp=ocp.UnscentedGuidance())
    assert nlp_difference(problem, design, ocp.UnscentedGuidance(), build(tmp_path)) < 1e-10
    with pytest.raises(ocp.UnsupportedError, match="no variable"):
        ocp.export_c(problem, design, tmp_path, nlp=ocp.UnscentedGuidance(guidance="differential"))
