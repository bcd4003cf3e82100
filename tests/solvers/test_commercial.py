"""What can be checked of MOSEK and SNOPT without a licence, and what a user sees without one."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
from solvers_support import drive_snopt_stand_in, why_unavailable
from support import cart

import ocp
from ocp._support._compiler import compiler
from ocp.solvers._status import Status
from ocp.solvers.conic import _mosek
from ocp.solvers.conic._model import ConicModel, ConicSettings
from ocp.solvers.conic._standard_form import read_model


@pytest.mark.parametrize(
    ("name", "method"), [("mosek", ocp.CovarianceSteering), ("cyipopt", ocp.MultipleShooting)], ids=["mosek", "cyipopt"]
)
def test_a_missing_package_names_its_extra(name, method, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ocp.UnavailableError, match=rf"stochastic-ocp\[{name}\]"):
        ocp.solve(cart(), method(solver=name))


@pytest.mark.parametrize(
    ("name", "method"), [("mosek", ocp.CovarianceSteering), ("snopt", ocp.MultipleShooting)], ids=["mosek", "snopt"]
)
def test_a_missing_licence_gives_one_message_before_any_solve(name, method, monkeypatch, capfd):
    if "licence" not in (why_unavailable(name) or ""):
        pytest.skip(f"{name} does not lack a licence here")
    monkeypatch.setattr("ocp.transcriptions.shooting._method.best_shot", lambda *_: pytest.fail("a solve began"))
    with pytest.raises(ocp.UnavailableError, match=f"'{name}'.* licence"):
        ocp.solve(cart(), method(solver=name))
    assert capfd.readouterr() == ("", "")


def mosek_task(**settings):
    model = ConicModel()
    model.variables("w", (1, 1))
    return _mosek.build_task(read_model(model.root, model.columns)[0], ConicSettings(**settings))


def test_mosek_takes_the_adapters_parameters_and_the_users():
    mosek = pytest.importorskip("mosek")
    with mosek_task(tolerance=3e-7, options={"MSK_DPAR_INTPNT_CO_TOL_DFEAS": 1e-5, "MSK_IPAR_NUM_THREADS": 4}) as task:
        assert task.getdouparam(mosek.dparam.intpnt_co_tol_rel_gap) == 3e-7
        assert task.getdouparam(mosek.dparam.intpnt_co_tol_dfeas) == 1e-5
        assert task.getdouparam(mosek.dparam.intpnt_co_tol_near_rel) == 1000
        assert task.getintparam(mosek.iparam.num_threads) == 4
    for name, value in (("MSK_IPAR_NO_SUCH_THING", 1), ("MSK_DPAR_INTPNT_CO_TOL_PFEAS", -1.0)):
        with pytest.raises(ocp.InputError, match=name):
            mosek_task(options={name: value})


def test_moseks_codes():
    mosek = pytest.importorskip("mosek")
    verdict, ending = mosek.solsta, mosek.rescode
    not_failed = {verdict.optimal: Status.OPTIMAL, verdict.prim_infeas_cer: Status.INFEASIBLE}
    for each in verdict.values:
        assert _mosek.status_of(each, ending.ok) is not_failed.get(each, Status.FAILED)
    assert _mosek.status_of(verdict.optimal, ending.trm_stall) is Status.INACCURATE
    assert _mosek.status_of(verdict.unknown, ending.trm_stall) is Status.FAILED
    for code in (ending.err_missing_license_file, ending.err_license_expired, ending.err_flexlm):
        assert _mosek.is_about_licence(code)
    assert not _mosek.is_about_licence(ending.err_space)


def test_snopts_plug_in_against_a_stand_in_library(tmp_path, capfd):
    if sys.platform != "linux" or compiler() is None:
        pytest.skip("the stand-in needs Linux and a C compiler")
    path, source = tmp_path / "libsnopt7.so", Path(__file__).with_name("snopt_stand_in.c")
    subprocess.run([*compiler(), "-shared", "-fPIC", "-Wl,-soname,libsnopt7.so", source, "-o", path], check=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seen = pool.submit(drive_snopt_stand_in, path).result()
    assert {name: value.strip() for name, value in seen["record"].items()} == {
        "Major feasibility tolerance 1e-09": "",
        "Minor feasibility tolerance 1e-09": "",
        "Major optimality tolerance 1e-07": "",
        "Major iterations limit": "7",
        "Iterations limit": "1000000",
        "Verify level": "-1",
        "Print file": "0",
        "Summary file": "0",
        "Major step limit 0.5": "",
        "Hessian limited memory": "",
        "objective": "16",
        "gradient": "12 1 2 11",
        "rows": "25 52",
        "jacobian": "25 2 5 10 5 10 25 2",
        "upper": "5 5 5 5 1e+20 40",
    }
    assert set(seen["steps"]) == {(16.0, 12.0)}
    assert seen["multipliers"].shape == (0,)
    assert [seen[code] for code in (1, 2, 3)] == [Status.OPTIMAL, Status.INACCURATE, Status.INACCURATE]
    assert {seen[code] for code in (11, 13)} == {Status.INFEASIBLE}
    assert {seen[code] for code in (5, 21, 32, 41, 63, 84)} == {Status.FAILED}
    assert "licence" in seen["refusal"]
    assert seen["interrupted"]["undefined at"] == "0"
    assert (seen["nan"]["undefined at"], seen["nan at the guess"]) == ("1", Status.FAILED)
    assert "Major step limit 0.5" in seen["nan"]
    assert seen["files"] == ["libsnopt7.so"]
    assert capfd.readouterr() == ("", "")


def test_a_snopt_library_without_the_c_interface_is_reported(tmp_path):
    if sys.platform != "linux" or compiler() is None:
        pytest.skip("the stand-in needs Linux and a C compiler")
    (tmp_path / "fortran.c").write_text("void sninit_(void) {}")
    subprocess.run([*compiler(), "-shared", "-fPIC", "fortran.c", "-o", "libsnopt7.so"], cwd=tmp_path, check=True)
    environment = os.environ | {"LD_LIBRARY_PATH": str(tmp_path)}
    result = subprocess.run([sys.executable, "-m", "ocp", "doctor"], env=environment, capture_output=True, text=True)
    assert result.returncode == 0
    assert "without the C interface" in result.stdout
