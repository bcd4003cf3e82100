"""A mission that chooses its corrections."""

import json
from datetime import datetime, timedelta
from importlib import resources

import numpy as np
import pytest
from mission_support import HOUR, date, small_mission, with_file
from studies_support import command

import ocp

CHOOSE = {"corrections.choose": "epochs"}
ARTEMIS = resources.files("ocp.examples") / "artemis-2.toml"
pytestmark = pytest.mark.filterwarnings("ignore:corrections.cutoff_hours")


def hours_of(mission):
    return mission.choice().times / HOUR


def assert_as_its_own_file(mission):
    """The chosen epochs, written into the file, give the same design."""
    design = mission.solve()
    assert design.converged and design.cost <= (mission.choice().first_guess.cost or np.inf)
    table = mission._chosen_at(mission.summary(design)["correction_epochs"])
    assert mission.changed({"corrections": table._as_dict()}).solve().cost == pytest.approx(design.cost, rel=1e-6)


def test_the_rules_are_kept_and_no_epochs_on_a_grid_are_better():
    rules = {
        "corrections.least_spacing_hours": 12,
        "corrections.blackouts": [[date(-2), date(6)], [date(22), date(30)]],
    }
    mission = small_mission(CHOOSE | rules)
    first, second = hours_of(mission)
    assert second - first >= 12 and not any(hour < 6 or 22 < hour < 30 for hour in (first, second))
    assert_as_its_own_file(mission)
    for pair in [(6, 19), (6, 31), (7, 37), (11, 33), (15, 41)]:
        design = small_mission({"corrections.epochs": list(map(date, pair))}).solve()
        assert not design.converged or mission.solve().cost <= 1.01 * design.cost


def test_a_run_reports_the_number_and_the_passes_and_exports_without_a_second_search(tmp_path, capsys, monkeypatch):
    small_mission({"corrections.choose": "number", "corrections.most": 3}).save(tmp_path / "probe.toml")
    status, printed, _ = command(capsys, "run", tmp_path / "probe.toml", "--out", tmp_path / "out", "--samples", 500)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    budgets = summary["budget_by_number_m_s"]
    assert status == 0 and "first guess" in printed and len(budgets) == 3
    assert summary["dv99_m_s"] == budgets[len(summary["correction_epochs"]) - 1] <= summary["first_guess_budget_m_s"]
    report = (tmp_path / "out" / "report.html").read_text()
    assert all(title in report for title in ("When to correct", "Choice of epochs", "Without each tracking pass"))

    monkeypatch.setattr("ocp.mission._mission.chosen", None)
    assert command(capsys, "export", tmp_path / "out", "--oem", tmp_path / "probe.oem")[0] == 0


def test_a_station_with_several_kinds_of_data_is_one_source():
    entry = {"stations": ["West", "East"], "every_minutes": 120}
    mission = small_mission({"tracking": [entry | {"range_m": 30}, entry | {"range_rate_mm_s": 3}]})
    assert {each.source for each in mission.rank_passes(mission.solve())} == {"West", "East"}


@pytest.mark.parametrize(
    "changes",
    [
        {"tracking": None, "orbit_accuracy": [{"position_km": 1.0, "velocity_m_s": 0.01, "start": date(4)}]},
        {"corrections.cutoff_hours": [6, 1], "corrections.windows": [[date(8), date(20)], [date(30), date(60)]]},
        pytest.param(
            {
                "corrections.guidance": "optimal",
                "tracking[0].range_bias_m": 50,
                "tracking[0].range_bias_role": "considered",
            },
            marks=pytest.mark.slow,
        ),
        pytest.param({"case": "cruise", "corrections.cutoff_hours": 0}, marks=pytest.mark.slow),
    ],
)
def test_other_kinds_of_mission_choose_too(changes):
    mission = small_mission(CHOOSE | changes)
    assert_as_its_own_file(mission)
    assert mission.solve().cost < 0.95 * mission.choice().first_guess.cost


def test_planned_burns_stay_and_so_does_a_correction_at_one(tmp_path):
    listed = {"corrections.epochs": [date(8), date(16), date(40)], "corrections.least_spacing_hours": 2}
    mission = with_file(tmp_path / "probe.oem", {8: np.array([0, 0, 0, 0, 0, 0.01])}, CHOOSE | listed)
    assert len(hours_of(mission)) == 2 and np.all(np.abs(hours_of(mission) - 8) >= 2 - 1e-3)
    assert mission.summary(mission.solve())["planned_burns_m_s"] == pytest.approx([10.0], rel=0.01)
    assert_as_its_own_file(mission)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*that the schedule lacks")
def test_a_cruise_whose_corrections_carry_its_nominal_moves_that_too(tmp_path):
    mission = with_file(tmp_path / "probe.oem", {8: np.array([0, 0, 0, 0, 0, 0.002])}, CHOOSE | {"case": "cruise"})
    assert_as_its_own_file(mission)
    assert mission.solve().delta_v < 0.0021


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"windows": [[date(10), date(12)], [date(13), date(15)]], "least_spacing_hours": 6},
            "corrections.windows: that of burn 2 of 2, 2027-03-01T13:00:00 TDB to .* least spacing",
        ),
        ({"blackouts": [[date(-1), date(49)]]}, "cannot hold it, given the blackouts"),
        ({"least_spacing_hours": 50}, "least spacing"),
        ({"windows": [[date(50), date(60)]]}, "corrections.windows: .* outside the flight"),
        ({"blackouts": [[date(5), date(4)]]}, r"corrections.blackouts\[0\]: expected \[from, to\] in order"),
        ({"choose": None, "least_spacing_hours": 6}, "least_spacing_hours: expected choose beside it"),
        ({"choose": "number"}, "corrections.most"),
        ({"choose": "number", "most": 3, "cutoff_hours": [1, 2]}, "cutoff_hours: expected the same for all"),
        ({"guidance": "none"}, "corrections.choose"),
        ({"epochs": []}, "corrections.choose: expected an epoch"),
    ],
)
def test_what_cannot_be_chosen_is_refused_by_its_key(changes, message):
    with pytest.raises(ocp.InputError, match=message):
        small_mission(CHOOSE | {f"corrections.{key}": value for key, value in changes.items()}).solve()


@pytest.mark.slow
def test_artemis_2_corrects_before_its_flyby_from_any_first_guess():
    own = ocp.Mission.load(ARTEMIS).changed(CHOOSE)
    early = [datetime(2026, 4, 6, 5) + timedelta(hours=hour) for hour in range(3)]
    design = own.changed({"corrections.epochs": early}).solve()
    assert own.choice().first_guess.cost <= 3.62e-3
    assert design.cost == pytest.approx(own.solve().cost, rel=0.01) and design.cost < 1.9e-3
    result = ocp.monte_carlo(own.problem(), own.solve(), 10_000)
    assert result.passed and result.delta_v_quantile(0.99) == pytest.approx(design.cost, rel=0.03)
