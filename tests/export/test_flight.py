"""The exported C in flight, with no simulation in it: bad measurements, and new gains."""

import ctypes

import docking as d
import numpy as np
import pytest
from export_support import STRICT, needs_compiler, pointer, run
from scipy.linalg import expm

import ocp

pytestmark = needs_compiler
OK, BAD_ARGUMENT, REJECTED = 0, 1, 4
ROOM = 4096  # doubles, for any structure


def flight_library(problem, design, folder):
    ocp.export_c(problem, design, folder)
    (folder / "guidance_simulation.inc").unlink()
    flags = STRICT
    run(
        "cc",
        *flags,
        "-DGUIDANCE_FLIGHT_ONLY",
        "-shared",
        "-fPIC",
        "guidance.c",
        "-o",
        "flight.so",
        "-lm",
        folder=folder,
    )
    return ctypes.CDLL(str(folder / "flight.so"))


@pytest.fixture(scope="module")
def design():
    return ocp.solve(d.docking(), ocp.CovarianceSteering())


@pytest.fixture(scope="module")
def libraries(design, tmp_path_factory):
    return {gate: flight_library(d.docking(gate), design, tmp_path_factory.mktemp("c")) for gate in (None, 5.0)}


def dock(c, seed, bad_node=None):
    """The final miss, and the rejections. The truth is by Hill's equations, with no code of the product's."""
    random, n = np.random.default_rng(seed), d.MEAN_MOTION
    step = expm(d.SEGMENT * np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3 * n**2, 0, 0, 2 * n], [0, 0, -2 * n, 0]]))
    truth = d.START + d.SIGMAS * random.standard_normal(4)
    state, command, rejections = np.zeros(ROOM), np.zeros(2), []
    assert c.guidance_factored_start(pointer(state), pointer(d.START)) == OK
    for node in range(d.SEGMENTS):
        sight = d.BEACON - truth[:2]
        measured = np.array([np.linalg.norm(sight), np.arctan2(*sight)]) + d.NOISE * random.standard_normal(2)
        measured[0] *= 3 if node == bad_node else 1
        residual, sigmas = np.zeros(2), np.zeros(1)
        assert c.guidance_residual(pointer(state), 0, pointer(measured), pointer(residual), pointer(sigmas)) == OK
        if c.guidance_factored_update(pointer(state), 0, pointer(measured)) == REJECTED:
            rejections.append((node, residual[0] / np.linalg.norm(sight), sigmas[0] > 5))
        assert c.guidance_command(node, pointer(state[1:5]), None, pointer(command)) == OK
        assert c.guidance_factored_predict(pointer(state), pointer(command)) == OK
        truth = step @ (truth + np.r_[0, 0, command])
        truth[2:] += 1e-4 * d.SEGMENT**0.5 * random.standard_normal(2)
    return truth[:2] - [0, -1], rejections


def spread(c, bad_node=None):
    misses = np.array([dock(c, seed, bad_node)[0] for seed in range(200)])
    return np.mean(np.sum(misses**2, axis=1)) ** 0.5, np.mean(np.abs(misses[:, 0]) > d.PORT)


def test_the_gated_filter_docks_with_a_range_three_times_too_long(libraries):
    assert dock(libraries[5.0], 0, bad_node=8)[1] == [(8, pytest.approx(2, abs=0.05), True)]
    assert spread(libraries[None], bad_node=8)[0] > 1
    dispersion, outside = spread(libraries[5.0], bad_node=8)
    assert dispersion < 0.15 * (1 + 3 / 400**0.5) and outside <= 0.01  # three standard errors of 200 flights


def test_with_no_outlier_the_gate_changes_little(libraries):
    assert spread(libraries[5.0])[0] == pytest.approx(spread(libraries[None])[0], rel=0.02)


@pytest.mark.parametrize("time", [200.0, 190.0])
def test_a_replan_is_loaded_with_no_compiling(design, libraries, time, tmp_path):
    problem, c, policy, command = d.docking(), libraries[None], np.zeros(ROOM), np.zeros(2)
    estimate = ocp.sample(problem, design, problem.dynamics.state, time) + np.array([2, -1, 0.01, 0])
    rest, new = ocp.replan(problem, design, time=time, estimate=estimate)
    ocp.export_c(rest, new, tmp_path)
    values = np.array((tmp_path / "guidance_policy.txt").read_text().partition("\n")[2].split(), dtype=float)

    c.guidance_exported_policy(pointer(policy))
    late = values.copy()
    late[-15] += 1
    for wrong in (values[:-1], np.r_[5, values[1:]], late):
        assert c.guidance_load_policy(pointer(policy), pointer(wrong), len(wrong)) == BAD_ARGUMENT
    assert c.guidance_load_policy(pointer(policy), pointer(values), len(values)) == OK
    for node in range(d.SEGMENTS):
        plan, k = (design, node) if node < 5 else (new, node - d.SEGMENTS)
        offset = np.array([0.1, 0.2, 0.003, 0.004])
        state = plan.states[:-1][k] + offset
        assert c.guidance_policy_command(pointer(policy), node, pointer(state), None, pointer(command)) == OK
        assert command == pytest.approx(plan.controls[k] + plan.gains[k] @ offset, abs=1e-12)


def test_a_small_correction_is_waived(tmp_path):
    problem = d.docking(operations=ocp.LeastBurn(1e-3), schedule=ocp.Schedule(burns=[0, 14], corrections=[7, 13]))
    design = ocp.solve(problem, ocp.CovarianceSteering())
    c, command = flight_library(problem, design, tmp_path), np.zeros(2)
    for size, is_made in ((0.9e-3, False), (1.1e-3, True)):
        offset = np.ones(4) * size / np.linalg.norm(design.gains[13] @ np.ones(4))
        assert c.guidance_command(13, pointer(design.states[13] + offset), None, pointer(command)) == OK
        assert np.linalg.norm(command) == pytest.approx(size * is_made)
