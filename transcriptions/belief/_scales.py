"""The units in which a solver sees the belief program."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import Plant
from ocp.problem import ConstraintTerm
from ocp.propagation import (
    Scales,
    augmented_scales,
    completed_scales,
    control_weakness,
    cost_scale,
    nominal_cost,
    row_scales,
)
from ocp.transcriptions.common import (
    ClosedLoop,
    Setting,
    chance_scales,
    found_corrections,
    propellant_prices,
    spread_cost,
)

_HEADROOM = 3.0  # a typical control over the largest at the start, since few segments may come to make most of it
_CORRECTION_ROOM = 30.0  # likewise for a correction beside a burn
_DETOUR = 0.1  # of the typical control
_MAX_WEAKNESS = 30.0  # the most by which a typical control may fall short of moving the state by a step
_RESOLUTION = 1e-12  # of a state's typical size
_LEAST_STEP = 1e-6  # of the state, so that rounding error stays below the solver's tolerance


class BeliefScales(NamedTuple):
    """Attributes:

    scales: Typical of the state and the control.
    steps: (nx,), of the changes to the nominal state, and of its defects.
    correction: Typical of a correction's standard deviation.
    propellant: (N,), as `propellant_prices` gives it on the reference.
    unresolved: (nz,), a standard deviation below which the linear model says nothing of an entry.
    answered: (nf,), the deviation of each estimate that a typical control answers, at the most.
    """

    scales: Scales
    steps: Array
    correction: float
    propellant: Array
    unresolved: Array
    answered: Array
    rows: Mapping[ConstraintTerm, Array]
    cost: float


def units_for(setting: Setting, plant: Plant, closed: ClosedLoop) -> BeliefScales:
    """`closed` is the loop under the first gains."""
    statement = setting.statement
    scales = setting.scales
    reference = plant.trajectory
    corrections = found_corrections(setting, closed)
    burns = np.abs(reference.controls).max(axis=0)
    if statement.quantile is not None:  # delta-v is a norm, so the components share a unit
        corrections = np.full_like(corrections, corrections.max())
        burns = np.full_like(burns, burns.max())
    control = np.clip(scales.control, corrections, _HEADROOM * np.maximum(burns, corrections))
    scales = scales._replace(control=np.where(corrections > 0, control, scales.control))
    # A state that the reference leaves at rest gets the size to which a detour could take it.
    sizes = np.abs(reference.states).max(axis=0)
    driven = completed_scales(statement.model, reference, sizes, _DETOUR * scales.control)
    scales = scales._replace(state=np.maximum(scales.state, driven.state))

    weakness = control_weakness(statement.model, reference, scales).max()
    steps = scales._replace(state=scales.state * np.clip(_MAX_WEAKNESS / weakness, _LEAST_STEP, 1.0))
    rows = {term: row_scales(term, reference, steps) for term in statement.constraints}
    cost = abs(nominal_cost(statement, reference, scales)) + spread_cost(statement, reference, closed)
    reach = scales._replace(state=steps.state / min(weakness, _MAX_WEAKNESS))
    # A correction burns mass whichever way it points, which the linear model misses.
    burnt = np.abs(plant.whole.transition.magnitude).max(axis=0) * corrections.max()
    return BeliefScales(
        scales=scales,
        steps=steps.state,
        correction=min(scales.control.max(), _CORRECTION_ROOM * corrections.max()) or scales.control.max(),
        propellant=propellant_prices(plant).sum(axis=1),
        unresolved=np.maximum(burnt, _RESOLUTION * augmented_scales(statement.augmented, scales).state),
        answered=augmented_scales(statement.augmented, reach).state[statement.fed_back],
        rows=chance_scales(statement, rows, reference, closed),
        cost=cost or cost_scale(statement, reference, scales),
    )
