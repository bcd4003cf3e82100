import itertools
import math

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import ocp
from ocp.uncertainty import Contour, propagate, sigma_points


def mapping(function, n, noise=None):
    x = ca.SX.sym("x", n)
    return ocp.Dynamics(x, ca.SX.sym("u"), next_state=function(x), noise=noise)


def standard(n):
    return ocp.Gaussian(np.zeros(n), np.eye(n))


def normal_moment(indices):
    powers = np.bincount(indices)
    return 0 if (powers % 2).any() else math.prod(math.prod(range(1, p, 2)) for p in powers)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 6, 9, 12])
@pytest.mark.parametrize(("method", "degree"), [("unscented", 3), ("cut4", 5)])
def test_rules_are_exact_to_their_degree(method, degree, n):
    points, weights = sigma_points(standard(n), method)
    assert (weights > 0).all()
    assert weights.sum() == pytest.approx(1)
    for order in range(1, degree + 1):
        products = list(itertools.combinations_with_replacement(range(n), order))
        got = [weights @ points[:, indices].prod(axis=1) for indices in products]
        np.testing.assert_allclose(got, [normal_moment(indices) for indices in products], atol=1e-12)


def test_cut4_stays_small_in_many_dimensions():
    assert len(sigma_points(standard(6)).points) == 76
    assert len(sigma_points(standard(24)).points) < 2**12


def test_sigma_points_of_a_singular_covariance():
    factor = np.array([[1.0, 0], [2, 0], [0, 1e-6]])
    points, weights = sigma_points(ocp.Gaussian([1, 2, 3], factor @ factor.T))
    np.testing.assert_allclose(np.cov(points.T, aweights=weights, bias=True), factor @ factor.T, atol=1e-14)


@pytest.mark.parametrize("method", ["lincov", "cut4"])
def test_linear_dynamics_with_noise_stay_normal(method):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    dynamics = ocp.Dynamics(x, u, ca.vertcat(x[1], u), noise=[[0], [0.3]])
    start = np.array([[2.0, 0.5], [0.5, 1.0]])
    moments = propagate(dynamics, ocp.Gaussian([1, 0], start), [0, 0.5, 2], 1.0, method=method)
    A = expm(np.array([[0, 2.0], [0, 0]]))
    P = A @ start @ A.T + 0.09 * np.array([[8 / 3, 2], [2, 2]])
    np.testing.assert_allclose(moments.mean, [3, 2])
    np.testing.assert_allclose([moments.covariance, moments.linear_covariance], [P, P])
    np.testing.assert_allclose(moments.third, 0, atol=1e-10)
    np.testing.assert_allclose(moments.fourth, sum(np.einsum(f"{p}->ijkl", P, P) for p in ("ij,kl", "ik,jl", "il,jk")))
    np.testing.assert_allclose(moments.banana().points(), moments.ellipse().points(), atol=1e-9)


@pytest.mark.parametrize("method", ["lincov", "unscented", "cut4"])
def test_execution_errors_of_several_impulses_add_up(method):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    dynamics = ocp.Dynamics(x, u, ca.vertcat(x[1], 0), impulse=x + ca.vertcat(0, u))
    gates = ocp.Gates(proportional_magnitude=0.1)
    moments = propagate(dynamics, standard(2), [0, 1, 3], [[2.0], [-5.0]], method=method, execution=gates, of=x[0])
    assert moments.mean == pytest.approx([2 * 3 - 5 * 2])
    assert moments.covariance.item() == pytest.approx(1 + 9 + (0.2 * 3) ** 2 + (0.5 * 2) ** 2)


def test_banana_of_a_parabola_is_the_image_of_the_circle():
    dynamics = mapping(lambda x: ca.vertcat(10 * x[0], x[1] + 0.7 * x[0] ** 2), 2)
    moments = propagate(dynamics, standard(2), [0, 1])
    assert moments.mean == pytest.approx([0, 0.7])
    assert moments.covariance[1, 1] == pytest.approx(1 + 2 * 0.7**2)
    assert moments.third[0, 0, 1] == pytest.approx(100 * 2 * 0.7)
    t = np.linspace(0, 2 * np.pi, 50)
    image = np.column_stack([30 * np.cos(t), 3 * np.sin(t) + 0.7 * 9 * np.cos(t) ** 2])
    np.testing.assert_allclose(moments.banana().points(50), image, atol=1e-9)
    assert moments.banana((1, 0)).support([1, 0.2]) == pytest.approx(moments.banana().support([0.2, 1]))
    assert moments.banana(rho=1).support([0, -1]) == pytest.approx(3 * 1.98**0.5)


def test_skew_moves_both_tips_like_the_true_quantiles():
    moments = propagate(mapping(lambda x: ca.vertcat(x[0] + 0.01 * x[0] ** 2, 0.1 * x[1]), 2), standard(2), [0, 1])
    tips = [moments.banana().support([sign, 0]) for sign in (1, -1)]
    assert tips == pytest.approx([3.09, 2.91], abs=1e-4)


@pytest.mark.parametrize(
    "covariance", [np.eye(2), np.diag([1, 1 + 1e-13]), np.ones((2, 2)), np.diag([0, 1]), np.zeros((2, 2))]
)
def test_circular_and_degenerate_covariances(covariance):
    contour = propagate(mapping(lambda x: x, 2), ocp.Gaussian([1, 2], covariance), [0, 1]).banana()
    for n in np.array([[1, 0], [0, -1], [0.6, 0.8]]):
        assert contour.support(n) == pytest.approx(n @ [1, 2] + 3 * (n @ covariance @ n) ** 0.5, abs=1e-6)


def test_support_is_the_global_maximum():
    random = np.random.default_rng(0)
    for _ in range(200):
        contour = Contour(random.normal(size=(2, 4)) * random.choice([0, 1e-8, 1e-2, 1, 1, 5], size=4))
        dense = (contour.points(20_001) @ [0.6, 0.8]).max()
        assert -1e-12 <= contour.support([0.6, 0.8]) - dense < 1e-6


def test_a_point_outside_the_domain_raises():
    with pytest.raises(ocp.PropagationError, match="domain"):
        propagate(mapping(ca.sqrt, 1), ocp.Gaussian([1], [[1]]), [0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: propagate(d, [0, 0], [0, 1]), "initial: expected Gaussian"),
        (lambda d: propagate(d, standard(3), [0, 1]), "expected 2 components"),
        (lambda d: propagate(d, ocp.Gaussian([None, 0], np.eye(2)), [0, 1]), "every component"),
        (lambda d: propagate(d, standard(2), [0]), "times"),
        (lambda d: propagate(d, standard(2), [0, 1], [1, 2]), "control"),
        (lambda d: propagate(d, standard(2), [0, 1], method="cut6"), "method"),
        (lambda d: propagate(d, standard(2), [0, 1]).banana((0, 2)), "outputs"),
        (lambda d: propagate(d, standard(2), [0, 1]).banana(rho=2), "rho"),
        (lambda d: propagate(d, standard(2), [0, 1]).ellipse(sigmas=0), "sigmas"),
        (lambda d: propagate(d, standard(2), [0, 1]).banana().support([1]), "direction"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ocp.InputError, match=message):
        call(mapping(lambda x: x, 2))
