import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp

import ocp
from ocp.uncertainty import steer_covariance

CART = {
    "A": [[0.0, 1.0], [0.0, 0.0]],
    "B": [0.0, 1.0],
    "noise": [0.0, 0.3],
    "initial": np.diag([4.0, 1.0]),
    "target": np.diag([0.2, 0.1]),
}


def flown(gain, A, B, noise, initial, times):
    def rate(t, y):
        spreading = (A(t) + B(t) @ gain(t)) @ y.reshape(initial.shape)
        return (spreading + spreading.T + noise(t) @ noise(t).T).ravel()

    path = solve_ivp(rate, times[[0, -1]], initial.ravel(), "LSODA", t_eval=times, rtol=1e-10, atol=1e-12)
    return path.y.T.reshape(-1, *initial.shape)


def test_without_noise_a_scalar_follows_the_optimal_transport_map():
    times = np.linspace(0, 2, 9)
    law = steer_covariance(times, A=0, B=1, noise=0, initial=9, target=1)
    assert law.covariances.ravel() == pytest.approx((3 - times) ** 2)
    assert law.gains.ravel() == pytest.approx(-1 / (3 - times))


def test_no_feedback_is_used_to_reach_what_the_noise_gives_anyway():
    law = steer_covariance([0, 1, 3], A=0, B=1, noise=2, initial=0, target=12)
    assert law.gains.ravel() == pytest.approx(np.zeros(3), abs=1e-9)


def test_a_time_varying_system_ends_on_a_correlated_target():
    random = np.random.default_rng(1)
    A0, A1, B0 = random.normal(size=(4, 4)) / 2, random.normal(size=(4, 4)) / 2, random.normal(size=(4, 2))
    initial, target, Q = (M @ M.T + 0.1 * np.eye(4) for M in random.normal(size=(3, 4, 4)))
    times = np.linspace(1, 5, 5)

    def R(t):
        return np.array([[2.0, 0.5], [0.5, t]])

    def B(t):
        return B0 * (1 + t / 5)

    system = {
        "A": lambda t: A0 + np.sin(t) * A1,
        "B": B,
        "noise": lambda t: 0.4 * B(t) @ np.linalg.cholesky(np.linalg.inv(R(t))),
        "initial": initial,
    }
    law = steer_covariance(times, **system, target=target, state_weight=Q, control_weight=R)
    covariances = flown(law.gain, **system, times=times)
    assert covariances[-1] == pytest.approx(target, abs=1e-6)
    assert covariances == pytest.approx(law.covariances, abs=1e-6)


@pytest.mark.parametrize("weight", [0.5, 2.0])
def test_each_law_is_the_cheapest_for_its_own_weights(weight):
    times = np.linspace(0, 4, 201)

    def cost(law):
        spread = np.trace(law.covariances, axis1=1, axis2=2)
        return simpson(spread + weight * law.control_covariances.ravel(), x=times)

    laws = [steer_covariance(times, **CART, state_weight=1, control_weight=weight * k) for k in (1, 0.7, 1.4)]
    assert laws[0].covariances[-1] == pytest.approx(CART["target"], abs=1e-7)
    assert cost(laws[0]) < min(map(cost, laws[1:]))


def test_a_long_horizon_settles_on_the_regulator_where_the_hamiltonian_would_overflow_its_precision():
    law = steer_covariance([0, 50, 100], **CART, state_weight=1)
    assert law.gains[1, 0] == pytest.approx([-1, -(3**0.5)])
    assert law.covariances[-1] == pytest.approx(CART["target"], abs=1e-7)


def test_units_do_not_change_the_law():
    T = np.diag([1e6, 1e-3])
    law = steer_covariance([0, 2, 4], **CART)
    scaled = steer_covariance(
        [0, 2, 4],
        A=T @ CART["A"] @ np.linalg.inv(T),
        **{name: T @ CART[name] for name in ("B", "noise")},
        **{name: T @ CART[name] @ T for name in ("initial", "target")},
    )
    assert scaled.gains @ T == pytest.approx(law.gains, rel=1e-7)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"noise": [0.3, 0.0]}, ocp.UnsupportedError, "enters as the control does"),
        ({"noise": lambda t: [0.0, 1 + t]}, ocp.UnsupportedError, "one constant c"),
        ({"B": np.eye(2), "noise": np.eye(2), "control_weight": np.diag([1, 2])}, ocp.UnsupportedError, "control_weig"),
        ({"A": np.zeros((2, 2))}, ocp.UnsupportedError, "controllable"),
        ({"B": [0.0, 0.0]}, ocp.UnsupportedError, "controllable"),
        ({"target": np.diag([1.0, 0.0])}, ocp.UnsupportedError, "target: expected a positive definite"),
        ({"noise": [0, 0], "initial": np.zeros((2, 2))}, ocp.UnsupportedError, "no noise"),
        ({"control_weight": 0}, ocp.InputError, "control_weight: expected a positive definite"),
        ({"state_weight": -1}, ocp.InputError, "state_weight"),
        ({"A": np.eye(3)}, ocp.InputError, r"A: expected shape \(2, 2\)"),
        ({"B": lambda t: [0.0, np.nan]}, ocp.InputError, "B at t = 0"),
        ({"times": [1, 0]}, ocp.InputError, "increasing"),
    ],
)
def test_what_breaks_an_assumption_is_named(change, error, words):
    with pytest.raises(error, match=words):
        steer_covariance(**{"times": [0, 4], **CART, **change})


def test_the_gain_is_not_extrapolated():
    with pytest.raises(ocp.InputError, match="expected 0 to 4"):
        steer_covariance([0, 4], **CART).gain(4.1)
