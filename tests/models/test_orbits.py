"""Two-body and relative motion, tracking, and the Lyapunov exponent."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import ocp
from ocp.models import clohessy_wiltshire, lyapunov_exponents, range_and_rate, two_body

GM, RATE = 398600.4418, 1.1e-3


def hill_matrix(t, n=RATE):
    s, c = np.sin(n * t), np.cos(n * t)
    return np.array(
        [
            [4 - 3 * c, 0, 0, s / n, 2 * (1 - c) / n, 0],
            [6 * (s - n * t), 1, 0, -2 * (1 - c) / n, 4 * s / n - 3 * t, 0],
            [0, 0, c, 0, 0, s / n],
            [3 * n * s, 0, 0, c, 2 * s, 0],
            [-6 * n * (1 - c), 0, 0, -2 * s, 4 * c - 3, 0],
            [0, 0, -n * s, 0, 0, c],
        ]
    )


@pytest.mark.parametrize("dimensions", [2, 3])
def test_two_body_follows_keplers_equation(dimensions):
    a, e, time = 26000.0, 0.7, 15000.0
    axes = np.eye(2) if dimensions == 2 else np.array([[0.6, 0.0, 0.8], [0.0, 1.0, 0.0]])
    start = np.append(a * (1 - e) * axes[0], np.sqrt(GM / a * (1 + e) / (1 - e)) * axes[1])
    anomaly = brentq(lambda E: E - e * np.sin(E) - np.sqrt(GM / a**3) * time, 0, 7, xtol=1e-14)
    expected = a * np.array([np.cos(anomaly) - e, np.sqrt(1 - e**2) * np.sin(anomaly)]) @ axes
    end = ocp.propagate(two_body(GM, dimensions=dimensions), start, [0, time])[-1]
    assert end[:dimensions] == pytest.approx(expected, abs=1e-5)


def test_two_body_keeps_its_frame():
    frame = ocp.InertialFrame(centre="EARTH", epoch="2030-01-31T12:00:00")
    assert two_body(GM, frame=frame).frame is frame


def test_clohessy_wiltshire_against_its_closed_form():
    start, burn = np.array([100.0, -2000, 50, 0.1, -0.2, 0.05]), [0.3, 0.1, -0.2]
    end = ocp.propagate(clohessy_wiltshire(RATE), start, [0, 4000])[-1]
    assert end == pytest.approx(hill_matrix(4000) @ start, rel=1e-9)
    end = ocp.propagate(clohessy_wiltshire(RATE, impulsive=True), start, [0, 4000], burn)[-1]
    assert end == pytest.approx(hill_matrix(4000) @ (start + np.append([0, 0, 0], burn)), rel=1e-9)


def test_noise_is_a_white_acceleration():
    """Over a time short against the orbit, the variances are q^2 t^3 / 3 and q^2 t."""
    dynamics = clohessy_wiltshire(RATE, noise=0.02)
    problem = ocp.Problem(dynamics, ocp.Horizon(3.0, 1), initial=[1.0] * 6, cost=ocp.Quadratic(control=1.0))
    design = ocp.solve(problem, ocp.MultipleShooting())
    sampled = ocp.monte_carlo(problem, design, samples=20_000, seed=0).covariances[-1]
    assert np.diag(sampled) == pytest.approx(0.02**2 * np.repeat([9.0, 3.0], 3), rel=0.05)


def measurement(dynamics, observation, state, time):
    return (
        ca.Function("measurement", [dynamics.state, dynamics.time], [observation.expression])(state, time)
        .full()
        .ravel()
    )


def test_range_from_a_fixed_station():
    dynamics = two_body(GM, dimensions=2)
    tracking = range_and_rate(dynamics, [1, 1, 0, 0], range_noise=0.01, rate_noise=1e-5)
    assert measurement(dynamics, tracking, [4, 5, 1, 2], 0) == pytest.approx([5, 11 / 5])
    assert np.diag(tracking.noise) == pytest.approx([0.01, 1e-5])


def test_range_rate_from_a_turning_station_is_the_ranges_derivative():
    dynamics = two_body(GM)
    place = 6378 * ca.vertcat(ca.cos(7.3e-5 * dynamics.time), ca.sin(7.3e-5 * dynamics.time), 0)
    station = ca.vertcat(place, ca.jacobian(place, dynamics.time))
    tracking = range_and_rate(dynamics, station, range_noise=0.01, rate_noise=1e-5)
    times = [0, 999.9, 1000, 1000.1]
    states = ocp.propagate(dynamics, [9000, 0, 0, 0, 5, 4], times)
    _, before, now, after = (measurement(dynamics, tracking, *pair) for pair in zip(states, times, strict=True))
    assert now[1] == pytest.approx((after[0] - before[0]) / 0.2, rel=1e-7)


def at_rest(times, nx=6, nu=3):
    return SimpleNamespace(times=times, states=np.zeros((len(times), nx)), controls=np.zeros((len(times) - 1, nu)))


def test_the_lyapunov_exponent_of_relative_motion():
    scales = np.repeat([1, RATE], 3)
    with pytest.warns(UserWarning, match="segment 1 has no length"):
        exponents = lyapunov_exponents(clohessy_wiltshire(RATE), at_rest([0, 500, 500, 3500]), scales=scales)
    expected = [np.log(np.linalg.norm(hill_matrix(h) * scales / scales[:, None], 2)) / h for h in (500, 3000)]
    assert exponents == pytest.approx([expected[0], np.nan, expected[1]], rel=1e-8, nan_ok=True)


def test_the_lyapunov_exponent_follows_a_designs_controls():
    """dx/dt = u x stretches every deviation at the rate u."""
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    dynamics = ocp.Dynamics(x, u, u * x)
    cost = ocp.RunningCost((u - 2 + x) ** 2)
    design = ocp.solve(ocp.Problem(dynamics, ocp.Horizon(1, 4), initial=[1], cost=cost), ocp.MultipleShooting())
    assert np.ptp(design.controls) > 0.1
    assert lyapunov_exponents(dynamics, design) == pytest.approx(design.controls[:, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: two_body(0), "gm"),
        (lambda: two_body(1, dimensions=4), "dimensions"),
        (lambda: clohessy_wiltshire(np.nan), "mean_motion"),
        (lambda: range_and_rate(two_body(1), [0, 0, 0], range_noise=1, rate_noise=1), "station"),
        (lambda: range_and_rate(two_body(1), [0, 0, 0, 0], range_noise=1, rate_noise=1), "station"),
        (lambda: range_and_rate(two_body(1), [0] * 6, range_noise=-1, rate_noise=1), "range_noise"),
        (lambda: lyapunov_exponents(two_body(1), np.zeros(3)), "times, states and controls"),
        (lambda: lyapunov_exponents(two_body(1), at_rest([0, 1], nx=4)), "shapes"),
        (lambda: lyapunov_exponents(two_body(1), at_rest([1, 0])), "increasing"),
        (lambda: lyapunov_exponents(two_body(1), at_rest([0, 1]), scales=[0] * 6), "scales"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ocp.InputError, match=words):
        call()
