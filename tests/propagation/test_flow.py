import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from support import cr3bp_rate, scipy_segment

import ocp
from ocp.kernels._tableau import step
from ocp.propagation._flow import Flow
from ocp.propagation._scales import Scales

SYSTEM = ocp.models.CR3BP()
NRHO = np.array([1.018826173554963, 0.0, -0.179797844569828, 0.0, -0.096189089845127, 0.0])


def flow_of(dynamics, tolerance=1e-12):
    model = dynamics._model
    return Flow(model, Scales(np.ones(model.nx), np.ones(model.nu)), tolerance)


def test_the_step_has_order_eight():
    def error(steps):
        y, h = np.array(1.0), 2 / steps
        for k in range(steps):
            y = step(lambda t, y: y * np.cos(3 * t), k * h, y, h)
        return abs(y - np.exp(np.sin(6) / 3))

    assert np.log2(error(6) / error(12)) > 7.5


def test_a_lunar_flyby_matches_scipy():
    control = np.array([0.01, -0.02, 0.005])
    ours = flow_of(SYSTEM.dynamics(noise=1e-5), 1e-14).transition(NRHO, control, 0.0, 1.0)
    theirs = scipy_segment(cr3bp_rate(SYSTEM.mass_ratio), NRHO, control, 1.0, 1e-5 * np.eye(6, 3, -3))
    for mine, expected in zip(ours, theirs, strict=False):
        np.testing.assert_allclose(mine[0], expected, atol=1e-8 * np.abs(expected).max())


def test_the_error_follows_the_tolerance():
    ends = [flow_of(SYSTEM.dynamics(), tol).advance(NRHO, np.zeros(3), 0, 1.0) for tol in (1e-6, 1e-10, 1e-14)]
    loose, tight = (np.abs(end - ends[-1]).max() for end in ends[:2])
    assert tight < 1e-8
    assert tight < 1e-2 * loose


def test_sensitivities_are_controlled_even_where_the_state_rests():
    F, G = np.array([[0, 1.0], [-9, -0.1]]), np.array([[0], [0.5]])
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    result = flow_of(ocp.Dynamics(x, u, F @ x + G * u, noise=G)).transition([0, 0], 0, 0, 7.0)
    van_loan = expm(7 * np.block([[-F, G @ G.T], [0 * F, F.T]]))
    np.testing.assert_allclose(result.A[0], expm(7 * F), atol=1e-8)
    np.testing.assert_allclose(result.B[0], np.linalg.solve(F, (expm(7 * F) - np.eye(2)) @ G), atol=1e-8)
    np.testing.assert_allclose(result.Q[0], van_loan[2:, 2:].T @ van_loan[:2, 2:], atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_derivatives_match_finite_differences(seed):
    x, u, t = ca.MX.sym("x", 3), ca.MX.sym("u", 2), ca.MX.sym("t")
    rhs = ca.vertcat(x[1] * ca.cos(t), -ca.sin(x[0]) + u[0] * u[1], -0.1 * ca.norm_2(u) * x[2])
    flow = flow_of(ocp.Dynamics(x, u, rhs, impulse=x + ca.vertcat(u * x[2], -0.1 * ca.norm_2(u)), time=t))
    point = np.random.default_rng(seed).normal(size=5)
    nudged = point + 1e-5 * np.vstack([np.eye(5), -np.eye(5)])
    ends = flow.advance(nudged[:, :3], nudged[:, 3:], 0.3, 1.5)
    result = flow.transition(point[:3], point[3:], 0.3, 1.5)
    np.testing.assert_allclose(np.hstack([result.A[0], result.B[0]]), (ends[:5] - ends[5:]).T / 2e-5, atol=1e-6)
    assert np.isfinite(flow.transition(point[:3], [0, 0], 0.3, 1.5).B).all()


def test_a_row_does_not_depend_on_its_neighbours():
    flow, starts = flow_of(SYSTEM.dynamics()), NRHO + 0.01 * np.random.default_rng(0).normal(size=(37, 6))
    together = flow.advance(starts, np.zeros(3), 0, 1.0)
    assert together[20].tolist() == flow.advance(starts[20], np.zeros(3), 0, 1.0)[0].tolist()


def test_propagation_goes_both_ways_and_takes_batches():
    starts = NRHO + np.array([[0.0], [1e-3]])
    path = ocp.propagate(SYSTEM.dynamics(), starts, [0.0, 0.5, 0.0], control=[0.01, 0, 0])
    assert path.shape == (3, 2, 6)
    np.testing.assert_allclose(path[-1], starts, atol=1e-10)


def test_a_fall_into_a_singularity_fails_instead_of_hanging():
    with pytest.raises(ocp.PropagationError, match="singularity"):
        ocp.propagate(ocp.models.two_body(1.0), [1, 0, 0, 0, 0, 0], [0, 2.0])
