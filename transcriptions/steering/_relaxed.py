"""The rows that SCvx* may relax, and the second-order correction that brings a step back onto them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp._support import PropagationError
from ocp._support.arguments import Array
from ocp.solvers.conic import Affine, ConicModel, ConicResult
from ocp.transcriptions.common import Setting
from ocp.transcriptions.steering._iterate import Linearization, linearize
from ocp.transcriptions.steering._mean import MeanBlock

_MAX_CORRECTIONS = 5
_CLOSE_ENOUGH = 1e-9
_FAR = 1e4  # times the worst miss. More room than this would only loosen the solver's relative tolerances.


@dataclass(frozen=True, eq=False)
class Relaxed:
    """nominal + spread == 0, or <= 0.

    Attributes:
        nominal, exact: A convex model of the nominal's part in any mean block, and that part's true value.
        spread: The covariances' part, in the subproblem's variables.
    """

    equality: bool
    nominal: Callable[[MeanBlock], Any] = lambda mean: 0.0
    exact: Callable[[Linearization], Any] = lambda about: 0.0
    spread: Affine | None = None

    def model(self, mean: MeanBlock) -> Affine:
        return self.nominal(mean) + (0.0 if self.spread is None else self.spread)

    def value(self, about: Linearization, solution: Array) -> Array:
        return self.exact(about) + (0.0 if self.spread is None else self.spread.value(solution))


def corrected(
    setting: Setting,
    about: Linearization,
    rows: Sequence[Relaxed],
    promised: Sequence[Array],
    solution: Array,
    solve: Callable[[ConicModel], ConicResult],
) -> Linearization:
    """Move the nominal a little, until each row has the value that the subproblem `promised` for it.

    A long step leaves defects of second order, whose penalty would have it rejected however much fuel it
    saves. Closing them takes small cone programs in the nominal alone, at a fraction of a subproblem's cost.
    """

    def misses(about: Linearization) -> list[Array]:
        values = (row.value(about, solution) for row in rows)
        return [
            value - (aim if row.equality else np.maximum(aim, 0))
            for row, value, aim in zip(rows, values, promised, strict=True)
        ]

    def worst(about: Linearization) -> float:
        return max((np.abs(m) if row.equality else m).max() for row, m in zip(rows, misses(about), strict=True))

    def nearer(about: Linearization, before: float, thrifty: bool) -> Linearization | None:
        model = ConicModel()
        mean = MeanBlock(model, setting, about, radius=np.inf, zoom=before)
        for i, (row, miss) in enumerate(zip(rows, misses(about), strict=True)):
            nominal = row.nominal(mean)
            if isinstance(nominal, Affine):
                impose = model.zero if row.equality else model.nonpositive
                miss = miss if row.equality else np.maximum(miss, -_FAR * before)
                impose(f"rows_{i}", (nominal - row.exact(about) + miss) / before)
        costs = mean.costs() if thrifty else []
        model.minimize(*(cost / before for cost in (*costs, *mean.step_lengths())))
        result = solve(model)
        if not result.status.usable:
            return None
        try:
            moved = linearize(setting, mean.trajectory(result.solution))
        except PropagationError:
            return None
        return moved if worst(moved) < before else None

    for _ in range(_MAX_CORRECTIONS):
        before = worst(about)
        if before <= _CLOSE_ENOUGH:
            break
        # Far from the optimum, a correction that minds the cost runs off after it. The shortest one does not.
        moved = nearer(about, before, thrifty=True) or nearer(about, before, thrifty=False)
        if moved is None:
            break
        about = moved
    return about
