"""`Horizon(control="linear")` in the methods, the Monte Carlo and the exports."""

import csv
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from export_support import build, flight_difference, needs_compiler
from scipy.integrate import solve_ivp

import ocp

x, u, t = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("t")
CART = ocp.Dynamics(x, u, [x[1], u], time=t)


def move(segments=4, **changes):
    """The least integral of u^2 is 12, with u = 6 - 12 t."""
    parts = {"initial": [0, 0], "target": [1, 0], "cost": ocp.RunningCost(u**2)}
    return ocp.Problem(CART, ocp.Horizon(1.0, segments, control="linear"), **parts | changes)


def pendulum():
    return ocp.Problem(
        ocp.Dynamics(x, u, [x[1], u - ca.sin(x[0])], noise=[[0.0], [2e-3]]),
        ocp.Horizon(4.0, 8, control="linear"),
        initial=ocp.Gaussian([0, 0], 1e-4 * np.eye(2)),
        target=ocp.Gaussian([1, 0], 1e-4 * np.eye(2)),
        cost=ocp.Quadratic(control=1.0),
        constraints=ocp.ControlLimit(2.0, risk=0.01),
        navigation=ocp.Observation(x, 2e-3 * np.eye(2)),
        execution=ocp.Gates(proportional_magnitude=0.005),
    )


@pytest.fixture(scope="module")
def steered():
    problem = pendulum()
    return problem, ocp.solve(problem, ocp.CovarianceSteering())


@pytest.mark.parametrize("cost", [ocp.RunningCost(u**2), ocp.Quadratic(control=1.0)])
def test_a_linear_optimum_is_exact_on_any_grid(cost):
    problem = replace(move(cost=cost), horizon=ocp.Horizon(times=[0, 0.1, 0.7, 1.0], control="linear"))
    design = ocp.solve(problem, ocp.MultipleShooting())
    times = np.linspace(0, 1, 23)
    assert design.cost == pytest.approx(12, rel=1e-8)
    assert ocp.sample(problem, design, u, times).ravel() == pytest.approx(6 - 12 * times, abs=1e-6)
    assert ocp.sample(problem, design, x[0], times).ravel() == pytest.approx(3 * times**2 - 2 * times**3, abs=1e-7)


def test_a_bound_holds_to_the_very_end():
    problem = move(10, constraints=ocp.Constraint(u >= -5))
    design = ocp.solve(problem, ocp.MultipleShooting())
    assert ocp.sample(problem, design, u, np.linspace(0, 1, 101)).min() == pytest.approx(-5, abs=1e-6)


def test_each_phase_has_a_line_of_its_own():
    half = ocp.Horizon(0.5, 3, control="linear")
    phases = [ocp.Phase(CART, half, cost=ocp.RunningCost(weight * u**2)) for weight in (1, 3)]
    problem = ocp.Problem(phases=phases, initial=[0, 0], target=[1, 0])
    # With u = (a + b (1 - t)) / weight, the least cost is the inverse Gramian's first entry.
    gramian = np.array([[7 / 24, 3 / 8], [3 / 8, 1 / 2]]) + np.array([[1 / 24, 1 / 8], [1 / 8, 1 / 2]]) / 3
    assert ocp.solve(problem, ocp.MultipleShooting()).cost == pytest.approx(np.linalg.inv(gramian)[0, 0], rel=1e-7)


def test_orbit_raising_converges_with_the_fourth_power():
    r, vr, vt = (ca.SX.sym(name) for name in ("r", "vr", "vt"))
    thrust = 0.1405 / (1 - 0.0749 * t)
    rates = [vr, vt**2 / r - 1 / r**2 + thrust * ca.sin(u), -vr * vt / r + thrust * ca.cos(u)]

    def error(segments, **options):
        problem = ocp.Problem(
            ocp.Dynamics([r, vr, vt], u, rates, time=t),
            ocp.Horizon(3.32, segments, control="linear"),
            initial=[1, 0, 1],
            target=[None, 0, None],
            cost=ocp.FinalCost(-r),
            constraints=ocp.Constraint(vt == 1 / ca.sqrt(r), at="final"),
        )
        guess = ocp.Guess([[1, 0, 1], [1.5, 0, 0.5]], lambda time: [1.6 * time])
        return 1 + ocp.solve(problem, ocp.MultipleShooting(**options), guess=guess).cost / 1.5252777006

    assert 0 < 10 * error(80) < error(40) < 2e-6
    assert 0 < error(40, refine=1e-7) < 1e-7


def test_the_steered_nominal_is_the_flight_of_its_lines(steered):
    _, design = steered
    nodes = design.controls[:, 0]
    values = np.append(nodes, 2 * nodes[-1] - nodes[-2])

    def rate(time, y):
        return [y[1], np.interp(time, design.times, values) - np.sin(y[0])]

    flight = solve_ivp(rate, (0, 4), [0, 0], t_eval=design.times, rtol=1e-11, atol=1e-12, max_step=0.05)
    assert pytest.approx(design.states, abs=1e-5) == flight.y.T


def test_steering_gains_by_it_and_passes_its_monte_carlo(steered):
    problem, design = steered
    held = ocp.solve(replace(problem, horizon=ocp.Horizon(4.0, 8)), ocp.CovarianceSteering())
    assert design.cost < held.cost
    assert ocp.monte_carlo(problem, design, 2000).passed


def test_another_truth_flies_the_same_lines(steered):
    problem, design = steered
    alike, plain = (str(ocp.monte_carlo(problem, design, 200, truth=truth)) for truth in (pendulum(), None))
    assert alike.partition("final state")[2] == plain.partition("final state")[2] != ""


def test_a_stored_design_and_its_table_keep_the_lines(steered, tmp_path):
    problem, design = steered
    design.save(tmp_path / "design.npz")
    assert ocp.assess(problem, ocp.load(tmp_path / "design.npz")).passed
    ocp.export_csv(problem, design, tmp_path / "design.csv")
    with (tmp_path / "design.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    (column,) = (name for name in rows[0] if "segment's end" in name)
    assert [float(row[column]) for row in rows[:-2]] == pytest.approx(design.controls[1:, 0])


@needs_compiler
def test_the_c_flies_as_the_monte_carlo_does(steered, tmp_path):
    ocp.export_c(*steered, tmp_path)
    assert flight_difference(*steered, build(tmp_path)) < 1e-10


@pytest.mark.parametrize("options", [{"control": "cubic"}, {"control": "linear", "hold": 2}])
def test_another_shape_is_refused(options):
    with pytest.raises(ocp.InputError, match="Horizon control"):
        ocp.Horizon(1.0, 4, **options)
