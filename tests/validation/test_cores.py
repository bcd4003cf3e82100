"""The samples are shared among the cores, with the same result to the bit."""

import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import cart

import ocp
from ocp._support import _cores, can_fork, cores, on_all_cores, on_cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
TASKS = [(number,) for number in range(7)]


def test_any_number_of_cores_gives_the_same_bits():
    problem = cart(horizon=ocp.Horizon(10, 10))
    design = ocp.solve(problem, ocp.CovarianceSteering())
    results = []
    for count in (1, 2, 5):
        with on_cores(count):
            results.append(ocp.monte_carlo(problem, design, 6000, seed=3))
    for result in results[1:]:
        assert str(result) == str(results[0])
        for name in ("delta_v", "final_states", "covariances", "means", "filter_errors"):
            np.testing.assert_array_equal(getattr(result, name), getattr(results[0], name))


def test_tasks_come_back_in_order_from_several_processes_that_then_end():
    with on_cores(3):
        numbers, processes = zip(*on_all_cores(lambda number: (number, os.getpid()), TASKS), strict=True)
    assert numbers == tuple(range(7)) and len(set(processes)) == 3
    for process in set(processes) - {os.getpid()}:
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)


def test_the_work_of_a_process_that_dies_is_done_again():
    original = os.getpid()

    def fragile(number):
        if number == 3 and os.getpid() != original:
            os.kill(os.getpid(), signal.SIGKILL)
        return number

    with on_cores(2):
        assert list(on_all_cores(fragile, TASKS)) == list(range(7))


def test_an_error_is_raised_as_on_one_core():
    with on_cores(2), pytest.raises(ZeroDivisionError):
        list(on_all_cores(lambda number: 1 / (number - 3), TASKS))


def test_so_is_a_warning():
    def doubtful(number):
        if number == 3:
            warnings.warn("a doubt", stacklevel=1)
        return number

    with on_cores(2), pytest.warns(UserWarning, match="a doubt"):
        assert list(on_all_cores(doubtful, TASKS)) == list(range(7))


def test_no_process_is_forked_beside_a_working_thread():
    with ThreadPoolExecutor(1) as pool:
        assert not pool.submit(can_fork).result()
        assert not can_fork()


@pytest.mark.parametrize(("quota", "expected"), [("max 100000", 8), ("250000 100000", 3)])
def test_the_default_is_what_the_process_may_use(quota, expected, monkeypatch, tmp_path):
    (tmp_path / "quota").write_text(quota)
    monkeypatch.delenv("OCP_CORES")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.setattr(_cores, "_QUOTA", tmp_path / "quota")
    assert cores() == expected


@pytest.mark.parametrize("stated", ["0", "two", "-1"])
def test_a_wrong_number_of_cores_is_named(stated, monkeypatch):
    monkeypatch.setenv("OCP_CORES", stated)
    with pytest.raises(ocp.InputError, match="OCP_CORES"):
        cores()
