"""A result folder keeps what its design was made from, and no run or export costs the user a file."""

import json
import shutil
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from files_support import dated, oem_text

import ocp
from ocp.cli._main import main

QUICK = "--samples 0 --no-plots"
MISSION = """case = "cruise"
title = "Alpha"
[reference]
file = "probe.oem"
start = 2027-06-09T00:00:00Z
end = 2027-06-10T00:00:00Z
[forces]
centre = "earth"
[initial_knowledge]
position_km = 1.0
velocity_m_s = 0.05
"""
SCRIPT = """
from pathlib import Path
import casadi as ca
import ocp

Path("ran.txt").write_text("")
distance = float(Path(__file__).with_name("distance.txt").read_text())
x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
cart = ocp.Dynamics(x, u, [x[1], u])
problem = ocp.Problem(cart, ocp.Horizon(1, 10), initial=[0, 0], target=[distance, 0], cost=ocp.RunningCost(u**2))
"""


def command(line):
    return main(f"{line} {QUICK if line.startswith(('run', 'sweep')) else ''}".split())


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start, times = datetime(2027, 6, 9), np.arange(25) * 3600.0
    ephemeris = ocp.models.Ephemeris(epoch=start, time_system="UTC", span=(0, times[-1]), bodies=[])
    states = ocp.propagate(ephemeris.dynamics(impulsive=True), [1e5, 8e4, 3e4, 1.3, 1.7, 0.6], times)
    Path("probe.oem").write_text(oem_text((dated(start, times), states)))
    Path("alpha.toml").write_text(MISSION)
    Path("beta.toml").write_text(MISSION.replace("Alpha", "Beta").replace("= 1.0", "= 2.0"))
    Path("cart.py").write_text(SCRIPT)
    Path("distance.txt").write_text("2")


def test_another_missions_results_move_aside_under_its_name(capsys):
    assert command("run alpha.toml") == command("run alpha.toml") == 0
    first = summary("results/cruise")
    assert command("run beta.toml") == 0
    assert "moved to results/alpha" in capsys.readouterr().err
    assert sorted(path.name for path in Path("results").iterdir()) == ["alpha", "cruise"]
    assert summary("results/alpha") == first != summary("results/cruise")
    assert command("export results/alpha --oem alpha.oem") == 0


def test_another_missions_sweep_moves_aside_too():
    vary = "--vary initial_knowledge.velocity_m_s=0.1,0.2"
    assert command(f"sweep alpha.toml {vary}") == 0
    table = Path("results/cruise-sweep/sweep.csv").read_text()
    assert command(f"sweep beta.toml {vary}") == 0
    assert Path("results/alpha-sweep/sweep.csv").read_text() == table


@pytest.mark.parametrize("path", ["probe.oem", "alpha.toml", "out/input-probe.oem", "out/design.npz"])
def test_an_export_replaces_no_input_and_no_result(path):
    assert command("run alpha.toml --out out") == 0
    before = Path(path).read_bytes()
    assert command(f"export out --oem {path}") == command(f"export out --csv {path}") == 2
    assert Path(path).read_bytes() == before


def test_edited_parameters_get_no_flight_code(capsys):
    assert command("run alpha.toml --out out") == 0
    parameters = Path("out/params.toml")
    parameters.write_text(parameters.read_text().replace("position_km = 1.0", "position_km = 5.0"))
    assert command("export out --c code") == 2
    assert "initial_knowledge.position_km was 1.0, and is 5.0" in capsys.readouterr().err


def test_a_folder_works_without_its_authors_files():
    assert command("run alpha.toml --out out") == 0
    Path("probe.oem").unlink()
    shutil.move("out", "sent")
    assert command("export sent --oem again.oem") == command("run sent/params.toml --out again") == 0
    assert summary("again")["final_position_km"] == summary("sent")["final_position_km"]


def test_a_stored_script_runs_only_where_it_is_needed_and_says_so(capsys):
    assert command("run cart.py --out out") == 0
    for name in ("ran.txt", "cart.py", "distance.txt"):
        Path(name).unlink()
    assert command("export out --csv table.csv") == 0
    assert not Path("ran.txt").exists() and "running" not in capsys.readouterr().err
    assert command("export out --c code") == 0
    assert "running the Python script" in capsys.readouterr().err


@pytest.mark.parametrize("path", [r"C:\Users\probe.oem", r"data\new.oem"])
def test_a_windows_path_in_double_quotes_gets_a_hint(path, capsys):
    Path("alpha.toml").write_text(MISSION.replace("probe.oem", path))
    assert command("run alpha.toml") == 2
    assert "single quotes" in capsys.readouterr().err
