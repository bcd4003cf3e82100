"""Every conic adapter on the same problems, and MOSEK's task as Clarabel solves it."""

import signal

import numpy as np
import pyomo.kernel as pmo
import pytest
import scipy.sparse
from solvers_support import available
from support import cart

import ocp
from ocp.solvers._backends import CONIC_SOLVERS
from ocp.solvers._status import Status
from ocp.solvers.conic import _clarabel, _mosek
from ocp.solvers.conic._affine import Affine, smat, svec
from ocp.solvers.conic._form import StandardForm
from ocp.solvers.conic._model import ConicModel, ConicSettings
from ocp.solvers.conic._solve import solve_conic
from ocp.solvers.conic._standard_form import read_model

MATRIX = np.array([[2.0, -1.0, 0.5, 0.0], [-1.0, 3.0, 0.2, 1.5], [0.5, 0.2, 1.0, -0.7], [0.0, 1.5, -0.7, 4.0]])


def read_back(task):
    """What a MOSEK task holds, through its own getters."""
    mosek = pytest.importorskip("mosek")
    rows, columns = task.getnumcon(), task.getnumvar()

    def limits(keys, lower, upper):
        key = mosek.boundkey
        has_lower, has_upper = ([k in (side, key.ra, key.fx) for k in keys] for side in (key.lo, key.up))
        return np.where(has_lower, lower, -np.inf), np.where(has_upper, upper, np.inf)

    i, j, values = task.getatrip()
    kinds = {mosek.domaintype.quadratic_cone: "quadratic", mosek.domaintype.svec_psd_cone: "semidefinite"}
    expression, variable, weight = task.getafeftrip()
    assert sorted(expression) == list(range(task.getnumafe())) and set(weight) <= {1.0}
    assert not np.any(task.getaccgvector()) and task.getobjsense() == mosek.objsense.minimize
    variable_of = np.array(variable, dtype=np.intp)[np.argsort(expression)]
    cones = []
    for k in range(task.getnumacc()):
        assert not np.any(task.getaccb(k))
        cones.append((kinds[task.getdomaintype(task.getaccdomain(k))], variable_of[list(task.getaccafeidxlist(k))]))
    return StandardForm(
        np.array(task.getc()),
        scipy.sparse.csr_array((values, (i, j)), shape=(rows, columns)),
        *limits(*task.getconboundslice(0, rows)),
        *limits(*task.getvarboundslice(0, columns)),
        cones,
    )


def solve_task_with_clarabel(model, settings):
    pytest.importorskip("mosek")
    with _mosek.build_task(read_model(model.root, model.columns)[0], settings) as task:
        result = _clarabel.solve(read_back(task), ConicSettings(settings.tolerance))
    return result._replace(solution=result.solution[: len(model.columns)])


@pytest.fixture(params=CONIC_SOLVERS)
def solver(request):
    return available(request.param)


@pytest.fixture(params=[*CONIC_SOLVERS, "mosek's task"])
def solve(request):
    if request.param not in CONIC_SOLVERS:
        return lambda model: solve_task_with_clarabel(model, ConicSettings())
    name = available(request.param)
    return lambda model: solve_conic(name, model, ConicSettings())


def largest_eigenvalue():
    model = ConicModel()
    level = model.variables("level", (1, 1))
    model.semidefinite("above", svec(np.eye(4))[:, None] @ level - svec(MATRIX))
    model.minimize(level)
    return model, level


def test_a_linear_program_with_every_kind_of_bound(solve):
    model = ConicModel()
    w = model.variables("w", (1, 5), lower=[0, -np.inf, -1, 2, -np.inf], upper=[np.inf, 3, 1, 2, np.inf])
    model.zero("sum", np.ones((1, 5)) @ w - 10.0)
    model.nonpositive("cap", w[:, 4:] - 4.0)
    model.minimize(w * np.array([1.0, -1.0, 2.0, 5.0, 0.0]))
    result = solve(model)
    assert result.status is Status.OPTIMAL
    assert result.solution == pytest.approx([2, 3, -1, 2, 4], abs=1e-6)


def test_the_distance_to_a_plane(solve):
    model, normal, point = ConicModel(), np.array([[1.0, 2.0, 2.0]]), np.array([3.0, 3.0, 3.0])
    w, distance = model.variables("w", (1, 3)), model.variables("distance", (1, 1))
    model.zero("plane", normal @ w - 3.0)
    model.norm_at_most("ball", w - point, distance)
    model.minimize(distance)
    solution = solve(model).solution
    assert distance.value(solution).item() == pytest.approx(4.0, abs=1e-6)
    assert w.value(solution) == pytest.approx(point - 4 / 3 * normal, abs=1e-4)


def test_the_largest_eigenvalue_in_silence(solve, capfd):
    model, level = largest_eigenvalue()
    result = solve(model)
    assert level.value(result.solution).item() == pytest.approx(np.linalg.eigvalsh(MATRIX)[-1], abs=1e-6)
    assert result.iterations > 0
    assert capfd.readouterr() == ("", "")


def test_a_semidefinite_variable_finds_the_lowest_eigenvector(solve):
    model = ConicModel()
    X = model.semidefinite_variables("X", 1, 4)
    model.zero("trace", svec(np.eye(4))[None] @ X - 1.0)
    model.minimize(X * svec(MATRIX))
    lowest = np.linalg.eigh(MATRIX)[1][:, 0]
    assert smat(X.value(solve(model).solution))[0] == pytest.approx(np.outer(lowest, lowest), abs=1e-4)


def test_a_users_own_pyomo_components(solve):
    """Maximise x + y on a disc of radius 2, with y - x >= 1; a repeated term and a dormant row change nothing."""
    model = ConicModel()
    w = model.variables("w", (1, 2))
    model.minimize(-w)
    x, y = model.expressions(w)[0]
    model.root.user = user = pmo.block()
    user.radius = pmo.variable(value=2.0, fixed=True)
    user.disc = pmo.conic.quadratic.as_domain(user.radius, [x, y])
    user.rows = pmo.constraint_list([pmo.constraint((4, 2 * y - x - y + 3, 9)), pmo.constraint(x <= -1)])
    user.rows[1].deactivate()
    assert solve(model).solution == pytest.approx([(7**0.5 - 1) / 2, (7**0.5 + 1) / 2], abs=1e-6)


def test_a_nonlinear_component_is_refused_by_name(solve):
    model, level = largest_eigenvalue()
    model.root.bent = pmo.constraint(model.expressions(level)[0, 0] ** 2 <= 99)
    with pytest.raises(ocp.InputError, match="bent"):
        solve(model)


def test_infeasible(solve):
    model = ConicModel()
    w = model.variables("w", (1, 2), lower=1.0)
    model.norm_at_most("ball", w, Affine.of_constant(np.ones((1, 1))))
    assert solve(model).status is Status.INFEASIBLE


def test_unbounded_is_a_failure(solve):
    model = ConicModel()
    model.minimize(-model.square_bound("square", model.variables("w", (1, 1))))
    assert solve(model).status is Status.FAILED


def test_options_reach_the_solver(solver):
    limit = {"clarabel": "max_iter", "banded": "max_iter", "mosek": "MSK_IPAR_INTPNT_MAX_ITERATIONS"}[solver]
    assert solve_conic(solver, largest_eigenvalue()[0], ConicSettings(options={limit: 1})).status is Status.FAILED
    with pytest.raises(ocp.InputError, match="no_such_thing"):
        solve_conic(solver, largest_eigenvalue()[0], ConicSettings(options={"no_such_thing": 1}))


@pytest.mark.parametrize("name", ["clarabel", "mosek"])
def test_ctrl_c_stops_it(name, monkeypatch):
    solver = available(name)
    adapter = {"clarabel": _clarabel, "mosek": _mosek}[solver]
    real, polls = adapter.deferred_interrupt, []

    class PressedAtSecondPoll:
        def __enter__(self):
            self.context = real()
            self.event = self.context.__enter__()
            return self

        def __exit__(self, *error):
            return self.context.__exit__(*error)

        def is_set(self):
            polls.append(None)
            if len(polls) == 2:
                signal.raise_signal(signal.SIGINT)
            return self.event.is_set()

    monkeypatch.setattr(adapter, "deferred_interrupt", PressedAtSecondPoll)
    with pytest.raises(KeyboardInterrupt):
        solve_conic(solver, largest_eigenvalue()[0], ConicSettings())
    assert solver == "mosek" or len(polls) == 2  # MOSEK also calls back while it winds down


def short_cart():
    return cart(horizon=ocp.Horizon(10.0, 10))


def test_steering_gives_a_design_that_holds(solver):
    design = ocp.solve(short_cart(), ocp.CovarianceSteering(solver=solver))
    assert design.cost == pytest.approx(ocp.solve(short_cart(), ocp.CovarianceSteering()).cost, rel=1e-3)
    assert ocp.monte_carlo(short_cart(), design, samples=2000, seed=0).passed


def test_moseks_task_holds_every_steering_subproblem(monkeypatch):
    """Each real subproblem goes into a task, is read back and solved; that answer carries the iteration on."""
    pytest.importorskip("mosek")
    kinds = []

    def compare(form, settings):
        tight = ConicSettings(1e-9)
        with _mosek.build_task(form, tight) as task:
            through_task = _clarabel.solve(read_back(task), tight)
        direct = _clarabel.solve(form, tight)
        assert form.cost @ through_task.solution == pytest.approx(form.cost @ direct.solution, rel=1e-6, abs=1e-7)
        kinds.extend(kind for kind, _ in form.cones)
        return through_task

    def slow_start(block, variables):
        block.slow_start = pmo.constraint(variables.controls[0, 0] <= 0.05)

    monkeypatch.setattr(_mosek, "solve", compare)
    design = ocp.solve(short_cart(), ocp.CovarianceSteering(solver="mosek", extra_constraints=slow_start))
    expected = ocp.solve(short_cart(), ocp.CovarianceSteering(extra_constraints=slow_start))
    assert kinds.count("semidefinite") >= 10 * design.iterations and "quadratic" in kinds
    assert design.cost == pytest.approx(expected.cost, rel=1e-3)
    assert design.controls[0, 0] == pytest.approx(0.05, abs=1e-5)
