"""Distributions of the first and the last state."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ocp._support.arguments import assign, partial_vector, semidefinite


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A normal distribution of the state. None in `mean` leaves that component free.

    As `initial`, the covariance is all estimation error: navigation starts from the mean.
    As `target`, it is the mean to reach and the covariance not to exceed.
    """

    mean: Any
    covariance: Any

    def __post_init__(self) -> None:
        mean = partial_vector(self.mean, "Gaussian mean")
        assign(self, mean=mean, covariance=semidefinite(self.covariance, "Gaussian covariance", len(mean)))


@dataclass(frozen=True, eq=False)
class Estimate:
    """An initial state of which navigation already knows a part, before its first measurement.

    Args:
        mean: Shape (nx,); None leaves a component free.
        error: Covariance of the true state about the estimate. It may go on to cover every `Uncertain` parameter, in
            the order listed. It then holds their correlations with the state, and replaces their sigmas at the start.
        spread: Covariance of the estimate about the mean, of the same size; none by default.
    """

    mean: Any
    _: KW_ONLY
    error: Any
    spread: Any = None

    def __post_init__(self) -> None:
        mean = partial_vector(self.mean, "Estimate mean")
        error = semidefinite(self.error, "Estimate error")
        if len(error) < len(mean):
            semidefinite(error, "Estimate error", len(mean))
        spread = np.zeros_like(error) if self.spread is None else self.spread
        assign(self, mean=mean, error=error, spread=semidefinite(spread, "Estimate spread", len(error)))
