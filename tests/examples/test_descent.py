import json
from dataclasses import replace

import numpy as np
import pytest
import tomli_w
from descent_support import degrees_from_vertical, fixed, paper_case, solved, stated, thrusts
from scipy.integrate import solve_ivp

import ocp
from ocp.cli._main import main

TARGET = np.diag([10.0, 10, 10, 1, 1, 1])
ROOMY = {"vehicle.propellant_kg": 800}


def test_the_paper_case():
    _, design = paper_case()
    assert design.cost == pytest.approx(379.2, abs=1)
    assert design.times[-1] == pytest.approx(87, abs=2)
    assert degrees_from_vertical(design.states[:-1]).max() == pytest.approx(86, abs=1e-3)
    assert np.abs(design.details["relaxation_gap"]).max() < 1e-6
    assert np.isnan(design.details["search"][0, 1])  # an infeasible time was met on the way
    low = design.times[:-1][thrusts(design)[:, 0] < 9000]
    assert [low[0], low[-1]] == pytest.approx([41, 76], abs=1.5)
    assert len(low) == pytest.approx((low[-1] - low[0]) / design.times[1] + 1)  # in one piece


@pytest.mark.parametrize(
    ("change", "fuel", "seconds"),
    [
        ({"flight.throttle_margin": "none"}, 357.947, 79),
        ({"flight.thrust_risk": 0.05}, 368.535, 83),
        ({"flight.throttle_margin": "peak"}, 399.611, 91),
    ],
)
def test_the_other_rows(change, fuel, seconds):
    _, design = solved(change)
    assert design.cost == pytest.approx(fuel, abs=1)
    assert design.times[-1] == pytest.approx(seconds, abs=2)


def test_the_closed_form_has_the_reference_gain_and_scatter():
    details = solved(fixed(87, 87))[1].details
    gains, covariances = details["closed_form_gains"], details["closed_form_covariances"]
    assert 1905 * gains[0] == pytest.approx(np.kron([-1.3404, -75.0507], np.eye(3)), abs=1e-4)
    heaviest = 1905 - 4.4865e-4 * 4971.816 * details["closed_form_times"]
    sigma = heaviest * np.sqrt((gains @ covariances @ gains.mT)[:, 0, 0])
    assert sigma[[0, 1, 50, 87]] == pytest.approx([238.087, 236.096, 188.572, 267.250], abs=1e-3)
    assert covariances[-1] == pytest.approx(TARGET, abs=1e-7)


def test_the_held_gains_take_the_lightest_vehicle_to_the_target_and_the_planned_one_inside_it():
    _, design = paper_case()
    drift = np.eye(9, k=3)  # of (r, v, the held acceleration)

    def rate(t, y):
        spreading = drift @ y.reshape(9, 9)
        noise = np.diag(np.repeat([0, 1, 0], 3)) * (575 / (1905 - 4.4865e-4 * 13258.177 * t)) ** 2
        return (spreading + spreading.T + noise).ravel()

    covariance = np.diag([200.0, 200, 200, 10, 10, 10])
    for k, gain in enumerate(design.gains[:, :, :6]):
        held = np.vstack([np.eye(6), gain])
        path = solve_ivp(rate, design.times[k : k + 2], (held @ covariance @ held.T).ravel(), rtol=1e-10, atol=1e-12)
        covariance = path.y[:, -1].reshape(9, 9)[:6, :6]
    assert covariance == pytest.approx(TARGET, abs=1e-6)
    assert np.diag(design.covariances[-1])[:6] == pytest.approx([8.409] * 3 + [0.9033] * 3, rel=0.015)


@pytest.mark.parametrize(
    "change",
    [
        fixed(88),
        {"flight.initial_position_m": [1500, 800, 1500], "flight.initial_velocity_m_s": [-70, -30, 60], **fixed(62)},
        {
            "uncertainty.initial_variance_si": [400, 50, 9, 4, 12, 1],
            "uncertainty.final_variance_si": [4, 20, 9, 1, 2, 3],
        }
        | fixed(90),
        {"weights.control": 0.05, **fixed(90)},
        {"vehicle.min_thrust_n": 0, "uncertainty.initial_variance_si": [0] * 6, **fixed(86)},
        # So little mass is burnt that the paper's margin has no room for scatter along the thrust alone.
        {"vehicle.fuel_rate_s_m": 1e-5, "uncertainty.initial_variance_si": [400, 1, 1, 20, 0.1, 0.1], **fixed(104)},
        {"vehicle.wet_mass_kg": 25e3, "vehicle.propellant_kg": 8e3, "flight.gravity_m_s2": 9.81, **fixed(32)}
        | {"vehicle.min_thrust_n": 2e5, "vehicle.max_thrust_n": 8e5, "uncertainty.force_noise_n_sqrt_s": 5e3},
    ],
    ids=["paper", "out of plane", "unequal", "weight", "known start", "little flow", "booster"],
)
def test_samples_respect_the_risk_and_the_predicted_covariance(change):
    problem, design = solved(ROOMY | {"flight.thrust_risk": 0.02} | change)
    result = ocp.monte_carlo(problem, design, samples=4000)
    assert result.passed
    # The margin is sized for the widest direction of the scatter, so unequal variances leave some of it unused.
    assert 0.005 < result.finding("throttle").sampled < 0.03
    assert np.diag(result.covariances[-1])[:6] == pytest.approx(np.diag(design.covariances[-1])[:6], rel=0.15)


def test_without_a_margin_saturation_spoils_the_landing():
    problem, design = solved({"flight.throttle_margin": "none", **fixed(80)})
    assert ocp.monte_carlo(problem, design, samples=1000).finding("final covariance").verdict == "violated"
    assert [thrusts(design).min(), thrusts(design).max()] == pytest.approx([4971.816, 13258.177], rel=1e-6)


def test_without_noise_the_design_ends_on_its_bound_and_only_saturation_breaks_it():
    problem, design = solved({"uncertainty.force_noise_n_sqrt_s": 0, "flight.thrust_risk": 0.02, **fixed(86)})
    assert design.covariances[-1, :6, :6] == pytest.approx(TARGET, abs=1e-6)
    throttle, *others = problem.constraints
    unlimited = replace(problem, constraints=[replace(throttle, saturate=False), *others])
    assert ocp.monte_carlo(unlimited, design, samples=4000).passed
    assert ocp.monte_carlo(problem, design, samples=4000).finding("final covariance").verdict == "violated"


def test_an_active_pointing_cone_is_met_and_costs_fuel():
    free, tilted = (solved(ROOMY | fixed(92) | {"flight.pointing_deg": angle})[1] for angle in (180, 40))
    assert degrees_from_vertical(free.controls).max() > 45
    assert degrees_from_vertical(tilted.controls).max() == pytest.approx(40, abs=1e-3)
    assert tilted.cost > free.cost + 0.5


def test_a_vertical_drop_where_the_relaxation_is_loose_still_keeps_the_least_thrust():
    drop = {"flight.initial_position_m": [1500, 0, 0], "flight.initial_velocity_m_s": [0, 0, 0]}
    _, design = solved(drop | fixed(48) | {"flight.throttle_margin": "none"})
    assert thrusts(design).min() == pytest.approx(4971.816, rel=1e-6)
    assert degrees_from_vertical(design.controls).max() == pytest.approx(75, abs=0.1)


def test_steps_are_divided_where_a_held_command_could_not_keep_up():
    _, design = solved(ROOMY | fixed(90) | {"uncertainty.final_variance_si": [1, 1, 1, 0.1, 0.1, 0.1]})
    steps = np.diff(design.times)
    assert steps[-1] < steps[0] / 4
    assert design.details["lightest_covariances"][-1] == pytest.approx(TARGET / 10, abs=1e-7)


def run(folder, overrides, *flags):
    tables = {"case": "descent"}
    for key, value in overrides.items():
        table, name = key.split(".")
        tables.setdefault(table, {})[name] = value
    (folder / "case.toml").write_text(tomli_w.dumps(tables))
    return main(["run", str(folder / "case.toml"), "--out", str(folder / "out"), *flags])


def test_the_command_writes_its_summary_and_figures(tmp_path):
    assert run(tmp_path, fixed(87), "--samples", "300") == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["final_time_s"] == pytest.approx(87)
    assert summary["mc_fuel_kg"] == pytest.approx(summary["fuel_kg"], abs=1)
    assert {"figure-trajectory.png", "figure-throttle.png"} <= {path.name for path in (tmp_path / "out").iterdir()}


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"vehicle.propellant_kg": 300, "horizon.segments": 20}, 1, "too little propellant"),
        ({"uncertainty.force_noise_n_sqrt_s": 5000, "horizon.segments": 20}, 1, "no admissible throttle"),
        (fixed(60), 1, "too little thrust"),
        ({"horizon.longest_s": 5}, 1, "too little thrust"),
        ({"flight.glide_slope_deg": 40}, 1, "initial state breaks the constraint 'glide slope'"),
        ({"vehicle.min_thrust_n": 2e4}, 2, "vehicle.min_thrust_n"),
        ({"vehicle.propellant_kg": 2000}, 2, "vehicle.propellant_kg"),
        ({"horizon.shortest_s": 3000}, 2, "horizon.shortest_s"),
        ({"weights.control": 0}, 2, "weights.control"),
    ],
)
def test_failures_are_explained(tmp_path, capsys, change, status, words):
    assert run(tmp_path, change) == status
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out" / "design.npz").exists()


def test_a_tighter_tolerance_makes_the_fuel_fall_with_the_risk():
    # At the default tolerance, the steps are divided at the first of these risks and not at the second.
    fuels = []
    for risk in (0.006, 0.007):
        problem, method = stated({**fixed(87, 30), "flight.thrust_risk": risk})
        fuels.append(ocp.solve(problem, replace(method, tolerance=1e-4)).cost)
    assert fuels[0] - fuels[1] == pytest.approx(376.396 - 376.019, abs=0.15)  # as with continuous feedback
