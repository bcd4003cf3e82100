"""Check a design from the problem alone, never from a solver's variables."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ocp.analysis._loop import Dispersion
from ocp.analysis._plant import Plant
from ocp.design import Check
from ocp.problem._arrays import Array, Indices
from ocp.problem._guess import Trajectory
from ocp.problem._statement import Statement
from ocp.problem._terms import ChanceTerm, ConstraintTerm, NominalTerm, NormTerm, SpreadTerm
from ocp.propagation._flow import Flow
from ocp.propagation._nominal import Rows, constraint_rows
from ocp.propagation._scales import Scales
from ocp.uncertainty._matrices import largest_deviation, sandwich, standard_deviations, whitening
from ocp.uncertainty._quantiles import norm_margin, normal_margin

INTEGRATION_TOLERANCE = 1e-13
NOMINAL_TOLERANCE = 1e-6  # of the variables' typical sizes
SPREAD_TOLERANCE = 1e-3  # of a variance bound, or of the standard deviation in a chance constraint
_TINY = np.finfo(float).tiny ** 0.5


def worst(name: str, violations: Array, nodes: Indices, tolerance: float) -> Check:
    """The check of the node with the largest violation; `violations` has one row per node."""
    by_node = np.where(np.isnan(violations), np.inf, violations).reshape(len(nodes), -1).max(axis=1)
    return Check(name, float(by_node.max()), tolerance, int(nodes[by_node.argmax()]))


def nominal_checks(statement: Statement, trajectory: Trajectory, scales: Scales) -> Iterator[Check]:
    """Defects by a tighter integration than any solve uses, then boundary values and constraints."""
    times, states, controls = trajectory
    segments = len(controls)
    flow = Flow(statement.model, scales, INTEGRATION_TOLERANCE)
    defects = np.abs(flow.advance(states[:-1], controls, times[:-1], times[1:]) - states[1:]) / scales.state
    yield worst("dynamics", defects, np.arange(segments), NOMINAL_TOLERANCE)
    for name, node, mean in (("initial state", 0, statement.initial_mean), ("target", segments, statement.target_mean)):
        if not np.isnan(mean).all():
            misses = (np.abs(states[node] - mean) / scales.state)[~np.isnan(mean)]
            yield worst(name, misses, np.array([node]), NOMINAL_TOLERANCE)
    if statement.horizon.duration_bounds is not None:
        (shortest, longest), duration = statement.horizon.duration_bounds, float(times[-1] - times[0])
        yield Check("duration", max(1 - duration / shortest, duration / longest - 1), NOMINAL_TOLERANCE, segments)
    idle = np.flatnonzero(~statement.schedule._burn_mask(segments))
    if len(idle):
        yield worst("scheduled burns", np.abs(controls[idle]) / scales.control, idle, 0.0)
    for term in statement.constraints:
        rows = constraint_rows(term, trajectory)
        if isinstance(term, NormTerm):
            size = np.linalg.norm(rows.value, axis=1)
            excess = np.maximum(size - term.maximum, term.minimum - size if term.minimum else -np.inf)
            yield worst(term.name, excess / term.maximum, rows.nodes, NOMINAL_TOLERANCE)
        elif isinstance(term, NominalTerm | ChanceTerm):
            equality = term.equality if isinstance(term, NominalTerm) else False
            excess = np.where(equality, np.abs(rows.value), rows.value)
            reach = _reach(term, rows, trajectory, scales)
            yield worst(term.name, excess / reach, rows.nodes, NOMINAL_TOLERANCE)


def _reach(term: ConstraintTerm, rows: Rows, trajectory: Trajectory, scales: Scales) -> Array:
    """Divides a row's excess into a relative distance, in time too, for rows such as t <= 5."""
    shift = 1e-6 * (trajectory.times[-1] - trajectory.times[0])
    later = constraint_rows(term, trajectory._replace(times=trajectory.times + shift))
    return np.nan_to_num(rows.reach(scales) + 1e6 * np.abs(later.value - rows.value), posinf=0.0) + _TINY


def spread_checks(plant: Plant, dispersion: Dispersion) -> Iterator[Check]:
    """Every risk and bound. A bound is on the spread about the nominal, so it counts the mean's offset too."""
    statement, trajectory, scales = plant.statement, plant.trajectory, plant.scales
    offsets = mean_offsets(plant, dispersion.gains)
    for term in statement.constraints:
        rows = constraint_rows(term, trajectory)
        covariance = dispersion.of(rows)
        if isinstance(term, SpreadTerm):
            offset = rows.slope[..., : statement.model.nx] @ offsets[rows.nodes, :, None]
            excess = bound_ratios(term, covariance + offset @ offset.mT, rows, scales) - 1
        elif isinstance(term, ChanceTerm):
            sigma = standard_deviations(covariance)
            excess = (rows.value + normal_margin(term.row_risk) * sigma) / (sigma + 1e-5 * rows.reach(scales) + _TINY)
        elif isinstance(term, NormTerm) and term.risk is not None:
            sigma = largest_deviation(covariance)
            size = np.linalg.norm(rows.value, axis=1) + norm_margin(term.risk, term.size) * sigma
            excess = (size - term.maximum) / (sigma + 1e-3 * term.maximum)
        else:
            continue
        name = term.name if isinstance(term, SpreadTerm) else f"{term.name} (risk)"
        yield worst(name, excess, rows.nodes, SPREAD_TOLERANCE)


def mean_offsets(plant: Plant, gains: Array) -> Array:
    """How far the nominal's defects move the mean state from it, (N + 1, nx): m+ = (A + B K) m + defect.

    A defect can be within its tolerance, which is relative to the orbit, and still be as large as the dispersion.
    """
    transition = plant.transition
    closed = transition.A + transition.B @ gains[..., : plant.statement.model.nx]
    offsets = [np.nan_to_num(plant.statement.initial_mean - plant.trajectory.states[0])]
    for step, defect in zip(closed, plant.defects, strict=True):
        offsets.append(step @ offsets[-1] + defect)
    return np.array(offsets)


def bound_whitening(term: SpreadTerm, rows: Rows, scales: Scales) -> Array:
    return whitening(term.bound, NOMINAL_TOLERANCE * rows.reach(scales).max(axis=0) + _TINY)


def bound_ratios(term: SpreadTerm, covariances: Array, rows: Rows, scales: Scales) -> Array:
    """Each covariance over the bound, in variance: 1 is just met. Shape (m,)."""
    whitened = sandwich(bound_whitening(term, rows, scales), covariances)
    return np.trace(whitened, axis1=-2, axis2=-1) if term.total else largest_deviation(whitened) ** 2
