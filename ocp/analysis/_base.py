"""What every analysis takes and gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from ocp._support.arguments import Array
from ocp.analysis._curvature import Spread, curvature_checks
from ocp.analysis._interior import Interior
from ocp.analysis._keep_out import keep_out_checks
from ocp.analysis._plant import Plant
from ocp.design import Check
from ocp.formulation import Statement, Trajectory
from ocp.propagation import Scales, nominal_cost


class Policy(NamedTuple):
    """As a `Design` has them; None for no feedback."""

    gains: Array | None = None
    parameter_gains: Array | None = None


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a design achieves under the problem's errors. Without `covariances`, no requirement was checked.

    `spread` is what the curvature of the chance constraints is still to be checked on.
    """

    cost: float
    checks: tuple[Check, ...] = ()
    covariances: Array | None = None
    control_covariances: Array | None = None
    delta_v_bound: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    spread: Spread | None = None

    def interior(self, plant: Plant) -> Interior:
        """With the dispersion, if that is normal."""
        width = plant.statement.augmented.size + plant.statement.model.nu
        is_normal = self.spread is not None and self.spread.hessians is None and self.spread.joint.shape[1] == width
        return Interior(plant, self.spread.joint if self.spread and is_normal and self.spread.joint.any() else None)

    def all_checks(self, statement: Statement, trajectory: Trajectory) -> tuple[Check, ...]:
        if self.spread is None:
            return self.checks
        true = {check._subject: check for check in keep_out_checks(statement, trajectory, self.spread, self.checks)}
        checks = (true.get(check._subject, check) for check in self.checks)
        return *checks, *curvature_checks(statement, trajectory, self.spread)


class Analysis(ABC):
    """Works from the problem, the nominal and the gains alone, and never from a solver's variables."""

    _expects_gains: ClassVar[bool] = True

    @abstractmethod
    def _predict(self, statement: Statement, trajectory: Trajectory, policy: Policy, scales: Scales) -> Prediction: ...


@dataclass(frozen=True)
class Nominal(Analysis):
    """Looks at no error. The design lists each risk and bound of the problem as `unchecked`."""

    def _predict(self, statement: Statement, trajectory: Trajectory, policy: Policy, scales: Scales) -> Prediction:
        return Prediction(nominal_cost(statement, trajectory, scales))
