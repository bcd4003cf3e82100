"""Requirements that a method's own model understates, or cannot state."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from feature_problems import hop
from scipy.stats import ncx2, norm
from support import cart

import ocp
from ocp.cli._main import main

GRID = ocp.Horizon(10.0, 10)


def variances(position, velocity):
    return np.diag([position] * 3 + [velocity] * 3) ** 2


@pytest.mark.parametrize(("size", "offset"), [(1, 0.0), (2, 0.0), (2, 1.5), (3, 1.0)])
def test_the_risk_of_a_ball_is_the_noncentral_chi_square(size, offset):
    x, u = ca.SX.sym("x", size), ca.SX.sym("u", size)
    problem = ocp.Problem(
        ocp.Dynamics(x, u, u),
        ocp.Horizon(1.0, 1),
        initial=ocp.Gaussian(offset * np.eye(size)[0], np.eye(size)),
        cost=ocp.DeltaV(),
        constraints=ocp.Chance(ca.norm_2(x) <= 4, 0.01, at="final", name="ball"),
    )
    check = next(check for check in ocp.assess(problem, ocp.Guess()).checks if check.name == "ball (curvature)")
    assert norm.cdf(check.violation + norm.ppf(0.01)) == pytest.approx(ncx2.sf(16, size, offset**2), rel=0.03)


@pytest.mark.parametrize("kind", [ocp.CovarianceSteering, ocp.BeliefSpace, ocp.UnscentedGuidance])
def test_a_ball_about_the_nominal_binds(kind):
    problem, _ = hop(ocp.Feature.TARGET)
    r = problem.dynamics.state[:2]
    ball = ocp.Chance(ca.sumsqr(r - ca.DM([1, 0.5])) <= 0.03**2, 0.01, at="final", name="ball")
    problem = replace(problem, target=[1, 0.5, None, None], constraints=ball)
    finding = ocp.monte_carlo(problem, ocp.solve(problem, kind())).finding("ball")
    assert finding.verdict != "violated"


@pytest.mark.parametrize(
    "form", ["norm", pytest.param("squared", marks=pytest.mark.slow), pytest.param("angle", marks=pytest.mark.slow)]
)
def test_an_approach_cone_holds_however_it_is_written(form):
    """Eight flat faces inside the cone cost 24.12 m/s."""
    dynamics = ocp.models.clohessy_wiltshire(np.sqrt(398600.4418 / 7228**3), impulsive=True, noise=1e-3)
    r, half = dynamics.state[:3], np.radians(30)
    cone = {
        "norm": ca.sqrt(r[0] ** 2 + r[2] ** 2) <= np.tan(half) * r[1],
        "squared": r[0] ** 2 + r[2] ** 2 <= (np.tan(half) * r[1]) ** 2,
        "angle": r[1] >= np.cos(half) * ca.norm_2(r),
    }[form]
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(420.0, 14),
        initial=ocp.Estimate([-3000, 126, 0, 0, 0, 0], error=variances(1, 0.01), spread=variances(100, 1)),
        target=ocp.Gaussian([0, 50, 0, 0, 0, 0], variances(10, 0.1)),
        cost=ocp.DeltaV(0.99),
        constraints=[ocp.ControlLimit(10, risk=1e-3), ocp.Chance(cone, 1e-3, at=range(11, 15), name="cone")],
        navigation=ocp.Observation(dynamics.state, variances(1, 0.01) ** 0.5),
        execution=ocp.Gates(
            fixed_magnitude=0.01, fixed_pointing=0.01, proportional_magnitude=0.01, proportional_pointing=0.01745
        ),
    )
    design = ocp.solve(problem, ocp.CovarianceSteering())
    assert design.delta_v_bound < 24.5
    assert ocp.monte_carlo(problem, design, 40_000).finding("cone").verdict != "violated"


def test_the_most_final_mass_prices_the_corrections():
    """The figures of the SODA solver's Earth to Mars example. Unpriced, it samples at 7.6 times its bound."""
    gm, au, duration = 132712440041.9393, 149597870.7, 348.79 * 86400
    speed = (gm / au) ** 0.5
    r, v, m, force = ca.SX.sym("r", 3), ca.SX.sym("v", 3), ca.SX.sym("m"), ca.SX.sym("force", 3)
    first = np.array([1e-5 * au] * 2 + [1e-7 * au] + [1e-4 * speed] * 2 + [1e-6 * speed, 0])
    rhs = ca.vertcat(v, -gm * r / ca.norm_2(r) ** 3 + 1e-3 * force / m, -ca.norm_2(force) / 19620)
    problem = ocp.Problem(
        ocp.Dynamics(ca.vertcat(r, v, m), force, rhs, np.diag(first / 100)[:, :6] / np.sqrt(duration / 40)),
        ocp.Horizon(duration, 40),
        initial=ocp.Gaussian([-140699693, -51614428, 980, 9.774596, -28.07828, 4.337725e-4, 1000], np.diag(first**2)),
        target=[-172682023, 176959469, 7948912, -16.427384, -14.860506, 9.21486e-2, None],
        cost=ocp.FinalCost(-m),
        constraints=[
            ocp.ControlLimit(0.5, risk=0.05),
            ocp.CovarianceBound(variances(1e-6 * au, 1e-5 * speed), of=ca.vertcat(r, v), at="final"),
        ],
    )
    design = ocp.solve(problem, ocp.CovarianceSteering())
    assert design.states[-1, 6] > 603
    assert ocp.monte_carlo(problem, design, 4000).passed


@pytest.mark.slow
def test_an_uncorrected_flight_is_kept_inside_a_ball():
    """Nothing narrows this dispersion, so the nominal has to go far into the ball, and a small one is refused."""
    problem, _ = hop(ocp.Feature.TARGET)
    distance = ca.sumsqr(problem.dynamics.state[:2] - ca.DM([1, 0.5]))

    def inside(radius):
        return replace(problem, target=None, constraints=ocp.Chance(distance <= radius**2, 0.01, at="final"))

    design = ocp.solve(inside(0.09), ocp.ManeuverTargeting())
    assert ocp.monte_carlo(inside(0.09), design, 40_000).passed
    with pytest.raises(ocp.SolveError):
        ocp.solve(inside(0.066), ocp.ManeuverTargeting())


def test_belief_space_prices_the_propellant_too():
    problem, guess = hop(ocp.Feature.MASS_FLOW)
    x = problem.dynamics.state
    bound = ocp.DispersionBound(0.02, of=x[:2], at="final")
    by_delta_v = replace(problem, constraints=[*problem.constraints, bound])
    expected = ocp.monte_carlo(by_delta_v, ocp.solve(by_delta_v, ocp.BeliefSpace(), guess=guess)).means[-1, 4]
    by_mass = replace(by_delta_v, cost=ocp.FinalCost(-x[4]))
    result = ocp.monte_carlo(by_mass, ocp.solve(by_mass, ocp.BeliefSpace(), guess=guess))
    assert result.passed
    assert result.means[-1, 4] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("state_bound", [ocp.Constraint, lambda relation: ocp.Chance(relation, 0.01)])
def test_a_state_row_holds_at_the_last_node_beside_a_control_row(state_bound):
    y, u = ca.SX.sym("y"), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(y, u, u),
        ocp.Horizon(1, 10),
        initial=[0],
        cost=ocp.FinalCost(-y),
        constraints=state_bound([y <= 1, u <= 2]),
    )
    assert ocp.solve(problem, ocp.MultipleShooting()).states[-1, 0] == pytest.approx(1, abs=1e-6)


def speed_limit(risk, joint):
    return cart(
        horizon=ocp.Horizon(10.0, 20),
        constraints=lambda x, u: ocp.Chance(x[1] <= 0.15, risk, joint=joint, name="speed"),
    )


@pytest.mark.parametrize("kind", [ocp.CovarianceSteering, pytest.param(ocp.BeliefSpace, marks=pytest.mark.slow)])
def test_a_joint_risk_is_shared_better_than_equally(kind):
    problem = speed_limit(0.05, joint=True)
    design = ocp.solve(problem, kind())
    risks = norm.sf((0.15 - design.states[:, 1]) / design.covariances[:, 1, 1] ** 0.5)
    assert 0.045 < risks.sum() <= 0.0501
    assert design.cost < ocp.solve(speed_limit(0.05 / 21, joint=False), kind()).cost
    result = ocp.monte_carlo(problem, design)
    assert result.finding("speed").sampled == result.joint_violation <= 0.055


def test_a_design_for_each_node_fails_a_joint_risk():
    design = ocp.solve(speed_limit(0.05, joint=False), ocp.CovarianceSteering())
    assert not ocp.assess(speed_limit(0.05, joint=True), design).passed
    assert not ocp.monte_carlo(speed_limit(0.05, joint=True), design).passed


@pytest.mark.slow
def test_certify_loosens_a_conservative_promise():
    design, result = ocp.certify(speed_limit(0.05, joint=True), ocp.CovarianceSteering())
    assert result.design is design
    assert 0.04 < result.finding("speed").sampled <= 0.056
    assert result.margins["speed"] < 1
    assert result.margin_cost < 0


def test_certify_tightens_a_promise_that_the_method_understates():
    problem = cart(horizon=GRID, constraints=[], execution=ocp.Gates(proportional_magnitude=0.6))
    method = ocp.CovarianceSteering(correction_noise=False)
    assert not ocp.monte_carlo(problem, ocp.solve(problem, method)).passed
    _, result = ocp.certify(problem, method)
    assert result.finding("final covariance").sampled == pytest.approx(1, abs=0.06)
    assert result.margins["final covariance"] > 1
    assert result.margin_cost > 0


def test_certify_takes_enough_samples_for_the_smallest_risk():
    problem = cart(horizon=GRID, constraints=ocp.ControlLimit(1.0, risk=1e-3))
    assert ocp.certify(problem, samples=1000)[1].finding("control limit").verdict == "met"
    assert ocp.certify(problem, samples=1000, max_samples=3000)[1].samples == 3000


def test_certify_raises_where_no_margin_is_enough():
    problem = cart(horizon=GRID, constraints=[], unmodelled=ocp.GaussMarkov([0, 0.2], 1.0))
    with pytest.raises(ocp.SolveError, match=r"(?s)no margin was enough for final covariance.*the truth has") as caught:
        ocp.certify(problem, ocp.CovarianceSteering(), samples=2000)
    assert not caught.value.design.converged


def test_the_command_certifies_a_design_that_fails_without(tmp_path, capsys):
    (tmp_path / "case.toml").write_text('case = "asteroid"\nmethod = "lincov"\n')
    command = ["run", str(tmp_path / "case.toml"), "--no-plots", "--out", str(tmp_path / "out")]
    assert main(command) == 0
    assert "FAILED" in capsys.readouterr().out
    assert main([*command, "--certify"]) == 0
    assert "seed 0: passed" in capsys.readouterr().out
    assert main([*command, "--certify", "--samples", "0"]) == 2
