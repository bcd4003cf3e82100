"""Kicks, errors by thruster and receding horizons, on a double integrator whose answers are closed forms."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import ocp

x, u, t = ca.SX.sym("x", 4), ca.SX.sym("u", 2), ca.SX.sym("t")
DRIFT = ocp.Dynamics(x, u, ca.vertcat(x[2:], 0, 0), impulse=x + ca.vertcat(0, 0, u), time=t)
KICK = ocp.Kick([0, 0, 0.1, 0], [0.25, 2.0, 2.5], name="wheels")


def coast(**parts):
    stated = {"initial": [0, 0, 1, 0], "cost": ocp.DeltaV(0.99), "schedule": ocp.Schedule(burns=[], corrections=[])}
    return ocp.Problem(DRIFT, ocp.Horizon(duration=4, segments=4), **stated | parts)


def test_kicks_spread_a_coast_as_the_closed_form_says():
    problem = coast(kicks=[KICK, ocp.Kick(ca.vertcat(0, 0, 0, 0.2 * x[0]), [3.0], name="vent")])
    design = ocp.solve(problem, ocp.CovarianceSteering())
    variances = [0.01 * (3.75**2 + 2**2 + 1.5**2), 0.6**2, 0.03, 0.6**2]
    assert np.diag(design.covariances[-1]) == pytest.approx(variances)
    assert design.covariances[2, 2, 2] == pytest.approx(0.02)  # one at a node comes before it
    assert ocp.assess(problem, design).shares(x[:2])["vent"] == pytest.approx(0.36 / sum(variances[:2]))

    result = ocp.monte_carlo(problem, design, samples=20_000)
    # The vent grows with the sample's own position, which the linear analysis takes at the nominal.
    variances[1] = variances[3] = 0.04 * (9 + 0.01 * (2.75**2 + 1 + 0.25))
    assert result.final_states.var(axis=0) == pytest.approx(variances, rel=0.04)
    assert not result.delta_v.any()


def test_a_filter_allows_for_kicks_and_steering_corrects_them():
    problem = coast(
        kicks=KICK,
        schedule=ocp.Schedule(burns=[]),
        navigation=ocp.Observation(x[:2], 0.01 * np.eye(2), times=np.arange(0.3, 4, 0.3)),
        constraints=ocp.DispersionBound(0.1, of=x[0], at="final"),
    )
    design = ocp.solve(problem, ocp.CovarianceSteering())
    result = ocp.monte_carlo(problem, design, samples=10_000)
    assert result.passed and result.filter_is_consistent
    assert result.final_states[:, 0].std() == pytest.approx(0.1, rel=0.03)
    with pytest.raises(ocp.UnsupportedError, match="kicks"):
        ocp.solve(problem, ocp.BeliefSpace())


@pytest.mark.parametrize(
    ("kick", "words"),
    [(ocp.Kick([0, 1], [1.0]), "4 rows"), (replace(KICK, times=[0.0]), "after 0"), (replace(KICK, times=[5]), "by 4")],
)
def test_a_bad_kick_is_named(kick, words):
    with pytest.raises(ocp.InputError, match=words):
        coast(kicks=kick)


def test_each_thruster_has_its_own_error():
    thrusters = [
        ocp.Gates(proportional_magnitude=0.1, entries=[0]),
        ocp.Gates(fixed_magnitude=0.02, entries=[1], at=0),
        ocp.Gates(fixed_magnitude=0.05, entries=[1], at=2),
    ]
    burns = [ocp.Constraint(u == [1, 3], at=0), ocp.Constraint(u == [2, 0], at=2)]
    problem = coast(execution=thrusters, constraints=burns, schedule=ocp.Schedule(burns=[0, 2], corrections=[]))
    design = ocp.solve(problem, ocp.CovarianceSteering())
    expected = np.diag([0.1**2 + 0.2**2, 0.02**2 + 0.05**2])
    assert design.covariances[-1, 2:, 2:] == pytest.approx(expected)
    sampled = np.cov(ocp.monte_carlo(problem, design, samples=20_000).final_states[:, 2:].T)
    assert sampled == pytest.approx(expected, rel=0.04, abs=3e-4 * 0.5)
    with pytest.raises(ocp.InputError, match="share none"):
        coast(execution=[ocp.Gates(entries=[0]), ocp.Gates(entries=[0, 1])])


def test_a_receding_horizon_aims_so_many_nodes_ahead():
    problem = coast(kicks=KICK, schedule=ocp.Schedule(burns=[]))
    design = ocp.solve(problem, ocp.LinearTargeting(of=ocp.Aim(x[0], at="all", ahead=2)))
    assert design.gains[:, 0, [0, 2]] == pytest.approx(np.array([[-0.5, -1], [-0.5, -1], [-0.5, -1], [-1, -1]]))


def test_an_aim_at_a_crossing_is_free_of_the_time_of_arrival():
    """Along the diagonal, y at the crossing of a given x changes by dy - dx."""
    problem = coast(
        initial=ocp.Gaussian([0, 0, 1, 1], 1e-4 * np.eye(4)), schedule=ocp.Schedule(burns=[], corrections=[0])
    )
    design = ocp.solve(problem, ocp.LinearTargeting(of=ocp.Aim(x[1], crossing=x[0])))
    assert design.gains[0] == pytest.approx(-np.outer([-1, 1], [-1, 1, -4, 4]) / 8)
    on_time = ocp.solve(problem, ocp.LinearTargeting(of=ocp.Aim(t, crossing=x[0])))
    assert on_time.covariances[-1, 0, 0] == pytest.approx(0, abs=1e-18)
