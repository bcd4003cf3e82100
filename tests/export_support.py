"""Small designs to export, and the means to build the C and fly it beside the Monte Carlo."""

import csv
import ctypes
import dataclasses
import functools
import io
import shutil
import subprocess
from unittest import mock

import casadi as ca
import numpy as np
import pytest
from analysis_support import drifting, gains_for, with_gains

import ocp
from ocp.design import trajectory_of
from ocp.formulation._events import Arc, Measurement
from ocp.formulation._timeline import timeline_of
from ocp.problem._execution import OpenLoopGates
from ocp.problem._navigation_error import NavigationError
from ocp.propagation._flow import Flow
from ocp.propagation._scales import augmented_scales, typical_scales
from ocp.validation import _flight
from ocp.validation._scenario import scenario_of

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
GM = 398600.4418

needs_compiler = pytest.mark.skipif(not (shutil.which("cc") and shutil.which("make")), reason="needs cc and make")


def flown(problem, controls, gains=None, **fields):
    """The design that `controls` give, made without a solver."""
    statement = problem._statement
    states = ocp.propagate(problem.dynamics, statement.initial_mean, statement.times, controls, tolerance=1e-13)
    parts = {"times": statement.times, "states": states, "controls": controls, "gains": gains}
    return problem, ocp.Design(method="Flown", converged=True, cost=0.0, delta_v=0.0, **parts, **fields)


def random_gains(segments, nu, nx, size):
    return size * np.random.default_rng(1).normal(size=(segments, nu, nx))


@functools.cache
def steered():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    units = ocp.Units(state=[ocp.Unit("mm", 1e3), ocp.Unit("m/s")], control=ocp.Unit("cm/s2", 100), time=ocp.Unit("s"))
    problem = ocp.Problem(
        ocp.Dynamics(state=x, control=u, rhs=ca.vertcat(x[1], u), noise=[[0.0], [0.01]], units=units),
        ocp.Horizon(duration=10.0, segments=10),
        initial=ocp.Gaussian([0.0, 0.0], np.diag([0.1, 0.01]) ** 2),
        target=ocp.Gaussian([1.0, 0.0], np.diag([0.05, 0.05]) ** 2),
        cost=ocp.DeltaV(quantile=0.99),
        constraints=ocp.ControlLimit(0.2, risk=0.01),
        navigation=ocp.Observation(x, noise=np.diag([0.01, 0.005])),
    )
    return problem, ocp.solve(problem, ocp.CovarianceSteering())


@functools.cache
def shot():
    """Free final time, and no feedback."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(state=x, control=u, rhs=ca.vertcat(x[1], u - ca.sin(x[0]))),
        ocp.Horizon(duration=2.0, segments=6, duration_bounds=(1.0, 3.0)),
        initial=[0.0, 0.0],
        target=[1.0, 0.0],
        cost=ocp.RunningCost(1 + u**2),
    )
    return problem, ocp.solve(problem, ocp.MultipleShooting())


@functools.cache
def rocket():
    """Mass flow, time, a parameter, a table, a coast, saturation on thrust and two sensors at their own nodes."""
    r, v, m, u, t, g = (ca.SX.sym(name, n) for name, n in zip("rvmutg", (1, 1, 1, 2, 1, 1), strict=True))
    density = ca.interpolant("density", "bspline", [np.linspace(-20, 20, 9)], np.exp(-np.linspace(-2, 2, 9)))
    rhs = ca.vertcat(v, u[0] + u[1] * ca.sin(t) - g - 0.1 * density(r) * v, -0.05 * m * ca.norm_2(u))
    noise = ca.vertcat(0, 0.02 * (1 + v**2), 0)
    problem = ocp.Problem(
        ocp.Dynamics(ca.vertcat(r, v, m), u, rhs, noise, time=t, parameters=g, parameter_values=[0.7]),
        ocp.Horizon(duration=3.0, segments=6, start=1.0),
        initial=ocp.Estimate([1.0, 0.0, 2.0], error=np.diag([1e-2, 1e-3, 1e-4]), spread=np.diag([1e-2, 1e-2, 0])),
        cost=ocp.DeltaV(),
        constraints=ocp.ControlLimit(1.9, minimum=1.75, of=m * u, saturate=True, at=[0, 1, 3, 4]),
        navigation=[
            ocp.Observation(ca.sqrt(r**2 + t), noise=0.01 * (1 + r**2), at=[0, 2, 4], name="range"),
            ocp.Observation([v, m], noise=[[0.01, 0, 0.01], [0, 0.02, 0]], at=[2, 3, -1], name="inertial unit"),
        ],
        execution=ocp.Gates(fixed_magnitude=1e-3, proportional_magnitude=0.02, proportional_pointing=0.01),
    )
    controls = np.array([[0.9, 0.2], [0.8, -0.5], [0.0, 0.0], [0.9, 0.1], [1.0, 0.0], [0.5, 0.5]])
    return flown(problem, controls, random_gains(6, 2, 3, 0.5))


@functools.cache
def transfer(length_km=1.0, time_s=1.0):
    """Impulses on an eccentric orbit, with a perigee inside a segment and a burn on arrival; no navigation."""
    speed = length_km / time_s
    frame = ocp.InertialFrame(centre="Earth", epoch="2031-12-31T20:00:00", length_km=length_km, time_s=time_s)
    dynamics = ocp.models.two_body(GM / (length_km * speed**2), impulsive=True)
    sizes = np.repeat([length_km, speed], 3)
    spread = np.diag([1.0, 2.0, 3.0, 1e-4, 2e-4, 3e-4] / sizes) @ np.linalg.cholesky(0.7 * np.eye(6) + 0.3)
    problem = ocp.Problem(
        dataclasses.replace(dynamics, frame=frame),
        ocp.Horizon(times=np.array([100.0, 15e3, 50e3, 50e3]) / time_s),
        initial=ocp.Gaussian([7000.0, 0.0, 0.0, 0.0, 7.5, 0.5] / sizes, spread @ spread.T),
        cost=ocp.DeltaV(),
        execution=ocp.Gates(proportional_magnitude=1e-4),
    )
    controls = np.array([[0.0, 2.3, 0.1], [0.0, -0.01, 0.0], [0.1, 0.0, 0.2]]) / speed
    covariances = np.arange(1.0, 5.0)[:, None, None] * (spread @ spread.T)
    return flown(problem, controls, random_gains(3, 3, 6, 1e-6) * sizes / speed, covariances=covariances)


@functools.cache
def tracked():
    """Fixes with a cut-off in place of a filter, and execution error on some planned burns only."""
    x, u, t = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("t")
    rhs = ca.vertcat(x[1], 0.1 * u * t - ca.sin(x[0]))
    problem = ocp.Problem(
        ocp.Dynamics(x, u, rhs, [[0.0], [0.01]], impulse=x + ca.vertcat(0, u), time=t),
        ocp.Horizon(times=[0.0, 1.0, 1.5, 2.5, 4.0, 4.5]),
        initial=ocp.Gaussian([1.0, 0.0], 0.01 * np.eye(2)),
        cost=ocp.DeltaV(),
        navigation=NavigationError([[1e-4, 5e-5], [5e-5, 1e-4]], cutoff=0.5, at=[0, 2, 4]),
        execution=OpenLoopGates(fixed_magnitude=0.01, proportional_magnitude=0.05, at=[1, 2]),
    )
    return flown(problem, np.array([[0.1], [0.3], [-0.2], [0.1], [0.0]]), random_gains(5, 1, 2, 0.5))


@functools.cache
def between_nodes(filter="extended"):
    """Two sensors at their own epochs, under thrust with execution error, and with cut-offs inside segments."""
    x, u, bias = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("bias")
    rhs = ca.vertcat(x[1], u + bias - ca.sin(x[0]))
    prior = np.array([[1e-2, 0.0, 5e-4], [0.0, 1e-2, 0.0], [5e-4, 0.0, 1e-4]])
    problem = ocp.Problem(
        ocp.Dynamics(x, u, rhs, [[0.0], [0.01]], parameters=bias, parameter_values=[0.0]),
        ocp.Horizon(times=[0.0, 1.0, 2.0, 3.5]),
        initial=ocp.Estimate([1.0, 0.0], error=prior),
        cost=ocp.DeltaV(),
        uncertain=ocp.Uncertain(bias, 0.01),
        navigation=[
            ocp.Observation(ca.sin(x[0]), 0.01, times=[0.2, 0.9, 1.0, 1.4, 3.0], name="angle"),
            ocp.Observation(x[1], 0.02, times=[0.2, 1.8, 3.5], name="rate"),
        ],
        execution=ocp.Gates(fixed_magnitude=0.01, proportional_magnitude=0.05),
        schedule=ocp.Schedule(corrections=[1, 2], cutoff=0.4),
        filter=filter,
    )
    gains = random_gains(3, 1, 2, 0.5) * np.array([0, 1, 1])[:, None, None]
    return flown(problem, np.array([[0.1], [0.3], [-0.2]]), gains)


def linearised_between_nodes():
    return between_nodes("linearised")


@functools.cache
def biased(role="estimated"):
    """Uncertain parameters, and corrections that wait for their cut-offs at the same time."""
    problem = drifting(role, correlation_time=3.0)
    return problem, with_gains(problem, *gains_for(problem))


def considered():
    return biased("considered")


def ignored():
    return biased("ignored")


@functools.cache
def fixed_twice():
    """Orbit solutions of two accuracies, one of which serves a later correction, under an unknown push."""
    problem, design = biased("ignored")
    fixes = [NavigationError(0.04 * np.eye(2), at=[1]), NavigationError(1e-4 * np.eye(2), at=[5, 7], cutoff=0.5)]
    return dataclasses.replace(problem, navigation=fixes, schedule=ocp.Schedule(corrections=[2, 5, 7])), design


@functools.cache
def bearings(filter="extended"):
    """Range and a bearing that crosses 180 degrees, on a curved path."""
    dynamics = ocp.models.two_body(1.0, dimensions=2)
    x = dynamics.state
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(0.2, 4),
        initial=ocp.Gaussian([-1.0, 0.05, 0.0, -1.0], 0.03**2 * np.eye(4)),
        cost=ocp.DeltaV(),
        navigation=ocp.Observation([ca.norm_2(x[:2]), ca.atan2(x[1], x[0])], 1e-3 * np.eye(2)),
        filter=filter,
    )
    return flown(problem, np.full((4, 2), 1e-2), random_gains(4, 2, 4, 0.3))


def squared_noise():
    """Noise that meets a nonlinearity within each segment, on both sides of a cut-off."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(x, u, [u, x[0] ** 2], noise=[[1.0], [0.0]]),
        ocp.Horizon(1.0, 2),
        initial=[0.1, 0.1],
        cost=ocp.DeltaV(),
        navigation=ocp.NavigationError(1e-4 * np.eye(2), cutoff=0.13),
    )
    return flown(problem, np.full((2, 1), 0.1), random_gains(2, 1, 2, 0.3))


def linearised():
    return bearings("linearised")


def underweighted():
    return bearings("underweighted")


def mapped(names=("a", "b"), sensor="observation"):
    """A discrete model that uses the time and the interval."""
    x, (u, t, h) = ca.vertcat(*map(ca.SX.sym, names)), map(ca.SX.sym, "uth")
    following = x + h * (ca.sin(x[::-1] + t) + u)
    problem = ocp.Problem(
        ocp.Dynamics(x, u, next_state=following, noise=0.01 * ca.cos(x), time=t, interval=h),
        ocp.Horizon(times=[0.0, 0.2, 0.7, 0.8, 1.3]),
        initial=ocp.Gaussian(np.ones(len(names)), 0.01 * np.eye(len(names))),
        cost=ocp.DeltaV(),
        navigation=ocp.Observation(x[0] ** 2, noise=0.05, name=sensor),
    )
    return flown(problem, np.array([[0.1], [0.0], [-0.3], [0.2]]), random_gains(4, 1, len(names), 0.5))


def run(*command, folder, text=None):
    done = subprocess.run(command, cwd=folder, input=text, capture_output=True, encoding="utf-8", timeout=600)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def build(folder):
    run("make", f"CFLAGS={' '.join(STRICT)} -fPIC", folder=folder)
    return folder


def library(folder, name="guidance"):
    run("cc", "-shared", "-o", f"{name}.so", f"{name}.o", "-lm", folder=folder)
    return ctypes.CDLL(str(folder / f"{name}.so"))


def pointer(array):
    return np.ascontiguousarray(array, dtype=float).ctypes.data_as(ctypes.c_void_p)


def demo(folder, *arguments, text=None):
    """The header and the numbers that the demo prints."""
    header, *rows = csv.reader(io.StringIO(run("./demo", *arguments, folder=folder, text=text)))
    return header, np.array(rows, dtype=float)


def tight_flow(statement, design, augmented=None):
    scales = augmented_scales(statement.augmented, typical_scales(statement, trajectory_of(design)))
    # At 1e-14 this reference has more error than the C: the gains of lumio magnify it past the limit.
    return Flow(statement.augmented.truth, scales, 1e-15)


def draws_of_one_sample(statement, design, seed):
    """What the Monte Carlo draws from its four streams, in the order in which the demo reads it."""
    initial, execution, process, navigation = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(4))
    nx, nz, nu, segments = statement.model.nx, statement.augmented.size, statement.model.nu, len(design.controls)
    timeline = timeline_of(statement, design.times)
    substeps = scenario_of(statement, design, None).substeps
    draws = [initial.standard_normal(nx), np.ones(nz - nx), initial.standard_normal(nz)]
    planned = {
        sensor: epochs.nodes[~epochs.is_between]
        for sensor, epochs in zip(statement.navigation, timeline.tracking, strict=False)
    }
    for k in range(segments + 1):
        if any(timeline.solutions):
            draws += [navigation.standard_normal(nx)] if timeline.solutions[k] else []
        else:
            sensors = [sensor for sensor in statement.navigation if k in planned[sensor]]
            draws += [navigation.standard_normal(sensor.function.size2_out(2)) for sensor in sensors]
        if k < segments:
            draws += [execution.standard_normal(nu) if timeline.inexact[k] else np.ones(nu)]
            if len([arc for arc in timeline.arcs if arc.node == k]) > 1 and timeline.tracking:
                draws += draws_between_nodes(statement, timeline, k, substeps[k], process, navigation)
                continue
            late = timeline.delays[k + 1] / (design.times[k + 1] - design.times[k] or 1)
            start, end = design.times[k : k + 2]
            kicks = np.unique([time for kick in statement.model.kicks for time in kick.times if start < time < end])
            is_late = kicks > end - timeline.delays[k + 1]
            for share, kicked in ((1 - late or 1, np.sum(~is_late)), (late, np.sum(is_late))):
                pieces = int(np.ceil(substeps[k] * share)) + kicked
                draws += [process.standard_normal(pieces * nz), np.ones((substeps[k] + len(kicks) - pieces) * nz)]
    return np.concatenate(draws)


def draws_between_nodes(statement, timeline, node, substeps, process, navigation):
    arcs = [i for i, event in enumerate(timeline.events) if isinstance(event, Arc) and event.node == node]
    nz = statement.augmented.size
    for event in timeline.events[arcs[0] : arcs[-1] + 1]:
        if isinstance(event, Arc):
            pieces = int(np.ceil(substeps * event.share))
            yield from (process.standard_normal(pieces * nz), np.ones((substeps - pieces) * nz))
        elif isinstance(event, Measurement):
            yield navigation.standard_normal(statement.navigation[event.sensor].function.size2_out(2))


def flight_difference(problem, design, folder, seed=0, every=1):
    """The largest gap in state or command between the demo and one Monte Carlo sample, over their typical sizes."""
    statement, nx = problem._statement.following(design.times, design.controls), design.states.shape[1]
    with mock.patch.object(_flight, "_flow_for", tight_flow):
        scenario = scenario_of(statement, design, None)
        snapshots = [shot for shot in _flight.fly(scenario, 1, np.random.SeedSequence(seed)) if not shot.probe]
    expected = np.array([np.append(snapshot.truth[:, :nx], snapshot.applied) for snapshot in snapshots])
    _, rows = demo(folder, "-", text=" ".join(map(repr, draws_of_one_sample(statement, design, seed).tolist())))
    got = np.hstack([rows[:, 2 : 2 + nx], rows[:, 2 + 2 * nx :]])
    scales = typical_scales(statement, trajectory_of(design))
    sizes = np.append(scales.state, np.full(len(scales.control), scales.control.max()))
    return np.abs((got - expected) / sizes)[::every].max()


def nlp_work(folder):
    source = (
        '#include <stdio.h>\n#include "guidance_nlp.h"\nint main(void) { printf("%zu", sizeof(guidance_nlp_work)); }'
    )
    run("cc", "-I.", "-xc", "-", "-o", "size", folder=folder, text=source)
    return pointer(np.zeros(int(run("./size", folder=folder)) // 8 + 1))


def nlp_difference(problem, design, method, folder):
    """The largest relative gap between the exported program and the method's own, at a point off the design."""
    program = method._nonlinear_program(problem._statement, design)
    c, work, random = library(folder, "guidance_nlp"), nlp_work(folder), np.random.default_rng(0)

    def table(name, size, kind=ctypes.c_double):
        return np.array((kind * size).in_dll(c, f"guidance_nlp_{name}"))

    for name in ("guess", "lower", "upper", "row_lower", "row_upper"):
        np.testing.assert_array_equal(table(name, len(getattr(program, name))), getattr(program, name))
    w, multipliers = (
        program.guess + 1e-4 * random.normal(size=len(program.guess)),
        random.normal(size=len(program.row_lower)),
    )
    gaps = []
    for name in ("objective", "constraints", "gradient", "jacobian", "hessian"):
        weights = (0.7, multipliers) if name == "hessian" else ()
        expected = getattr(program, name)(w, *weights)
        got = np.empty(expected.nnz())
        more = (ctypes.c_double(0.7), pointer(multipliers)) if weights else ()
        assert getattr(c, f"guidance_nlp_{name}")(work, pointer(w), *more, pointer(got)) == 0
        if name in ("jacobian", "hessian"):
            places = [table(f"{name}_{axis}", len(got), ctypes.c_int).tolist() for axis in ("rows", "columns")]
            got = ca.DM.triplet(*places, got, *expected.shape)
        gaps.append(float(ca.norm_inf(got - expected)) / max(float(ca.norm_inf(expected)), 1.0))
    return max(gaps)
