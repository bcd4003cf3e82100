"""Steering where the corrections are all there is."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from analysis_support import drifting
from coasts import half_orbit, mars_cruise, station_keeping

import ocp
from ocp.solvers.conic._model import ConicModel


def test_the_mars_cruise_meets_its_ellipse():
    problem, guess, _ = mars_cruise()
    result = ocp.monte_carlo(problem, ocp.solve(problem, ocp.CovarianceSteering(), guess=guess))
    assert result.passed
    assert result.finding("B-plane").sampled == pytest.approx(1, abs=0.08)
    assert result.delta_v_quantile(0.99) < 11e-3


def test_only_a_correction_costs_a_semidefinite_block():
    problem, guess, _ = mars_cruise()
    original = ConicModel.semidefinite_variables
    with mock.patch.object(ConicModel, "semidefinite_variables", autospec=True, side_effect=original) as spy:
        ocp.solve(problem, ocp.CovarianceSteering(), guess=guess)
    assert {call.args[2] for call in spy.call_args_list if call.args[1] == "covariance.joint"} == {5}


def test_leaving_out_the_corrections_error_breaks_the_bound():
    problem, guess, _ = mars_cruise()
    design = ocp.solve(problem, ocp.CovarianceSteering(correction_noise=False), guess=guess)
    assert not ocp.assess(problem, design).passed


@pytest.mark.parametrize(("length", "time", "size"), [(1.0, 1.0, 1e-7), (1.5e8, 5e6, 1e-6)])
def test_a_coast_costs_what_belief_space_finds_in_any_units(length, time, size):
    problem, guess = half_orbit(length, time, size)
    design = ocp.solve(problem, ocp.CovarianceSteering(), guess=guess)
    assert design.cost / (size * length / time) < 6.9
    assert ocp.monte_carlo(problem, design).finding("arrival").sampled == pytest.approx(1, abs=0.08)


def test_station_keeping_corrects_only_where_it_may():
    problem, guess = station_keeping()
    design = ocp.solve(problem, ocp.CovarianceSteering(), guess=guess)
    assert np.flatnonzero(design.gains.any(axis=(1, 2))).tolist() == list(range(0, 45, 3))
    assert design.delta_v_bound < 4.5 * ocp.models.CR3BP().m_s
    assert ocp.monte_carlo(problem, design).passed


@pytest.mark.parametrize("role", ["estimated", "considered", "ignored"])
def test_steering_beats_targeting_at_the_same_delivery(role):
    problem = drifting(role, 3.0)
    position = problem.dynamics.state[0]
    textbook = ocp.solve(problem, ocp.LinearTargeting(of=position))
    bound = ocp.DispersionBound(1.05 * textbook.covariances[-1, 0, 0] ** 0.5, of=position, at="final", name="arrival")
    problem = dataclasses.replace(problem, constraints=bound)
    design = ocp.solve(problem, ocp.CovarianceSteering())
    assert design.cost < textbook.cost
    assert ocp.monte_carlo(problem, design, 40_000).finding("arrival").sampled == pytest.approx(1, abs=0.04)
