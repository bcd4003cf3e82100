"""An iterate of covariance steering: a trajectory and gains, with everything that follows from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ocp.analysis._checks import SPREAD_TOLERANCE, bound_ratios, nominal_checks, spread_checks
from ocp.analysis._loop import Dispersion
from ocp.analysis._plant import Plant
from ocp.problem._arrays import Array
from ocp.problem._execution import Gates
from ocp.problem._guess import Trajectory
from ocp.problem._statement import Statement
from ocp.problem._terms import ConstraintTerm, SpreadTerm
from ocp.propagation._flow import Transition
from ocp.propagation._nominal import Rows, constraint_rows, nominal_cost
from ocp.propagation._scales import Scales
from ocp.transcriptions.steering._chain import Analysis
from ocp.uncertainty._matrices import standard_deviations

_SHIFT_OF_DISPERSION = 1e-2
_SHIFT_OF_STEP = 1e-8
_SHARE_OF_TOLERANCE = 0.25  # the driver integrates afresh, and must still agree


class Linearization(NamedTuple):
    """What depends on the nominal alone. `cost` is divided by the cost scale."""

    plant: Plant
    transition: Transition
    rows: Mapping[ConstraintTerm, Rows]
    cost: float

    @property
    def trajectory(self) -> Trajectory:
        return self.plant.trajectory

    @property
    def defects(self) -> Array:
        return self.plant.defects


@dataclass(frozen=True, eq=False)
class Setting:
    """The problem, and the scales that stay fixed through a solve.

    Attributes:
        scales: Of the variables themselves, for integration and verification.
        steps: Of the changes that the optimiser makes to them. On a coast these are far smaller.
        corrections: (nu,), the size of a typical correction.
        spread_cost: What the dispersion and the corrections add to the cost under the first policy.
        weakness: Of the control; about what a unit of scaled defect is worth in scaled cost.
        tolerance: Of the integration.
        is_rough: The steps are too large to resolve the dispersion, so a solve with finer ones follows.
    """

    statement: Statement
    correction_noise: bool
    scales: Scales
    steps: Scales
    corrections: Array
    cost_scale: float
    spread_cost: float
    row_scales: Mapping[ConstraintTerm, Array]
    weakness: float
    tolerance: float
    is_rough: bool = False

    @property
    def has_gain_noise(self) -> bool:
        """Whether the gains change the errors."""
        statement = self.statement
        return self.correction_noise and (statement.execution != Gates() or statement.model.noise_uses_control)

    def linearize(self, trajectory: Trajectory) -> Linearization:
        statement = self.statement
        plant = Plant(statement, trajectory, self.scales, self.tolerance)
        return Linearization(
            plant,
            plant.transition,
            {term: constraint_rows(term, trajectory) for term in statement.constraints},
            nominal_cost(statement, trajectory, self.scales) / self.cost_scale,
        )

    def quadratic_weights(self, times: Array) -> Array:
        """W (N + 1, nx + nu, nx + nu): the covariances add the sum of trace(W Cov[(x, u)]) to the cost."""
        model = self.statement.model
        Q, R, F = self.statement.quadratic_weights()
        weights = np.zeros((len(times), *[model.nx + model.nu] * 2))
        weights[:-1, : model.nx, : model.nx] = np.diff(times)[:, None, None] * Q
        weights[:-1, model.nx :, model.nx :] = model.burn_weights(times)[:, None, None] * R
        weights[-1, : model.nx, : model.nx] = F
        return weights

    def bound_excess(self, about: Linearization, dispersion: Dispersion) -> float:
        """The worst excess over a covariance bound, over a fraction of its tolerance. It needs no precise nominal."""
        ratios = [
            bound_ratios(term, dispersion.of(about.rows[term]), about.rows[term], self.scales).max()
            for term in self.statement.terms(SpreadTerm)
        ]
        return float(max(ratios, default=1.0) - 1) / (_SHARE_OF_TOLERANCE * SPREAD_TOLERANCE)

    def infeasibility(self, about: Linearization, dispersion: Dispersion) -> float:
        """The worst of the driver's own checks, over a fraction of its tolerance."""
        checks = (
            *nominal_checks(self.statement, about.trajectory, self.scales),
            *spread_checks(about.plant, dispersion),
        )
        ratios = [check.violation / (_SHARE_OF_TOLERANCE * check.tolerance) for check in checks if check.tolerance]
        # A defect also shifts the mean, so it has to be small beside the dispersion.
        widest = standard_deviations(dispersion.state).max(axis=0)
        resolution = _SHIFT_OF_DISPERSION * widest + _SHIFT_OF_STEP * self.scales.state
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
    """

    about: Linearization
    analysis: Analysis
    deviations: Mapping[str, Array] = field(default_factory=dict)
    cost: float = np.nan
    equalities: Array = field(default_factory=lambda: np.zeros(0))
    inequalities: Array = field(default_factory=lambda: np.zeros(0))
    infeasibility: float = np.inf
    damping: float = 0.0
