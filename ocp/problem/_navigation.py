"""Measurements that a Kalman filter turns into the state estimate."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, assign, count, positive, vector
from ocp.problem._features import Feature
from ocp.problem._horizon import Nodes, node_choice, resolve_nodes
from ocp.problem._symbols import Expression, Symbols

FILTERS = "extended", "linearised", "underweighted"


class NavigationSpec(ABC):
    """Anything that `Problem(navigation=...)` takes."""

    @abstractmethod
    def _bind(self, symbols: Symbols) -> Any:
        """A picklable term with `name`, `feature` and `nodes(segments)`."""


@dataclass(frozen=True, eq=False)
class Sensor:
    """`function` maps (z, t) to the measurement h (ny,), C = dh/dz (ny, nz) and the noise factor D (ny, nv).

    z is the state, followed by any uncertain parameters. `periods` is zero for a row that is no angle. It measures
    at its `times` if it has any, and otherwise `at` nodes.
    """

    name: str
    function: ca.Function
    at: Nodes
    periods: tuple[float, ...]
    times: Array | None = None
    gate: float | None = None

    @property
    def feature(self) -> Feature:
        return Feature.OBSERVATIONS if self.times is None else Feature.MEASUREMENTS_BETWEEN_NODES

    @property
    def noise_uses_state(self) -> bool:
        return self.function.jac_sparsity(2, 0).nnz() > 0

    def nodes(self, segments: int) -> Indices:
        return resolve_nodes(self.at, segments, self.name) if self.times is None else np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Observation(NavigationSpec):
    """The measurement y = expression + noise v, with v standard normal. One at a node precedes its control.

    Args:
        expression: Shape (ny,), of the state, time and parameters.
        noise: Shape (ny, nv), standard deviations and not variances; it may depend on the state and time.
        at: "all", "initial", "final" or node indices.
        times: Instead of `at`, any epochs within the horizon. They need no nodes.
        name: Used in messages and error budgets.
        angles: The indices of rows that are angles in radians, whose residuals the filter wraps. A row that is an
            `atan2`, with any bias or factor, needs no mark.
        gate: The filter that flies rejects a measurement with a residual beyond so many of its predicted standard
            deviations. Designs count on every measurement, so it should be 4 or more.
    """

    expression: Expression
    noise: Expression
    _: KW_ONLY
    at: Nodes = "all"
    name: str = "observation"
    angles: Any = ()
    times: Any = None
    gate: float | None = None

    def __post_init__(self) -> None:
        assign(self, at=node_choice(self.at, self.name))
        if self.gate is not None:
            assign(self, gate=positive(self.gate, f"{self.name} gate"))
        if self.times is None:
            return
        if self.at != "all":
            raise InputError(f"{self.name}: expected at or times, got both")
        times = np.sort(vector(self.times, f"{self.name} times"))
        if not np.diff(times).all():
            raise InputError(
                f"{self.name} times: expected each epoch once, got {times[np.diff(times).argmin()]:g} twice"
            )
        assign(self, times=times)

    def _bind(self, symbols: Symbols) -> Sensor:
        (x, u, t), measurement = symbols.bind_augmented(self.expression, f"{self.name} expression")
        measurement = ca.densify(ca.vec(measurement))
        arguments, factor = symbols.bind_augmented(self.noise, f"{self.name} noise")
        noise = ca.Function("noise", arguments, [factor])(x, u, t)
        size = measurement.numel()
        if noise.shape[0] != size or (size > 1 and noise.shape[1] == 1):
            raise InputError(
                f"{self.name} noise: expected a matrix of {size} rows, such as np.diag(sigmas), got shape {noise.shape}"
            )
        if ca.depends_on(ca.vertcat(measurement, ca.vec(noise)), u):
            raise InputError(f"{self.name}: expected a function of the state and time, got one of the control")
        marked = [count(row, f"{self.name} angles", 0, size - 1) for row in np.ravel(self.angles).tolist()]
        periods = tuple(_period(row) or math.tau * (i in marked) for i, row in enumerate(measurement.elements()))
        function = ca.Function("sensor", [x, t], [measurement, ca.jacobian(measurement, x), noise])
        return Sensor(self.name, function, self.at, periods, self.times, self.gate)


def _period(row: ca.SX) -> float:
    """The jump of a row that is a multiple of an `atan2` plus other terms; zero for any other."""
    if row.is_op(ca.OP_ATAN2):
        return math.tau
    if row.is_op(ca.OP_NEG):
        return _period(row.dep(0))
    if row.is_op(ca.OP_TWICE):
        return 2 * _period(row.dep(0))
    if row.is_op(ca.OP_ADD) or row.is_op(ca.OP_SUB):
        return _period(row.dep(0)) or _period(row.dep(1))
    if row.is_op(ca.OP_DIV) and row.dep(1).is_constant():
        return _period(row.dep(0)) / abs(float(row.dep(1)))
    for side in (0, 1) if row.is_op(ca.OP_MUL) else ():
        if row.dep(side).is_constant():
            return abs(float(row.dep(side))) * _period(row.dep(1 - side))
    return 0.0
