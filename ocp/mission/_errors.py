"""A mission's covariances and execution errors, in km and km/s on ICRF axes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, semidefinite
from ocp.files import ORBITAL, orbital_rotation, to_icrf_rotation
from ocp.mission._tables import Errors, Execution
from ocp.problem import Gates, Nodes
from ocp.uncertainty import gram, square_root

KM_IN_M = 1e-3


def covariance_of(errors: Errors, key: str, state: Array, in_file: Callable[[], Array | None]) -> Array:
    """(6, 6), at the nominal `state`. Orbital axes turn the velocity too, with no term for their rate."""
    if errors.from_file:
        if (found := in_file()) is None:
            raise InputError(f"{key}.from_file: expected a reference file with a covariance at that date, got none")
        return found
    axes = errors.axes.strip().upper()
    if axes in ORBITAL:
        rotation = orbital_rotation(axes, state)
    else:
        try:
            rotation = to_icrf_rotation(errors.axes, key)
        except InputError:
            raise InputError(f"{key}.axes: expected ICRF, EME2000, ecliptic, RTN or TNW, got {errors.axes!r}") from None

    if errors.covariance:
        factor = square_root(semidefinite(errors.covariance, f"{key}.covariance"))
    else:
        sigmas = np.append(np.full(3, errors.position_km), np.full(3, errors.velocity_m_s) * KM_IN_M)
        letters = axes[:3].lower() if axes in ORBITAL else "xyz"
        factor = sigmas[:, None] * square_root(_correlations(errors, key, letters))
    return gram(np.kron(np.eye(2), rotation) @ factor)


def _correlations(errors: Errors, key: str, letters: str) -> Array:
    names = [f"{vector}_{letter}" for vector in ("position", "velocity") for letter in letters]
    matrix = np.eye(6)
    seen: list[set[str]] = []
    for index, correlation in enumerate(errors.correlations):
        pair = {name.lower() for name in correlation.of}
        if len(pair) < 2 or not pair <= set(names) or pair in seen:
            raise InputError(
                f"{key}.correlations[{index}].of: expected a new pair among {', '.join(names)}, "
                f"got {list(correlation.of)}"
            )
        seen.append(pair)
        first, second = map(names.index, pair)
        matrix[first, second] = matrix[second, first] = correlation.value
    try:
        return semidefinite(matrix, key)
    except InputError:
        raise InputError(
            f"{key}.correlations: expected ones that can hold together, got an indefinite matrix"
        ) from None


def gates_of(execution: Execution, at: Nodes = "all") -> Gates:
    return Gates(
        fixed_magnitude=execution.fixed_magnitude_m_s * KM_IN_M,
        fixed_pointing=execution.fixed_pointing_m_s * KM_IN_M,
        proportional_magnitude=execution.proportional_magnitude_percent / 100,
        proportional_pointing=np.radians(execution.proportional_pointing_deg),
        at=at,
    )
