"""The units in which a solver sees the belief program."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ocp.problem._arrays import Array
from ocp.problem._guess import Trajectory
from ocp.problem._terms import ConstraintTerm
from ocp.propagation._nominal import cost_scale, nominal_cost, row_scales
from ocp.propagation._scales import Scales, augmented_scales, completed_scales
from ocp.transcriptions.common._chain import ClosedLoop
from ocp.transcriptions.common._scaling import Setting, chance_scales

_HEADROOM = 3.0  # a correction's typical size over that of a steady one, since few segments make most of it
_DETOUR = 0.1  # of the typical control


class Units(NamedTuple):
    """Attributes:

    scales: Typical of the state and the control.
    steps: (nx,), of the changes to the nominal state, and of its defects.
    correction: Typical of a correction's standard deviation.
    answered: (nf,), the deviation of each estimate that a typical control answers, at the most.
    """

    scales: Scales
    steps: Array
    correction: float
    answered: Array
    rows: Mapping[ConstraintTerm, Array]
    cost: float


def units_for(setting: Setting, reference: Trajectory, closed: ClosedLoop) -> Units:
    """`closed` is the loop under the first gains."""
    statement, scales = setting.statement, setting.scales
    coasts = bool((np.abs(reference.controls) < setting.corrections).all())
    if coasts:  # what is left of its controls and its cost is solver noise, and sets no scale
        scales = scales._replace(control=_HEADROOM * setting.corrections)
    # A state that the reference leaves at rest gets the size to which a detour could take it.
    driven = completed_scales(
        statement.model, reference, np.abs(reference.states).max(axis=0), _DETOUR * scales.control
    )
    scales = scales._replace(state=np.maximum(scales.state, driven.state))
    cost = 0.0 if coasts else abs(nominal_cost(statement, reference, scales))
    rows = {term: row_scales(term, reference, scales) for term in statement.constraints}
    return Units(
        scales=scales,
        steps=scales.state,
        correction=scales.control.max(),
        answered=augmented_scales(statement.augmented, scales).state[statement.fed_back],
        rows=chance_scales(statement, rows, reference, closed),
        cost=cost or cost_scale(statement, reference, scales),
    )
