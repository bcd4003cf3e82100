"""`ocp export`."""

import dataclasses
from types import SimpleNamespace

import pytest
from export_support import build, demo, flight_difference, needs_compiler, shot, transfer
from oem import OrbitEphemerisMessage

import ocp
from ocp.cli._cases import Case, case_names
from ocp.cli._main import main
from ocp.cli._parameters import read_parameters


@pytest.fixture
def results(tmp_path, monkeypatch):
    """Makes `results` in the working folder, for a case whose problem and design are the given ones."""

    def make(problem, design, **hooks):
        module = SimpleNamespace(RANGES={}, problem=lambda params: problem, **hooks)
        monkeypatch.setattr(Case, "module", module)
        (tmp_path / "results").mkdir()
        (tmp_path / "results/params.toml").write_text('case = "dro-dro"')
        design.save(tmp_path / "results/design.npz")

    monkeypatch.chdir(tmp_path)
    return make


@needs_compiler
def test_one_command_writes_all_three(results, tmp_path):
    results(*transfer())
    assert main(["export", "results", "--c", "c", "--name", "probe", "--oem", "new/a.oem", "--csv", "a.csv"]) == 0
    assert len(demo(build(tmp_path / "c"))[1]) == 4
    assert (tmp_path / "c/probe.h").is_file()
    assert len(OrbitEphemerisMessage.open("new/a.oem").covariances) == 3
    assert (tmp_path / "a.csv").read_text().startswith("epoch [TDB],time [s],x [km]")


def test_the_program_is_that_of_the_case_s_method(results, tmp_path):
    results(*shot(), method=lambda params: ocp.MultipleShooting())
    assert main(["export", "results", "--c", "c", "--nlp"]) == 0
    assert "MultipleShooting" in (tmp_path / "c/guidance_nlp.h").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("results", "at least one of"),
        ("missing --csv a.csv", "has no params.toml"),
        ("results --csv a.csv --nlp", "only with --c"),
        ("results --c c --nlp", "one nonlinear program"),
        ("results --c c --csv a.csv --oem a.oem", "inertial frame"),
        ("results --csv results/design.npz", "a file of its own"),
        ("results --c c --csv c/demo.c", "a file of its own"),
        ("results --c c --csv c", "a file of its own"),
        ("results --csv results/params.toml/a.csv", "params.toml"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(results, tmp_path, capsys, arguments, message):
    results(*shot())
    assert main(["export", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path.name for path in tmp_path.rglob("*")} == {"results", "params.toml", "design.npz"}


def test_an_unconverged_design_exits_with_1(results, capsys):
    problem, design = shot()
    results(problem, dataclasses.replace(design, converged=False))
    assert main(["export", "results", "--csv", "a.csv"]) == 1
    assert "converged" in capsys.readouterr().err


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("name", case_names())
def test_every_case_exports_and_flies_like_python(tmp_path, name):
    folder, out = tmp_path / "results", tmp_path / "c"
    assert main(["run", name, "--out", str(folder), "--samples", "0", "--no-plots"]) == 0
    assert main(["export", str(folder), "--c", str(out), "--csv", str(tmp_path / "a.csv")]) == 0
    case, parameters = read_parameters(name)
    # At the Gateway's perilunes the reference itself moves by 2e-10 when its tolerance is doubled, so it cannot judge.
    every = 2 if name == "gateway" else 1
    problem, design = case.module.problem(parameters), ocp.load(folder / "design.npz")
    assert flight_difference(problem, design, build(out), every=every) < 1e-10
