"""The problem as a method is asked to solve it, so that its result meets the requirements as they were stated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import LinearCut, risk_check_name
from ocp.design import Design
from ocp.driver._back_off import with_margins
from ocp.formulation import Problem
from ocp.problem import Chance, ChanceTerm, ConstraintSpec
from ocp.uncertainty import normal_margin

_KEPT_ROOM = 0.1  # of the risk that a node does not use, which it keeps for the next solve
_ACTIVE = 0.9  # of its share, which a node must use to be given more


@dataclass(frozen=True, eq=False)
class Restatement:
    """Each entry is by the name of a requirement.

    Attributes:
        margins: The factor on its standard deviations.
        shares: For a joint risk, each of its nodes' share. They are equal by default.
        faces: For a curved one, the flat faces that are added to it at some nodes.
    """

    margins: Mapping[str, float] = field(default_factory=dict)
    shares: Mapping[str, Array] = field(default_factory=dict)
    faces: Mapping[str, Mapping[int, list[LinearCut]]] = field(default_factory=dict)

    def of(self, stated: Problem) -> Problem:
        problem = with_margins(stated, self.margins)
        if not (self.faces or joint_terms(problem)):
            return problem
        problem = problem._flat
        specs: list[ConstraintSpec] = []
        for spec, term in problem._bound_constraints:
            if isinstance(spec, Chance) and isinstance(term, ChanceTerm):
                specs += self._chances(problem, replace(spec, name=term.name), term)
            else:
                specs.append(replace(spec, name=term.name))
        return replace(problem, constraints=specs)

    def reallocated(self, stated: Problem, solved: Design) -> Restatement:
        """Moves each joint risk from the nodes that leave theirs unused to those that use it (Ono and Williams).

        `solved` has the checks of the restated problem.
        """
        problem = with_margins(stated, self.margins)
        violations = {check.name: check.violation for check in solved.checks}
        shares = {}
        for term in joint_terms(problem):
            nodes = term.nodes(problem._statement.segments)
            given = self._shares(term, len(nodes))
            names = [risk_check_name(replace(term, name=_at_node(term.name, node))) for node in nodes]
            risks = [
                NormalDist().cdf(violations.get(name, 0.0) - normal_margin(term.row_risk * share))
                for name, share in zip(names, given, strict=True)
            ]
            used = np.minimum(np.array(risks) / term.row_risk, given)
            is_active = used > _ACTIVE * given
            shares[term.name] = given
            if is_active.any():
                kept = np.where(is_active, given, used + _KEPT_ROOM * (given - used))
                shares[term.name] = kept + (1 - kept.sum()) * is_active / is_active.sum()
        return replace(self, shares=shares)

    def _shares(self, term: ChanceTerm, nodes: int) -> Array:
        return self.shares.get(term.name, np.full(nodes, 1 / nodes))

    def _chances(self, problem: Problem, spec: Chance, term: ChanceTerm) -> Iterator[Chance]:
        nodes = term.nodes(problem._statement.segments).tolist()
        risks = dict.fromkeys(nodes, spec.risk)
        if term.joint:
            risks = dict(zip(nodes, spec.risk * self._shares(term, len(nodes)), strict=True))
            for node, risk in risks.items():
                yield replace(spec, risk=risk, joint=False, at=[node], name=_at_node(term.name, node))
        else:
            yield spec
        variables = ca.vertcat(*problem.dynamics._symbols.inputs[:2])
        for node, faces in self.faces.get(term.name, {}).items():
            relation = [ca.dot(ca.sparsify(ca.DM(normal)), variables) <= offset for normal, offset in faces]
            if relation:
                yield Chance(relation, risks[node] / term.size, at=[node], name=_at_node(f"{term.name} faces", node))


def joint_terms(problem: Problem) -> list[ChanceTerm]:
    return [term for term in problem._statement.terms(ChanceTerm) if term.joint]


def _at_node(name: str, node: int) -> str:
    return f"{name} at node {node}"
