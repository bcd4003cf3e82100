"""The quantile of a sampled total, such as the delta-v."""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array


def sampled_quantile(draws: Array, risk: float, standard_errors: float = 0.0) -> float:
    """The value that a share `risk` of the draws exceeds, raised by so many of its standard errors.

    The count beyond the true quantile is binomial, so its share of n draws has a variance of risk (1 - risk) / n.
    """
    share = risk - standard_errors * (risk * (1 - risk) / draws.size) ** 0.5
    return float(np.quantile(draws, np.clip(1 - share, 0.0, 1.0)))
