"""Constraints between the nodes and in a drift, against dense flights by SciPy and by the matrix exponential."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import norm

import ocp

RATE = 0.00113
HILL = np.eye(6, k=3)
HILL[3, 0], HILL[3, 4], HILL[4, 3], HILL[5, 2] = 3 * RATE**2, 2 * RATE, -2 * RATE, -(RATE**2)
GM, RADIUS = 398600.4418, 6378.137
METHODS = [ocp.MultipleShooting, ocp.CovarianceSteering, ocp.BeliefSpace]


def dense(design, rate, points=400):
    """The planned impulses, flown from the first state."""
    rows = [design.states[0]]
    for burn, start, end in zip(design.controls, design.times, design.times[1:], strict=False):
        rows.append(rows[-1] + np.r_[0 * burn, burn])
        if end > start:
            times = np.linspace(start, end, points)
            rows += list(
                solve_ivp(lambda _, y: rate(y), (start, end), rows[-1], t_eval=times, rtol=1e-11, atol=1e-11).y.T
            )
    return np.array(rows)


def past_a_sphere(at, risk=None):
    dynamics = ocp.models.clohessy_wiltshire(RATE, impulsive=True, noise=1e-5)
    position = dynamics.state[:3]
    outside = ca.norm_2(position) >= 100
    limit = (
        ocp.Chance(outside, risk, at=at, name="keep-out") if risk else ocp.Constraint(outside, at=at, name="keep-out")
    )
    return ocp.Problem(
        dynamics,
        ocp.Horizon(times=np.r_[np.linspace(0, 600, 6), 600]),
        initial=ocp.Gaussian([330, -1000, 0, 0, 0, 0], np.diag([2] * 3 + [0.005] * 3) ** 2),
        target=[330, 1000, 0, 0, 0, 0],
        cost=ocp.DeltaV(0.99),
        constraints=[limit, ocp.DispersionBound(5, of=position, at="final")],
        navigation=ocp.Observation(position, np.eye(3)),
    )


def closest(design):
    return np.linalg.norm(dense(design, HILL.dot)[:, :3], axis=1).min()


@pytest.mark.parametrize("kind", METHODS)
def test_the_nominal_just_clears_a_sphere(kind):
    assert closest(ocp.solve(past_a_sphere("always"), kind())) == pytest.approx(100.25, abs=0.26)


@pytest.mark.parametrize("kind", METHODS[1:])
def test_a_risk_holds_at_the_worst_instant(kind):
    problem = past_a_sphere("always", risk=0.01)
    result = ocp.monte_carlo(problem, ocp.solve(problem, kind()))
    assert result.verdict == "passed"
    assert 0.003 < result.finding("keep-out").sampled < 0.014
    assert 240 < result.finding("keep-out").time < 360


def test_a_breach_between_nodes_is_named_and_kept(tmp_path):
    problem = past_a_sphere("all")
    with pytest.warns(UserWarning, match=r"keep-out holds only at the nodes: at t = 300, the nominal is 7\d"):
        design = ocp.solve(problem, ocp.CovarianceSteering())
    assert closest(design) < 30
    design.save(tmp_path / "design.npz")
    assert ocp.load(tmp_path / "design.npz").breaches == design.breaches

    result = ocp.monte_carlo(problem, design, 2000)
    assert result.passed
    assert result.verdict == "nodes only"
    assert str(result).splitlines()[0].endswith("nodes only")
    ocp.report.write_html(problem, design, tmp_path / "report.html", result=result)
    assert "Nodes only" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("risk", [None, 0.01])
def test_certify_holds_a_constraint_at_all_times(risk):
    design, result = ocp.certify(past_a_sphere("all", risk), ocp.CovarianceSteering(), samples=2000)
    assert result.verdict == "passed"
    assert 99.99 < closest(design) < 115


@pytest.mark.parametrize("kind", METHODS[:2])
@pytest.mark.parametrize("radius", [1.0, 0.02])
def test_a_path_through_the_very_centre_finds_a_side(kind, radius):
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    problem = ocp.Problem(
        ocp.Dynamics(x, u, ca.vertcat(x[2:], 0, 0), impulse=x + ca.vertcat(0, 0, u)),
        ocp.Horizon(3.0, 3),
        initial=[-10, 0, 0, 0],
        target=[11, 0, None, None],
        cost=ocp.DeltaV(),
        constraints=ocp.Constraint(ca.sumsqr(x[:2]) >= radius**2, at="always"),
    )
    path = dense(ocp.solve(problem, kind()), lambda y: np.r_[y[2:], 0, 0], 20_000)
    assert np.linalg.norm(path[:, :2], axis=1).min() == pytest.approx(1.02 * radius, rel=0.021)


@pytest.mark.parametrize("kind", METHODS[:2])
def test_a_perigee_is_raised(kind):
    apogee = 42164.0
    axis = (apogee + RADIUS - 100) / 2
    dynamics = ocp.models.two_body(GM, impulsive=True)
    start = [apogee, 0, 0, 0, (GM * (2 / apogee - 1 / axis)) ** 0.5, 0]
    times = np.arange(7) * np.pi * (axis**3 / GM) ** 0.5 / 3.375
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=times),
        initial=ocp.Gaussian(start, np.diag([0.1] * 3 + [1e-5] * 3) ** 2),
        cost=ocp.DeltaV(0.99),
        constraints=ocp.Chance(ca.norm_2(dynamics.state[:3]) >= RADIUS + 100, risk=0.01, at="always"),
    )
    design = ocp.solve(problem, kind(), guess=ocp.Guess(ocp.propagate(dynamics, start, times)))
    path = dense(design, lambda y: np.r_[y[3:], -GM * y[:3] / np.linalg.norm(y[:3]) ** 3], 4000)
    assert 99.9 < np.linalg.norm(path[:, :3], axis=1).min() - RADIUS < 102
    raised = (GM * (2 / apogee - 2 / (apogee + RADIUS + 100))) ** 0.5  # one burn at apogee
    assert design.delta_v == pytest.approx(raised - start[4], rel=0.01)


def test_a_bound_holds_at_all_times():
    """A spring swings through a quarter of its period between nodes, where an error of speed becomes one of place."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")

    def spring(at):
        return ocp.Problem(
            ocp.Dynamics(x, u, [x[1], -x[0]], impulse=[x[0], x[1] + u]),
            ocp.Horizon(2 * np.pi, 2),
            initial=ocp.Gaussian([0, 0], np.diag([0.01, 1.0]) ** 2),
            cost=ocp.DeltaV(),
            constraints=ocp.DispersionBound(0.25, of=x[0], at=at),
        )

    with pytest.warns(UserWarning, match="its variance is 16 times the bound"):
        loose = ocp.solve(spring("all"), ocp.CovarianceSteering())
    assert ocp.monte_carlo(spring("all"), loose).verdict == "nodes only"
    assert ocp.monte_carlo(spring("always"), loose).verdict == "failed"
    assert ocp.solve(spring("always"), ocp.CovarianceSteering()).gains[0, 0, 1] == pytest.approx(-0.75, abs=0.005)


@pytest.mark.parametrize("kind", METHODS)
def test_every_drift_stays_outside(kind):
    dynamics = ocp.models.clohessy_wiltshire(RATE, impulsive=True)
    position = dynamics.state[:3]
    period = 2 * np.pi / RATE
    radius = 320 if kind is ocp.MultipleShooting else 250
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(0.75 * period, 4),
        initial=ocp.Gaussian([-400, -2500, 0, 0, 600 * RATE, 0], np.diag([3] * 3 + [0.003] * 3) ** 2),
        target=[-100, -500, 0, None, None, None],
        cost=ocp.DeltaV(),
        constraints=ocp.PassiveSafety(ca.norm_2(position) >= radius, duration=period, risk=0.01),
    )
    design = ocp.solve(problem, kind())
    room = []
    for node, state in enumerate(design.states):
        for transition in (expm(HILL * time)[:3] for time in np.linspace(0, period, 1500)):
            place = transition @ state
            slope = place / np.linalg.norm(place) @ transition
            variance = 0.0 if design.covariances is None else slope @ design.covariances[node] @ slope
            room.append(np.linalg.norm(place) - radius - norm.isf(0.01) * max(variance, 0.0) ** 0.5)
    assert -0.03 < min(room) < 0.5
    if design.gains is not None:
        assert ocp.monte_carlo(problem, design).verdict == "passed"


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda x, u: ocp.Constraint(x[0] == 1, at="always"), "only for inequalities"),
        (lambda x, u: ocp.PassiveSafety(u <= 1, 1.0), "inequalities of the state and time"),
        (lambda x, u: ocp.PassiveSafety(x[0] <= 1, -1.0), "duration"),
    ],
)
def test_what_has_no_meaning_between_nodes_is_refused(constraint, message):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    with pytest.raises(ocp.InputError, match=message):
        ocp.Problem(
            ocp.Dynamics(x, u, [x[1], u]),
            ocp.Horizon(1.0, 2),
            initial=[0, 0],
            cost=ocp.DeltaV(),
            constraints=constraint(x, u),
        )


def bryson_denham(segments, at):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    return ocp.Problem(
        ocp.Dynamics(x, u, [x[1], u]),
        ocp.Horizon(1.0, segments),
        initial=[0, 1],
        target=[0, -1],
        cost=ocp.RunningCost(u**2 / 2),
        constraints=ocp.Constraint(x[0] <= 1 / 9, at=at),
    )


def thrust_arcs(design):
    """Positions (segments, points, axes) of a point mass under held accelerations."""
    axes = design.controls.shape[1]
    times = np.linspace(0, 1, 201)[:, None] * np.diff(design.times)[:, None, None]
    starts = design.states[:-1, None]
    return starts[..., :axes] + starts[..., axes:] * times + design.controls[:, None] * times**2 / 2


@pytest.mark.parametrize("refine", [None, 1e-3])
def test_a_path_that_rides_its_limit(refine):
    design = ocp.solve(bryson_denham(7, "always"), ocp.MultipleShooting(refine=refine))
    assert thrust_arcs(design).max() == pytest.approx(1 / 9, abs=2e-6)
    assert design.cost == pytest.approx(4.0, rel=0.15 if refine is None else 2e-3)  # 4 / (9 l)


def test_the_least_time_round_a_moving_obstacle():
    x, u, t = ca.SX.sym("x", 4), ca.SX.sym("u", 2), ca.SX.sym("t")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, ca.vertcat(x[2:], u), time=t),
        ocp.Horizon(7.0, 4, duration_bounds=(1.0, 20.0)),
        initial=[-5, 0, 0, 0],
        target=[5, 0, 0, 0],
        cost=ocp.FinalCost(t),
        constraints=[
            ocp.ControlLimit(1.0),
            ocp.Constraint(ca.norm_2(x[:2] - ca.vertcat(1.5, 0.1 * t - 0.5)) >= 0.6, at="always"),
        ],
    )
    design = ocp.solve(problem, ocp.MultipleShooting())
    times = np.linspace(design.times[:-1], design.times[1:], 201, axis=1)
    path = thrust_arcs(design)
    assert np.hypot(path[..., 0] - 1.5, path[..., 1] - 0.1 * times + 0.5).min() == pytest.approx(0.6, abs=2e-3)
    assert 40**0.5 < design.cost < 1.02 * 40**0.5


@pytest.mark.parametrize("kind", METHODS[1:])
def test_a_corridor_under_thrust_with_tracking(kind):
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    problem = ocp.Problem(
        ocp.Dynamics(x, u, ca.vertcat(x[2:], u), noise=2e-3 * np.eye(4, 2, -2)),
        ocp.Horizon(10.0, 5),
        initial=ocp.Gaussian([10, 1, -1, 1.2], np.diag([0.02, 0.02, 0.005, 0.005]) ** 2),
        target=[2, 0, 0, 0],
        cost=ocp.DeltaV(),
        constraints=[
            ocp.Cone(x[:2], axis=[1, 0], half_angle=0.3, at="always"),
            ocp.Chance(x[1] <= 1.9, risk=0.01, at="always", name="ceiling"),
        ],
        navigation=ocp.Observation(x[:2], 0.01 * np.eye(2)),
    )
    design = ocp.solve(problem, kind())
    path = thrust_arcs(design)
    assert np.arctan2(abs(path[..., 1]), path[..., 0]).max() < 0.3 + 1e-5
    result = ocp.monte_carlo(problem, design)
    assert result.verdict == "passed"
    assert result.finding("ceiling").sampled == pytest.approx(0.01, rel=0.35)


def test_a_limit_in_one_phase_only():
    x, u, push = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("push")
    ceiling = ocp.Constraint(x[0] <= 1 / 9, at="always")
    problem = ocp.Problem(
        phases=[
            ocp.Phase(
                ocp.Dynamics(x, u, [x[1], u]), ocp.Horizon(1.0, 5), constraints=ceiling, cost=ocp.RunningCost(u**2)
            ),
            ocp.Phase(ocp.Dynamics(x, push, [x[1], push]), ocp.Horizon(1.0, 3), cost=ocp.RunningCost(push**2)),
        ],
        initial=[0, 1],
        target=[1, 0],
    )
    design = ocp.solve(problem, ocp.MultipleShooting())
    first = replace(design, times=design.times[:6], states=design.states[:6, :2], controls=design.controls[:5, :1])
    assert thrust_arcs(first).max() == pytest.approx(1 / 9, abs=5e-6)
