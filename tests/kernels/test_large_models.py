"""A large function is compiled only for work that repays it."""

import os
import sys

import casadi as ca
import numpy as np
import pytest
from export_support import needs_compiler

import ocp
from ocp._support import _compiler
from ocp.kernels._engine import engine

pytestmark = needs_compiler


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("OCP_CACHE_DIR", str(tmp_path))
    return tmp_path / "kernels"


def test_machine_code_comes_with_the_work_and_serves_other_constants(cache):
    x = ca.SX.sym("x", 2)
    engine()
    before = len(list(cache.glob("*.so")))
    for stiffness, rows, libraries in ((1.000123, 1, 0), (1.000123, 30_000, 1), (1.5, 30_000, 1)):
        spring = ocp.Dynamics(x, rhs=[x[1], -stiffness * x[0]])
        end = ocp.propagate(spring, np.tile([1.0, 0.0], (rows, 1)), [0, 200 * np.pi / stiffness**0.5])[-1][-1]
        assert end == pytest.approx([1.0, 0.0], abs=1e-8)
        assert len(list(cache.glob("*.so"))) - before == libraries


def test_a_long_compilation_says_so_and_an_interrupted_one_leaves_nothing(cache, tmp_path, monkeypatch):
    slow = tmp_path / "slow.py"
    slow.write_text("import os, sys, time\nopen(sys.argv[1], 'w').write(str(os.getpid()))\ntime.sleep(60)")
    monkeypatch.setenv("CC", f"{sys.executable} {slow} {tmp_path / 'pid'}")
    monkeypatch.setattr(_compiler, "_QUIET_SECONDS", 0.2)
    said = []

    class Impatient:
        def write(self, text):
            said.append(text)
            if (tmp_path / "pid").exists() and (tmp_path / "pid").read_text():
                raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", Impatient())
    with pytest.raises(KeyboardInterrupt):
        _compiler.library("content", lambda: "int unused;", [])
    assert "compiling the equations" in said[0]
    assert not list(cache.iterdir())
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)
