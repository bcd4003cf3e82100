"""The rules by which a method's design comes to meet the requirements that the method only approximates."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import INTEGRATION_TOLERANCE, Plant, checks_of, linear_cuts, prediction_for
from ocp.design import Aspect, Check
from ocp.driver._instants import Instants, with_breaches
from ocp.driver._keep_outs import fit_keep_outs
from ocp.driver._loop import Attempt, Plan, Rule, cheapest, with_last_goal
from ocp.driver._restatement import backed_off_risk, joint_risks
from ocp.formulation import on_grid_of
from ocp.problem import ChanceTerm, ConstraintTerm, SpreadTerm
from ocp.propagation import typical_scales
from ocp.transcriptions import Method
from ocp.uncertainty import normal_margin

_NEAR_MISS = 1.1  # in standard deviation. A larger miss is a wrong design, and not an approximation's error.
_MAX_BACK_OFFS = 3  # in a row
_EXTRA_BACK_OFF = 1.001
_STUCK = 1e-4  # the relative change of a breach between nodes
_SLACK = 10.0  # clearances

_MAX_CUTTINGS = 4
_SETTLED = 1e-3  # a relative saving
_KEPT_ROOM = 0.1  # of the risk that a node does not use, which it keeps for the next round
_ACTIVE = 0.9  # of its allocation, which a node must use to be given more
_LEAST_QUANTILE = 0.1

_INSTANTS = "the worst instants between nodes"
_BACK_OFF = "back-off"
_CUTS = "linear cuts"
_ALLOCATION = "risk allocation"


def refinement_rules(method: Method) -> list[Rule]:
    between, keep_outs, cuts = (functools.partial(rule, method) for rule in (_hold_between, fit_keep_outs, _add_cuts))
    return [between, keep_outs, _back_off, cuts, _reallocate]


def _hold_between(method: Method, attempts: list[Attempt]) -> Plan | None:
    """Impose each constraint that holds at all times, or in a drift, at the instants where the last design broke it."""
    plan, goal, design, outcome = attempts[-1]
    statement = on_grid_of(goal._statement, design, design.details)
    terms = statement.constraints[: len(goal._flat._bound_constraints)]
    checks = {term: check for term in terms for check in checks_of(design.checks, [term], Aspect.BETWEEN)}
    known = plan.restatement.instants
    if statement.horizon is not goal._statement.horizon:  # a method that refines the grid must hold them itself
        is_untold = known is None and not all(check.passed for check in checks.values())
        return Plan(_INSTANTS, replace(plan.restatement, instants={}), plan.start) if is_untold else None
    if not (_is_mendable(checks, known or {}) or _may_save(attempts, checks)):
        return None

    scales = typical_scales(statement, outcome.trajectory)
    plant = Plant(statement, outcome.trajectory, scales, INTEGRATION_TOLERANCE)
    interior = prediction_for(statement, method, outcome, scales).interior(plant)
    instants = dict(known or {})
    for term, check in checks.items():
        if not check.passed or term.source in instants:
            instants[term.source] = with_breaches(interior, term, instants.get(term.source), check.tolerance)
    return Plan(_INSTANTS, replace(plan.restatement, instants=instants), design)


def _is_mendable(checks: Mapping[ConstraintTerm, Check], known: Mapping[int, Instants]) -> bool:
    """Something is broken, and no breach is one that the last round could not move."""
    broken = {term.source: check for term, check in checks.items() if not check.passed}
    return bool(broken) and not any(
        source in known
        and known[source].rounds > 1
        and math.isclose(check.violation, known[source].worst, rel_tol=_STUCK)
        for source, check in broken.items()
    )


def _may_save(attempts: list[Attempt], checks: Mapping[ConstraintTerm, Check]) -> bool:
    """Tangent planes from a path that was far off leave more room than they must. Those from this one leave less."""
    *earlier, (plan, _, design, _) = with_last_goal(attempts)
    if plan.reason is not _INSTANTS or not design.converged:
        return False
    if (best := cheapest(earlier)) and best.design.cost - design.cost <= _SETTLED * abs(design.cost):
        return False
    known = plan.restatement.instants or {}
    return any(
        term.source in known and check.violation < -_SLACK * known[term.source].clearance
        for term, check in checks.items()
    )


def _back_off(attempts: list[Attempt]) -> Plan | None:
    """Tighten each requirement that was just missed, by the factor that it was missed by."""
    last = attempts[-1]
    misses = _misses(last)
    in_a_row = len(list(itertools.takewhile(lambda each: each.plan.reason is _BACK_OFF, reversed(attempts))))
    if not misses or last.outcome.failure or in_a_row == _MAX_BACK_OFFS:
        return None
    # Go on only while each round misses by less than the last. A growing miss is no linearisation error.
    previous_miss = max(_misses(attempts[-2]).values()) if in_a_row else _NEAR_MISS
    if max(misses.values()) >= previous_miss:
        return None
    restatement = last.plan.restatement
    back_offs = dict(restatement.back_offs)
    for source, miss in misses.items():
        back_offs[source] = back_offs.get(source, 1.0) * miss * _EXTRA_BACK_OFF
    return Plan(_BACK_OFF, replace(restatement, back_offs=back_offs), last.design)


def _misses(attempt: Attempt) -> dict[int, float]:
    """By source, the factor on its standard deviations that would mend it. Empty if anything else is violated."""
    statement = attempt.goal._statement
    violations = attempt.design.violations
    factors: dict[int, float] = {}
    explained = 0
    for term in statement.requirements:
        for check in checks_of(violations, [term], Aspect.DISPERSION, Aspect.CURVATURE):
            if isinstance(term, SpreadTerm):
                factor = (1 + check.violation) ** 0.5
            else:
                factor = 1 + check.violation / max(normal_margin(getattr(term, "risk", 0.5)), _LEAST_QUANTILE)
            factors[term.source] = max(factor, factors.get(term.source, 1.0))
            explained += 1
    return factors if explained == len(violations) else {}


def _add_cuts(method: Method, attempts: list[Attempt]) -> Plan | None:
    """Enclose the safe side of a curved chance constraint in tangent planes, where one plane understates its risk."""
    plan, goal, design, outcome = attempts[-1]
    statement = goal._statement
    curved = [term for term in statement.terms(ChanceTerm) if checks_of(design.violations, [term], Aspect.CURVATURE)]
    cuttings = sum(each.plan.reason is _CUTS for each in with_last_goal(attempts))
    if not (curved and _misses(attempts[-1])) or cuttings == _MAX_CUTTINGS:
        return None
    spread = prediction_for(statement, method, outcome, typical_scales(statement, outcome.trajectory)).spread
    assert spread is not None  # the curvature was checked on it
    cuts = {source: dict(by_node) for source, by_node in plan.restatement.cuts.items()}
    for term in curved:
        by_node = cuts.setdefault(term.source, {})
        for node, added in linear_cuts(term, outcome.trajectory, spread).items():
            by_node[node] = [*by_node.get(node, []), *added]
    return Plan(_CUTS, replace(plan.restatement, cuts=cuts), design)


def _reallocate(attempts: list[Attempt]) -> Plan | None:
    """Move each joint risk from the nodes that leave theirs unused to those that use it (Ono and Williams, 2008)."""
    *earlier, (plan, goal, design, _) = with_last_goal(attempts)
    terms = joint_risks(goal._statement)
    if not (terms and design.converged) or design.covariances is None:
        return None
    if (best := cheapest(earlier)) and best.design.cost - design.cost <= _SETTLED * abs(design.cost):
        return None

    allocations = {}
    for term in terms:
        (check,) = checks_of(design.checks, [term], Aspect.DISPERSION)
        assert check._risks is not None
        row_risk = backed_off_risk(term.risk, plan.restatement.back_offs.get(term.source, 1.0)) / term.size
        given = plan.restatement.allocation(term, goal._statement.segments)
        allocations[term.source] = _reallocated(given, np.minimum(check._risks / row_risk, given))
    return Plan(_ALLOCATION, replace(plan.restatement, allocations=allocations), design)


def _reallocated(given: Array, used: Array) -> Array:
    """All are shares of one risk, by node."""
    is_active = used > _ACTIVE * given
    if not is_active.any():
        return given
    kept = np.where(is_active, given, used + _KEPT_ROOM * (given - used))
    return kept + (1 - kept.sum()) * is_active / is_active.sum()
