"""Random problems that are feasible by construction: a witness design meets every bound with room to spare."""

import dataclasses
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.stats import chi2, norm

import ocp

ROOM = 1.3  # each bound over what the witness achieves


class Feasible(NamedTuple):
    problem: ocp.Problem
    guess: ocp.Guess
    witness_cost: float
    description: str


def cart(r, v):
    return 0 * r, [0.3, -0.2, 0.1, 0.1], 3.0


def pendulum(r, v):
    return -ca.sin(r) - 0.05 * v, [0.8, 0.0], 5.0


def inverted(r, v):
    return r, [0.02, -0.01], 3.0


def relative_orbit(r, v):
    return ca.vertcat(3 * r[0] + 2 * v[1], -2 * v[0], -r[2]), [0.1, -1.0, 0.2, 0.0, -0.15, 0.1], 4.0


def kepler(r, v):
    return -r / ca.sumsqr(r) ** 1.5, [1.0, 0.0, 0.0, 0.05, 1.1, 0.1], 4.0


def planar_kepler(r, v):
    return -r / ca.sumsqr(r) ** 1.5, [1.0, 0.0, 0.1, 1.2], 6.0


def three_body(r, v):
    earth, moon = r - ca.DM([-0.01215, 0, 0]), r - ca.DM([0.98785, 0, 0])
    gravity = -0.98785 * earth / ca.sumsqr(earth) ** 1.5 - 0.01215 * moon / ca.sumsqr(moon) ** 1.5
    return gravity + ca.vertcat(r[0] + 2 * v[1], r[1] - 2 * v[0], 0), [0.8234, 0, 0.0224, 0, 0.1343, 0], 2.0


# By name: the acceleration, a start and a duration in natural units, and the number of axes.
FIELDS = [
    (cart, 2),
    (pendulum, 1),
    (inverted, 1),
    (relative_orbit, 3),
    (kepler, 3),
    (planar_kepler, 2),
    (three_body, 3),
]


def feasible_problem(seed):
    random = np.random.default_rng(seed)
    field, axes = FIELDS[random.integers(len(FIELDS))]
    impulsive, coasts = random.random(2) < [0.6, 0.55]
    length, time = 10.0 ** random.uniform([-2, -1], [8, 6])
    size = 10.0 ** random.uniform(-8, -3.5)
    speed = length / time
    unit = np.repeat([length, speed], axes)
    control_unit = speed if impulsive else speed / time

    x, u, push, bias = (ca.SX.sym(name, n) for name, n in zip("xupb", (2 * axes, axes, 1, 1), strict=True))
    acceleration, start, duration = field(x[:axes] / length, x[axes:] / speed)
    acceleration = (acceleration + push * ca.DM(random.normal(size=axes))) * speed / time
    noise = size * 10 ** random.uniform(-2, -0.5) * speed / time**0.5 * np.eye(2 * axes, axes, -axes)
    dynamics = ocp.Dynamics(
        x,
        u,
        ca.vertcat(x[axes:], acceleration + (0 if impulsive else u)),
        noise if random.random() < 0.7 else None,
        impulse=ca.vertcat(x[:axes], x[axes:] + u) if impulsive else None,
        parameters=ca.vertcat(push, bias),
        parameter_values=[0.0, 0.0],
    )

    segments = int(random.integers(5, 17))
    times = np.append(0, np.cumsum(random.uniform(0.5, 1.5, segments)))
    times *= duration * time / times[-1]
    burns, corrections, schedule = _schedule(random, times, coasts)
    controls = np.zeros((segments, axes))
    if not coasts:
        used = random.choice(burns, min(len(burns), 3), replace=False)
        controls[used] = 10 ** random.uniform(-3.5, -1.7) * control_unit * random.normal(size=(len(used), axes))
    states = ocp.propagate(dynamics, start * unit, times, controls, tolerance=1e-13)

    navigation, uncertain = _navigation(random, x, push, bias, size, unit, duration * time)
    # A burn's own error has to stay small enough to be linear.
    proportional = 0.02 * random.random() if coasts else min(0.02, 100 * size) * random.random()
    fixed = 0.01 * size * control_unit * random.random(2) * (random.random() < 0.7)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=times),
        initial=ocp.Gaussian(states[0], np.diag(size * unit * 10 ** random.uniform(-0.5, 0.5, 2 * axes)) ** 2),
        target=states[-1],
        cost=ocp.DeltaV(0.99),
        navigation=navigation,
        execution=ocp.Gates(
            fixed_magnitude=fixed[0],
            fixed_pointing=fixed[1],
            proportional_magnitude=proportional,
            proportional_pointing=proportional * random.uniform(0.3, 1.5),
        ),
        schedule=schedule,
        uncertain=uncertain,
    )
    gains = _regulator(dynamics, times, states, controls, corrections, unit, control_unit, random)
    design = ocp.Design(
        method="Regulator",
        converged=True,
        times=times,
        states=states,
        controls=controls,
        gains=gains,
        cost=0,
        delta_v=0,
    )
    witness = ocp.assess(problem, design)
    problem = dataclasses.replace(problem, constraints=_bounds(random, x, witness, unit))
    assert ocp.assess(problem, design).passed
    kinds = [field.__name__, "impulsive" * int(impulsive), "coast" if coasts else "burn", f"errors {size:.0e}"]
    always = {ocp.Feature.DELTA_V_COST, ocp.Feature.TARGET, ocp.Feature.EXECUTION_ERROR}
    kinds += [str(feature) for feature in problem.features if feature not in always]
    kinds += [each.role for each in uncertain]
    return Feasible(problem, ocp.Guess(states, controls, times=times), witness.cost, ", ".join(filter(None, kinds)))


def _schedule(random, times, coasts):
    nodes = np.arange(len(times) - 1)
    if random.random() < 0.5:
        return nodes, nodes, None
    corrections = np.sort(random.choice(nodes, random.integers(2, 6), replace=False))
    burns = [] if coasts and random.random() < 0.6 else np.sort(random.choice(nodes, 3, replace=False))
    cutoff = (times[-1] / len(nodes)) * random.uniform(0, 2.5) * (random.random() < 0.5)
    return burns, corrections, ocp.Schedule(burns=burns, corrections=corrections, cutoff=cutoff)


def _navigation(random, x, push, bias, size, unit, duration):
    """None, the whole state or the position; sometimes with an uncertain push and a bias."""
    rows = random.choice([0, len(unit), len(unit) // 2], p=[0.15, 0.5, 0.35])
    accuracy = size * 10 ** random.uniform(-2, -0.3)
    navigation = ocp.Observation(x[:rows] + bias * unit[:rows], np.diag(accuracy * unit[:rows])) if rows else None
    if random.random() < 0.7:
        return navigation, []
    roles = random.choice(["estimated", "considered", "ignored"], 2).tolist()
    correlation_time = duration / 3 if random.random() < 0.5 else None
    return navigation, [
        ocp.Uncertain(push, 0.1 * size, role=roles[0], correlation_time=correlation_time),
        ocp.Uncertain(bias, accuracy, role=roles[1]),
    ]


def _regulator(dynamics, times, states, controls, corrections, unit, control_unit, random):
    """By a Riccati sweep in natural units, on transition matrices from central differences."""
    nx, nu, step = len(unit), controls.shape[1], 1e-6
    price, cost_to_go = 10 ** random.uniform(-2, 0), 10 ** random.uniform(0, 2) * np.eye(nx)
    gains = np.zeros((len(controls), nu, nx))
    for k in reversed(range(len(controls))):
        ends = [
            ocp.propagate(dynamics, states[k] + d[:nx] * unit, times[k : k + 2], [controls[k] + d[nx:] * control_unit])
            for d in step * np.vstack([np.eye(nx + nu), -np.eye(nx + nu)])
        ]
        ahead, behind = np.split(np.array(ends)[:, -1] / unit, 2)
        A, B = np.split((ahead - behind).T / (2 * step), [nx], axis=1)
        if k in corrections:
            gains[k] = -np.linalg.solve(price * np.eye(nu) + B.T @ cost_to_go @ B, B.T @ cost_to_go @ A)
        closed = A + B @ gains[k]
        cost_to_go = 0.1 * np.eye(nx) + price * gains[k].T @ gains[k] + closed.T @ cost_to_go @ closed
    return gains * control_unit / unit


def _bounds(random, x, witness, unit):
    axes, covariances = len(unit) // 2, witness.covariances
    widest = np.linalg.eigvalsh(covariances[:, :axes, :axes])[:, -1]
    final = covariances[-1] + 1e-4 * np.diag(np.diag(covariances[-1]))
    arrival = [
        ocp.CovarianceBound(ROOM * final, at="final"),
        ocp.CovarianceBound(ROOM * final[:axes, :axes], of=x[:axes], at="final"),
        ocp.DispersionBound(ROOM * np.trace(final[:axes, :axes]) ** 0.5, of=x[:axes], at="final"),
    ]
    spreads = np.linalg.eigvalsh(witness.control_covariances)[:, -1].clip(min=0) ** 0.5
    commands = np.linalg.norm(witness.controls, axis=1) + chi2.ppf(0.99, axes) ** 0.5 * spreads
    node = len(covariances) // 2
    wall = witness.states[node, 0] + ROOM * norm.ppf(0.99) * covariances[node, 0, 0] ** 0.5
    extras = [
        ocp.CovarianceBound(ROOM * widest.max() * np.eye(axes), of=x[:axes], name="path"),
        ocp.ControlLimit(ROOM * commands.max(), risk=0.01),
        ocp.Chance(x[0] <= wall, risk=0.01, at=[node]),
    ]
    return [arrival[random.integers(3)], *(extra for extra in extras if random.random() < 0.3)]
