"""Radiometric tracking."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import instance, positive
from ocp.problem import Dynamics, Expression, Nodes, Observation, as_expression


def range_and_rate(
    dynamics: Dynamics,
    station: Expression,
    *,
    range_noise: float,
    rate_noise: float,
    at: Nodes = "all",
    name: str = "range and range rate",
) -> Observation:
    """|p| and p . (v - v_station) / |p|, where p = r - r_station.

    Args:
        dynamics: Their state starts with the position and the velocity.
        station: Position and velocity, 4 or 6 entries: numbers, or an expression of `dynamics.time`.
        range_noise, rate_noise: Standard deviations, in the state's units.
    """
    instance(dynamics, "range_and_rate dynamics", Dynamics)
    station = ca.vec(as_expression(station, "range_and_rate station"))
    size = station.numel()
    # A planar station in a spatial model would take z for a velocity.
    if size not in (4, 6) or size > dynamics.state.numel() or (size == 4 and _is_spatial(dynamics)):
        raise InputError(
            f"range_and_rate station: expected a position and velocity like the state's, got {size} entries"
        )
    offset, motion = ca.vertsplit(dynamics.state[:size] - station, size // 2)
    distance = ca.norm_2(offset)
    noise = [positive(range_noise, "range_noise", or_zero=True), positive(rate_noise, "rate_noise", or_zero=True)]
    return Observation(ca.vertcat(distance, ca.dot(offset, motion) / distance), np.diag(noise), at=at, name=name)


def _is_spatial(dynamics: Dynamics) -> bool:
    """Whether the fourth state, and not the third, moves the first."""
    model = dynamics._model
    x, u, t = model.symbols()
    first = model.equations(x, u, t, interval=ca.SX.sym("h")).motion[0]
    return model.nx >= 6 and ca.depends_on(first, x[3]) and not ca.depends_on(first, x[2])
