"""The variational equations of dx/dt = f(x, inputs) + G dw/dt, for every integrator in the package."""

from __future__ import annotations

import casadi as ca


def sensitivity_rate(motion: ca.SX, causes: ca.SX, slopes: ca.SX) -> ca.SX:
    """dS/dt = F S + [0, df/dinputs], with F = df/dx and S = dx/d(x0, inputs).

    `causes` is x above the inputs. `slopes` is S, or any number of its first columns.
    """
    nx = motion.numel()
    partials = ca.jacobian(motion, causes)
    forcing = ca.horzcat(ca.SX(nx, nx), partials[:, nx:])
    return partials[:, :nx] @ slopes + forcing[:, : slopes.shape[1]]


def noise_rate(motion: ca.SX, state: ca.SX, noise: ca.SX, intensity: ca.SX) -> ca.SX:
    """dQ/dt = F Q + Q F' + G G', with Q the `noise` gathered so far and G G' the `intensity`."""
    spreading = ca.jacobian(motion, state) @ noise
    return spreading + spreading.T + intensity
