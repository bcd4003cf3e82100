"""In how many pieces a segment must be flown for its process noise to pass through the nonlinearity."""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import INTEGRATION_TOLERANCE
from ocp.design import Design
from ocp.formulation import Augmented
from ocp.propagation import Flow, Scales, augmented_scales
from ocp.uncertainty import square_root, standard_deviations

_TOLERANCE = 1e-2  # of the dispersion at the segment's end
_MOST_SUBSTEPS = 64
_TRIAL_DRAWS = 8
_RESOLUTION = 1e-9  # of a state's typical size: anything smaller may be integration error


def substep_counts(augmented: Augmented, design: Design, scales: Scales) -> Indices:
    """Shape (N,).

    A piece adds its noise at its end, with the covariance of the linearised motion. What that leaves out falls as one
    over the number of pieces. It is estimated on the nominal, by flying opposite draws of the first half's noise
    through the second half: their mean departs from the nominal, and their noise differs, only by nonlinearity.
    """
    model, times, controls = augmented.truth, design.times, design.controls
    if model.discrete or not model.has_white_noise:
        return np.ones(len(controls), dtype=np.intp)
    scales = augmented_scales(augmented, scales)
    middles = (times[:-1] + times[1:]) / 2
    first = Flow(model, scales, INTEGRATION_TOLERANCE).transition(
        augmented.states(design.states[:-1]), controls, times[:-1], middles, sensitivities=False
    )
    if not np.isfinite(first.Q).all():
        return np.ones(len(controls), dtype=np.intp)  # the samples will be lost anyway
    onward = Flow(model.coasting, scales, INTEGRATION_TOLERANCE)

    def second_half(offsets: Array | float) -> tuple[Array, Array]:
        step = onward.transition(first.end + offsets, controls, middles, times[1:], sensitivities=False)
        return step.end, standard_deviations(step.Q)

    end, noise = second_half(0.0)
    roots = square_root(first.Q)
    squares = np.zeros_like(end)
    for draw in np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, augmented.size)):
        ahead, ahead_noise = second_half(roots @ draw)
        behind, behind_noise = second_half(-roots @ draw)
        squares += ((ahead + behind - 2 * end) ** 2 + (ahead_noise - behind_noise) ** 2 / 4) / _TRIAL_DRAWS

    dispersion = np.hypot(standard_deviations(first.Q), noise)
    if design.covariances is not None:
        nx = design.states.shape[1]
        dispersion[:, :nx] = np.fmax(dispersion[:, :nx], standard_deviations(design.covariances[1:]))
    errors = np.sqrt(squares) / (dispersion + _RESOLUTION * scales.state)
    counts = np.nan_to_num(np.ceil(errors.max(axis=1) / _TOLERANCE), nan=_MOST_SUBSTEPS)
    return counts.clip(1, _MOST_SUBSTEPS).astype(np.intp)
