"""Clarabel as a Pyomo solver, since Pyomo has no interface to it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ocp._support import deferred_interrupt
from ocp.solvers._backends import adapter


@dataclass
class ClarabelSolver:
    """Solves a `pyomo.kernel` model with linear rows, `conic.quadratic` and `conic.svec_psdcone`.

    It serves wherever `SolverFactory("mosek")` would: as a method's `solver`, or on a subproblem.

    Args:
        options: Clarabel's own, by its own names.
    """

    options: dict[str, Any] = field(default_factory=dict)
    name: ClassVar[str] = "clarabel"

    def available(self, exception_flag: bool = True) -> bool:
        """Always, since Clarabel is installed with this package."""
        return True

    def solve(self, model: Any, /, *, options: Mapping[str, Any] | None = None, tee: bool = False) -> Any:
        """Leaves a solution in the model's variables, and returns Pyomo's `SolverResults`.

        Args:
            options: For this solve alone.
            tee: Print Clarabel's log.
        """
        with deferred_interrupt():  # an import cut short cannot be repeated
            pyomo_solver = adapter("pyomo_solver")
        return pyomo_solver.solve_by_clarabel(model, {"verbose": tee, **self.options, **(options or {})})
