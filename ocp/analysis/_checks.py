"""Check a design from the problem alone, never from a solver's variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ocp._support import UnsupportedError
from ocp._support.arguments import Array, Indices
from ocp.analysis._loop import Dispersion
from ocp.analysis._plant import Plant
from ocp.design import Aspect, Check, Subject
from ocp.formulation import Statement, Trajectory, timeline_of
from ocp.problem import ChanceTerm, ConstraintTerm, FlightTerm, NominalTerm, NormTerm, SpreadTerm
from ocp.propagation import Flow, Rows, Scales, closings, constraint_rows, spread_rows
from ocp.uncertainty import largest_deviation, norm_margin, normal_margin, sandwich, standard_deviations, whitening

INTEGRATION_TOLERANCE = 1e-13
NOMINAL_TOLERANCE = 1e-6  # of the variables' typical sizes
SPREAD_TOLERANCE = 1e-3  # of a variance bound, or of the standard deviation in a chance constraint
_LEAST_SIGMA = 1e-5  # of a chance constraint's reach, and...
_LEAST_LIMIT_SIGMA = 1e-3  # ...of a control limit: where nothing spreads, the tolerance is on these
_SPACING_TOLERANCE = 1e-8  # of the duration
_SUFFIXES = {
    Aspect.NOMINAL: "",
    Aspect.END_OF_STEP: " (end of step)",
    Aspect.DISPERSION: " (risk)",
    Aspect.CURVATURE: " (curvature)",
    Aspect.BETWEEN: " (between nodes)",
}
TINY = np.finfo(float).tiny ** 0.5

RowMoments: TypeAlias = Callable[[FlightTerm, Rows], tuple[Array, Array]]
_TIME_STEP = 1e-6  # of the duration, for a difference


def worst(name: str, violations: Array, nodes: Indices, tolerance: float) -> Check:
    """The check of the node with the largest violation; `violations` has one row per node."""
    by_node = np.where(np.isnan(violations), np.inf, violations).reshape(len(nodes), -1).max(axis=1)
    return Check(name, float(by_node.max()), tolerance, int(nodes[by_node.argmax()]))


def term_check(term: ConstraintTerm, aspect: Aspect, violations: Array, nodes: Indices, tolerance: float) -> Check:
    """The `worst` of one aspect of a constraint."""
    suffix = "" if isinstance(term, SpreadTerm) and aspect is Aspect.DISPERSION else _SUFFIXES[aspect]
    return replace(worst(term.name + suffix, violations, nodes, tolerance), _subject=Subject(term.index, aspect))


def checks_of(checks: Iterable[Check], terms: Iterable[ConstraintTerm], *aspects: Aspect) -> list[Check]:
    subjects = {Subject(term.index, aspect) for term in terms for aspect in aspects}
    return [check for check in checks if check._subject in subjects]


def superseded(checks: Iterable[Check], better: Iterable[Check]) -> tuple[Check, ...]:
    """Each of the `better` checks of a constraint takes the place of the one on the same subject, if there is one."""
    return tuple({check._subject: check for check in (*checks, *better)}.values())


def dynamics_check(statement: Statement, trajectory: Trajectory, scales: Scales) -> Check:
    """The defects, by a tighter integration than any solve uses."""
    times, states, controls = trajectory
    flow = Flow(statement.model, scales, INTEGRATION_TOLERANCE).following(times, controls)
    defects = np.abs(flow.advance(states[:-1], controls, times[:-1], times[1:]) - states[1:]) / scales.state
    return worst("dynamics", defects, np.arange(len(controls)), NOMINAL_TOLERANCE)


def nominal_checks(statement: Statement, trajectory: Trajectory, scales: Scales) -> Iterator[Check]:
    """The dynamics, the boundary values, the grid and the constraints."""
    times, states, controls = trajectory
    segments = len(controls)
    yield dynamics_check(statement, trajectory, scales)

    for name, node, mean in (("initial state", 0, statement.initial_mean), ("target", segments, statement.target_mean)):
        if not np.isnan(mean).all():
            misses = (np.abs(states[node] - mean) / scales.state)[~np.isnan(mean)]
            yield worst(name, misses, np.array([node]), NOMINAL_TOLERANCE)
    for leg in statement.legs(segments):
        if leg.duration_bounds or statement.layout.legs:
            shortest, longest = leg.duration_bounds or (leg.duration(statement.times),) * 2
            unit = shortest or np.ptp(times)
            outside = max((shortest - leg.duration(times)) / unit, (leg.duration(times) - longest) / (longest or unit))
            yield Check(f"duration of {leg.name}" if leg.name else "duration", outside, NOMINAL_TOLERANCE, leg.last)
    unscheduled = ~(statement.schedule._burn_mask(segments)[:, None] & statement.available(segments))
    if len(idle := np.flatnonzero(unscheduled.any(axis=1))):
        yield worst("scheduled burns", np.abs(controls * unscheduled)[idle] / scales.control, idle, 0.0)
    if statement.horizon.min_spacing is not None:
        shortfalls = (statement.horizon.min_spacing - np.diff(times)) / np.ptp(times)
        yield worst("spacing", shortfalls, np.arange(segments), _SPACING_TOLERANCE)
    if statement.horizon.hold > 1:
        yield _hold_check("held control", controls / scales.control, np.arange(segments), statement.horizon.hold)
    if statement.horizon.start_bounds:
        earliest, latest = statement.horizon.start_bounds
        yield Check("start", max(earliest - times[0], times[0] - latest) / np.ptp(times), NOMINAL_TOLERANCE, 0)
    for term in statement.constraints:
        if isinstance(term, SpreadTerm):
            continue
        excess = _nominal_excess(term, trajectory, scales, with_equalities=True)
        if (ramps := statement.model.ramps) and term.on_control:
            at_end = _nominal_excess(term, closings(statement.model, trajectory), scales, with_equalities=False)
            is_last = ramps.is_last[term.nodes(segments)]
            excess[is_last] = np.maximum(excess, at_end)[is_last]
        yield term_check(term, Aspect.NOMINAL, excess, term.nodes(segments), NOMINAL_TOLERANCE)


def _nominal_excess(term: ConstraintTerm, trajectory: Trajectory, scales: Scales, *, with_equalities: bool) -> Array:
    """Relative, with a row for each of the term's nodes."""
    rows = constraint_rows(term, trajectory)
    if isinstance(term, NormTerm):
        size = np.linalg.norm(rows.value, axis=1)
        return np.maximum(size - term.maximum, term.minimum - size if term.minimum else -np.inf) / term.maximum
    if not isinstance(term, NominalTerm | ChanceTerm):
        raise UnsupportedError(f"no check is known for {term.feature} ({term.name!r})")
    equality = term.equality if isinstance(term, NominalTerm) else False
    excess = np.where(equality, np.abs(rows.value) if with_equalities else -np.inf, rows.value)
    return excess / _reach(term, rows, trajectory, scales)


def _reach(term: ConstraintTerm, rows: Rows, trajectory: Trajectory, scales: Scales) -> Array:
    """Divides a row's excess into a relative distance, in time too, for rows such as t <= 5."""
    shift = _TIME_STEP * (trajectory.times[-1] - trajectory.times[0])
    later = constraint_rows(term, trajectory._replace(times=trajectory.times + shift))
    return np.nan_to_num(rows.reach(scales) + np.abs(later.value - rows.value) / _TIME_STEP, posinf=0.0) + TINY


def held_gain_checks(statement: Statement, times: Array, gains: Array | None) -> Iterator[Check]:
    if gains is None or statement.horizon.hold == 1:
        return
    nodes = np.flatnonzero(timeline_of(statement, times).corrections)
    if len(nodes):
        sizes = np.abs(gains).max(axis=0) + TINY
        yield _hold_check("held gains", gains / sizes, nodes, statement.horizon.hold)


def _hold_check(name: str, values: Array, nodes: Indices, hold: int) -> Check:
    """Each of the `nodes` against the first of them in its hold."""
    firsts = nodes[np.searchsorted(nodes, nodes // hold * hold)]
    return worst(name, np.abs(values[nodes] - values[firsts]), nodes, NOMINAL_TOLERANCE)


def spread_checks(plant: Plant, dispersion: Dispersion) -> Iterator[Check]:
    """Every risk and bound, by linear covariance."""
    offsets = mean_offsets(plant, dispersion.gains)

    def moments(term: FlightTerm, rows: Rows) -> tuple[Array, Array]:
        on_state = rows.slope[..., : plant.statement.model.nx]
        return (on_state @ offsets[rows.nodes, :, None])[..., 0], dispersion.of(rows)

    return requirement_checks(plant.statement, plant.trajectory, plant.scales, moments)


def requirement_checks(
    statement: Statement, trajectory: Trajectory, scales: Scales, moments: RowMoments
) -> Iterator[Check]:
    """`moments` gives the offset of the rows' mean from the nominal, (m, size), and their covariance.

    A bound is on the spread about the nominal, so it counts that offset too.
    """
    for term in statement.terms(FlightTerm):
        if not term.is_requirement:
            continue
        rows = spread_rows(term, trajectory)
        offset, covariance = moments(term, rows)
        if isinstance(term, SpreadTerm):
            excess = bound_ratios(term, covariance + offset[:, :, None] * offset[:, None], rows, scales) - 1
            yield term_check(term, Aspect.DISPERSION, excess, rows.nodes, SPREAD_TOLERANCE)
        elif isinstance(term, ChanceTerm):
            sigma = standard_deviations(covariance)
            yield chance_check(term, rows, rows.value + offset + normal_margin(term.row_risk) * sigma, sigma, scales)
        elif isinstance(term, NormTerm):
            ends = [spread_rows(term, closings(statement.model, trajectory))] if statement.model.ramps else []
            checks = (_limit_check(term, each, largest_deviation(covariance)) for each in (rows, *ends))
            yield max(checks, key=lambda check: check.violation)


def chance_check(term: ChanceTerm, rows: Rows, support: Array, sigma: Array, scales: Scales) -> Check:
    """`support` is each row's quantile, which should be at most zero."""
    excess = in_sigmas(support, sigma, rows, scales)
    if not term.joint:
        return term_check(term, Aspect.DISPERSION, excess, rows.nodes, SPREAD_TOLERANCE)
    from scipy.special import ndtr

    risks = ndtr(excess - normal_margin(term.row_risk))
    check = term_check(term, Aspect.DISPERSION, risk_excess(term, risks), rows.nodes, SPREAD_TOLERANCE)
    return replace(check, _risks=risks.max(axis=1))


def in_sigmas(values: Array, sigma: Array, rows: Rows, scales: Scales) -> Array:
    return values / (sigma + _LEAST_SIGMA * rows.reach(scales) + TINY)


def risk_excess(term: ChanceTerm, risks: Array) -> Array:
    """By how many standard deviations the `risks` (nodes, rows) exceed their limit.

    A joint risk is at most their sum, by Boole's inequality, and is charged to the node that adds most to it.
    """
    from scipy.special import ndtri

    allowed = term.risk if term.joint else term.row_risk
    if term.joint:
        risks = np.where(risks < risks.max(), 0.0, risks.sum())
    return ndtri(np.clip(risks, TINY, 1 - SPREAD_TOLERANCE)) + normal_margin(allowed)


def _limit_check(term: NormTerm, rows: Rows, sigma: Array) -> Check:
    """The ball that holds all but the risk of the command stays inside the limits."""
    assert term.risk is not None
    size = np.linalg.norm(rows.value, axis=1)
    radius = norm_margin(term.risk, term.size) * sigma
    excess = np.maximum(size + radius - term.maximum, term.minimum - size + radius if term.minimum else -np.inf)
    return term_check(
        term, Aspect.DISPERSION, excess / (sigma + _LEAST_LIMIT_SIGMA * term.maximum), rows.nodes, SPREAD_TOLERANCE
    )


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


def bound_whitening(term: SpreadTerm, rows: Rows, scales: Scales, share: float = 0.0) -> Array:
    return whitening(term.bound, NOMINAL_TOLERANCE * rows.reach(scales).max(axis=0) + TINY, share)


def bound_ratios(term: SpreadTerm, covariances: Array, rows: Rows, scales: Scales) -> Array:
    """Each covariance over the bound, in variance: 1 is just met. Shape (m,)."""
    whitened = sandwich(bound_whitening(term, rows, scales), covariances)
    return np.trace(whitened, axis1=-2, axis2=-1) if term.total else largest_deviation(whitened) ** 2
