"""Deliveries, errors and tracking, against closed forms, sampling and a separate analysis of the Mars cruise."""

from dataclasses import replace
from importlib import resources

import numpy as np
import pytest
from mission_support import GM, HOUR, LAST, coast, date, entry_state, small_mission

import ocp

MSL = resources.files("ocp.examples") / "msl.toml"
SPARSE = {"tracking[0].every_minutes": 1500, "tracking[1].every_minutes": 2900, "tracking[2].every_minutes": 2900}


def sampled_like_predicted(mission, samples=2000):
    design = mission.solve()
    result = ocp.monte_carlo(mission.problem(), design, samples)
    summary = mission.summary(design, result)
    assert result.filter_is_consistent is not False
    for key in (key for key in summary if f"mc_{key}" in summary and not key.startswith("dv")):
        assert summary[f"mc_{key}"] == pytest.approx(summary[key], rel=4 / samples**0.5), key
    return design, summary


def test_the_mars_cruise_matches_a_separate_analysis():
    mission = ocp.Mission.load(MSL)
    design = mission.solve()
    summary = mission.summary(design)
    assert sum(len(observation.times) for observation in mission.problem().navigation) == 7731 + 1285 + 200
    assert [*summary["entry_b_plane_km"], summary["entry_entry_angle_deg"]] == pytest.approx(
        [5195.7, -2570.5, -15.607], rel=1e-4
    )
    assert summary["burn_rms_m_s"] == pytest.approx([2.0291, 0.09057, 0.03894, 0.04129, 0.02110, 0.02041], rel=1e-3)
    sigmas = [
        *summary["entry_b_plane_sigma_km"],
        summary["entry_arrival_sigma_s"],
        summary["entry_entry_angle_sigma_deg"],
    ]
    assert sigmas == pytest.approx([1.0463, 0.9092, 0.0612, 0.04503], rel=1e-3)
    # That analysis has 5.10 for normal commands. A large first burn also errs by more, and so enlarges the second:
    # four million draws give 5.219, and 30,000 nonlinear flights 5.17 +- 0.08 at 99 % confidence.
    assert summary["dv99_m_s"] == pytest.approx(5.219, rel=0.01)
    outlooks = mission._review(design).outlooks
    expected = [[531, 291], [79.3, 64.2], [18.2, 16.1], [2.96, 2.10], [1.32, 0.750], [1.30, 0.492]]
    np.testing.assert_allclose([outlook.semi_axes for outlook in outlooks], expected, rtol=5e-3)


@pytest.mark.slow
def test_the_outlook_is_what_flights_with_no_later_correction_do():
    normal_errors = {"execution": {"fixed_magnitude_m_s": 0.02, "fixed_pointing_m_s": 0.02}}
    mission = ocp.Mission.load(MSL).changed(SPARSE | normal_errors)
    design = mission.solve()
    first = mission._review(design).outlooks[0]
    node = np.flatnonzero(design.gains.any(axis=(1, 2)))[0]
    problem = replace(mission.problem(), schedule=ocp.Schedule(burns=[], corrections=[node], cutoff=168 * HOUR))
    outputs = ocp.monte_carlo(problem, design, 2000).outputs
    np.testing.assert_allclose(
        np.linalg.eigvalsh(np.cov(outputs["entry B-plane"].T))[::-1] ** 0.5, first.semi_axes, rtol=0.1
    )
    assert np.mean(outputs["entry angle"] < 0) == pytest.approx(first.impact, abs=0.03)


@pytest.mark.slow
def test_optimal_guidance_keeps_an_unbounded_arrival_linear():
    changes = {"corrections.guidance": "optimal", "corrections.budget": "sum", "delivery.arrival_s": None}
    mission = ocp.Mission.load(MSL).changed(
        SPARSE | changes | {"delivery.entry_angle_deg": None, "delivery.b_plane_km": [20, 20]}
    )
    free = ocp.solve(mission.problem(), mission.method(), guess=mission.guess())
    assert mission.summary(free)["entry_position_km"] > 5000
    design, summary = sampled_like_predicted(mission, 1000)
    assert summary["entry_position_km"] < 1000
    assert design.cost < 1.1 * free.cost


@pytest.mark.slow
def test_a_body_whose_place_is_uncertain_is_found_by_a_camera():
    uncertain = {"uncertain_bodies": {"body": "mars", "position_km": 30.0, "gm_km3_s2": 1.0}}
    blind = ocp.Mission.load(MSL).changed(SPARSE | uncertain)
    camera = {"body": "mars", "every_minutes": 240, "start": "2012-07-25T00:00:00Z", "optical_arcsec": 0.5}
    sighted = replace(blind, tracking=[*blind.tracking, camera | {"optical_bias_arcsec": 0.2}])
    _, with_camera = sampled_like_predicted(sighted, 1000)
    without = blind.summary(blind.solve())
    assert min(np.divide(without["entry_b_plane_sigma_km"], with_camera["entry_b_plane_sigma_km"])) > 2


@pytest.mark.parametrize(
    "entry",
    [
        {"stations": ["West", "East"], "range_m": 10, "range_bias_m": 50},
        {"stations": ["Middle"], "range_rate_mm_s": 1, "range_rate_bias_mm_s": 1, "range_rate_bias_role": "considered"},
        {"baselines": [["West", "Middle"], ["West", "East"]], "delta_dor_m": 0.5, "delta_dor_bias_m": 0.5},
        {"body": "earth", "optical_arcsec": 2.0, "windows": [[date(2), date(10)], [date(20), date(35)]]},
    ],
    ids=["range", "range rate", "delta-DOR", "angles"],
)
def test_each_kind_of_tracking_serves_alone(entry):
    mission = small_mission({"tracking": entry | {"every_minutes": 45}})
    _, summary = sampled_like_predicted(mission)
    untracked = small_mission({"tracking": None, "corrections": None})
    assert summary["final_knowledge_km"] < 0.85 * untracked.summary(untracked.solve())["final_knowledge_km"]
    if "windows" in entry:
        hours = mission.problem().navigation[0].times / HOUR
        np.testing.assert_allclose(hours, [*np.arange(2, 10, 0.75), *np.arange(20, 35, 0.75)])


def test_delta_dor_is_the_difference_of_two_ranges():
    sky = ocp.models.Ephemeris(epoch="2027-03-01", span=(0, HOUR), bodies=[])
    dynamics = sky.dynamics()
    west, east = (
        ocp.models.GroundStation(name, latitude_deg=30, longitude_deg=east) for name, east in (("W", -60), ("E", 20))
    )
    expression = ocp.models.DeltaDor(west, east, noise=1.0).expression(sky, dynamics)
    ranges = [np.linalg.norm(LAST[:3] - station.state(sky, 100.0)[:3]) for station in (west, east)]
    assert float(dynamics._symbols.function(expression, "")(LAST, 0, 100.0)) == pytest.approx(ranges[0] - ranges[1])


def test_each_correction_nulls_the_delivery_that_it_aims_at():
    """With exact knowledge and burns, and no noise."""
    deliveries = [{"name": "gate", "epoch": date(30)}, {"name": "entry"}]
    exact = {
        "tracking": None,
        "orbit_accuracy": {"position_km": 0, "velocity_m_s": 0},
        "noise": None,
        "execution": None,
    }
    mission = small_mission(exact | {"delivery": deliveries})
    summary = mission.summary(mission.solve())
    assert max(summary["gate_position_km"], summary["entry_position_km"]) < 1e-6
    onward = mission.changed({"corrections.aims": ["entry", "entry"]})
    summary = onward.summary(onward.solve())
    assert summary["gate_position_km"] > 1
    assert summary["burn_rms_m_s"][1] < 1e-6


def test_a_table_of_orbit_accuracies_stands_for_the_tracking():
    early = {"position_km": 3.0, "velocity_m_s": 0.02}
    late = {"start": date(20), "axes": "RTN", "position_km": [0.1, 0.4, 0.8], "velocity_m_s": 0.005}
    mission = small_mission({"tracking": None, "orbit_accuracy": [early, late]})
    design, _ = sampled_like_predicted(mission)
    knowledge = [mission._review(design).knowledge(hours * HOUR)[0] for hours in (13, 37)]
    assert knowledge == pytest.approx([3 * 3**0.5, 0.9])


def test_errors_in_rtn_with_a_correlation_equal_their_whole_matrix():
    correlation = {"of": ["position_t", "velocity_r"], "value": -0.9}
    errors = {"axes": "RTN", "position_km": [1, 2, 3], "velocity_m_s": [4, 5, 6], "correlations": [correlation]}
    problem = small_mission({"initial_knowledge": errors}).problem()
    position, velocity = np.reshape(problem.initial.mean, (2, 3))
    normal = np.cross(position, velocity)
    axes = np.kron(np.eye(2), [each / np.linalg.norm(each) for each in (position, np.cross(normal, position), normal)])
    expected = np.diag([1, 2, 3, 4e-3, 5e-3, 6e-3]) ** 2
    expected[1, 3] = expected[3, 1] = -0.9 * 2 * 4e-3
    np.testing.assert_allclose(axes @ problem.initial.error @ axes.T, expected, atol=1e-13)
    whole = small_mission({"initial_knowledge": {"axes": "RTN", "covariance": expected}}).problem()
    np.testing.assert_allclose(whole.initial.error, problem.initial.error, atol=1e-13)


@pytest.mark.parametrize("speed", [0.9, 0.97, 1.0, 1.4], ids=["ellipse", "long ellipse", "hyperbola", "fast"])
@pytest.mark.parametrize("hours", [-0.6, 0.3])
def test_the_periapsis_and_its_time_on_any_conic(speed, hours):
    periapsis = entry_state(0.0) * np.repeat([1, speed], 3)
    state = coast(periapsis, 0, hours)
    assert ocp.models.time_to_periapsis(state, gm=GM) == pytest.approx(-hours * HOUR)
    assert ocp.models.periapsis_radius(state, gm=GM) == pytest.approx(periapsis[0])


def test_the_samples_expose_a_filter_that_nonlinearity_breaks():
    wide = {"initial_knowledge": {"position_km": 3000, "velocity_m_s": 10}, "tracking.range_m": 1}
    mission = small_mission(wide)
    assert ocp.monte_carlo(mission.problem(), mission.solve(), 500).filter_is_consistent is False


@pytest.mark.parametrize(("room_km", "is_kept"), [(100.0, True), (-100.0, False)])
def test_an_altitude_limit_holds_on_the_whole_path(room_km, is_kept):
    lowest = np.linalg.norm(LAST[:3]) - 6371.0
    mission = small_mission({"altitude_limit": [{"least_km": lowest - room_km, "risk": 0.05}]})
    design = mission.solve()
    assert design.converged == is_kept
    assert all("altitude" in check.name for check in design.violations)
    assert ocp.monte_carlo(mission.problem(), design, 500).passed == is_kept
