"""The nominal problem on a mesh, as a sparse nonlinear program."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Mask
from ocp.formulation import Statement
from ocp.problem import ChanceTerm, Entries, FinalTerm, NominalTerm, NormTerm
from ocp.propagation import Scales, cost_scale, integrated_model
from ocp.solvers import ProgramBuilder
from ocp.transcriptions.common import Mesh
from ocp.transcriptions.shooting._limits import Limits
from ocp.transcriptions.shooting._magnitudes import Magnitude, needed_norms
from ocp.transcriptions.shooting._stages import interval_stage
from ocp.transcriptions.shooting._variables import ShootingVariables

_ENERGY_ROUNDING = 0.05  # of the typical control, by which a norm that has no variable is rounded off
_LINEAR_ROUNDING = 1e-7  # likewise, for the norm of a linear control
_END_ROUNDING = 1e-4  # and for the delta-v of its last value
_ENERGY_WEIGHT = 3.0  # in cost scales, for a control of its typical size throughout


@dataclass(frozen=True)
class Form:
    """One of the programs that stand for a problem.

    Attributes:
        exact: The norms whose variable must equal them.
        coasts: By norm, the segments on which it is held at exactly zero.
        elastic: See `Limits`.
    """

    magnitude: Magnitude
    exact: Set[Entries] = frozenset()
    coasts: Mapping[Entries, Mask] = field(default_factory=dict)
    elastic: bool = False

    @property
    def is_smoothed(self) -> bool:
        return self.magnitude in (Magnitude.ENERGY, Magnitude.CHANGE)


class ShootingProgram:
    def __init__(self, statement: Statement, mesh: Mesh, scales: Scales, form: Form) -> None:
        self._statement = statement
        self._mesh = mesh
        self._scales = scales
        self._form = form
        self.builder = ProgramBuilder(cost_scale(statement, mesh.trajectory(), scales))
        self.variables = ShootingVariables(self.builder, statement, mesh, scales)
        self._add_magnitudes()
        self.limits = Limits(self.variables, elastic=form.elastic)
        self.limits.add_target()
        self._defects = np.vstack([self._add_leg(leg) for leg in np.unique(self.variables.leg).tolist()])
        self._add_costs()
        for term in statement.constraints:
            # The energy keeps the control in check, and a rough guess may need more than its limit to join up.
            is_spared = form.is_smoothed and isinstance(term, NormTerm) and term.entries
            if isinstance(term, NormTerm | NominalTerm | ChanceTerm) and not is_spared:
                self.limits.add(term)

    def decode(self, solution: Array) -> Mesh:
        return self.variables.decoded(self.builder.unscaled(solution))

    def costates(self, multipliers: Array) -> Array:
        """The slope of the cost in the state at the end of each interval, (M, nx)."""
        moving = self._statement.model.moving
        costates = np.zeros((len(self._defects), self._statement.model.nx))
        costates[:, moving] = multipliers[self._defects] * self.builder.cost_scale / self._scales.state[moving]
        return costates

    def _add_magnitudes(self) -> None:
        variables, form = self.variables, self._form
        for entries in needed_norms(self._statement) if form.magnitude is Magnitude.RELAXED else ():
            idle = np.asarray(~variables.acting[:, entries].any(axis=1) | form.coasts.get(entries, False))
            typical = self._scales.largest_control(entries)
            variables.magnitudes.add(entries, variables.controls, typical, idle, exact=entries in form.exact)

    def _add_leg(self, leg: int) -> np.ndarray:
        """Only the magnitudes that the equations use come in, so that one stage serves every form."""
        variables = self.variables
        model = integrated_model(self._statement)
        intervals = np.flatnonzero(variables.leg == leg)
        # The norm of a linear control changes within its segment, so no variable can stand for it.
        norms = () if model.ramps else model.used_norms
        at = variables.point(tuple(each for each in norms if each in variables.magnitudes.positions))
        stage = interval_stage(self._statement, leg, tuple(at.s))
        rounding = _ENERGY_ROUNDING if self._form.is_smoothed or not model.ramps else _LINEAR_ROUNDING
        roundings = [rounding * self._scales.largest_control(entries) for entries in model.norms]
        constants = np.tile([*roundings, *model.parameter_values], (len(intervals), 1))
        return variables.add(
            at,
            stage,
            variables.at_points(intervals),
            more=[variables.x[intervals + 1]],
            data=[variables.shares[intervals], self._mesh.opens[intervals], constants],
            scale=self._scales.state[self._statement.model.moving],
        )

    def _add_costs(self) -> None:
        statement, variables = self._statement, self.variables
        nodes = self._mesh.nodes
        at = variables.point()
        share, burn_share = ca.SX.sym("share"), ca.SX.sym("burn_share")
        centre = ca.SX.sym("centre", statement.model.nu)
        Q, R, F = statement.quadratic_weights(on_nominal=True)
        h = share * at.duration
        cost = h * _square(Q, at.x)
        change = ca.SX(statement.model.nu, 1) if at.slope is None else share * at.rise
        for actuator in statement.model.actuators:
            entries = list(actuator.entries)
            # The mean square of a line.
            effort = sum(_square(actuator.block(R), part[entries]) for part in (at.u + change / 2, change / 12**0.5))
            if self._form.is_smoothed:
                weights = actuator.weights(self._mesh.times[nodes]) @ statement.available(len(nodes) - 1)[:, entries[0]]
                typical = weights * self._scales.largest_control(actuator.entries) ** 2
                effort += ca.sumsqr((at.u - centre)[entries]) * _ENERGY_WEIGHT * self.builder.cost_scale / typical
            elif statement.quantile is not None:
                cost += at.s[actuator.entries] * (1 if actuator.impulsive else burn_share * at.duration)
            cost += effort if actuator.impulsive else h * effort
        centres = self._mesh.controls * (self._form.magnitude is Magnitude.CHANGE)
        shares = np.add.reduceat(variables.shares, nodes[:-1])
        data = [shares, self._burn_shares(shares), centres]
        stage = at.stage(data=[share, burn_share, centre], cost=cost)
        variables.add(at, stage, variables.at_points(nodes[:-1]), data=data)
        final = _square(F, at.x) + statement.summed_cost(FinalTerm)(at.x, at.u, at.t)
        variables.add(at, at.stage(cost=final), variables.at_points(nodes[-1:]))

    def _burn_shares(self, shares: Array) -> Array:
        """Of its leg, for which each node's magnitude counts in the delta-v: by the trapezoidal rule, if linear.

        The value that ends a burn has no node, so its share is added to the cost here.
        """
        ramps, variables = self._statement.model.ramps, self.variables
        if not ramps or self._form.is_smoothed or self._statement.quantile is None:
            return shares
        at, share = variables.point(), ca.SX.sym("share")
        thrusts = [each.entries for each in self._statement.model.actuators if not each.impulsive]
        sizes = (
            ca.norm_2(ca.vertcat(at.now[list(each)], _END_ROUNDING * self._scales.largest_control(each)))
            for each in thrusts
        )
        last = np.flatnonzero(ramps.is_last)
        stage = at.stage(data=[share], cost=share * at.duration * sum(sizes))
        variables.add(at, stage, variables.closings(last), data=[shares[last] / 2])
        halves = shares / 2 * ramps.is_ramped
        return shares - halves + np.append(0.0, (halves * ~ramps.is_last)[:-1])


def _square(weight: Array, vector: ca.SX) -> ca.SX:
    return ca.bilin(ca.sparsify(ca.DM(weight)), vector, vector)
