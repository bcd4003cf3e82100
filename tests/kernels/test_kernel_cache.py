"""Each case runs in its own process, since a process keeps the libraries that it has loaded."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ocp._support._compiler import compiler as installed_compiler

pytestmark = pytest.mark.skipif(installed_compiler() is None, reason="needs a C compiler")

SCRIPT = """
import json, warnings
import casadi as ca, ocp
warnings.simplefilter("always")
x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
ends = [ocp.propagate(ocp.Dynamics(x, u, [x[1], -ca.sin(x[0]) * g]), [1, 0], [0, 9])[-1] for g in {gravities}]
print(json.dumps(ends[0].tolist()))
"""


ONE_KERNEL = SCRIPT.format(gravities=[2])


def start(cache, script=ONE_KERNEL, **environment):
    environment = os.environ | {"OCP_CACHE_DIR": str(cache)} | environment
    pipe = subprocess.PIPE
    return subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=pipe, stderr=pipe, text=True)


def finish(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return json.loads(out), err


def test_processes_share_one_private_entry_and_mend_it(tmp_path):
    cache = tmp_path / "a folder with spaces"
    results = [finish(process) for process in [start(cache) for _ in range(3)]]
    assert results == [(results[0][0], "")] * 3
    (entry,) = (cache / "kernels").iterdir()
    assert entry.parent.stat().st_mode & 0o077 == 0
    built = entry.stat().st_mtime_ns
    assert finish(start(cache)) == results[0]
    assert entry.stat().st_mtime_ns == built
    entry.write_bytes(entry.read_bytes()[:3000])
    assert finish(start(cache)) == results[0]
    assert entry.stat().st_size > 3000


@pytest.mark.parametrize("fault", ["unwritable", "shared"])
def test_an_unfit_folder_is_passed_over(tmp_path, fault):
    if fault == "unwritable":
        (tmp_path / "kernels").write_text("a file stands in the way")
    else:
        (tmp_path / "kernels").mkdir()
        (tmp_path / "kernels").chmod(0o777)
    assert finish(start(tmp_path))[1] == ""
    assert not list(tmp_path.rglob("*.so"))


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_the_interpreter_stands_in_with_one_warning(tmp_path, compiler):
    expected, _ = finish(start(tmp_path))
    result, messages = finish(start(tmp_path, SCRIPT.format(gravities=[2, 3]), CC=compiler))
    assert messages.count("CompilerWarning") == 1
    np.testing.assert_allclose(result, expected, rtol=1e-12)


def test_a_design_and_its_monte_carlo_need_no_compiler(tmp_path):
    script = f"""
import json, sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import ocp, support
problem = support.cart(horizon=ocp.Horizon(10, 10))
assert ocp.solve(problem, ocp.CovarianceSteering()).converged
design = ocp.solve(problem, ocp.CovarianceSteering(solver="clarabel"))  # the same solver, with a compiler or without
print(json.dumps([design.cost, ocp.monte_carlo(problem, design, 300).delta_v.mean()]))
"""
    compiled, interpreted = start(tmp_path, script), start(tmp_path, script, CC="no-such-compiler")
    np.testing.assert_allclose(finish(interpreted)[0], finish(compiled)[0], rtol=1e-7)
