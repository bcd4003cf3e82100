"""An iterate of covariance steering: a trajectory and gains, with everything that follows from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import SPREAD_TOLERANCE, Dispersion, Plant, bound_ratios, nominal_checks, spread_checks
from ocp.formulation import Statement, Trajectory
from ocp.problem import ConeTerm, ConstraintTerm, FlightTerm, SpreadTerm
from ocp.propagation import Rows, Transition, closings, constraint_rows, delta_v, nominal_cost, spread_rows
from ocp.transcriptions.common import ClosedLoop, Setting
from ocp.uncertainty import standard_deviations

_SHIFT_OF_DISPERSION = 1e-2
_SHIFT_OF_STEP = 1e-8
_SHARE_OF_TOLERANCE = 0.25  # the driver integrates afresh, and must still agree


class Linearization(NamedTuple):
    """What depends on the nominal alone. `cost` is divided by the cost scale."""

    plant: Plant
    transition: Transition
    rows: Mapping[ConstraintTerm, Rows]
    spreads: Mapping[ConstraintTerm, Rows]  # the `spread_rows`
    cost: float

    @property
    def trajectory(self) -> Trajectory:
        return self.plant.trajectory

    @property
    def defects(self) -> Array:
        return self.plant.defects


def linearize(setting: Setting, trajectory: Trajectory) -> Linearization:
    statement = setting.statement
    plant = Plant(statement, trajectory, setting.scales, setting.tolerance)
    terms = [*statement.constraints, *(cone.inside for cone in statement.terms(ConeTerm))]
    return Linearization(
        plant,
        plant.transition,
        {term: constraint_rows(term, trajectory) for term in terms},
        {term: spread_rows(term, trajectory) for term in statement.terms(FlightTerm) if term.is_requirement},
        (nominal_cost(statement, trajectory, setting.scales) + _trapezoid_excess(statement, trajectory))
        / setting.cost_scale,
    )


def _trapezoid_excess(statement: Statement, trajectory: Trajectory) -> float:
    """By how much the subproblem's rule overrates the delta-v of a linear control. The merit must agree."""
    model = statement.model
    if not model.ramps or statement.quantile is None:
        return 0.0
    ends = trajectory.controls, closings(model, trajectory).controls
    sums = (each.weights(trajectory.times) @ each.sizes(controls) for each in model.actuators for controls in ends)
    return float(sum(sums)) / 2 - delta_v(model, trajectory)


def closing_rows(term: ConstraintTerm, about: Linearization) -> Rows:
    """At the end of each of its segments."""
    return constraint_rows(term, closings(about.plant.statement.model, about.trajectory))


def bound_excess(setting: Setting, about: Linearization, dispersion: Dispersion) -> float:
    """The worst excess over a covariance bound, over a fraction of its tolerance. It needs no precise nominal."""
    ratios = [
        bound_ratios(term, dispersion.of(about.spreads[term]), about.spreads[term], setting.scales).max()
        for term in setting.statement.terms(SpreadTerm)
    ]
    return float(max(ratios, default=1.0) - 1) / (_SHARE_OF_TOLERANCE * SPREAD_TOLERANCE)


def infeasibility(setting: Setting, about: Linearization, dispersion: Dispersion) -> float:
    """The worst of the driver's own checks, over a fraction of its tolerance."""
    checks = (
        *nominal_checks(setting.statement, about.trajectory, setting.scales),
        *spread_checks(about.plant, dispersion),
    )
    ratios = [check.violation / (_SHARE_OF_TOLERANCE * check.tolerance) for check in checks if check.tolerance]
    # A defect also shifts the mean, so it has to be small beside the dispersion.
    widest = standard_deviations(dispersion.state).max(axis=0)
    resolution = _SHIFT_OF_DISPERSION * widest + _SHIFT_OF_STEP * setting.scales.state
    return float(max(np.abs(about.defects / resolution).max(), *ratios))


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point of SCvx*.

    Attributes:
        deviations: For each square root in the subproblem, by name, the value about which to expand it.
        cost, equalities, inequalities: Exact in the nominal. Their covariance terms are the last
            subproblem's, as in the paper, since it cannot foresee how its step changes A, B and the filter.
        infeasibility: Exact in the covariances too.
        damping: The price of changing the gains, which keeps a first-order model of the covariances valid.
        has_saved, swings: Its step lowered the cost; and how often so far the next step has raised it again.
    """

    about: Linearization
    closed: ClosedLoop
    deviations: Mapping[str, Array] = field(default_factory=dict)
    cost: float = np.nan
    equalities: Array = field(default_factory=lambda: np.zeros(0))
    inequalities: Array = field(default_factory=lambda: np.zeros(0))
    infeasibility: float = np.inf
    damping: float = 0.0
    has_saved: bool = False
    swings: int = 0
