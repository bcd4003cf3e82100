"""Dynamics in the one form that the rest of the package reads."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.problem._frame import InertialFrame
from ocp.problem._kicks import KickTerm
from ocp.problem._norms import Entries, NormSymbols, replace_norms, safe_norm, with_safe_lengths
from ocp.problem._ramps import Ramps, mean_norm
from ocp.problem._units import Unit, Units

COUNTER_MARGIN = 2e-6  # above the phase counter's rounding error, and below its smallest step


class Equations(NamedTuple):
    motion: ca.SX  # (nx,): dx/dt, or the next state of a discrete model
    noise: ca.SX  # (nx, nw)
    jump: ca.SX  # (nx,): the state just after the burn; the state itself without impulses


@dataclass(frozen=True)
class Starts:
    """`offer` takes the initial state, the target and the nodes' times, and gives first guesses."""

    offer: Callable[[Array, Array, Array], Iterable[Any]] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A user's function may not pickle, and a process that gets a model only flies it."""
        return Starts, ()


class Actuator(NamedTuple):
    """Entries of the control whose norm is one burn."""

    entries: Entries
    impulsive: bool
    unit: Unit | None = None  # if its phase has its own

    def weights(self, times: Array) -> Array:
        """w (N,) such that its delta-v is the sum of w_k |u_k|: segment lengths, or ones for impulses."""
        return np.ones(len(times) - 1) if self.impulsive else np.diff(times)

    def sizes(self, controls: Array) -> Array:
        """Over the last axis."""
        return np.sqrt(sum((controls[..., entry] ** 2 for entry in self.entries), np.zeros(controls.shape[:-1])))

    def mean_sizes(self, controls: Array, changes: Array) -> Array:
        """Over segments in which they change by so much."""
        if not changes.any():
            return self.sizes(controls)
        return mean_norm(controls[..., self.entries], changes[..., self.entries])

    def block(self, matrices: Array) -> Array:
        """Its part of matrices (..., nu, nu)."""
        return matrices[..., self.entries, :][..., self.entries]


@dataclass(frozen=True, eq=False)
class Model:
    """Holds functions and arrays only, so it can be sent to another process.

    Attributes:
        function: Maps (x, u, t, h, p, magnitudes) to `Equations`, h being the segment's length and p the parameters.
        norms: The entries of the control that each magnitude is the norm of. The first has them all.
        actuators: No two share an entry. With none, the control is a placeholder that nothing uses.
        impulsive: Each segment starts with a jump.
        counter: With phases, the state that rises from i to i + 1 over leg i, and so tells which equations hold.
        starts: First guesses for a problem that has none.
        kicks: The problem's. They act on the first states, and count as process noise.
        ramps: Of the problem's linear control, if it has one.
    """

    function: ca.Function
    parameter_values: Array
    discrete: bool
    impulsive: bool
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    units: Units
    norms: tuple[Entries, ...]
    actuators: tuple[Actuator, ...]
    frame: InertialFrame | None = None
    counter: int | None = None
    starts: Starts = field(default_factory=Starts)
    kicks: tuple[KickTerm, ...] = ()
    ramps: Ramps | None = None

    @property
    def nx(self) -> int:
        return len(self.state_names)

    @property
    def nu(self) -> int:
        return len(self.control_names)

    @functools.cached_property
    def noisy(self) -> bool:
        return self.has_white_noise or bool(self.kicks)

    @functools.cached_property
    def has_white_noise(self) -> bool:
        return self.function.nnz_out(1) > 0

    @property
    def uses_magnitude(self) -> bool:
        """Whether a norm of the control drives the state, as it drives the mass flow."""
        return bool(self.used_norms)

    @functools.cached_property
    def used_norms(self) -> tuple[Entries, ...]:
        used = {index for output in (0, 2) for index in self.function.jac_sparsity(output, 5).get_col()}
        return tuple(self.norms[index] for index in sorted(used))

    @property
    def moving(self) -> list[int]:
        """The states but the counter."""
        return [index for index in range(self.nx) if index != self.counter]

    @functools.cached_property
    def thrusts(self) -> bool:
        """Whether the control acts all through a segment."""
        return any(self.function.jac_sparsity(0, argument).nnz() for argument in (1, 5))

    @property
    def noise_uses_control(self) -> bool:
        return any(self.function.jac_sparsity(1, argument).nnz() for argument in (1, 5))

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Fresh (x, u, t)."""
        return ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu), ca.SX.sym("t")

    def equations(
        self, x: Any, u: Any, t: Any, *, interval: Any = 0.0, parameters: Any = None, magnitude: Any = None
    ) -> Equations:
        """The equations at symbolic arguments. By default the parameters take their values.

        `magnitude` stands in for the first of the `norms`, or for them all.
        """
        parameters = self.parameter_values if parameters is None else parameters
        given = [] if magnitude is None else ca.vertsplit(magnitude)
        magnitudes = ca.vertcat(*given, *ca.vertsplit(self.magnitudes(u))[len(given) :])
        motion, noise, jump = self.function(x, u, t, interval, parameters, magnitudes)
        return Equations(motion, noise, jump if self.impulsive else x)

    def magnitudes(self, u: Any) -> ca.SX:
        """The `norms` at a symbolic control."""
        return ca.vertcat(*(safe_norm(ca.vertcat(u)[list(entries)]) for entries in self.norms))

    def changes(self, times: Array, controls: Array) -> Array:
        """Of the control over each segment, (N, nu)."""
        return self.ramps.changes(times, controls) if self.ramps else np.zeros_like(controls)

    def offsets(self, nodes: Indices, times: Array) -> Array:
        """What the control has gained since each node by then, on the trajectory that the ramps are bound to."""
        return self.ramps.offsets(nodes, times) if self.ramps else np.zeros((*np.shape(nodes), self.nu))

    def entered(self, x: ca.SX) -> ca.SX:
        """A node's state, at which the motion is that of the segment that starts there."""
        return x if self.counter is None else x + 2 * COUNTER_MARGIN * ca.DM.eye(self.nx)[:, self.counter]

    def control_unit(self, actuator: Actuator) -> Unit:
        """`Units.control` cannot suit both an impulse and a thrust. Beside a thrust, an impulse is a delta-v."""
        is_beside_thrust = actuator.impulsive and len(self.actuators) > 1
        return actuator.unit or (self.units.delta_v if is_beside_thrust else self.units.control)

    def burn_weights(self, times: Array) -> Array:
        """The `Actuator.weights` of a model that has only one, (N,)."""
        return Actuator((), self.impulsive).weights(times)

    def effort_weights(self, times: Array) -> Array:
        """W (N, nu, nu), such that a weight R on the control counts as W R entry by entry."""
        roots = np.zeros((len(times) - 1, self.nu))
        for actuator in self.actuators:
            roots[:, actuator.entries] = np.sqrt(actuator.weights(times))[:, None]
        return roots[:, :, None] * roots[:, None, :]

    def error_weights(self, share: float) -> Array:
        """Factors (nu,) on the execution error that a filter allows for over this share of a segment.

        A thrust's error lasts the whole segment, and the filter takes it as the white noise of the same total effect.
        """
        weights = np.ones(self.nu)
        for actuator in self.actuators:
            if not actuator.impulsive:
                weights[list(actuator.entries)] = share**-0.5
        return weights

    def shared(self, sizes: Array) -> Array:
        """For sizes (nu,): each actuator's largest, in all of its entries."""
        shared = np.array(sizes, dtype=float)
        for actuator in self.actuators:
            shared[list(actuator.entries)] = shared[list(actuator.entries)].max()
        return shared

    @functools.cached_property
    def coasting(self) -> Model:
        """The model without its impulse, for going on from inside a segment."""
        return replace(self, impulsive=False) if self.impulsive else self

    def in_leg(self, index: int, jumps: bool) -> Model:
        """With the equations of one leg alone, which are cheaper than those of all."""
        if self.counter is None:
            return self
        arguments = self.function.sx_in()
        state = ca.SX(arguments[0])
        state[self.counter] = index + 0.5
        function = ca.Function("model", arguments, self.function.call([state, *arguments[1:]]))
        return replace(self, function=function, impulsive=jumps)

    def with_quadrature(self, integrand: ca.Function) -> Model:
        """The model with one more state that accumulates `integrand`(x, u, t)."""
        x, u, t, h, p, _ = self.function.sx_in()
        total = ca.SX.sym("total")
        norms = NormSymbols(self.nu)
        motion, noise, jump = self.function(x, u, t, h, p, ca.vertcat(*map(norms, self.norms)))
        rate = with_safe_lengths(replace_norms(integrand(x, u, t), u, norms))
        outputs = [
            ca.vertcat(motion, total + h * rate if self.discrete else rate),
            ca.vertcat(noise, ca.SX(1, noise.shape[1])),
            ca.vertcat(jump, total),
        ]
        return replace(
            self,
            function=ca.Function("model", [ca.vertcat(x, total), u, t, h, p, norms.column], outputs),
            norms=norms.entries,
            state_names=(*self.state_names, "running cost"),
            units=replace(self.units, state=(*self.units.state, Unit())),
        )
