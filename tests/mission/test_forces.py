"""A low orbit's mission file, with each key of the forces."""

import json
from datetime import datetime

import numpy as np
import pytest
import tomli_w
from forces_support import icgem, random_field, write_spk

import ocp
from ocp.cli._main import main
from ocp.models import Drag, Ephemeris, GravityField, SolarPressure

STATE = np.array([6778.137, 0, 0, 0, 4.763307851, 6.009798822])
SPHERE = {"area_m2": 1.0, "mass_kg": 100.0}
SPAN = {"start": datetime(2025, 3, 20), "end": datetime(2025, 3, 20, 6), "time_system": "TDB"}
TABLES = {
    "case": "mission",
    "reference": SPAN
    | {"epoch": SPAN["start"], "position_km": STATE[:3].tolist(), "velocity_km_s": STATE[3:].tolist()},
    "forces": {"centre": "earth", "bodies": ["moon", 10], "gravity_file": "field.gfc", "degree": 8},
    "solar_pressure": SPHERE | {"shadow": True},
    "drag": SPHERE | {"coefficient": 2.0, "f107": 120, "ap": 4, "sigma_percent": 20, "role": "considered"},
    "initial_knowledge": {"position_km": 0.01, "velocity_m_s": 0.01},
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "field.gfc").write_text(icgem(*random_field(8)))
    (tmp_path / "low.toml").write_text(tomli_w.dumps(TABLES))
    return tmp_path / "low.toml"


def flown(path, times, coefficient=2.0):
    drag = Drag(**SPHERE, coefficient=coefficient, f107=120, ap=4)
    forces = [GravityField(path.with_name("field.gfc")), SolarPressure(**SPHERE, shadow=True), drag]
    return ocp.propagate(Ephemeris(epoch="2025-03-20", span=(0, 21600)).dynamics(forces=forces), STATE, times)


def test_the_file_s_forces_and_their_uncertainties_are_those_of_the_models(path):
    more = {"uncertain": [{"parameter": "j2", "sigma_percent": 0.01}]}
    more["desaturations"] = [{"velocity_m_s": [0, 0.002, 0], "axes": "RTN", "every_hours": 2.5}]
    mission = ocp.Mission.load(path).changed(more)
    problem, guess = mission.problem(), mission.guess()
    end = flown(path, [0, 21600])[-1]
    assert guess.states[-1] == pytest.approx(end, abs=1e-4)

    with pytest.warns(UserWarning, match="beyond degree 8"):
        assessment = ocp.assess(problem, guess)
    position = problem.dynamics.state[:3]
    total, shares = np.trace(assessment.covariance(position)), assessment.shares(position)
    one_sigma = np.linalg.norm((flown(path, [0, 21600], coefficient=2.4)[-1] - end)[:3])
    assert (total * shares["drag"]) ** 0.5 == pytest.approx(one_sigma, rel=0.01)
    # A kick along the track drifts by three times its size a second.
    assert (total * shares["desaturations"]) ** 0.5 == pytest.approx(6e-6 * np.hypot(12600, 3600), rel=0.15)
    assert shares["j2"] > 0


def test_a_kernel_is_a_mission_s_reference(path):
    times = np.linspace(0, 21600, 361)
    states = flown(path, times)
    kernel = write_spk(path.with_name("flown.bsp"), (-99, 399, "J2000", 795700800 + times, states))
    mission = ocp.Mission.load(path).changed({"reference": SPAN | {"file": str(kernel)}})
    assert mission.guess().states[-1] == pytest.approx(states[-1], abs=1e-3)


def test_a_result_records_the_force_that_it_lacks(path, capsys):
    path.write_text(tomli_w.dumps({key: table for key, table in TABLES.items() if key != "drag"}))
    assert main(["run", str(path), "--samples", "200", "--out", str(path.parent / "out")]) == 0
    assert "Add [drag]" in capsys.readouterr().err
    stored = json.loads((path.parent / "out/summary.json").read_text())["omitted_forces"]
    assert "Add [drag]" in stored[0] and tuple(stored) == ocp.load(path.parent / "out/design.npz").omitted_forces
    assert "The dynamics leave out drag" in (path.parent / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"forces.degree": 9}, "forces: .*at most 8"),
        ({"forces.gravity_file": "none.gfc"}, "forces: none.gfc: cannot be read"),
        ({"forces.kernels": ["none.bsp"]}, "forces: .*expected an SPK file"),
        ({"drag.f107": 7}, "drag.f107"),
        ({"uncertain": [{"parameter": "j3", "sigma_percent": 1}]}, "uncertain.parameter: .*j2, harmonics"),
    ],
)
def test_a_bad_key_is_named(path, changes, words):
    with pytest.raises(ocp.InputError, match=words):
        ocp.Mission.load(path).changed(changes).problem()
