"""A docking from 100 m behind, on range and bearing to a beacon beside the port. All values are chosen."""

import casadi as ca
import numpy as np

import ocp

MEAN_MOTION, SEGMENT, SEGMENTS = 1.1e-3, 40.0, 15
BEACON = np.array([-5.0, 10.0])
NOISE = np.array([0.05, 1e-3])  # m and rad
SIGMAS = np.array([1.0, 1.0, 0.01, 0.01])
START = np.array([0.0, -100.0, 0.0, 0.0])
PORT = 0.5  # the half-width to end within


def docking(gate=None, **parts):
    x, burn, n = ca.SX.sym("x", 4), ca.SX.sym("burn", 2), MEAN_MOTION
    rates = [x[2], x[3], 3 * n**2 * x[0] + 2 * n * x[3], -2 * n * x[2]]
    dynamics = ocp.Dynamics(x, burn, rates, impulse=x + ca.vertcat(0, 0, burn), noise=1e-4 * np.eye(4, 2, -2))
    sight = BEACON - x[:2]
    return ocp.Problem(
        dynamics,
        ocp.Horizon(SEGMENT * SEGMENTS, SEGMENTS),
        initial=ocp.Gaussian(START, np.diag(SIGMAS**2)),
        target=[0, -1, None, None],
        cost=ocp.DeltaV(),
        constraints=[
            ocp.DispersionBound(0.15, of=x[:2], at="final", name="arrival"),
            ocp.Chance([x[0] <= PORT, x[0] >= -PORT], risk=0.01, at="final", name="port"),
        ],
        navigation=ocp.Observation(
            ca.vertcat(ca.norm_2(sight), ca.atan2(sight[0], sight[1])), np.diag(NOISE), name="lidar", gate=gate
        ),
        **parts,
    )
