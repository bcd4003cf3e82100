"""The sigma points, and how their corrections are priced."""

from __future__ import annotations

from dataclasses import dataclass

from ocp.analysis import SigmaInputs, sigma_inputs
from ocp.formulation import Statement
from ocp.transcriptions.common import is_coast
from ocp.uncertainty import normal_margin


@dataclass(frozen=True, eq=False)
class Setup(SigmaInputs):
    cost: str  # "rms" or "paper"

    @classmethod
    def of(cls, statement: Statement, *, shared_navigation: bool, cost: str) -> Setup:
        return cls(**vars(sigma_inputs(statement, shared_navigation=shared_navigation)), cost=cost)

    @property
    def sigmas(self) -> float:
        """The two-sided normal quantile of the delta-v cost: 3 for 99.73 %."""
        return normal_margin((1 - (self.statement.quantile or 0.0)) / 2)

    @property
    def is_coast(self) -> bool:
        """Whether the coast, at the stated times, is the only nominal."""
        return is_coast(self.statement) and self.statement.horizon.min_spacing is None

    @property
    def corrections_err(self) -> bool:
        """Whether a correction's own size adds to the execution error."""
        gates = self.statement.execution
        return gates.on_corrections and gates._has_proportional_part
