import os
import re
import subprocess
import sys

import numpy as np
from solvers_support import why_unavailable

from ocp.cli._main import main
from ocp.solvers import _ipopt
from ocp.solvers._backends import CONIC_SOLVERS, NLP_SOLVERS
from ocp.solvers._nlp import NlpResult
from ocp.solvers._status import Status
from ocp.solvers.conic import _banded


def test_it_lists_every_solver_and_survives_a_missing_one(capfd, monkeypatch):
    expected = {name: "missing" if why_unavailable(name) else "works" for name in (*NLP_SOLVERS, *CONIC_SOLVERS)}
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    assert main(["doctor"]) == 0
    out, err = capfd.readouterr()
    assert dict(re.findall(r"^(?:NLP|conic) solver (\w+) +(\w+)", out, re.M)) == expected | {"cyipopt": "missing"}
    assert "stochastic-ocp[cyipopt]" in out
    assert not err


def test_a_default_solver_that_answers_wrongly_is_broken(capfd, monkeypatch):
    monkeypatch.setattr(_ipopt, "solve", lambda *_: NlpResult(Status.OPTIMAL, "fine", np.zeros(2), np.zeros(1)))
    assert main(["doctor"]) == 1
    assert re.search(r"ipopt +BROKEN", capfd.readouterr().out)


def test_a_crash_in_the_banded_solver_stops_the_default_methods(capfd, monkeypatch):
    monkeypatch.setattr(_banded, "solve", lambda *_: 1 / 0)
    assert main(["doctor"]) == 1
    assert re.search(r"banded +BROKEN.*cannot run", capfd.readouterr().out, re.S)


def test_a_compiler_that_fails_leaves_the_interpreter():
    command = [sys.executable, "-m", "ocp", "doctor"]
    result = subprocess.run(command, env=os.environ | {"CC": "false"}, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (1, "")
    assert re.search(r"C compiler +BROKEN.*\npropagation kernels +works +interpreted", result.stdout)
