"""What is known of the state and the uncertain parameters before the flight."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.formulation._augmented import Augmented
from ocp.problem import Estimate, Gaussian


class Prior(NamedTuple):
    """Covariances (nz, nz) of z, the state followed by the uncertain parameters.

    Attributes:
        error: Of the true z about the first estimate.
        spread: Of that estimate about the mean.
    """

    error: Array
    spread: Array

    def filter_error(self, augmented: Augmented) -> Array:
        """The `error` as the filter has it, which is without the parameters that it ignores."""
        return self.error * np.outer(augmented.is_modelled, augmented.is_modelled)


def prior_of(initial: Any, augmented: Augmented, has_filter: bool) -> Prior:
    """`initial` is the problem's."""
    nx = augmented.base.nx
    error = spread = np.zeros((nx, nx))
    if isinstance(initial, Gaussian):
        error = initial.covariance
    if isinstance(initial, Estimate):
        error, spread = initial.error, initial.spread

    if len(error) == nx:
        return Prior(augmented.covariance(error, augmented.terms), augmented.covariance(spread))
    if len(error) != augmented.size:
        sizes = f"{nx} rows like the state" + f", or {augmented.size} with the uncertain parameters" * (
            augmented.size > nx
        )
        raise InputError(f"Estimate error: expected {sizes}, got {len(error)}")
    for place, term in enumerate(augmented.terms, nx):
        if spread[place, place] and not (has_filter and term.role == "estimated"):
            raise InputError(f"Estimate spread: expected none for {term.name}, which no filter estimates")
    return Prior(error, spread)
