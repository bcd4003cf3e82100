"""The problem as a method is asked to solve it, so that its result meets the requirements as they were stated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TypeAlias

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import LinearCut
from ocp.driver._instants import Instants, at_instants
from ocp.formulation import Problem, Statement
from ocp.problem import (
    Chance,
    ChanceTerm,
    ConstraintSpec,
    ControlLimit,
    CovarianceBound,
    DispersionBound,
    Gaussian,
    PassiveSafety,
    Throughout,
    without_instants,
)
from ocp.uncertainty import normal_margin

_RISKS = 1e-300, 0.499  # the least and the most that a back-off may make of a risk

BackOffs: TypeAlias = Mapping[int, float]


@dataclass(frozen=True, eq=False)
class Restatement:
    """Each entry is keyed by the `source` of a requirement.

    A back-off is a factor on the standard deviations that a requirement allows for. A bound shrinks by it, and the
    normal quantile of a risk grows by it.

    Attributes:
        sampled: The back-offs that make up for the analysis' error. The design is verified with these.
        back_offs: Further ones, which make up for the method's error against its analysis.
        allocations: For a joint risk, the share of each of its nodes. They are equal by default.
        cuts: For a curved chance constraint, the linear cuts that are added to it at some nodes.
        planes: For a keep-out, the linear cut that takes its place at each node.
        always: Constraints on the nodes that are to hold between them too. The design is verified so.
        instants: For a constraint that holds between nodes or in a drift, those at which it is imposed. While
            this is None, the method is given every constraint at its nodes only, which is a sounder start.
    """

    sampled: BackOffs = field(default_factory=dict)
    back_offs: BackOffs = field(default_factory=dict)
    allocations: Mapping[int, Array] = field(default_factory=dict)
    cuts: Mapping[int, Mapping[int, list[LinearCut]]] = field(default_factory=dict)
    planes: Mapping[int, Mapping[int, LinearCut]] = field(default_factory=dict)
    always: frozenset[int] = frozenset()
    instants: Mapping[int, Instants] | None = None

    def goal(self, stated: Problem) -> Problem:
        """What the design is verified against."""
        problem = backed_off(stated, self.sampled)
        if not self.always:
            return problem
        problem = problem._flat
        specs = [
            replace(spec, at=Throughout(term.at)) if term.source in self.always else spec
            for spec, term in problem._bound_constraints
        ]
        return replace(problem, constraints=specs)

    def posed(self, goal: Problem, *, nominal_only: bool = False) -> Problem:
        """What the method is given. It has no joint risk, unless the method looks at the nominal only."""
        problem = backed_off(goal, self.back_offs)
        is_deferred = self.instants is None and any(term.always for term in problem._statement.constraints)
        is_split = self.cuts or self.planes or (joint_risks(problem._statement) and not nominal_only)
        if not (is_split or self.instants or is_deferred):
            return problem
        problem = problem._flat
        specs: list[ConstraintSpec] = []
        for spec, term in problem._bound_constraints:
            named = replace(spec, name=term.name)
            if is_deferred and term.always:
                named = replace(named, at=without_instants(named.at)[0])
            if isinstance(named, Chance) and isinstance(term, ChanceTerm):
                specs += self._by_node(problem, named, term)
            else:
                specs.append(named)
            if instants := (self.instants or {}).get(term.source):
                risk = term.row_risk * self._share_of_one(term, problem) if isinstance(term, ChanceTerm) else 0.0
                specs += at_instants(term, instants, problem._symbols.means, risk)
        return replace(problem, constraints=specs)

    def allocation(self, term: ChanceTerm, segments: int) -> Array:
        count = len(term.nodes(segments))
        return self.allocations.get(term.source, np.full(count, 1 / count))

    def _share_of_one(self, term: ChanceTerm, problem: Problem) -> float:
        """Of a joint risk, if its nodes and the segments that have instants were to share it equally."""
        if not term.joint:
            return 1.0
        instants = (self.instants or {}).get(term.source)
        passes = len(set(instants.passage.nodes.tolist())) if instants else 0
        return 1 / (len(term.nodes(problem._statement.segments)) + passes)

    def _by_node(self, problem: Problem, spec: Chance, term: ChanceTerm) -> Iterator[Chance]:
        segments = problem._statement.segments
        nodes = term.nodes(segments).tolist()
        risks = dict.fromkeys(nodes, spec.risk)
        if term.joint:
            of_nodes = spec.risk * len(nodes) * self._share_of_one(term, problem)
            risks = dict(zip(nodes, of_nodes * self.allocation(term, segments), strict=True))
        cuts_by_node = self.cuts.get(term.source, {})
        if not term.always and (planes := self.planes.get(term.source)):
            cuts_by_node = {node: [plane] for node, plane in planes.items()}
        elif term.joint:
            for node, risk in risks.items():
                yield replace(spec, risk=risk, joint=False, at=[node], name=f"{term.name} at node {node}")
        else:
            yield spec
        state, control, _, _, parameters = problem._symbols.inputs
        variables = ca.vertcat(state, *(parameters[index] for index in problem._symbols.uncertain), control)
        for node, cuts in cuts_by_node.items():
            relation = [ca.dot(ca.sparsify(ca.DM(normal)), variables) <= offset for normal, offset in cuts]
            if relation:
                yield Chance(relation, risks[node] / term.size, at=[node], name=f"{term.name} cuts at node {node}")


def joint_risks(statement: Statement) -> list[ChanceTerm]:
    return [term for term in statement.terms(ChanceTerm) if term.joint]


def backed_off(problem: Problem, back_offs: BackOffs) -> Problem:
    if all(factor == 1 for factor in back_offs.values()):
        return problem
    problem = problem._flat
    specs = [_tightened(spec, back_offs.get(term.source, 1.0)) for spec, term in problem._bound_constraints]
    target = problem.target
    if isinstance(target, Gaussian):  # its bound follows the stated constraints
        target = Gaussian(target.mean, target.covariance / back_offs.get(len(specs), 1.0) ** 2)
    return replace(problem, constraints=specs, target=target)


def backed_off_risk(risk: float, factor: float) -> float:
    if factor == 1 or risk >= 0.5:
        return risk
    return float(np.clip(NormalDist().cdf(-factor * normal_margin(risk)), *_RISKS))


def _tightened(spec: ConstraintSpec, factor: float) -> ConstraintSpec:
    if factor == 1:
        return spec
    if isinstance(spec, CovarianceBound):
        return replace(spec, bound=spec.bound / factor**2)
    if isinstance(spec, DispersionBound):
        return replace(spec, maximum=spec.maximum / factor)
    if isinstance(spec, Chance | ControlLimit | PassiveSafety) and spec.risk is not None:
        return replace(spec, risk=backed_off_risk(spec.risk, factor))
    return spec
