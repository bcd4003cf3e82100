"""The outcome of a replan, and its text."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp._support.arguments import Array
from ocp.design import Design
from ocp.files import orbital_rotation
from ocp.formulation import Problem, timeline_of
from ocp.transcriptions import Method
from ocp.validation import text_table

_SAME_BUDGET = 1e-3  # relative: no budget is known better
_ROUNDING = 1e-12  # of the budget


@dataclass(frozen=True, eq=False)
class NextBurn:
    """The first command of a replan, in the control's units.

    Attributes:
        command: What is known of it now, on the problem's own axes.
        rtn: The same along the radius, the track and the orbit's normal; None unless the dynamics have a `frame`.
        sigma: The root mean square of what the measurements before its cut-off will add.
    """

    time: float
    command: Array
    rtn: Array | None
    sigma: float


@dataclass(frozen=True, eq=False, repr=False)
class Replan:
    """The rest of a flight. It unpacks as `problem, design`.

    Attributes:
        problem, design: For `monte_carlo`, the exports and the next `replan`. Their times are the whole flight's.
        method: The one that made the design, for this problem's nodes.
        budget_left: The first design's budget, less what has been spent; None if it had none.
    """

    problem: Problem
    design: Design
    method: Method
    budget_left: float | None
    _date: Callable[[float], str] = field(default="t = {:g}".format)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.problem, self.design))

    @property
    def next_burn(self) -> NextBurn | None:
        """None if no command is left."""
        design = self.design
        corrections = timeline_of(self.problem._statement, design.times).corrections & (design.gains is not None)
        for node in np.flatnonzero(corrections | design.controls.any(axis=1)):
            command = design.controls[node]
            has_axes = self.problem.dynamics.frame is not None and len(command) == 3
            rtn = command @ orbital_rotation("RTN", design.states[node, :6]) if has_axes else None
            variance = 0.0 if design.control_covariances is None else np.trace(design.control_covariances[node])
            sigma = float(max(variance, 0.0) ** 0.5)
            is_rounding = sigma < _ROUNDING * (design.delta_v_bound or design.delta_v)
            return NextBurn(float(design.times[node]), command, rtn, 0.0 if is_rounding else sigma)
        return None

    def __repr__(self) -> str:
        return f"<Replan from {self._date(self.design.times[0])}>"

    def __str__(self) -> str:
        paragraphs = [f"Replan from {self._date(self.design.times[0])}", self._burn_text(), self._budget_text()]
        return "\n\n".join(filter(None, paragraphs))

    def _burn_text(self) -> str:
        if (burn := self.next_burn) is None:
            return "No burn is left."
        units = self.problem._statement.model.units
        unit = units.delta_v if self.problem._statement.model.impulsive else units.control
        vectors = {"command": burn.command} if burn.rtn is None else {"inertial": burn.command, "RTN": burn.rtn}
        rows = [[name, *(f"{each * unit.factor:.5g}" for each in vector)] for name, vector in vectors.items()]
        size, sigma = (
            f"{each * unit.factor:.4g} {unit.label}".strip() for each in (np.linalg.norm(burn.command), burn.sigma)
        )
        to_come = [f"The measurements before its cut-off will change it by {sigma}, rms."] * (burn.sigma > 0)
        return "\n".join([f"Next burn: {size} at {self._date(burn.time)}", *text_table(rows), *to_come])

    def _budget_text(self) -> str | None:
        if self.budget_left is None or self.design.delta_v_bound is None:
            return None
        unit = self.problem._statement.model.units.delta_v
        needed, left = (
            f"{each * unit.factor:.4g} {unit.label}".strip() for each in (self.design.delta_v_bound, self.budget_left)
        )
        excess = " That is OVER BUDGET." * (self.design.delta_v_bound > self.budget_left * (1 + _SAME_BUDGET))
        return f"The rest of the flight needs a budget of {needed}, and {left} is left.{excess}"
