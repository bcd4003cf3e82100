"""A mission flies its user's trajectory file."""

import json

import numpy as np
import pytest
from mission_support import GM, HOUR, RADIUS, coast, date, with_file
from studies_support import command

import ocp

BURN, SMALL, JUMP = np.r_[0, 0, 0, 0.012, -0.016, 0], np.r_[0, 0, 0, 0, 0, 4e-4], np.r_[3.0, 0, 4.0, 0, 0, 0]
EVENTS = {8: BURN, 20: JUMP, 30: SMALL}


def flown_angle(design):
    state = design.states[0]
    for burn, start, end in zip(design.controls, design.times, design.times[1:], strict=False):
        state = coast(state + np.r_[0, 0, 0, burn], start / HOUR, end / HOUR)
    return np.degrees(ocp.models.entry_angle(state, gm=GM, radius=RADIUS))


@pytest.mark.parametrize("guidance", ["targeting", "optimal"])
def test_its_burns_are_planned_and_its_entry_angle_is_kept(tmp_path, guidance):
    changes = {"reference.least_burn_m_s": 1.0, "corrections.guidance": guidance, "delivery.entry_angle_deg": 0.2}
    mission = with_file(tmp_path / "a.oem", EVENTS, changes)
    design = mission.solve()
    summary = mission.summary(design)
    assert summary["planned_burns_m_s"] == pytest.approx([20.0], rel=0.02)
    assert len(summary["burn_rms_m_s"]) == 3
    assert [flown_angle(design), summary["entry_entry_angle_deg"]] == pytest.approx([-8.0, -8.0], abs=1e-3)
    assert [event.split()[1] for event in summary["file_unscheduled"]] == ["jump", "burn"]
    assert 1 < summary["file_departure_km"] < 43  # what the small burn alone would make of the 30 hours before it
    assert ocp.monte_carlo(mission.problem(), design, 1000).passed


def test_a_clean_file_is_followed_exactly(tmp_path):
    mission = with_file(tmp_path / "a.oem", {8: BURN})
    summary = mission.summary(mission.solve())
    assert summary["planned_burns_m_s"] == pytest.approx([20.0], rel=1e-6)
    assert summary["file_departure_km"] < 1e-3


def test_a_departure_past_the_tolerance_is_refused_before_any_solve(tmp_path):
    mission = with_file(tmp_path / "a.oem", EVENTS, {"reference.least_burn_m_s": 50.0, "reference.tolerance_km": 30.0})
    with pytest.raises(ocp.InputError, match=r"within 30 km.*a burn of 20 m/s"):
        mission.problem()


def test_planned_burns_have_their_own_errors(tmp_path):
    changes = {"planned_execution": {"proportional_pointing_deg": 1.0}, "initial_estimate_spread": None}
    mission = with_file(tmp_path / "a.oem", {8: BURN}, changes)
    design = mission.solve()
    after = np.flatnonzero(design.controls.any(axis=1))[0] + 1
    across = design.covariances[after, 5, 5] ** 0.5  # the burn has no part along z
    assert across == pytest.approx(0.020 * np.radians(1.0), rel=0.03)
    result = ocp.monte_carlo(mission.problem(), design, 2000)
    assert np.diag(result.covariances[-1]) == pytest.approx(np.diag(design.covariances[-1]), rel=0.15)


def test_the_command_prints_one_table_into_a_folder_named_after_the_file(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = {"reference.least_burn_m_s": 1.0, "corrections.guidance": "optimal"}
    with_file(tmp_path / "a.oem", EVENTS, changes).save("homeward.toml")
    status, out, errors = command(capsys, "run", "homeward.toml", "--samples", 200)
    assert (status, out.count("smoothed over")) == (0, 2)
    assert ["leave out the pull of the Moon" in line for line in errors.splitlines()] == [True]
    folder = tmp_path / "results" / "homeward"
    assert json.loads((folder / "summary.json").read_text())["correction_epochs"][0] == date(16).isoformat()
    page = (folder / "report.html").read_text()
    assert all(title in page for title in ("If no later correction is made", "Error budget", "knowledge [km]"))
    (tmp_path / "a.oem").unlink()
    assert command(capsys, "export", folder, "--oem", "again.oem", "--c", "c")[0] == 0


@pytest.mark.filterwarnings("ignore:.*schedule lacks")
@pytest.mark.parametrize("corrections", [[16, 40], [16]])
def test_a_cruise_keeps_the_entry_angle_of_its_file_or_says_that_it_does_not(tmp_path, corrections, recwarn):
    changes = {"case": "cruise", "corrections.epochs": list(map(date, corrections)), "delivery.name": None}
    mission = with_file(
        tmp_path / "a.oem", {8: np.r_[0, 0, 0, 0, 5e-3, 5e-3]}, changes | {"delivery.entry_angle_deg": 0.03}
    )
    design = mission.solve()
    assert mission.summary(design)["entry_angle_deg"] == pytest.approx(flown_angle(design), abs=1e-3)
    is_said = any("nominal's entry angle" in str(warning.message) for warning in recwarn)
    assert (abs(flown_angle(design) + 8) < 0.03, is_said) == (len(corrections) > 1, len(corrections) == 1)
