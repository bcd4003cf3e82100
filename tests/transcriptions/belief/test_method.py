"""BeliefSpace on small problems: closed forms, its two solvers against each other, and sampling."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from belief_support import cart
from coasts import mars_cruise
from feature_problems import hop

import ocp
from ocp.models import clohessy_wiltshire, two_body

SOLVERS = ["ipopt", "ddp"]
A, B = np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([[0.125], [0.5]])  # the cart over one segment


def final_ratio(problem, covariances):
    deviations = np.sqrt(np.diag(problem.target.covariance))
    return np.linalg.eigvalsh(covariances[-1] / np.outer(deviations, deviations))[-1]


@pytest.fixture(scope="module")
def design():
    return ocp.solve(cart(), ocp.BeliefSpace())


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("navigation", [None, lambda x, u: ocp.Observation(x[0], noise=0.1)], ids=["known", "filter"])
def test_it_finds_the_gains_of_the_separation_principle(solver, navigation):
    problem = cart(
        noise=lambda u: 0.2,
        initial=ocp.Estimate([1.0, 0.0], error=0.1 * np.eye(2), spread=0.1 * np.eye(2)),
        target=None,
        cost=ocp.Quadratic(state=1.0, control=0.5, final=2.0),
        constraints=(),
        navigation=navigation,
    )
    found, S = ocp.solve(problem, ocp.BeliefSpace(solver=solver, tolerance=1e-10)), 2 * np.eye(2)
    for k in reversed(range(8)):
        K = -np.linalg.solve(0.25 + B.T @ S @ B, B.T @ S @ A)
        S = 0.5 * np.eye(2) + A.T @ S @ (A + B @ K)
        assert found.gains[k] == pytest.approx(K, abs=1e-4)
        assert found.controls[k] == pytest.approx(K @ found.states[k], abs=1e-5)
    assert found.details["objective"] == pytest.approx(found.cost, rel=1e-6)


def test_the_defaults_keep_the_promises(design):
    assert final_ratio(cart(), design.covariances) <= 1.001
    assert ocp.monte_carlo(cart(), design, samples=4000, seed=0).passed
    assert design.details["objective"] == pytest.approx(design.cost, rel=2e-3)


@pytest.mark.parametrize("hold", [1, 2])
def test_the_solvers_agree(hold):
    problem = cart(
        hold=hold,
        constraints=lambda x, u: [ocp.ControlLimit(0.8, risk=0.01), ocp.Chance(x[1] <= 0.42, risk=0.01)],
        cost=[ocp.DeltaV(), ocp.Quadratic(control=1.0, about="nominal")],
    )
    shot, swept = (ocp.solve(problem, ocp.BeliefSpace(solver=name, delta_v="nominal")) for name in SOLVERS)
    assert swept.details["objective"] == pytest.approx(shot.details["objective"], rel=1e-4)
    assert (swept.gains[::hold] == swept.gains[hold - 1 :: hold]).all()
    assert (shot.controls[::hold] == shot.controls[hold - 1 :: hold]).all()


@pytest.mark.parametrize(("length", "time"), [(1e6, 1e4), (1e-3, 1e-2)])
def test_units_do_not_change_the_design(design, length, time):
    scaled = ocp.solve(cart(length=length, time=time), ocp.BeliefSpace())
    assert scaled.cost * time / length == pytest.approx(design.cost, rel=1e-4)


def test_an_earlier_design_is_a_guess(design):
    assert ocp.solve(cart(), ocp.BeliefSpace(), guess=design).cost == pytest.approx(design.cost, rel=1e-4)


def test_the_exported_program_starts_at_the_design(design, tmp_path):
    program = ocp.BeliefSpace()._nonlinear_program(cart()._statement, design)
    assert program.violation(program.constraints(program.guess).full().ravel()) < 1e-6
    ocp.export_c(cart(), design, tmp_path, nlp=ocp.BeliefSpace())
    assert list(tmp_path.glob("*_nlp.c"))


def test_the_papers_bound_is_reported_as_exceeded():
    loose = ocp.solve(cart(), ocp.BeliefSpace(conservative=False, bound_order=2))
    (check,) = (check for check in loose.checks if check.name.startswith("final covariance (relaxed to 1.414"))
    assert 1.01 < final_ratio(cart(), loose.covariances) <= 2**0.5
    assert check.violation == pytest.approx(final_ratio(cart(), loose.covariances) - 1)


@pytest.mark.parametrize(
    "source",
    [{"noise": lambda u: 0.35 * u}, {"execution": ocp.Gates(proportional_magnitude=0.5)}],
    ids=["white", "Gates"],
)
def test_the_noise_of_corrections_matches_sampling(source):
    """The nominal is at rest, so corrections are all that there is to execute."""
    problem = cart(
        initial=ocp.Gaussian([0.0, 0.0], np.eye(2)),
        target=[0.0, 0.0],
        cost=ocp.Quadratic(state=1.0, control=1.0, final=1.0),
        constraints=(),
        navigation=None,
        **source,
    )
    ratios = []
    for counted in (True, False):
        found = ocp.solve(problem, ocp.BeliefSpace(correction_noise=counted))
        sampled = ocp.monte_carlo(problem, found, samples=20_000, seed=0).covariances
        ratios.append(np.trace(sampled[-1]) / np.trace(found.covariances[-1]))
        assert found.details["objective"] == pytest.approx(found.cost, rel=1e-5)
    assert ratios[0] == pytest.approx(1.0, abs=0.05)
    assert ratios[1] > 1.15


def test_with_fixed_noise_it_matches_covariance_steering():
    """Impulses in three dimensions, from a start that is all estimation error."""
    dynamics = clohessy_wiltshire(1e-3, noise=1e-4, impulsive=True)
    sigmas = np.diag([10.0] * 3 + [0.01] * 3)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(duration=3000.0, segments=5),
        initial=ocp.Gaussian([0.0, -1000.0, 200.0, 0.0, 0.0, 0.0], sigmas**2),
        target=np.zeros(6),
        cost=ocp.Quadratic(control=1.0),
        constraints=ocp.DispersionBound(8.0, of=dynamics.state[:3], at="final"),
        navigation=ocp.Observation(dynamics.state[:3], noise=np.eye(3)),
    )
    ours, theirs = (ocp.solve(problem, method) for method in (ocp.BeliefSpace(), ocp.CovarianceSteering()))
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-3)


def test_without_errors_it_finds_the_nominal_optimum():
    problem = ocp.Problem(
        two_body(1.0, dimensions=2),
        ocp.Horizon(duration=3.0, segments=6),
        initial=[1.0, 0.0, 0.0, 1.0],
        target=[-1.05, 0.45, -0.37, -0.86],
        cost=ocp.Quadratic(control=1.0),
    )
    guess = ocp.Guess(lambda t: [np.cos(t), np.sin(t), -np.sin(t), np.cos(t)])
    ours, theirs = (ocp.solve(problem, method, guess=guess) for method in (ocp.BeliefSpace(), ocp.MultipleShooting()))
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-5)


def test_the_indices_have_their_closed_forms():
    problem = cart(hold=2, navigation=lambda x, u: ocp.Observation(x[0], noise=2e-3, at=range(1, 9)))
    details = ocp.solve(problem, ocp.BeliefSpace()).details
    assert details["ftle"] == pytest.approx([np.log((1 + 5**0.5) / 2)] * 4)
    rows = np.column_stack([np.ones(8), 0.5 * np.arange(1, 9)]) / 2e-3
    expected = [-np.inf] * 2 + [np.linalg.slogdet(rows[:k].T @ rows[:k])[1] for k in range(2, 9)]
    assert details["information"] == pytest.approx(expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_bound_out_of_reach_raises(solver):
    problem = cart(target=ocp.Gaussian([1.0, 0.0], 1e-8 * np.eye(2)), segments=4)
    with pytest.raises(ocp.SolveError, match="final covariance is violated") as caught:
        ocp.solve(problem, ocp.BeliefSpace(solver=solver, max_iterations=300))
    assert not caught.value.design.converged


def test_ddp_refuses_what_only_an_nlp_solver_can_honour():
    free = replace(cart(), horizon=ocp.Horizon(duration=4.0, segments=8, duration_bounds=(1.0, 9.0)))
    with pytest.raises(ocp.UnsupportedError, match='free final time, with the solver "ddp"'):
        ocp.solve(free, ocp.BeliefSpace(solver="ddp"))
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    burning = ocp.Dynamics(x, u, ca.vertcat(u, -ca.fabs(u)))
    problem = ocp.Problem(burning, ocp.Horizon(4.0, 8), initial=[0, 1], cost=ocp.DeltaV())
    with pytest.raises(ocp.UnsupportedError, match=r'depend on \|u\|, with the solver "ddp"'):
        ocp.solve(problem, ocp.BeliefSpace(solver="ddp"))


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "newton"},
        {"options": {"tol": 1e-3}, "solver": "ddp"},
        {"delta_v": "mean"},
        {"priced_epochs": 3},
        {"conservative": "no"},
        {"bound_order": 0},
        {"smoothing": 0.0},
        {"gain_weight": -1.0},
        {"max_iterations": 0},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ocp.InputError, match=f"BeliefSpace {next(iter(settings))}"):
        ocp.BeliefSpace(**settings)


def test_with_no_errors_it_returns_the_nominal_optimum():
    problem = cart(noise=lambda u: 0.0, initial=[0.0, 0.0])
    found = ocp.solve(problem, ocp.BeliefSpace())
    assert found.cost == pytest.approx(ocp.solve(problem, ocp.MultipleShooting()).cost)
    assert not found.gains.any()


def test_noise_over_long_segments_is_integrated_finely_enough_to_verify():
    dynamics = clohessy_wiltshire(1.1e-3, noise=1e-4, impulsive=True)
    x = dynamics.state
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(duration=3000, segments=15),
        initial=ocp.Gaussian([0, -1000, 20, 0, 0, 0], np.diag([5] * 3 + [0.02] * 3) ** 2),
        target=ocp.Gaussian([0, -30, 0, None, None, None], np.diag([1] * 3 + [0.05] * 3) ** 2),
        cost=ocp.DeltaV(quantile=0.99),
        constraints=ocp.Chance([x[0] <= -0.3 * x[1], -x[0] <= -0.3 * x[1]], risk=0.01),
        navigation=ocp.Observation(x[:3], noise=(0.1 + 1e-3 * ca.norm_2(x[:3])) * ca.SX.eye(3)),
    )
    assert ocp.monte_carlo(problem, ocp.solve(problem, ocp.BeliefSpace()), samples=2000).passed


@pytest.mark.slow
def test_a_bound_far_narrower_than_the_rest_of_the_dispersion():
    problem, guess, _ = mars_cruise()
    design = ocp.solve(problem, ocp.BeliefSpace(), guess=guess)
    assert ocp.monte_carlo(problem, design).finding("B-plane").sampled == pytest.approx(0.95, abs=0.08)


@pytest.mark.parametrize(
    "feature", [ocp.Feature.MASS_FLOW, ocp.Feature.FREE_FINAL_TIME, ocp.Feature.RUNNING_COST, ocp.Feature.HELD_CONTROL]
)
def test_it_finds_the_optimum_of_covariance_steering(feature):
    problem, guess = hop(feature)
    expected = ocp.solve(problem, ocp.CovarianceSteering(), guess=guess)
    assert ocp.solve(problem, ocp.BeliefSpace(), guess=guess).cost == pytest.approx(expected.cost, rel=2e-3)
