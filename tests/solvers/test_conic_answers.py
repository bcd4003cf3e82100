"""No conic solver's answer is taken on trust, and a redundant or rescaled row does not change it."""

import numpy as np
import pyomo.kernel as pmo
import pytest
from scipy.optimize import linprog
from solvers_support import available

from ocp.solvers._backends import CONIC_SOLVERS
from ocp.solvers._status import Status
from ocp.solvers.conic import _banded, _clarabel
from ocp.solvers.conic._affine import svec
from ocp.solvers.conic._model import ConicModel, ConicResult, ConicSettings
from ocp.solvers.conic._solve import solve_conic


@pytest.fixture(params=CONIC_SOLVERS)
def solver(request):
    return available(request.param)


@pytest.mark.parametrize("factor", [0.1, 0.3, 1 / 7, 1e-6, 37e3])
def test_an_equation_and_its_multiple(solver, factor):
    model = ConicModel()
    w = model.variables("w", (1, 2), [-np.inf, -1.0], [np.inf, 1.0])
    model.zero("rows", np.outer([1.0, factor], [0.7, -0.3]) @ w)
    model.minimize(-w[:, :1])
    result = solve_conic(solver, model, ConicSettings())
    assert result.status is Status.OPTIMAL
    assert result.solution == pytest.approx([3 / 7, 1.0], abs=1e-6)


def redundant_program(seed):
    """A linear program with multiples and sums of its equations added, and its least cost by HiGHS without them."""
    random = np.random.default_rng(seed)
    free, boxed = random.integers(1, 6), random.integers(3, 9)
    size, count = free + boxed, free + random.integers(0, 3)
    equations = random.normal(size=(count, size)) * (random.random((count, size)) < 0.6) + 3 * np.eye(count, size)
    limits = random.normal(size=(3, size))
    inside = random.uniform(-0.5, 0.5, size)
    reach = np.repeat([np.inf, 1.0], [free, boxed])
    cost = random.normal(size=size)
    best = linprog(cost, limits, limits @ inside + 1, equations, equations @ inside, np.column_stack([-reach, reach]))

    rows = np.vstack([equations, equations[random.integers(count, size=3)], random.normal(size=count) @ equations])
    rows = random.permutation(rows * 10 ** random.uniform(-3, 3, (len(rows), 1)))
    model = ConicModel()
    w = model.variables("w", (1, size), -reach, reach)
    model.zero("equations", rows @ w - rows @ inside)
    for name, factor in zip(("limits", "again"), 10 ** random.uniform(-3, 3, 2), strict=True):
        model.nonpositive(name, (limits @ (w - inside) - 1) * factor)
    model.minimize(w * cost)
    return model, cost, best.fun


@pytest.mark.parametrize("first_seed", range(0, 120, 30))
def test_random_programs_with_repeated_and_rescaled_rows(solver, first_seed):
    for seed in range(first_seed, first_seed + 30):
        model, cost, least = redundant_program(seed)
        result = solve_conic(solver, model, ConicSettings())
        assert result.status.usable, seed
        assert cost @ result.solution == pytest.approx(least, rel=1e-5, abs=1e-5), seed


@pytest.mark.parametrize("in_pyomo", [False, True])
@pytest.mark.parametrize("place", ["cost", "coefficient", "equation", "limit", "bound"])
def test_a_program_with_a_nan_fails(solver, place, in_pyomo):
    number = dict.fromkeys(("cost", "coefficient", "equation", "limit", "bound"), 1.0) | {place: np.nan}
    model = ConicModel()
    w = model.variables("w", (1, 2), 0.0, number["bound"])
    model.zero("sum", np.array([[1.0, number["coefficient"]]]) @ w - number["equation"])
    model.nonpositive("limit", w - number["limit"])
    model.minimize(w * [2.0, number["cost"]])
    if in_pyomo:
        model.root.extra = pmo.constraint(model.columns[0] <= 5)
    result = solve_conic(solver, model, ConicSettings())
    assert result.status is Status.FAILED
    assert "NaN" in result.message


def one_of_each():
    """A row of tiny coefficients, a bound and both kinds of cone; and a point that meets them all."""
    model = ConicModel()
    w = model.variables("w", (1, 2), upper=[np.inf, 1.0])
    model.zero("row", (w[:, :1] - 1.0) * 1e-9)
    model.semidefinite_variables("matrix", 1, 2)
    cone = model.variables("cone", (1, 2))
    model._add("disc", "cones", "quadratic", cone.columns)
    return model, np.array([1.0, 1.0, *svec(np.eye(2)), 1.0, 0.5])


@pytest.mark.parametrize("entry", [0, 1, 3, 6], ids=["row", "bound", "semidefinite", "quadratic"])
@pytest.mark.parametrize("value", [2.0, np.nan])
def test_an_optimal_answer_that_breaks_the_program_fails(entry, value, monkeypatch):
    model, point = one_of_each()
    monkeypatch.setattr(_clarabel, "solve", lambda *_: ConicResult(Status.OPTIMAL, "fine", point, 1))
    assert solve_conic("clarabel", model, ConicSettings()).status is Status.OPTIMAL
    point[entry] = value
    result = solve_conic("clarabel", model, ConicSettings())
    assert result.status is Status.FAILED
    assert "violates the program" in result.message


def test_clarabel_takes_over_from_a_wrong_answer(monkeypatch):
    model, cost, least = redundant_program(0)
    monkeypatch.setattr(_banded, "solve", lambda *_: ConicResult(Status.OPTIMAL, "fine", np.full(model.size, 9.0), 1))
    assert cost @ solve_conic("banded", model, ConicSettings()).solution == pytest.approx(least, abs=1e-5)
