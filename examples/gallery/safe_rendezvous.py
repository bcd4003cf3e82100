"""A passively safe flight past a spacecraft on an eccentric orbit, to a hold point ahead of it.

If the thrusters fail at any burn, the chaser drifts clear of a 340 m sphere for a whole orbit, with a risk of 0.1 %.
Units are metres and seconds, and all values are chosen.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

import ocp

GM, AXIS, ECCENTRICITY = 3.986004418e14, 10_000e3, 0.3
PERIOD = 2 * np.pi * (AXIS**3 / GM) ** 0.5
KEEP_OUT = 340.0

units = ocp.Units(
    state=[ocp.Unit("m")] * 3 + [ocp.Unit("m/s")] * 3,
    control=ocp.Unit("m/s"),
    time=ocp.Unit("min", 1 / 60),
    delta_v=ocp.Unit("m/s"),
)
relative = ocp.models.tschauner_hempel(GM, AXIS, ECCENTRICITY, noise=1e-6, impulsive=True, units=units)
dynamics = replace(relative, bodies=[ocp.Body("keep-out", [0, 0, 0], KEEP_OUT)])
position = dynamics.state[:3]
clear = ca.norm_2(position) >= KEEP_OUT

problem = ocp.Problem(
    dynamics,
    ocp.Horizon(times=np.r_[np.linspace(0, PERIOD, 7), PERIOD]),  # the last burn stops the chaser
    initial=ocp.Gaussian([0, -2000, 0, 0, 0, 0], np.diag([1.0] * 3 + [0.001] * 3) ** 2),
    target=[0, 500, 0, 0, 0, 0],
    cost=ocp.DeltaV(0.99, executed=True),
    constraints=[
        ocp.PassiveSafety(clear, duration=PERIOD, risk=1e-3),
        ocp.Chance(clear, risk=1e-3, at="always", name="keep-out"),
        ocp.DispersionBound(5.0, of=position, at="final", name="hold point"),
    ],
    navigation=ocp.Observation(position, 0.3 * np.eye(3), times=np.linspace(0, PERIOD, 49)),
    execution=ocp.Gates(fixed_magnitude=3e-4, fixed_pointing=3e-4, proportional_magnitude=0.005),
)
method = ocp.CovarianceSteering()
