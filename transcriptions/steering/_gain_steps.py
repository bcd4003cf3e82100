"""How far the gains may move in one step, where the subproblem's model of the covariances is only of first order."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import Plant
from ocp.propagation import Rows
from ocp.solvers.conic import svec
from ocp.transcriptions.common import ClosedLoop, Setting, analyse
from ocp.transcriptions.steering._iterate import Iterate

# Rows whose covariance the subproblem bounds, each with the packed value that its solution foretells.
Modelled: TypeAlias = list[tuple[Rows, Array]]

_GOOD_MODEL = 0.1  # a covariance's error over its modelled change
_POOR_MODEL = 0.3
_HARMLESS_ERROR = 1e-4
_SMALL_SAVING = 1e-3  # of the cost of the corrections
_DAMPINGS = 0.1, 1e4  # the least and the most, over the cost of the corrections
_DAMPING_FACTOR = 4.0
_HARMLESS_SWINGS = 2
_OVERSHOOT = 2.0  # in variance
_GAIN_SHARES = 1.0, 0.5, 0.25, 0.125


def closed_under(setting: Setting, point: Iterate, plant: Plant, gains: Array, modelled: Modelled) -> ClosedLoop:
    """Under the new gains; or under a part of their change, if the whole spreads the flights far beyond its model.

    Where estimates are correlated with their errors the model is of first order, and the merit cannot see that.
    """
    last = point.closed
    change = gains - last.gains
    allowed = [
        _OVERSHOOT * np.abs([value, svec(last.dispersion.of(rows))]).max(initial=1.0)
        for rows, value in (modelled if last.coupling else ())
    ]
    for share in _GAIN_SHARES:
        closed = analyse(plant, last.gains + share * change, setting.correction_noise)
        if all(closed.dispersion.of(rows).max() <= most for (rows, _), most in zip(modelled, allowed, strict=False)):
            break
    return closed


def next_damping(setting: Setting, point: Iterate, iterate: Iterate, modelled: Modelled) -> float:
    """As in Levenberg and Marquardt: more where the covariances are not as modelled, and less where they are."""
    if point.closed.coupling is None and setting.statement.horizon.hold == 1:
        return 0.0
    before = point.closed.dispersion
    dispersion = iterate.closed.dispersion
    errors = [0.0]
    changes = [0.0]
    for rows, value in modelled:
        # A row with room to spare has little say.
        weight = 1 / np.maximum(np.abs(value).max(axis=1, keepdims=True), 1.0)
        errors.append(np.abs(weight * (svec(dispersion.of(rows)) - value)).max())
        changes.append(np.abs(weight * (svec(before.of(rows)) - value)).max())
    # Once little is left to gain, short steps bring the bounds in.
    saving = point.cost - iterate.cost
    is_closing = abs(saving) < _SMALL_SAVING * setting.spread_cost / setting.cost_scale
    is_wasted = saving < 0 and iterate.infeasibility > max(point.infeasibility / 2, 1.0)
    # Two sets of gains can take turns, each with a fair model of the other.
    is_swinging = iterate.swings > max(point.swings, _HARMLESS_SWINGS)
    if is_closing or is_wasted or is_swinging or max(errors) > _POOR_MODEL * max(changes) + _HARMLESS_ERROR:
        return float(np.clip(point.damping * _DAMPING_FACTOR, *_DAMPINGS))
    return point.damping / (_DAMPING_FACTOR**0.5 if max(errors) < _GOOD_MODEL * max(changes) else 1.0)
