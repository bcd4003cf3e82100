"""For each `Feature`, a small problem that has it and little else. All values are chosen."""

import casadi as ca
import numpy as np

import ocp
from ocp import Feature

SIGMAS = np.array([0.01, 0.01, 0.004, 0.004])


def hop(feature):
    """A point in a plane must end a unit to the right and, at a risk of 1 %, above a wall. Also returns a guess."""
    has_mass = feature is Feature.MASS_FLOW
    x, u, push = ca.SX.sym("x", 4 + has_mass), ca.SX.sym("u", 2), ca.SX.sym("push")
    mean = np.append(np.zeros(4), [1.0] * has_mass)
    covariance = np.diag(np.append(SIGMAS, [0.0] * has_mass)) ** 2
    wall = ocp.Chance(x[1] >= 0.5, risk=0.01, at="final", name="wall")
    parts = {
        "dynamics": _dynamics(feature, x, u, push),
        "horizon": ocp.Horizon(6.0, 6),
        "initial": ocp.Gaussian(mean, covariance),
        "target": [1.0] + [None] * (len(mean) - 1),
        "cost": [ocp.DeltaV()],
        "constraints": [wall],
    }
    for name, value in _changes(x, u, push, covariance).get(feature, dict)().items():
        parts[name] = [*parts[name], value] if name in ("cost", "constraints") else value
    if feature is Feature.TIGHT_BUDGET:
        parts["cost"] = ocp.DeltaV(budget="tight")
    if feature is Feature.EXECUTED_BUDGET:
        parts |= {"cost": ocp.DeltaV(executed=True), "execution": ocp.Gates(proportional_magnitude=0.01)}
    if feature is Feature.PHASES:
        thrusting = _dynamics(Feature.CONTINUOUS_CONTROL, x, ca.SX.sym("a", 2), push)
        parts["phases"] = [
            ocp.Phase(parts.pop("dynamics"), ocp.Horizon(2.0, 2)),
            ocp.Phase(thrusting, ocp.Horizon(4.0, 4)),
        ]
        del parts["horizon"]
    problem = ocp.Problem(**parts)
    return problem, _clear_of_the_wall(parts, x)


def _dynamics(feature, x, u, push):
    position, velocity, mass = x[:2], x[2:4], x[4:]
    drift = ca.vertcat(0, push) - 0.01 * ca.sin(position)
    given = {"parameters": push, "parameter_values": [0.0]}
    if feature is Feature.PROCESS_NOISE:
        given["noise"] = 1e-3 * np.eye(4, 2, -2)
    if feature in (Feature.CONTINUOUS_CONTROL, Feature.LINEAR_CONTROL):
        return ocp.Dynamics(x, u, ca.vertcat(velocity, drift + u), **given)
    if feature is Feature.DISCRETE_DYNAMICS:
        return ocp.Dynamics(x, u, next_state=ca.vertcat(position + velocity, velocity + drift + u), **given)
    if feature is Feature.SEVERAL_ACTUATORS:
        thrust = ca.SX.sym("thrust", 2)
        kicked = ca.vertcat(position, velocity + u)
        return ocp.Dynamics(x, ca.vertcat(u, thrust), ca.vertcat(velocity, drift + thrust), impulse=kicked, **given)
    burnt = mass * ca.exp(-0.3 * ca.norm_2(u)) if mass.numel() else mass
    impulse = ca.vertcat(position, velocity + u, burnt)
    return ocp.Dynamics(x, u, ca.vertcat(velocity, drift, 0 * mass), impulse=impulse, **given)


def _changes(x, u, push, covariance):
    nominal = ca.SX.sym("nominal", x.numel())
    errors = {"fixed_magnitude": 2e-4, "fixed_pointing": 2e-4, "proportional_magnitude": 0.01}
    fix = covariance / 25
    return {
        Feature.FREE_INITIAL_STATE: lambda: {"initial": [0.0, 0.0, None, 0.0], "execution": ocp.Gates(**errors)},
        Feature.MEASUREMENTS_BETWEEN_NODES: lambda: {
            "navigation": ocp.Observation(x[:2], 2e-3 * np.eye(2), times=np.arange(0.25, 6.0, 0.5))
        },
        Feature.REQUIREMENT_ON_PARAMETERS: lambda: {
            "uncertain": ocp.Uncertain(push, 1e-3),
            "constraints": ocp.Chance(x[1] >= 0.5 + 20 * push, risk=0.01, at="final", name="moving wall"),
        },
        Feature.FREE_FINAL_TIME: lambda: {"horizon": ocp.Horizon(6.0, 6, duration_bounds=(4.0, 8.0))},
        Feature.FREE_NODE_TIMES: lambda: {"horizon": ocp.Horizon(6.0, 6, min_spacing=0.5)},
        Feature.FREE_START: lambda: {"horizon": ocp.Horizon(6.0, 6, start_bounds=(0.0, 1.0))},
        Feature.LINEAR_CONTROL: lambda: {"horizon": ocp.Horizon(6.0, 6, control="linear")},
        Feature.HELD_CONTROL: lambda: {"horizon": ocp.Horizon(6.0, 6, hold=2)},
        Feature.SCHEDULED_BURNS: lambda: {"schedule": ocp.Schedule(burns=[1, 3])},
        Feature.SCHEDULED_CORRECTIONS: lambda: {"schedule": ocp.Schedule(corrections=[2, 4])},
        Feature.NO_CORRECTIONS: lambda: {"schedule": ocp.Schedule(corrections=[])},
        Feature.SCHEDULED_CUTOFF: lambda: {"schedule": ocp.Schedule(corrections=[2, 4], cutoff=1.0)},
        Feature.INITIAL_SPREAD: lambda: {"initial": ocp.Estimate(np.zeros(4), error=fix, spread=covariance)},
        Feature.EXECUTION_ERROR: lambda: {"execution": ocp.Gates(**errors)},
        Feature.EXECUTION_BY_NODE: lambda: {
            "execution": [ocp.Gates(**errors, at=[0, 1]), ocp.Gates(proportional_pointing=0.03, at=[2, 3, 4, 5])]
        },
        Feature.EXECUTION_BY_THRUSTER: lambda: {
            "execution": [ocp.Gates(**errors, entries=[0]), ocp.Gates(proportional_magnitude=0.03, entries=[1])]
        },
        Feature.KICKS: lambda: {"kicks": ocp.Kick(1e-3 * np.eye(4, 2, -2), times=[1.5, 3.0])},
        Feature.NOMINAL_EXECUTION_ERROR: lambda: {"execution": ocp.OpenLoopGates(**errors)},
        Feature.UNCERTAIN_CONSTANTS: lambda: {"uncertain": ocp.Uncertain(push, 3e-4)},
        Feature.UNCERTAIN_PROCESSES: lambda: {"uncertain": ocp.Uncertain(push, 3e-4, correlation_time=2.0)},
        Feature.OBSERVATIONS: lambda: {"navigation": ocp.Observation(x[:2], 2e-3 * np.eye(2))},
        Feature.NAVIGATION_ERROR: lambda: {
            "navigation": [
                ocp.NavigationError(fix, cutoff=0.5, at=[1, 2], name="early"),
                ocp.NavigationError(fix / 4, at=[4], name="late"),
            ]
        },
        Feature.QUADRATIC_COST: lambda: {"cost": ocp.Quadratic(control=1.0)},
        Feature.RUNNING_COST: lambda: {"cost": ocp.RunningCost(0.1 * x[2] ** 2)},
        Feature.FINAL_COST: lambda: {"cost": ocp.FinalCost(x[3] ** 2)},
        Feature.NOMINAL_CONSTRAINT: lambda: {"constraints": ocp.Cone(x[2:4], axis=[1, 0], half_angle=0.3, at="final")},
        Feature.FREE_PARAMETERS: lambda: {"free": ocp.Free(push, -0.01, 0.01)},
        Feature.LINK: lambda: {"constraints": ocp.Link(x[2])},
        Feature.INTEGRAL: lambda: {"constraints": ocp.Integral(x[0], maximum=2.5)},
        Feature.CONTROL_LIMIT: lambda: {"constraints": ocp.ControlLimit(0.15)},
        Feature.LEAST_CONTROL: lambda: {"constraints": ocp.ControlLimit(1.0, minimum=0.01)},
        Feature.CHANCE_CONSTRAINT: lambda: {
            "constraints": ocp.PlanarChance(x[0] + x[1] <= 2, risk=0.01, plane=x[:2], at="final")
        },
        Feature.RELATIVE_CHANCE_CONSTRAINT: lambda: {
            "constraints": ocp.Chance(ca.dot(x[:2], nominal[:2]) >= 1.3, risk=0.01, nominal=nominal, at="final")
        },
        Feature.ALL_TIMES: lambda: {"constraints": ocp.Chance(x[1] <= 0.9, risk=0.01, at="always")},
        Feature.PASSIVE_SAFETY: lambda: {"constraints": ocp.PassiveSafety(x[1] <= 0.9, duration=1.0, risk=0.01)},
        Feature.COVARIANCE_BOUND: lambda: {"constraints": ocp.CovarianceBound(1e-4 * np.eye(2), of=x[:2], at="final")},
        Feature.DISPERSION_BOUND: lambda: {"constraints": ocp.DispersionBound(0.01, of=x[:2], at="final")},
    }


def _clear_of_the_wall(parts, x):
    """A nominal that leaves room, since `LinearTargeting` makes none."""
    grid = parts.get("horizon")
    horizon = ocp.Horizon(6.0, 6) if grid and grid.min_spacing is not None else grid
    room = ocp.Constraint(x[1] >= 0.7, at="final")
    nominal = ocp.Problem(**parts | {"horizon": horizon, "constraints": [*parts["constraints"], room]})
    design = ocp.solve(nominal, ocp.MultipleShooting())
    return ocp.Guess(design.states, design.controls, times=design.times)


def landing(feature):
    """A lunar lander's last minute, since `PoweredDescent` takes no other dynamics. It needs no guess."""
    is_exact = feature is Feature.DELTA_V_COST
    force_noise = 100.0 * (feature is Feature.PROCESS_NOISE)
    dynamics = ocp.models.lander(gravity=[0, 0, -1.62], fuel_rate=3.3e-4, force_noise=force_noise)
    x, mass = dynamics.state, dynamics.state[6]
    start = [-300, 100, 600, 10, 0, -20, 1000]
    covariance = np.diag([25, 25, 25, 0.25, 0.25, 0.25, 0])
    initial = ocp.Gaussian(start, covariance)
    least = 0.0 if feature is Feature.CONTROL_LIMIT else 1000.0
    if feature is Feature.INITIAL_SPREAD:
        initial = ocp.Estimate(start, error=0 * covariance, spread=covariance)
    constraints = [
        ocp.ControlLimit(4000, risk=0.01, minimum=least, of=mass * dynamics.control),
        ocp.Cone(x[:3], axis=[0, 0, 1], half_angle=1.2),
        ocp.CovarianceBound(np.diag([4, 4, 4, 0.2, 0.2, 0.2]), of=x[:6], at="final"),
    ]
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(45.0, 20, duration_bounds=(30.0, 90.0) if feature is Feature.FREE_FINAL_TIME else None),
        initial=start if is_exact else initial,
        target=[0, 0, 0, 0, 0, 0, None],
        cost=ocp.DeltaV() if is_exact else ocp.FinalCost(1000 - mass),
        constraints=constraints[:2] if is_exact else constraints,
    )
    return problem, None
