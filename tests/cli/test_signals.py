"""Ctrl-C and SIGTERM always stop the command, blame no point, and leave no worker."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import pytest

from ocp.studies._campaign import Job, run_jobs

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it uses process groups")
PATIENCE = 60.0  # seconds


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def swallowing():
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    return None, {}


def disguising():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise NotImplementedError("wrong type of argument") from None


@pytest.mark.parametrize("evaluate", [swallowing, disguising])
def test_ctrl_c_that_a_library_hides_still_stops_a_sweep(evaluate, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_jobs([Job({}, evaluate, "point")], folder=tmp_path, executor=None, progress=False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_workers_end_with_the_command(number, status, tmp_path):
    risks = ",".join(str(0.01 + step / 1e4) for step in range(100))
    arguments = f"sweep dro-dro --vary transfer.thrust_risk={risks} --samples 0 --workers 2 --out {tmp_path}".split()
    process = subprocess.Popen([sys.executable, "-m", "ocp", *arguments], start_new_session=True)

    def living():
        rows = subprocess.run(["ps", "-eo", "pgid=,stat="], capture_output=True, text=True).stdout.splitlines()
        return sum(int(group) == process.pid and not state.startswith("Z") for group, state in map(str.split, rows))

    try:
        wait_for(lambda: living() >= 3)
        process.send_signal(number)
        assert process.wait(PATIENCE) == status
        wait_for(lambda: not living())
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
