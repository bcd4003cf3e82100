"""The cruise form. The Artemis II figures are those of a separate NumPy, SciPy and ERFA analysis."""

import json
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest
import tomli_w
from files_support import covariance_text, dated, oem_text
from studies_support import command

import ocp
from ocp.cli import _forms as cruise
from ocp.cli._cases import Case
from ocp.cli._main import main

QUICK = ("--samples", 0, "--no-plots")
KEYS = ("entry_angle_sigma_deg", "final_position_km", "final_knowledge_km", "dv99_m_s")


def artemis(**tables):
    """None takes a key or a table out."""
    mission = Case("artemis-2").defaults()
    for name, changes in tables.items():
        if changes is None:
            del mission[name]
        else:
            mission[name] = {k: v for k, v in (mission.get(name, {}) | changes).items() if v is not None}
    return mission


@pytest.fixture
def run(tmp_path, capsys):
    def run(mission, *options):
        (tmp_path / "mission.toml").write_text(tomli_w.dumps(mission))
        status, _, errors = command(capsys, "run", tmp_path / "mission.toml", "--out", tmp_path / "out", *options)
        path = tmp_path / "out" / "summary.json"
        return status, json.loads(path.read_text()) if path.exists() else None, errors

    return run


@pytest.mark.parametrize(
    ("corrections", "role", "figures", "burns", "status"),
    [
        ({"guidance": "none"}, "estimated", [1.160, 1760, 0.339, 0], [0, 0, 0], 1),
        ({}, "estimated", [0.03818, 2.842, 0.3391, 6.537], [1.327, 0.412, 0.417], 0),
        ({"cutoff_hours": 0}, "estimated", [0.03626, 2.341, 0.3390, 6.144], [1.327, 0.403, 0.311], 0),
        ({}, "considered", [0.04175, 3.157, 0.4040, 6.597], [1.325, 0.424, 0.432], 1),
        ({}, "ignored", [0.04763, 3.707, 0.3718, 6.827], [1.339, 0.495, 0.463], 1),
    ],
)
def test_fixed_laws_match_the_reference(run, corrections, role, figures, burns, status):
    mission = artemis(
        corrections={"guidance": "targeting", "budget": "sum", **corrections}, tracking={"range_bias_role": role}
    )
    got, summary, errors = run(mission, *QUICK)
    assert [*(summary[key] for key in KEYS), *summary["burn_rms_m_s"]] == pytest.approx(figures + burns, rel=3e-3)
    assert (got, summary["converged"], "entry angle is violated" in errors) == (status, not status, bool(status))


def test_a_file_that_asks_for_the_sum_gets_the_least_sum(run):
    _, summary, _ = run(artemis(corrections={"budget": "sum"}), *QUICK)
    assert summary["dv99_m_s"] == pytest.approx(5.392, rel=2e-3)
    assert summary["dv_sum_m_s"] == pytest.approx(summary["dv99_m_s"])


def test_the_nominal_and_the_error_budget_match_the_reference():
    mission = artemis(corrections={"guidance": "targeting"})
    problem = cruise.problem(mission)
    design = cruise.design(mission, problem)
    assert design.states[0, :3] == pytest.approx([-121819.274, -314991.843, -172581.587], abs=0.05)
    assert design.states[-1, :3] == pytest.approx([4093.75, 4724.73, 1902.40], abs=0.05)
    assert sum(len(observation.times) for observation in problem.navigation) == 239
    angle = ocp.models.entry_angle(problem.dynamics.state, gm=398600.4355, radius=6500.057)
    shares = ocp.assess(problem, design).shares(angle)
    shares["stations"] = sum(shares[name] for name in ("Goldstone", "Madrid", "Canberra"))
    expected = {"process noise": 79.4, "stations": 15.8, "execution error": 2.9, "initial spread": 1.6}
    assert {name: 100 * shares[name] for name in expected} == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_artemis_passes_within_its_budget_and_exports(tmp_path, capsys):
    assert command(capsys, "run", "artemis-2", "--out", tmp_path)[0] == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["mc_dv99_m_s"] <= 3.70 and summary["mc_passed"]
    assert summary["dv99_m_s"] == pytest.approx(summary["mc_dv99_m_s"], rel=0.04)
    assert summary["dv99_m_s"] == pytest.approx(summary["dv_tight_m_s"], rel=1e-6)
    assert summary["dv_sum_m_s"] == pytest.approx(5.681, rel=0.02)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(title in page for title in ("Tracking passes", "Error budget", "TCM 3", "Delivery", "% of the total"))
    assert tomllib.loads((tmp_path / "params.toml").read_text())["case"] == "cruise"
    assert command(capsys, "export", tmp_path, "--oem", tmp_path / "orion.oem")[0] == 0


@pytest.mark.parametrize("with_epoch", [True, False])
def test_a_file_serves_as_the_reference_and_its_burn_is_named(run, tmp_path, with_epoch):
    stated = artemis(corrections={"guidance": "targeting"})
    problem = cruise.problem(stated)
    coast = cruise.design(stated, problem)
    burns = np.zeros_like(coast.controls)
    burns[180, 0] = 2e-4  # after the reference's epoch
    states = ocp.propagate(problem.dynamics, coast.states[0], coast.times, burns, tolerance=1e-13)
    dates = dated(datetime(2026, 4, 6, 4), coast.times.round())
    (tmp_path / "orion.oem").write_text(oem_text((dates, states)))

    dropped = ["position_km", "velocity_km_s"] + ["epoch"] * (not with_epoch)
    reference = {"file": "orion.oem", **dict.fromkeys(dropped)}
    mission = artemis(reference=reference, corrections={"guidance": "targeting"}, delivery={"entry_angle_deg": None})
    status, summary, errors = run(mission, *QUICK)
    assert status == 0 and summary["final_position_km"] == pytest.approx(2.842, rel=0.01)
    assert "a burn of 0.2 m/s near 2026-04-09T2" in errors and len(summary["file_unscheduled"]) == 1
    end = ocp.load(tmp_path / "out" / "design.npz").states[-1, :3]
    assert end == pytest.approx((coast.states if with_epoch else states)[-1, :3], abs=0.01)
    assert (summary["dv_nominal_m_s"] > 0.1) == (not with_epoch) and summary["file_departure_km"] > 1


def test_a_mars_approach_meets_its_b_plane_ellipse(run):
    end = datetime(2027, 8, 20)
    mars = ocp.models.Ephemeris(epoch=end, span=(-1, 1), centre="sun", bodies=["mars"]).state("mars", 0.0)
    arrival = mars + np.array([30e3, 5e3, 3e3, -3.5, 0, 0])
    mission = artemis(noise={"acceleration_km_s1p5": 1e-10}, tracking={"every_minutes": 600})
    mission["reference"] = {"start": end - timedelta(40), "end": end, "epoch": end, "time_system": "TDB"}
    mission["reference"] |= {"position_km": arrival[:3].tolist(), "velocity_km_s": arrival[3:].tolist()}
    mission["forces"] = {"centre": "sun", "bodies": ["mars", "jupiter"]}
    mission["solar_pressure"] = {"area_m2": 10, "mass_kg": 1000, "sigma_percent": 5, "correlation_days": 7}
    mission["corrections"] = {"epochs": [end - timedelta(days) for days in (20, 5)], "cutoff_hours": [48, 12]}
    mission["delivery"] = {"body": "mars", "b_plane_km": [300, 240]}
    status, summary, errors = run(mission, "--samples", 2000)
    assert status == 0 and summary["mc_passed"], errors
    assert max(np.divide(summary["b_plane_sigma_km"], [300, 240])) == pytest.approx(1, abs=0.01)


def test_a_missing_table_means_none(run):
    tables = [
        "noise",
        "initial_knowledge",
        "initial_estimate_spread",
        "tracking",
        "corrections",
        "execution",
        "delivery",
    ]
    status, summary, _ = run(artemis(**dict.fromkeys(tables)), *QUICK)
    assert (status, summary["final_position_km"], summary["burn_rms_m_s"]) == (0, 0, [])
    assert "entry_angle_sigma_deg" not in summary


def test_a_delivery_that_no_filter_could_meet_is_explained(run):
    mission = artemis(tracking={"range_bias_role": "considered"}, delivery={"position_km": 0.5})
    status, summary, errors = run(mission, *QUICK)
    assert (status, summary) == (1, None)
    assert errors.startswith("ocp: the final position bound is below what navigation and execution error allow")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"forces": None}, "forces"),
        ({"reference": None}, "reference"),
        ({"tracking": None}, "expected a [tracking] table"),
        ({"delivery": None}, "[delivery] table"),
        ({"tracking": {"range_m": None}}, "range_m"),
        ({"tracking": {"range_bias_role": "solved"}}, "range_bias_role"),
        ({"reference": {"file": "orion.oem"}}, "a file or a state"),
        ({"reference": {"axes": "ITRF"}}, "'ITRF'"),
        ({"reference": {"end": datetime(2026, 4, 1)}}, "reference.end"),
        ({"corrections": {"epochs": [datetime(2027, 1, 1)]}}, "corrections.epochs"),
        ({"corrections": {"cutoff_hours": [1, 2]}}, "cutoff_hours"),
        ({"delivery": {"b_plane_km": [1, 1]}}, "hyperbolic"),
        ({"forces": {"bodies": ["vulcan"]}}, "vulcan"),
        ({"reference": {"tolerance_km": 10.0}}, "tolerance_km"),
        ({"tracking": {"stations": artemis()["tracking"]["stations"] * 34}}, "at most 100, got 102"),
    ],
)
def test_bad_input_is_named(run, tables, message):
    status, summary, errors = run(artemis(**tables), *QUICK)
    assert (status, summary) == (2, None) and message in errors


def write_flight(folder, *, scale=1.0, burn=0.0, covariance_hour=None):
    """Two days about the Earth, with any burn after six hours. Returns a mission that follows the file."""
    start, times = datetime(2027, 6, 9), np.arange(49) * 3600.0
    ephemeris = ocp.models.Ephemeris(epoch=start, time_system="UTC", span=(0, times[-1]), bodies=[])
    burns = np.outer(np.arange(48) == 6, [0, 0, burn])
    states = ocp.propagate(ephemeris.dynamics(impulsive=True), [1e5, 8e4, 3e4, 1.3, 1.7, 0.6], times, burns)
    text = oem_text((dated(start, times), scale * states))
    if covariance_hour is not None:
        text += covariance_text(start + timedelta(hours=covariance_hour), np.diag([4.0, 9, 16, 1e-8, 1e-8, 1e-8]))
    (folder / "probe.oem").write_text(text)
    reference = {"file": str(folder / "probe.oem"), "start": start, "epoch": start, "end": start + timedelta(2)}
    return {"case": "cruise", "reference": reference, "forces": {"centre": "earth"}}


def test_a_file_in_metres_is_refused(run, tmp_path):
    status, summary, errors = run(write_flight(tmp_path, scale=1e3), *QUICK)
    assert (status, summary) == (2, None) and "likely in metres and m/s" in errors


def test_a_nominal_far_from_its_file_is_refused_unless_that_is_allowed(run, tmp_path):
    mission = write_flight(tmp_path, burn=0.3)
    status, summary, errors = run(mission, *QUICK)
    assert (status, summary) == (2, None) and "the largest being a burn of 300 m/s near 2027-06-09T06:00:00" in errors
    mission["reference"]["tolerance_km"] = 1e5
    status, summary, _ = run(mission, *QUICK)
    assert status == 0 and summary["file_departure_km"] == pytest.approx(0.3 * 42 * 3600, rel=0.1)


def test_the_covariance_at_the_start_of_a_file_is_the_initial_knowledge(tmp_path):
    mission = write_flight(tmp_path, covariance_hour=0)
    problem = cruise.problem(mission)
    errors = ocp.assess(problem, cruise.design(mission, problem)).error_covariances
    assert np.diag(errors[0]) == pytest.approx([4.0, 9, 16, 1e-8, 1e-8, 1e-8])


def test_a_covariance_that_is_not_used_is_named(run, tmp_path):
    assert "Start at the nearest one, 2027-06-09T03:00:00" in run(write_flight(tmp_path, covariance_hour=3), *QUICK)[2]
    stated = {"initial_knowledge": {"position_km": 1.0, "velocity_m_s": 0.1}}
    assert "since [initial_knowledge] is given" in run(write_flight(tmp_path, covariance_hour=0) | stated, *QUICK)[2]


def test_a_state_in_metres_a_second_is_named():
    mission = artemis(reference={"velocity_km_s": [472.5, 803.9, 397.6]}, delivery={"entry_radius_km": None})
    del mission["delivery"]["entry_angle_deg"]
    with pytest.warns(UserWarning, match="velocity_km_s: a speed of 1014 km/s suggests m/s"):
        cruise.problem(mission)


def test_an_idle_station_and_a_correction_with_no_data_are_named(run):
    mission = artemis(corrections={"guidance": "targeting", "cutoff_hours": [48, 2, 18]})
    mission["tracking"]["stations"].append({"name": "Pole", "latitude_deg": 90, "longitude_deg": 0, "height_m": 0})
    errors = run(mission, *QUICK)[2]
    assert "Pole never sees" in errors and "Madrid" not in errors
    assert "correction 1 has no measurement" in errors and "correction 2 has" not in errors
    assert "correction 3 has no measurement before its cut-off that correction 2 lacks" in errors


def test_the_budget_is_also_named_after_its_quantile(run):
    mission = artemis(corrections={"guidance": "targeting", "quantile": 0.95})
    _, summary, _ = run(mission, "--samples", 50, "--no-plots")
    assert (summary["dv95_m_s"], summary["mc_dv95_m_s"]) == (summary["dv99_m_s"], summary["mc_dv99_m_s"])


@pytest.mark.slow
def test_artemis_is_certified(tmp_path):
    assert main(["run", "artemis-2", "--certify", "--no-plots", "--out", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["mc_passed"]
