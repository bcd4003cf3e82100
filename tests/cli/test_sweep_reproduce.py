import csv

import pytest
from studies_support import command

import ocp
from ocp.cli import _jobs
from ocp.examples import asteroid


@pytest.fixture
def solves(monkeypatch, tmp_path):
    """The method of each solve of the asteroid case."""

    def design(params, problem, progress, original=asteroid.design):
        methods.append(params["method"])
        return original(params, problem, progress)

    methods = []
    monkeypatch.setattr(asteroid, "design", design)
    monkeypatch.chdir(tmp_path)
    return methods


def test_a_sweep_writes_its_table_and_plot_and_can_be_extended(solves, tmp_path, capsys):
    common = "sweep", "asteroid", "--samples", 200, "--vary", "method=lincov", "--vary"
    assert command(capsys, *common, "box.risk_per_face=.001,0.01", "--no-plots")[0] == 0
    status, out, _ = command(capsys, *common, "box.risk_per_face=0.001,0.01,0.1")
    assert (status, len(solves)) == (0, 3)
    folder = tmp_path / "results" / "asteroid-sweep"
    with (folder / "sweep.csv").open() as file:
        burns = [float(row["burn_dv_m_s"]) for row in csv.DictReader(file)]
    assert burns[0] > burns[1] > burns[2]
    assert f"{burns[2]:.5g}" in out.splitlines()[3]
    assert (folder / "sweep.png").read_bytes().startswith(b"\x89PNG")
    kept = [ocp.load(path.with_suffix(".npz")).delta_v for path in (folder / "points").glob("*.toml")]
    assert sorted(kept) == sorted(burns)


def test_failed_points_are_rows_and_only_failures_are_status_1(solves, capsys):
    common = "sweep", "asteroid", "--samples", 0, "--no-plots", "--vary"
    status, out, _ = command(capsys, *common, "orbit.initial_position_m=[0,0,0],[-1000,0,0]")
    assert status == 0
    assert "expected a point away from the centre" in out.splitlines()[1]
    assert command(capsys, *common, "orbit.initial_position_m=[0,0,0]")[0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary method", "expected KEY=A,B,C"),
        ("--vary box.risk=0.1", "did you mean box.risk_per_face?"),
        ("--vary box.risk_per_face=0.1,2", "expected a number in (0, 0.5), got 2"),
        ("--vary box.risk_per_face=0.1,,0.2", "expected a number"),
        ("--vary method=lincov --vary method=banana", "no other argument sets"),
        ("--vary monte_carlo.seed=1,2 --seed 3", "no other argument sets"),
    ],
)
def test_a_bad_value_stops_the_sweep_before_any_solve(arguments, message, solves, capsys):
    status, _, err = command(capsys, "sweep", "asteroid", *arguments.split())
    assert (status, solves) == (2, [])
    assert message in err


def row(figure, key, paper, **more):
    return {"figure": figure, "key": key, "paper": paper, "reference": None, "origin": ""} | more


def test_reproduce_runs_each_parameter_set_once(solves, capsys, monkeypatch):
    published = [
        row("|burn|", "burn_dv_m_s", 0.1, origin="fitted: z"),
        row("burn", "burn_m_s", None, reference=[0.0, 0.0, 0.0], set={"method": "banana"}),
        row("inside", "mc_satisfaction", 0.9, set={"method": "lincov"}),
    ]
    flights = []
    monkeypatch.setattr(asteroid, "PUBLISHED", published)
    monkeypatch.setattr(_jobs, "monte_carlo", lambda *given, **_: flights.append(given) or ocp.monte_carlo(*given))
    status, out, _ = command(capsys, "reproduce", "asteroid", "--markdown", "--samples", 500, "--out", "kept")
    assert (status, solves, len(flights)) == (0, ["banana", "lincov"], 2)
    size, vector, share = ([cell.strip() for cell in line[1:-1].split(" | ")] for line in out.splitlines()[2:])
    ours = float(size[4])
    assert size[:4] + size[7:] == ["asteroid", r"\|burn\|", "0.1", "", "fitted: z; its Monte Carlo is inconclusive"]
    assert size[5] == f"{ours - 0.1:+.3g} ({1000 * (ours - 0.1):+.2f} %)"
    assert float(vector[6]) == pytest.approx(ours, rel=1e-2)
    assert share[7] == "this design fails its Monte Carlo"
    assert command(capsys, "reproduce", "asteroid", "--markdown", "--samples", 500, "--out", "kept")[1] == out
    assert len(solves) == 2


def test_reproduce_shows_why_a_figure_is_missing(capsys, monkeypatch):
    def design(params, problem, progress, original=asteroid.design):
        if params["method"] == "banana":
            raise ocp.UnavailableError("install the extra")
        return original(params, problem, progress)

    monkeypatch.setattr(asteroid, "design", design)
    monkeypatch.setattr(
        asteroid, "PUBLISHED", [row("a", "burn_dv_m_s", 1), row("b", "mc_satisfaction", 1, set={"method": "lincov"})]
    )
    status, out, _ = command(capsys, "reproduce", "asteroid", "--samples", 0)
    assert status == 1
    assert out.splitlines()[1].endswith("FAILED: install the extra")
    assert out.splitlines()[2].endswith("not computed")
    assert command(capsys, "reproduce", "astroid")[::2] == (
        2,
        "ocp: no case is called 'astroid'; did you mean asteroid?\n",
    )
