"""Design to the true risk of a keep-out, or else say how much room its tangent plane has cost."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from ocp.analysis import keep_outs, prediction_for, true_keep_outs
from ocp.design import Design, trajectory_of
from ocp.driver._loop import Attempt, Plan, cheapest, with_last_goal
from ocp.formulation import Statement
from ocp.problem import ChanceTerm
from ocp.propagation import typical_scales
from ocp.transcriptions import Method

_REASON = "the true risk of a keep-out"
_MOST_ROUNDS = 10
_SETTLED = 1e-3  # a relative saving
_WASTED_ROOM = 0.05  # of the distance that is needed
_FACTOR = 2.0  # between two risks, within which they count as alike


def fit_keep_outs(method: Method, attempts: list[Attempt]) -> Plan | None:
    """Replace each by a plane at every node that touches the contour of its true risk, until the cost settles."""
    *earlier, (plan, goal, design, outcome) = with_last_goal(attempts)
    statement = goal._statement
    rounds = sum(each.plan.reason is _REASON for each in earlier)
    if not any(term.curved_rows for term in statement.terms(ChanceTerm)) or len(design.controls) != statement.segments:
        return None
    best = cheapest(earlier)
    has_settled = best and design.converged and best.design.cost - design.cost <= _SETTLED * abs(design.cost)
    if (
        has_settled
        or rounds == _MOST_ROUNDS
        or design.covariances is None
        or (outcome.failure and plan.reason is _REASON)
    ):
        return None

    trajectory = outcome.trajectory
    spread = prediction_for(statement, method, outcome, typical_scales(statement, trajectory)).spread
    planes = {}
    for term, by_node in true_keep_outs(statement, trajectory, spread):
        shares = plan.restatement.allocation(term, statement.segments) if term.joint else [1.0] * len(by_node)
        risks = dict(zip(by_node, (term.risk * share for share in shares), strict=True))
        binding = [each for node, each in by_node.items() if _FACTOR * each.tangent_risk > risks[node]]
        if term.source in plan.restatement.planes or any(_FACTOR * each.risk < each.tangent_risk for each in binding):
            planes[term.source] = {node: each.cut(risks[node]) for node, each in by_node.items()}
    if not planes:
        return None
    return Plan(_REASON, replace(plan.restatement, planes=planes), design)


def warn_of_room(statement: Statement, design: Design) -> None:
    if design.covariances is None or len(design.controls) != statement.segments or design.unchecked:
        return
    for term in statement.terms(ChanceTerm):
        for row in term.curved_rows:
            nodes = keep_outs(term, row, trajectory_of(design), design.covariances).values()
            allowed = term.row_risk / (len(nodes) if term.joint and nodes else 1)
            binding = [each for each in nodes if _FACTOR * each.tangent_risk > allowed]
            rooms = [float(np.linalg.norm(each.mean) / np.linalg.norm(each.nearest(allowed))) - 1 for each in binding]
            if min(rooms, default=0.0) > _WASTED_ROOM:
                warnings.warn(
                    f"{term.name} is held by its tangent plane, which over-designs it: where that binds, the true risk "
                    f"is {max(each.risk for each in binding):.2g} for the {allowed:.2g} that is allowed, and the "
                    f"nominal keeps {100 * min(rooms):.0f} % further away than it must",
                    stacklevel=3,
                )
