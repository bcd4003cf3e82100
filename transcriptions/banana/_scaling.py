"""Units for the program from the burns that the problem needs, which are often far below the state's speed."""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import Plant, close_loop
from ocp.formulation import Statement, Trajectory
from ocp.problem import ChanceTerm, ConstraintTerm, NominalTerm, NormTerm
from ocp.propagation import completed_scales, constraint_rows, typical_scales
from ocp.uncertainty import normal_margin, standard_deviations

_TOLERANCE = 1e-7  # of the integration
_LEAST_BURN = 1e-5  # of the typical control; in finer units, integration error would exceed the tolerance
_LEAST_ROW = 1e-1  # of a row's typical size, per typical control: a row may be stationary at the start


class BurnScales:
    """From the flight linearised about `start`.

    Attributes:
        typical: The scales of the states and controls, with the controls' reduced to the burns that are needed:
            the start's own, or the step that would mend its most broken row.
        target, rows: How far burns of that size move the final state (nx,), and each term's rows (nodes, size).
    """

    def __init__(self, statement: Statement, start: Trajectory, free: np.ndarray) -> None:
        scales = typical_scales(statement, start)
        segments, nu = free.shape
        nx = statement.model.nx
        # A typical control is one that moves the state by its own size, however small the start's burns are.
        units = np.maximum(scales.control, completed_scales(statement.model, start, scales.state, np.zeros(nu)).control)
        if statement.quantile is not None:  # components whose norm is priced share a unit
            units = np.full(nu, units.max())
        scales = scales._replace(control=units)
        plant = Plant(statement, start, scales, _TOLERANCE)
        dispersion = close_loop(plant, np.zeros((segments, nu, nx)))
        burns = np.eye(free.size)[:, free.ravel()].reshape(segments, nu, -1) * units[:, None]
        states = [np.zeros((nx, free.sum()))]
        for A, B, burn in zip(plant.transition.A, plant.transition.B, burns, strict=True):
            states.append(A @ states[-1] + B @ burn)
        moves = np.concatenate([states, [*burns, burns[-1]]], axis=1)  # d(x, u)/d(free burns), node by node

        target = np.maximum(np.linalg.norm(states[-1], axis=1), _LEAST_ROW * scales.state)
        steps = [
            np.nan_to_num(np.abs(start.states[-1] - statement.target_mean) / target),
            start.controls / units * free,
        ]
        steepness: dict[ConstraintTerm, Array] = {}
        for term in statement.constraints:
            rows = constraint_rows(term, start)
            slope = np.maximum(np.linalg.norm(rows.slope @ moves[rows.nodes], axis=2), _LEAST_ROW * rows.reach(scales))
            steepness[term] = np.where(slope > 0, slope, np.maximum(np.abs(rows.value), rows.value == 0))
            excess = rows.value
            if isinstance(term, ChanceTerm):
                sigma = standard_deviations(dispersion.of(rows))
                excess = excess + 2 * normal_margin(term.row_risk) * sigma  # a banana can reach that much further
            elif isinstance(term, NominalTerm):
                excess = np.where(term.equality, np.abs(excess), excess)
            elif isinstance(term, NormTerm):
                excess = np.full_like(excess, term.minimum)
            steps.append(np.maximum(excess, 0) / steepness[term])
        size = float(np.clip(max(np.abs(part).max() for part in steps) or 1.0, _LEAST_BURN, 1.0))
        self.typical = scales._replace(control=size * units)
        self.target = size * target
        self.rows = {term: size * slope for term, slope in steepness.items()}
        self.cost_scales = self.typical._replace(state=size * scales.state)
