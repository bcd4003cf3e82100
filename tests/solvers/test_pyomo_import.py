import subprocess
import sys

SCRIPT = """
import sys
import ocp.solvers.conic._standard_form
assert "scipy.stats" not in sys.modules
from pyomo.common.dependencies import scipy
assert scipy.stats.norm.cdf(0) == 0.5
from scipy.integrate import quad
assert quad(abs, 0, 2)[0] == 2
"""


def test_scipys_statistics_load_only_when_they_are_used():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_steering_without_a_users_constraints_does_not_load_pyomo():
    script = (
        "import sys, ocp.transcriptions.steering._solve, ocp.solvers.conic._banded; assert 'pyomo' not in sys.modules"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
