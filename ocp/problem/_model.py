"""Dynamics in the one form that the rest of the package reads."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.problem._arrays import Array
from ocp.problem._frame import InertialFrame
from ocp.problem._symbols import replace_magnitude, safe_norm
from ocp.problem._units import Unit, Units


class Equations(NamedTuple):
    motion: ca.SX  # (nx,): dx/dt, or the next state of a discrete model
    noise: ca.SX  # (nx, nw)
    jump: ca.SX  # (nx,): the state just after the burn; the state itself without impulses


@dataclass(frozen=True, eq=False)
class Model:
    """Holds functions and arrays only, so it can be sent to another process.

    `function` maps (x, u, t, h, p, |u|) to `Equations`, h being the segment's length and p the parameters.
    """

    function: ca.Function
    parameter_values: Array
    discrete: bool
    impulsive: bool
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    units: Units
    frame: InertialFrame | None = None

    @property
    def nx(self) -> int:
        return len(self.state_names)

    @property
    def nu(self) -> int:
        return len(self.control_names)

    @functools.cached_property
    def noisy(self) -> bool:
        return self.function.nnz_out(1) > 0

    @property
    def uses_magnitude(self) -> bool:
        """Whether |u| itself drives the state, as it drives the mass flow."""
        return any(self.function.jac_sparsity(output, 5).nnz() for output in (0, 2))

    @property
    def noise_uses_control(self) -> bool:
        return any(self.function.jac_sparsity(1, argument).nnz() for argument in (1, 5))

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Fresh (x, u, t)."""
        return ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu), ca.SX.sym("t")

    def equations(
        self, x: Any, u: Any, t: Any, *, interval: Any = 0.0, parameters: Any = None, magnitude: Any = None
    ) -> Equations:
        """The equations at symbolic arguments. By default the parameters take their values."""
        parameters = self.parameter_values if parameters is None else parameters
        magnitude = safe_norm(u) if magnitude is None else magnitude
        motion, noise, jump = self.function(x, u, t, interval, parameters, magnitude)
        return Equations(motion, noise, jump if self.impulsive else x)

    def burn_weights(self, times: Array) -> Array:
        """w (N,) such that delta-v is the sum of w_k |u_k|: segment lengths, or ones for impulses."""
        return np.ones(len(times) - 1) if self.impulsive else np.diff(times)

    @functools.cached_property
    def coasting(self) -> Model:
        """The model without its impulse, for going on from inside a segment."""
        return replace(self, impulsive=False) if self.impulsive else self

    def with_quadrature(self, integrand: ca.Function) -> Model:
        """The model with one more state that accumulates `integrand`(x, u, t)."""
        _, u, t, h, p, magnitude = arguments = self.function.sx_in()
        x, total = arguments[0], ca.SX.sym("total")
        motion, noise, jump = self.function(*arguments)
        rate = replace_magnitude(integrand(x, u, t), u, magnitude)
        outputs = [
            ca.vertcat(motion, total + h * rate if self.discrete else rate),
            ca.vertcat(noise, ca.SX(1, noise.shape[1])),
            ca.vertcat(jump, total),
        ]
        return replace(
            self,
            function=ca.Function("model", [ca.vertcat(x, total), u, t, h, p, magnitude], outputs),
            state_names=(*self.state_names, "running cost"),
            units=replace(self.units, state=(*self.units.state, Unit())),
        )
