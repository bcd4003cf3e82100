"""Waived and missed corrections, outages, outliers, gates and retargeting in the Monte Carlo."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from docking import docking
from mission_support import small_mission
from scipy.stats import norm

import ocp

y, u = ca.SX.sym("y"), ca.SX.sym("u")


def nulled(**parts):
    """One correction takes out a standard normal offset, which is known."""
    return ocp.Problem(
        ocp.Dynamics(y, u, 0 * y, impulse=y + u),
        ocp.Horizon(1.0, 1),
        initial=ocp.Gaussian([0], [[1.0]]),
        cost=ocp.DeltaV(),
        schedule=ocp.Schedule(burns=[]),
        **parts,
    )


def flown(problem, samples=20_000):
    return ocp.monte_carlo(problem, ocp.solve(problem, ocp.LinearTargeting(of=y)), samples)


def test_a_waived_correction_saves_its_size_and_has_no_error():
    result = flown(nulled(operations=ocp.LeastBurn(0.5), execution=ocp.Gates(fixed_magnitude=1e-6)))
    (cost,) = result.operations
    assert cost.share == pytest.approx(2 * norm.cdf(0.5) - 1, abs=0.01)
    assert cost.mean_delta_v == pytest.approx(-2 * (norm.pdf(0) - norm.pdf(0.5)), abs=0.005)
    assert np.mean(result.executed_delta_v == 0) == cost.share
    assert np.abs(result.final_states).max() == pytest.approx(0.5, abs=0.01)


def test_a_missed_correction_is_the_named_cause_and_no_back_off_helps():
    problem = nulled(
        operations=ocp.MissedCorrection(0.1), constraints=ocp.DispersionBound(0.1, at="final", name="miss")
    )
    result = flown(problem)
    assert result.covariances[-1].item() == pytest.approx(0.1, rel=0.1)
    assert "missed corrections" in result.cause and "miss without it" in str(result)
    with pytest.raises(ocp.SolveError, match="no back-off can help miss against the missed corrections"):
        ocp.certify(problem, ocp.CovarianceSteering(), samples=2000)


def test_an_operation_is_not_blamed_for_a_small_risk_that_stays_without_it():
    problem = nulled(operations=ocp.LeastBurn(1e-3), constraints=ocp.Chance(y <= 4.5, risk=1e-7, at="initial"))
    design = ocp.solve(replace(problem, constraints=()), ocp.LinearTargeting(of=y))
    result = ocp.monte_carlo(problem, design, 5000)
    assert result.findings[0].rare_flights and result.verdict == "failed"
    assert result.operations[0].without[0].sampled == pytest.approx(norm.sf(4.5), rel=0.2)
    assert "without which" not in result.cause


def test_nor_for_samples_that_are_lost_without_it():
    rooted = ocp.Dynamics(y, u, 1e-3 * ca.sqrt(y + 3), impulse=y + u)
    problem = replace(nulled(operations=ocp.LeastBurn(1e-3)), dynamics=rooted, navigation=ocp.Observation(y, 3.0))
    result = flown(problem)
    assert result.lost and result.operations[0].lost_without
    assert result.cause.startswith("lost samples")


def test_certify_allows_for_what_a_back_off_can():
    problem = nulled(operations=ocp.MissedCorrection(0.1), constraints=ocp.DispersionBound(0.5, at="final"))
    design, result = ocp.certify(problem, ocp.CovarianceSteering())
    assert 0.1 + 0.9 * (1 + design.gains.item()) ** 2 == pytest.approx(0.25, rel=0.15)
    assert result.passed and len(result.operations) == 1


@pytest.mark.parametrize("segments", [3, 50])
def test_outages_take_their_share_of_a_thrust(segments):
    rate, duration, length = 0.5, 0.4, 10.0
    problem = ocp.Problem(
        ocp.Dynamics(y, u, u),
        ocp.Horizon(length, segments),
        initial=[0],
        target=[length],
        cost=ocp.Quadratic(control=1.0),
        operations=ocp.Outages(rate, duration),
    )
    result = ocp.monte_carlo(problem, ocp.solve(problem), 20_000)
    # An alternating renewal process that starts with the thrust on.
    cycle = 1 / rate + duration
    lost = duration / cycle * length - duration**2 / rate / 2 / cycle**2
    assert length - result.means[-1, 0] == pytest.approx(lost, rel=0.015)
    assert result.operations[0].share == pytest.approx(1 - np.exp(-rate * length), abs=0.003)


@pytest.fixture(scope="module")
def design():
    return ocp.solve(docking(), ocp.CovarianceSteering())


def test_a_gate_keeps_outliers_out_and_costs_next_to_nothing(design):
    outliers = ocp.Outliers(0.02, 1000.0, of="lidar")
    plain, gated = (ocp.monte_carlo(docking(gate), design, 4000) for gate in (None, 5.0))
    assert gated.covariances[-1].diagonal() == pytest.approx(plain.covariances[-1].diagonal(), rel=0.02)
    assert "outliers of lidar" in ocp.monte_carlo(docking(operations=outliers), design, 1000).cause
    guarded = ocp.monte_carlo(docking(5.0, operations=outliers), design, 1000)
    assert guarded.passed and guarded.rejected == pytest.approx(0.02, abs=0.005)


def test_retargeting_takes_out_the_miss_that_linear_gains_leave():
    dynamics = ocp.models.two_body(1.0, dimensions=2, impulsive=True)
    position = dynamics.state[:2]
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(2.5, 5),
        initial=ocp.Gaussian([1, 0, 0, 1], 0.02**2 * np.eye(4)),
        cost=ocp.DeltaV(),
        schedule=ocp.Schedule(burns=[], corrections=[1]),
    )
    design = ocp.solve(problem, ocp.LinearTargeting(of=position))

    def miss(problem):
        return np.abs(ocp.monte_carlo(problem, design, 500).final_states - design.states[-1])[:, :2].mean()

    assert miss(replace(problem, operations=ocp.Retargeting())) < 1e-3 * miss(problem)


@pytest.mark.filterwarnings("ignore:the dynamics leave out")
def test_a_mission_states_them():
    operations = {"least_correction_m_s": 0.05, "missed_percent": 5, "outliers_percent": 1, "retarget": True}
    mission = small_mission({"operations": operations, "tracking[0].gate_sigmas": 5})
    result = ocp.monte_carlo(mission.problem(), mission.solve(), 200)
    assert [cost.share > 0 for cost in result.operations] == [True] * 4
    assert result.operations[1].share == pytest.approx(0.1, abs=0.06)
    assert result.rejected == pytest.approx(0.01, abs=0.006)


@pytest.mark.parametrize(
    ("operations", "message"),
    [
        (ocp.Outages(1.0, 1.0), "continuous thrust"),
        (ocp.Outliers(0.1, 10.0), "an Observation"),
        ([ocp.LeastBurn(1.0), ocp.LeastBurn(2.0)], "each once"),
        ("outages", "Problem operations"),
    ],
)
def test_one_with_nothing_to_act_on_is_refused(operations, message):
    with pytest.raises(ocp.InputError, match=message):
        nulled(operations=operations)
