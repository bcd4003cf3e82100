"""One round's functions: exact values and gradients, and the Hessian of the map's linear part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.formulation import Trajectory
from ocp.solvers import NonlinearProgram
from ocp.transcriptions.unscented._legs import Shooting
from ocp.transcriptions.unscented._map import Sweep
from ocp.transcriptions.unscented._nominal import nominal_program
from ocp.transcriptions.unscented._requirements import Bound
from ocp.transcriptions.unscented._transport import Linear, Nonlinear
from ocp.transcriptions.unscented._variables import GuidanceVariables

_DIFFERENCE = 1e-7  # in the scaled variables
_BATCH = 32  # directions at a time, which keeps the arrays in the processor's cache


@dataclass(frozen=True, eq=False)
class RoundProgram:
    """Minimise (nominal cost + cost of the corrections) / cost_scale + pull |change of times and gains|^2 / 2.

    Attributes:
        errors: "none" leaves the nominal problem; otherwise the map is "linear" or "nonlinear".
        share: As for `nominal_program`.
    """

    shooting: Shooting
    variables: GuidanceVariables
    errors: str
    cost_scale: float
    share: float
    pull: float
    bounds: Sequence[Bound]

    @cached_property
    def nominal(self) -> NonlinearProgram:
        return nominal_program(self.shooting, self.variables.free, self.share, self.shooting.rounding)

    @cached_property
    def row_weights(self) -> Array:
        """What scales the objective and each row."""
        return np.append(1 / self.cost_scale, np.ones(len(self.nominal.row_lower) + len(self.bounds)))

    @cached_property
    def pulls(self) -> Array:
        return self.pull * (np.arange(self.variables.count) >= self.variables.times.start)

    @property
    def point_rounding(self) -> float:
        """A point lies sqrt(n) standard deviations out, and its corrections are larger by as much."""
        return self.shooting.rounding * (self.shooting.setup.points.initial.shape[1] / 2) ** 0.5

    def sweep(self, transport: Linear | Nonlinear, shared: tuple[Sweep, int] | None = None) -> Sweep:
        return Sweep(self.shooting.setup, transport, self.bounds, self.point_rounding, shared)


class Evaluation:
    """The objective followed by the rows, at one w. Each part is worked out when it is first asked for."""

    def __init__(self, round: RoundProgram, w: Array) -> None:
        self.w = w
        self._round = round
        self._shooting = round.shooting
        self._z = round.variables.legs(w)
        # Where the sweep's figures go among the values.
        self._figures = np.append(0, 1 + len(round.nominal.row_lower) + np.arange(len(round.bounds)))

    @property
    def design(self) -> tuple[Trajectory, Array]:
        """The nominal and the gains."""
        legs = self._shooting.split(self._packed)
        times = np.append(legs.span[:, 0], legs.span[-1, 1])
        states = np.vstack([legs.state, legs.arrival[-1:]])
        return Trajectory(times, states, legs.control), legs.G

    @cached_property
    def values(self) -> Array:
        round = self._round
        y = self._nominal_part(self._packed)
        values = np.zeros(len(round.row_weights))
        rows = ca.vertcat(round.nominal.objective(y), round.nominal.constraints(y)).full().ravel()
        values[: len(rows)] = rows
        if round.errors != "none":
            values[self._figures] += self._figure_values
        values *= round.row_weights
        values[0] += round.pulls @ self.w**2 / 2
        return values

    @cached_property
    def jacobian(self) -> Array:
        round = self._round
        slopes = self._slopes
        jacobian = np.zeros((len(round.row_weights), len(self.w)))
        jacobian[: len(self._nominal_jacobian)] = self._nominal_jacobian @ self._nominal_part(slopes).T
        if round.errors != "none":
            jacobian[self._figures] += np.tensordot(self._figure_gradients, slopes, ((1, 2), (1, 2)))
        jacobian *= round.row_weights[:, None]
        jacobian[0] += round.pulls * self.w
        return jacobian

    def hessian(self, multipliers: Array) -> Array:
        """Of multipliers' values: the curvature of the functions of the legs, plus that of the legs themselves."""
        round = self._round
        variables = self._round.variables
        size = self._shooting.nominal_size
        weights = multipliers * round.row_weights
        rows = len(self._nominal_jacobian)
        outer = ca.triu2symm(round.nominal.hessian(self._nominal_part(self._packed), weights[0], weights[1:rows]))
        chain = self._nominal_part(self._slopes)
        hessian = chain @ (outer.sparse() @ chain.T) + np.diag(multipliers[0] * round.pulls)
        on_legs = np.zeros_like(self._packed)
        if round.errors != "none":
            on_legs, curvature = self._figure_derivatives(weights[self._figures])
            hessian += curvature
        on_legs[:, :size] += (weights[:rows] @ self._nominal_jacobian).reshape(-1, size)
        hessian += variables.to_legs @ self._shooting.curvature(self._z, variables.free, on_legs) @ variables.to_legs.T
        return (hessian + hessian.T) / 2

    @cached_property
    def _packed(self) -> Array:
        packed = self._shooting.values(self._z)
        self._shooting.split(packed).G[...] += self._round.variables.offsets(self.w)
        return packed

    @cached_property
    def _slopes(self) -> Array:
        """Of the legs in w, shape (n, N, size)."""
        variables = self._round.variables
        local = self._shooting.slopes(self._z, variables.free)
        legs = np.nonzero(variables.free)[0]
        slopes = np.stack([variables.to_legs[:, legs == k] @ local[legs == k] for k in range(len(self._z))], axis=1)
        self._shooting.split(slopes).G[...] += variables.to_gains
        return slopes

    @cached_property
    def _nominal_jacobian(self) -> Array:
        nominal = self._round.nominal
        y = self._nominal_part(self._packed)
        return np.vstack([nominal.gradient(y).full().T, nominal.jacobian(y).full()])

    @property
    def _figure_values(self) -> Array:
        """A line search needs no transition matrices, which are most of the work of flying the points."""
        return (self._sweep if self._round.errors == "linear" else self._swept(differentiable=False)).figures

    @cached_property
    def _sweep(self) -> Sweep:
        return self._swept(differentiable=True)

    def _swept(self, *, differentiable: bool) -> Sweep:
        setup = self._shooting.setup
        legs = self._shooting.split(self._packed)
        if self._round.errors == "linear":
            return self._round.sweep(Linear(setup, legs))
        return self._round.sweep(Nonlinear(setup, legs, self._shooting.scales, differentiable=differentiable))

    @property
    def _figure_gradients(self) -> Array:
        count = len(self._figures)
        return self._pulled(self._sweep, np.eye(count), (count, *self._packed.shape))

    def _figure_derivatives(self, weights: Array) -> tuple[Array, Array]:
        """Of the linear map's weighted figures: their gradient in the legs, and by differences its slope in w.

        A variable changes nothing before its first leg. Its row is worked out from there on, and symmetry gives the
        rest.
        """
        here = self._linear_sweep(self._packed)
        gradient = self._pulled(here, weights, self._packed.shape)
        first_legs = self._slopes.any(axis=2).argmax(axis=1)
        order = np.argsort(first_legs, kind="stable")
        rows = np.zeros((len(order), len(order)))
        for batch in np.split(order, range(_BATCH, len(order), _BATCH)):
            first = first_legs[batch[0]]
            moved = self._packed + _DIFFERENCE * self._slopes[batch]
            change = self._pulled(self._linear_sweep(moved, (here, first)), weights, moved.shape) - gradient
            rows[batch] = np.tensordot(change[:, first:], self._slopes[:, first:], ((1, 2), (1, 2))) / _DIFFERENCE
        return gradient, np.where(first_legs[:, None] <= first_legs, rows, rows.T)

    def _linear_sweep(self, packed: Array, shared: tuple[Sweep, int] | None = None) -> Sweep:
        """At any number of sets of legs."""
        transport = Linear(self._shooting.setup, self._shooting.split(packed), self._sweep.transport.remainders)
        return self._round.sweep(transport, shared)

    def _pulled(self, sweep: Sweep, weights: Array, shape: tuple[int, ...]) -> Array:
        """The gradient of the sweep's weighted figures in the packed legs."""
        bar = np.zeros(shape)
        sweep.pull_back(weights, self._shooting.split(bar))
        return bar

    def _nominal_part(self, packed: Array) -> Array:
        return packed[..., : self._shooting.nominal_size].reshape(*packed.shape[:-2], -1)
