"""Subproblems as Pyomo models, and Pyomo solver objects as the method's solver."""

import numpy as np
import pyomo.kernel as pmo
import pytest
from descent_support import fixed, stated
from feature_problems import hop
from support import cart

import ocp
from ocp.cli._parameters import read_parameters
from ocp.solvers.conic import _solve
from ocp.solvers.conic._standard_form import read_model
from ocp.transcriptions.steering import _solve as steering

CLOSE = 1e-3  # each solve stops within 1e-4 of the cost's scale


class Recording(ocp.ClarabelSolver):
    def __init__(self):
        super().__init__()
        self.models = []

    def solve(self, model, **keywords):
        self.models.append(model)
        return super().solve(model, **keywords)


def test_a_solver_object_gets_pyomo_models_and_finds_the_same_design():
    problem, solver = cart(), Recording()
    design = ocp.solve(problem, ocp.CovarianceSteering(solver=solver))
    assert design.cost == pytest.approx(ocp.solve(problem, ocp.CovarianceSteering()).cost, rel=CLOSE)
    assert sum(hasattr(model, "covariance") for model in solver.models) == design.iterations
    assert all(isinstance(model, pmo.block) for model in solver.models)


@pytest.mark.slow
def test_the_transfer_between_retrograde_orbits_through_pyomo(monkeypatch):
    case, params = read_parameters("dro-dro", None)
    problem = case.module.problem(params)
    direct = case.module.design(params, problem)
    solver, method = Recording(), ocp.CovarianceSteering
    monkeypatch.setattr(ocp, "CovarianceSteering", lambda **settings: method(solver=solver, **settings))
    design = case.module.design(params, problem)
    assert len(solver.models) > design.iterations
    assert design.cost == pytest.approx(direct.cost, rel=CLOSE)
    assert ocp.monte_carlo(problem, design, 1000).passed


def test_a_landing_through_pyomo():
    problem, method = stated(fixed(80, segments=20))
    settings = {"state_weight": method.state_weight, "control_weight": method.control_weight}
    design = ocp.solve(problem, ocp.PoweredDescent(solver=ocp.ClarabelSolver(), **settings))
    assert design.cost == pytest.approx(ocp.solve(problem, method).cost, rel=1e-5)


def test_the_matrices_and_the_pyomo_model_are_the_same_program(monkeypatch):
    pairs = []

    def comparing(solver, model, settings):
        pairs.append((model.form(), read_model(model.root, model.columns)[0]))
        return _solve.solve_conic(solver, model, settings)

    monkeypatch.setattr(steering, "solve_conic", comparing)
    ocp.solve(cart(), ocp.CovarianceSteering())
    assert len(pairs) > 2
    for direct, read in pairs:
        for name in ("cost", "lower", "upper"):
            np.testing.assert_array_equal(getattr(direct, name), getattr(read, name))
        assert rows_of(direct) == rows_of(read)
        assert cones_of(direct) == cones_of(read)


def rows_of(form):
    """Pyomo orders them by block."""
    rows = np.column_stack([form.matrix.toarray(), form.row_lower, form.row_upper])
    return sorted(map(tuple, rows.tolist()))


def cones_of(form):
    return sorted((kind, members.tolist()) for kind, members in form.cones)


def test_a_subproblem_can_be_changed_solved_and_read_in_the_problems_units():
    problem = cart()
    model = ocp.CovarianceSteering().subproblem(problem, ocp.solve(problem))
    assert all(isinstance(getattr(model, name), pmo.block) for name in ("mean", "covariance", "slack"))
    model.halfway = pmo.constraint(model.variables.states[20, 0] == 0.48)
    results = ocp.ClarabelSolver().solve(model)
    assert results.solver.termination_condition == pmo.TerminationCondition.optimal
    assert pmo.value(model.variables.states[20, 0]) == pytest.approx(0.48)
    assert pmo.value(model.variables.covariances[-1, 0, 0]) == pytest.approx(0.05**2, rel=0.05)


def test_a_subproblem_of_what_the_method_cannot_honour_is_refused():
    with pytest.raises(ocp.UnsupportedError, match=str(ocp.Feature.FREE_NODE_TIMES)):
        ocp.CovarianceSteering().subproblem(hop(ocp.Feature.FREE_NODE_TIMES)[0])


def disc():
    model = pmo.block()
    model.radius = pmo.variable(lb=0, ub=2)
    model.point = pmo.variable_tuple([pmo.variable(), pmo.variable()])
    model.inside = pmo.conic.quadratic(model.radius, model.point)
    model.reach = pmo.objective(3 * model.point[0] + 4 * model.point[1], sense=pmo.maximize)
    return model


def test_clarabel_solves_a_users_own_model_and_reports_an_infeasible_one():
    model = disc()
    ocp.ClarabelSolver().solve(model)
    assert pmo.value(model.reach) == pytest.approx(10.0)
    model.outside = pmo.constraint(model.point[0] >= 3)
    assert ocp.ClarabelSolver().solve(model).solver.termination_condition == pmo.TerminationCondition.infeasible


def test_a_solver_that_cannot_run_is_named():
    with pytest.raises(ocp.UnavailableError, match="Pyomo solver 'glpk'"):
        ocp.solve(cart(), ocp.CovarianceSteering(solver=pmo.SolverFactory("glpk")))


def test_an_answer_that_breaks_the_program_is_not_believed():
    class Wrong(ocp.ClarabelSolver):
        def solve(self, model, **keywords):
            results = super().solve(model, **keywords)
            for variable in model.components(ctype=pmo.variable._ctype):
                variable.value = 1.0
            return results

    with pytest.raises(ocp.SolveError, match="violates the program"):
        ocp.solve(cart(), ocp.CovarianceSteering(solver=Wrong()))


def test_pyomos_mosek_interface_takes_a_subproblem():
    """Building MOSEK's task needs no licence."""
    pytest.importorskip("mosek")
    model = ocp.CovarianceSteering().subproblem(cart())
    solver = pmo.SolverFactory("mosek_persistent")
    solver.set_instance(model)
    assert solver._solver_model.getnumacc() == len(read_model(model, [])[0].cones)
