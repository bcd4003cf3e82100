"""Our own interior-point method, with no Clarabel behind it unless a test is about that."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from ocp.solvers._status import Status
from ocp.solvers.conic import _banded, _clarabel
from ocp.solvers.conic._affine import congruence, smat, svec
from ocp.solvers.conic._model import ConicModel, ConicSettings
from ocp.solvers.conic._presolve import primal_form
from ocp.solvers.conic._solve import solve_conic

TOLERANCE = 1e-7


def random_chain(seed, stages=30, side=4, reach=12):
    """Strictly feasible and bounded. Each push enters the matrices of `reach` stages; one scalar enters all."""
    random = np.random.default_rng(seed)
    model = ConicModel()
    size = side * (side + 1) // 2
    blocks = model.semidefinite_variables("blocks", stages, side + 1)
    pushes = model.variables("pushes", (stages, 2), -random.uniform(0.1, 1, (stages, 2)), [1.0, np.inf])
    shared = model.variables("shared", (1, 1), upper=0.5)[np.zeros(stages - 1, dtype=int)]
    corner = congruence(np.eye(side, side + 1)[None]) @ blocks
    rows = corner[1:] - congruence(0.4 * random.normal(size=(stages - 1, side, side + 1))) @ blocks[:-1]
    rows += 0.1 * random.normal(size=(stages - 1, size, 1)) @ shared
    for lag in range(reach):
        earlier = pushes[np.maximum(np.arange(stages - 1) - lag, 0)]
        rows += 0.7**lag * random.normal(size=(stages - 1, size, 2)) @ earlier
    inside = np.zeros(model.size)
    inside[blocks.columns] = svec(np.eye(side + 1))
    model.zero("dynamics", rows - rows.value(inside))
    model.zero("start", corner[:1] - svec(np.eye(side)))
    lengths = model.variables("lengths", (stages, 1))
    model.norm_at_most("norms", pushes - random.normal(size=(stages, 2)), lengths)
    model.nonpositive("far", lengths - 1e4)
    model.minimize(lengths, blocks * svec(np.diag(random.uniform(0.1, 1, side + 1))), model.square_bound("s", shared))
    return model


@pytest.mark.parametrize("seed", range(12))
def test_a_random_chain_has_clarabels_optimum_and_is_feasible(seed):
    form = random_chain(seed, side=2 + seed % 4, reach=1 + 2 * seed).form()
    result = _banded.solve_form(form, TOLERANCE)
    expected = _clarabel.solve_form(form, ConicSettings(1e-9))
    w = result.solution
    assert result.status is Status.OPTIMAL
    assert form.cost @ w == pytest.approx(form.cost @ expected.solution, rel=10 * TOLERANCE)
    rows = form.matrix @ w
    assert max((rows - form.row_upper).max(), (form.row_lower - rows).max()) < 10 * TOLERANCE
    assert (form.lower <= w).all() and (w <= form.upper).all()
    for kind, members in form.cones:
        cone = w[members]
        room = cone[0] - np.linalg.norm(cone[1:]) if kind == "quadratic" else np.linalg.eigvalsh(smat(cone))[0]
        assert room > 0


def test_a_variable_that_joins_many_stages_stays_out_of_the_normal_equations():
    primal = primal_form(random_chain(0).form())
    assert primal.links.shape[1] > 30
    assert np.diff(primal.matrix.indptr).max() <= 32


def test_a_long_regulator_costs_what_riccatis_equation_says():
    A, B, stages = np.array([[1.1, 0.5], [0.0, 1.0]]), np.array([[0.1], [0.5]]), 300
    value = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    model = ConicModel()
    joint = model.semidefinite_variables("joint", stages, 3)
    states = congruence(np.eye(2, 3)[None]) @ joint
    following = congruence(np.hstack([A, B])[None]) @ joint + svec(np.eye(2))
    model.zero("start", states[:1] - svec(np.eye(2)))
    model.zero("dynamics", states[1:] - following[:-1])
    model.minimize(joint * svec(np.eye(3)), following[-1:] * svec(value))
    form = model.form()
    result = _banded.solve_form(form, TOLERANCE)
    assert result.status is Status.OPTIMAL
    assert form.cost @ result.solution == pytest.approx(stages * np.trace(value), rel=10 * TOLERANCE)


def test_repeated_equations_and_a_free_variable_with_no_equation():
    model = ConicModel()
    w = model.variables("w", (1, 2), lower=0.0)
    top = model.variables("top", (1, 1))
    for name in ("once", "again"):
        model.zero(name, np.ones((1, 2)) @ w - 1.0)
    model.nonpositive("below", w * [1.0, 3.0] - np.ones((2, 1)) @ top)
    model.minimize(top)
    result = _banded.solve_form(model.form(), TOLERANCE)
    assert result.status is Status.OPTIMAL
    assert result.solution == pytest.approx([0.75, 0.25, 0.75], abs=1e-6)


def with_a_dense_cone():
    model = ConicModel()
    w = model.variables("w", (1, 600))
    radius = model.variables("radius", (1, 1))
    model.norm_at_most("ball", w, radius)
    model.zero("plane", np.ones((1, 600)) @ w - 600.0)
    model.minimize(radius)
    return model


@pytest.mark.parametrize("cause", ["no compiler", "no chain"])
def test_clarabel_takes_over(cause, monkeypatch):
    if cause == "no compiler":
        monkeypatch.setattr(_banded, "_kernel", lambda: None)
    model = random_chain(0) if cause == "no compiler" else with_a_dense_cone()
    result = solve_conic("banded", model, ConicSettings())
    assert (result.status, result.message) == (Status.OPTIMAL, "Clarabel: Solved")
