"""The mission file: its keys, its errors, and the folders that earlier releases made of it."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mission_support import STATIONS, TABLES, date, small_mission
from studies_support import command

import ocp

CORRELATION = {"of": ["position_x", "velocity_y"], "value": 0.9}
CONTRADICTION = [
    {"of": [f"position_{a}", f"position_{b}"], "value": value}
    for a, b, value in (("x", "y", 0.9), ("y", "z", 0.9), ("x", "z", -0.9))
]


def test_a_mission_is_built_changed_saved_and_loaded(tmp_path):
    mission = ocp.Mission(**TABLES)
    assert mission == small_mission() == pickle.loads(pickle.dumps(mission))
    assert mission.problem() is mission.problem()
    changed = replace(mission, corrections=replace(mission.corrections, cutoff_hours=np.array([1, 2])))
    assert changed == mission.changed({"corrections.cutoff_hours": [1, 2]})
    changed.save(tmp_path / "a.toml")
    assert ocp.Mission.load(tmp_path / "a.toml") == changed
    assert mission.time_of("2027-03-01T01:00:00") == 3600


def test_one_table_or_a_list_and_stations_by_name_or_in_place():
    in_place = small_mission({"stations": None, "tracking": TABLES["tracking"][0] | {"stations": STATIONS}})
    assert in_place.solve().cost == small_mission().solve().cost


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tracking.range_km": 1}, r"unknown key tracking\[0\].range_km; did you mean tracking\[0\].range_m"),
        ({"corections.epochs": []}, "unknown key corections.epochs; did you mean corrections.epochs"),
        ({"forces": None}, r"expected a \[forces\] table"),
        ({"forces.j2": "yes"}, "forces.j2: expected true or false"),
        ({"forces.bodies": "moon"}, "forces.bodies: expected a list"),
        ({"forces.bodies": ["selene"]}, "forces: .*'selene'"),
        ({"noise": 1e-7}, "noise: expected a table"),
        ({"reference.start": "1/3/2027"}, "reference.start: expected a date"),
        ({"reference.position_km": [1, 2]}, "reference.position_km: expected a list of 3"),
        ({"tracking.range_m": "30 m"}, r"range_m: expected a number, without quotes"),
        ({"tracking.range_m": -1}, r"range_m: expected a number in \[0"),
        ({"tracking.range_m": float("nan")}, r"range_m: expected a finite number"),
        ({"tracking.stations": ["Wets"]}, "no station is called 'Wets'; did you mean West"),
        ({"tracking.stations": [STATIONS[0] | {"height_m": 5}]}, "one place for West"),
        ({"tracking.stations": None}, r"stations: expected a value"),
        ({"tracking.delta_dor_m": 1}, "baselines: expected a value"),
        ({"tracking.optical_bias_arcsec": 1}, "optical_bias_arcsec: expected optical_arcsec beside it"),
        ({"tracking.start": date(60)}, "tracking.start: expected a span that overlaps the flight"),
        ({"tracking.every_minutes": 1e-6}, "every_minutes: expected at least"),
        ({"orbit_accuracy": {"position_km": 1, "velocity_m_s": 1}}, "in place of"),
        ({"initial_knowledge.axes": "LVLH"}, "initial_knowledge.axes: expected ICRF"),
        ({"initial_knowledge.axes": "RTN", "initial_knowledge.correlations": [CORRELATION]}, "position_r"),
        ({"initial_knowledge.correlations": CONTRADICTION}, "indefinite"),
        ({"initial_knowledge": {"covariance": -np.eye(6)}}, "initial_knowledge.covariance: expected a positive"),
        ({"initial_knowledge": {"from_file": True}}, "from_file: expected a reference file"),
        ({"uncertain_bodies": {"body": "mars", "position_km": 1}}, r"uncertain_bodies\[0\].body"),
        ({"uncertain_bodies": {"body": "earth", "position_km": 1}}, "none for the centre"),
        ({"corrections.aims": ["entry", "entyr"]}, "no delivery is called 'entyr'; did you mean entry"),
        ({"corrections.aims": ["entry"]}, "corrections.aims: expected one for each"),
        ({"delivery.epoch": date(30)}, "a delivery after correction 2"),
        ({"delivery.epoch": date(49)}, "delivery.epoch: expected a date from"),
        ({"delivery": [{"name": "a"}, {"name": "a"}]}, r"delivery\[0\].name: expected a name of its own"),
        ({"delivery.body": "moon"}, "delivery: .*'moon'"),
        ({"delivery.entry_radius_km": None}, "entry_angle_deg: expected entry_radius_km"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(ocp.InputError, match=message):
        small_mission(changes).problem()


def test_a_sweep_reaches_into_a_list(tmp_path, capsys):
    small_mission().save(tmp_path / "a.toml")
    options = "--vary", "tracking[0].range_m=10,300", "--samples", 0, "--no-plots", "--out", tmp_path / "out"
    assert command(capsys, "sweep", tmp_path / "a.toml", *options)[0] == 0
    table = np.genfromtxt(tmp_path / "out" / "sweep.csv", delimiter=",", names=True, usecols=range(8))
    assert table["entry_position_km"][0] < table["entry_position_km"][1]


def test_a_released_cruise_folder_still_exports_and_runs(tmp_path, capsys):
    folder = shutil.copytree(Path(__file__).with_name("released-cruise"), tmp_path / "old")
    assert command(capsys, "export", folder, "--c", tmp_path / "c", "--oem", tmp_path / "a.oem")[0] == 0
    mission, stored = ocp.Mission.load(folder / "params.toml"), ocp.load(folder / "design.npz")
    assert ocp.assess(mission.problem(), stored).passed
    sigmas = np.sqrt(np.diag(stored.covariances[-1]))
    change = mission.solve().covariances[-1] - stored.covariances[-1]  # the stored one's pole stood still
    assert np.abs(change / np.outer(sigmas, sigmas)).max() < 1e-5
