"""Between a design's two arrays of gains and the one that acts on the augmented estimate."""

from __future__ import annotations

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.formulation import Statement, Timeline
from ocp.problem import Sensor


def augmented_gains(
    statement: Statement, timeline: Timeline, gains: Array | None, parameter_gains: Array | None = None
) -> Array:
    """The gains that are flown, (N, nu, nz). They are zero where the schedule has no correction."""
    model = statement.model
    augmented = statement.augmented
    flown = np.zeros((len(timeline.corrections), model.nu, augmented.size))
    if gains is None:
        return flown
    flown[..., : model.nx] = gains
    # Only a filter has an estimate of the parameters. Without one, a gain on them would see the truth.
    if parameter_gains is not None and augmented.terms and statement.terms(Sensor):
        if parameter_gains.shape[-1] != len(model.parameter_values):
            raise InputError(
                f"Design parameter_gains: expected a column for each of the {len(model.parameter_values)} parameters "
                f"of the dynamics, got {parameter_gains.shape[-1]}"
            )
        flown[..., model.nx :] = parameter_gains[..., augmented.indices]
    return flown * augmented.solved_for * (timeline.corrections[:, None] & statement.available(len(flown)))[..., None]


def design_gains(statement: Statement, gains: Array) -> tuple[Array, Array | None]:
    """`Design.gains` and `Design.parameter_gains`, from gains of shape (N, nu, nz)."""
    model = statement.model
    gains = gains * statement.available(len(gains))[..., None]
    on_parameters = gains[..., model.nx :] * bool(statement.terms(Sensor))
    if not on_parameters.any():
        return gains[..., : model.nx], None
    parameter_gains = np.zeros((*gains.shape[:2], len(model.parameter_values)))
    parameter_gains[..., statement.augmented.indices] = on_parameters
    return gains[..., : model.nx], parameter_gains
