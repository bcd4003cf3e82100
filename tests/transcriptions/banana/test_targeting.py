import contextlib
import pickle
from dataclasses import replace
from statistics import NormalDist

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.formulation._trajectory import Trajectory
from ocp.solvers._backends import NLP_SOLVERS
from ocp.transcriptions.banana._forms import FORMS, support_rows
from ocp.transcriptions.banana._program import BurnProgram
from ocp.uncertainty._contour import global_maximum

K = NormalDist().inv_cdf(0.99)
ALL_FORMS = ("lincov", *FORMS)

x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
DRIFT = ocp.Dynamics(x, u, ca.vertcat(x[2:], 0, 0), impulse=x + ca.vertcat(0, 0, u))
ORBIT = ocp.models.two_body(1.0, dimensions=2, impulsive=True)


def drift(*constraints, sigmas=(1, 1, 0, 0), times=(0, 2), **more):
    initial = ocp.Gaussian(np.zeros(4), np.diag(sigmas) ** 2)
    more = {"cost": ocp.DeltaV(), **more}
    return ocp.Problem(DRIFT, ocp.Horizon(times=times), initial=initial, constraints=constraints, **more)


def final(relation, plane=None, **more):
    if plane is None:
        return ocp.Chance(relation, 0.01, at="final", **more)
    return ocp.PlanarChance(relation, 0.01, at="final", plane=plane, **more)


def transfer(length=1.0, time=1.0, planar=True, times=(0, 5, 8)):
    """Two burns past a wall that the ends of a curved dispersion reach first."""
    speed = length / time
    dynamics = ORBIT if length == time == 1 else ocp.models.two_body(length * speed**2, dimensions=2, impulsive=True)
    r = dynamics.state[:2]
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=np.multiply(times, time)),
        initial=ocp.Gaussian([length, 0, 0, speed], np.diag([2e-3 * length] * 2 + [1e-3 * speed] * 2) ** 2),
        cost=ocp.DeltaV(),
        constraints=final(r[1] >= 1.04 * length, r if planar else None, name="wall"),
        execution=ocp.Gates(proportional_magnitude=0.02, proportional_pointing=0.01, fixed_pointing=1e-5 * speed),
    )
    return problem, ocp.Guess(controls=np.array([[0.0, 0.005], [0.0, -0.005]]) * speed)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_bounds_the_support_closely(form):
    random, rows = np.random.default_rng(1), support_rows(form, 3e-4, 128)
    for _ in range(300):
        face = random.normal(size=4) * random.choice([0, 1e-4, 1, 1, 10], size=4)
        gap = rows(face).full().max() - global_maximum(face)
        assert -1e-12 <= gap <= 3e-3 * np.linalg.norm(face[1:])


def test_active_form_is_smooth_where_the_tips_tie():
    face = ca.MX.sym("face", 4)
    slopes = ca.Function("slopes", [face], ca.hessian(support_rows("active", 1e-2, 8)(face)[0], face))
    (curvature, at_tie), (_, beside) = (slopes([0, B, 0.5, 1]) for B in (0, 1e-6))
    assert float(at_tie[1]) == pytest.approx(0, abs=1e-12)
    assert float(beside[1]) == pytest.approx(1e-6 * float(curvature[1, 1]), rel=1e-4)


@pytest.mark.parametrize("plane", [None, x[:2]], ids=["found", "stated"])
@pytest.mark.parametrize("form", ALL_FORMS)
def test_a_circular_normal_dispersion_gives_the_closed_form(form, plane):
    design = ocp.solve(drift(final(0.6 * x[0] + 0.8 * x[1] >= 5, plane)), ocp.ManeuverTargeting(form=form))
    tolerance = 1e-6 if form in ("lincov", "active") else 3e-3
    np.testing.assert_allclose(design.controls[0], np.array([0.6, 0.8]) * (5 + K) / 2, atol=tolerance)
    assert design.details["supports"] <= 1e-6


@pytest.mark.parametrize("sigmas", [(0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 0, 0)])
@pytest.mark.parametrize("plane", [None, x[:2]], ids=["found", "stated"])
def test_degenerate_dispersions(sigmas, plane):
    design = ocp.solve(drift(final(x[0] >= 5, plane), sigmas=sigmas), ocp.ManeuverTargeting())
    np.testing.assert_allclose(design.controls[0], [(5 + K * sigmas[0]) / 2, 0], atol=1e-6)


@pytest.mark.parametrize("form", ALL_FORMS)
def test_a_needless_burn_is_exactly_zero(form):
    gates = ocp.Gates(fixed_magnitude=0.1, fixed_pointing=0.01, proportional_magnitude=0.1)
    problem = drift(final(x[0] <= 50, x[:2]), execution=gates)
    design = ocp.solve(problem, ocp.ManeuverTargeting(form=form), guess=ocp.Guess(controls=[0.5, 0.1]))
    assert not design.controls.any()
    assert design.covariances[-1, 0, 0] == pytest.approx(1 + 0.2**2)


def test_proportional_error_grows_with_the_burn():
    problem = drift(final(x[0] >= 5), sigmas=(0, 0, 0, 0), execution=ocp.Gates(proportional_magnitude=0.1))
    design = ocp.solve(problem, ocp.ManeuverTargeting())
    np.testing.assert_allclose(design.controls[0], [2.5 / (1 - 0.1 * K), 0], atol=1e-6)


def test_a_limit_splits_the_burn_and_the_last_coasts():
    problem = drift(final(x[0] >= 7 - K), ocp.ControlLimit(2.0), times=(0, 1, 2, 3))
    design = ocp.solve(problem, ocp.ManeuverTargeting())
    np.testing.assert_allclose(design.controls, [[2, 0], [0.5, 0], [0, 0]], atol=1e-6)


def test_a_curved_constraint_gets_its_exact_quantile():
    problem = drift(final(x[0] + 0.1 * (x[0] - 2 * x[2]) ** 2 <= 0), sigmas=(1, 0, 0, 0))
    linear, bent = (ocp.solve(problem, ocp.ManeuverTargeting(form=form)) for form in ("lincov", "active"))
    assert linear.delta_v == pytest.approx(K / 2)
    assert bent.delta_v == pytest.approx((K + 0.1 * K**2) / 2, rel=1e-5)


def test_a_burn_that_only_the_banana_needs():
    problem = drift(final(x[0] + 0.5 * (x[0] - 2 * x[2]) ** 2 <= 3), sigmas=(1, 0, 0, 0))
    assert ocp.solve(problem, ocp.ManeuverTargeting(form="lincov")).delta_v == 0
    assert ocp.solve(problem, ocp.ManeuverTargeting()).delta_v == pytest.approx((K + 0.5 * K**2 - 3) / 2, rel=1e-5)


def test_chances_at_every_node_a_target_and_smooth_costs():
    problem = drift(
        ocp.Chance(x[1] <= 4, 0.01),
        times=(0, 1, 2),
        target=[3, None, 0, None],
        cost=[ocp.Quadratic(control=1.0, final=np.diag([0, 0, 1, 0])), ocp.FinalCost(-100 * x[1])],
        execution=ocp.Gates(fixed_magnitude=0.1, fixed_pointing=0.1),
    )
    design = ocp.solve(problem, ocp.ManeuverTargeting())
    height = 4 - K * (1 + 0.01 * (4 + 1)) ** 0.5
    np.testing.assert_allclose(design.controls, [[3, 0.4 * height], [-3, 0.2 * height]], atol=1e-6)
    assert design.cost == pytest.approx(18 + 0.2 * height**2 + 0.02 - 100 * height)


def test_a_frame_shared_by_all_samples():
    nominal = ca.SX.sym("nominal", 4)
    outward = ca.dot(x[:2], nominal[:2]) / ca.norm_2(nominal[:2])
    problem = drift(final(outward >= 0.5, x[:2], nominal=nominal, name="range"), ocp.Constraint(u[1] == 1))
    problem = replace(problem, initial=ocp.Gaussian([0.1, 0, 0, 0], np.diag([1, 1, 0, 0])))
    design = ocp.solve(problem, ocp.ManeuverTargeting())
    assert np.linalg.norm(design.states[-1, :2]) == pytest.approx(0.5 + K)
    assert ocp.monte_carlo(problem, design, 40_000).finding("range").sampled == pytest.approx(0.01, abs=0.002)
    assert ocp.solve(problem, ocp.CovarianceSteering()).cost <= design.cost * 1.001


@pytest.mark.parametrize("planar", [True, False])
def test_two_burns_keep_the_risk_where_lincov_does_not(planar):
    problem, guess = transfer(planar=planar)
    risks = [
        ocp.monte_carlo(
            problem, ocp.solve(problem, ocp.ManeuverTargeting(form=form), guess=guess), 20_000
        ).joint_violation
        for form in ("lincov", "active")
    ]
    assert risks[0] > 0.03
    assert 0.005 < risks[1] < 0.015


@pytest.mark.parametrize("form", FORMS)
def test_a_design_whose_tips_tie(form):
    problem, _ = transfer(times=(0, 8))
    design = ocp.solve(problem, ocp.ManeuverTargeting(form=form))
    moments = ocp.uncertainty.propagate(ORBIT, problem.initial, [0, 8], design.controls, execution=problem.execution)
    contour = moments.banana(sigmas=K)
    left, right = np.split(contour.points(4000)[np.argsort(contour.points(4000)[:, 0]), 1], 2)
    assert [left.min(), right.min()] == pytest.approx([1.04, 1.04], abs=1e-4)
    assert 1.04 - design.details["supports"].item() == pytest.approx(-contour.support([0, -1]), abs=1e-9)


def test_every_solver_finds_the_same_burn():
    problem, _ = transfer(times=(0, 7.5))
    burns = []
    for solver in NLP_SOLVERS:
        with contextlib.suppress(ocp.UnavailableError):
            burns.append(ocp.solve(problem, ocp.ManeuverTargeting(solver=solver)).controls)
    np.testing.assert_allclose(burns, [burns[0]] * len(burns), atol=1e-6)


def test_an_unfinished_solve_is_no_success():
    with pytest.raises(ocp.SolveError, match="no optimum in 2 iterations"):
        ocp.solve(transfer()[0], ocp.ManeuverTargeting(max_iterations=2))


def test_units_do_not_change_the_design():
    burns = []
    for length, time in ((1.0, 1.0), (7e6, 900.0)):
        problem, guess = transfer(length, time)
        burns.append(ocp.solve(problem, ocp.ManeuverTargeting(), guess=guess).controls * time / length)
    np.testing.assert_allclose(*burns, atol=1e-7)


def test_derivatives_match_differences_and_the_standalone_program():
    problem, guess = transfer(times=(0, 1, 2))
    statement, method = problem._statement, ocp.ManeuverTargeting(rho=0.5)
    states = ocp.propagate(ORBIT, statement.initial_mean, statement.times, guess.controls)
    start = Trajectory(statement.times, states, guess.controls + 1e-3)
    owner = BurnProgram(method, statement, start)
    fast, standalone = owner.program(), owner.standalone()
    w, weights = fast.guess, np.ones(len(fast.row_lower))
    steps = 1e-3 * np.eye(len(w))
    jacobian = np.hstack([(fast.constraints(w + h) - fast.constraints(w - h)).full() / 2e-3 for h in steps])
    hessian = np.array([weights @ (fast.jacobian(w + h) - fast.jacobian(w - h)).full() / 2e-3 for h in steps])
    for program in (fast, standalone):
        np.testing.assert_allclose(program.constraints(w).full(), fast.constraints(w).full(), atol=1e-7)
        np.testing.assert_allclose(program.jacobian(w).full(), jacobian, atol=1e-6)
        np.testing.assert_allclose(program.hessian(w, 0, weights).full(), np.triu(hessian), atol=1e-6)


def test_verification_does_not_trust_the_program():
    held = ocp.Constraint(u == ca.DM([(5 + K) / 2 - 0.01, 0]))
    with pytest.raises(ocp.SolveError, match=r"wall \(risk\) is violated by 0.02"):
        ocp.solve(drift(final(x[0] >= 5, name="wall"), held), ocp.ManeuverTargeting())


def test_an_impossible_pair_of_faces_is_named():
    problem = drift(final(x[0] >= 5, name="near"), final(x[0] <= 6, name="far"))
    with pytest.raises(ocp.SolveError, match=r"(near|far) \(risk\)") as caught:
        ocp.solve(problem, ocp.ManeuverTargeting())
    assert not caught.value.design.converged


def test_what_it_cannot_honour_is_refused():
    problem, method = drift(final(x[0] >= 5)), ocp.ManeuverTargeting()
    for change, name in [
        ({"dynamics": replace(DRIFT, noise=np.eye(4))}, "process noise"),
        ({"navigation": ocp.Observation(x, np.eye(4))}, "filtered observations"),
        ({"constraints": ocp.Chance(x[0] >= 5, 0.6)}, "one half"),
        ({"constraints": ocp.ControlLimit(1, 0.01, of=x[0] * u)}, "depends on the state"),
    ]:
        with pytest.raises(ocp.UnsupportedError, match=name):
            ocp.solve(replace(problem, **change), method)


@pytest.mark.parametrize(
    "settings", [{"form": "ellipse"}, {"rho": 1.5}, {"smoothing": 0}, {"angles": 3}, {"rho": 1, "form": "lincov"}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ocp.InputError, match=next(iter(settings))):
        ocp.ManeuverTargeting(**settings)


@pytest.mark.parametrize("settings", [{"plane": x[:3]}, {"nominal": x, "plane": x[:2]}, {"plane": ca.SX.sym("y", 2)}])
def test_bad_planes_are_named(settings):
    with pytest.raises(ocp.InputError, match=f"wall {next(iter(settings))}"):
        drift(final(x[0] >= 5, name="wall", **settings))


def test_mx_symbols_and_pickling():
    y, v = ca.MX.sym("y", 4), ca.MX.sym("v", 2)
    dynamics = ocp.Dynamics(y, v, ca.vertcat(y[2:], 0, 0), impulse=y + ca.vertcat(0, 0, v))
    problem = replace(drift(), dynamics=dynamics, constraints=final(y[0] >= 5, y[:2]))
    design = ocp.solve(problem, pickle.loads(pickle.dumps(ocp.ManeuverTargeting())))
    assert design.delta_v == pytest.approx((5 + K) / 2)
    assert pickle.loads(pickle.dumps(problem._statement)).constraints[0].in_flight.n_out() == 2
