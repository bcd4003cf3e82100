"""Run a method until its design meets the requirements that it only approximates."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ocp._support import SolveError
from ocp.analysis import Nominal, Outcome, curvature_check_name, linear_cuts, missed_margins, prediction_for, verified
from ocp.design import Design
from ocp.driver._restatement import Restatement, joint_terms
from ocp.formulation import Problem
from ocp.problem import ChanceTerm, Guess
from ocp.propagation import typical_scales
from ocp.transcriptions import Method, Report

_MAX_TIGHTENINGS = 3
_NEAR_MISS = 1.1  # in standard deviation. A larger miss is a wrong design, and not an approximation's error.
_EXTRA_MARGIN = 1.001
_MAX_FACINGS = 4
_MAX_REALLOCATIONS = 5
_SETTLED = 1e-3  # a relative saving


class Solution(NamedTuple):
    restatement: Restatement
    outcome: Outcome
    design: Design  # checked against the problem as stated


class Refinement:
    def __init__(self, problem: Problem, method: Method, report: Report) -> None:
        self._problem = problem
        self._method = method
        self._report = report

    def run(self, guess: Guess | Design | None) -> Solution:
        first = self._solved(Restatement(), guess)
        best = self._mended(first)
        if not best.design.converged:
            return first
        has_shares = joint_terms(self._problem) and best.design.covariances is not None
        for _ in range(_MAX_REALLOCATIONS if has_shares else 0):
            by_node = verified(best.restatement.of(self._problem)._statement, self._method, best.outcome)
            found = self._mended(self._again(best, best.restatement.reallocated(self._problem, by_node)))
            saving = best.design.cost - found.design.cost
            if found.design.converged and saving > 0:
                best = found
            if not found.design.converged or saving <= _SETTLED * abs(best.design.cost):
                break
        return best

    def _solved(self, restatement: Restatement, guess: Guess | Design | None) -> Solution:
        ignores_errors = isinstance(self._method.analysis, Nominal)
        posed = self._problem if ignores_errors else restatement.of(self._problem)
        outcome = self._method.optimise(posed, guess, self._report)
        return Solution(restatement, outcome, verified(self._problem._statement, self._method, outcome))

    def _again(self, last: Solution, restatement: Restatement) -> Solution:
        try:
            return self._solved(restatement, last.design)
        except SolveError as error:
            return last._replace(outcome=replace(last.outcome, failure=str(error)))

    def _mended(self, solution: Solution) -> Solution:
        """A requirement that is just missed is tightened. A curved one that is missed by more gets flat faces."""
        allowed = _NEAR_MISS
        tightenings = facings = 0
        while True:
            missed = missed_margins(self._problem._statement, solution.design.violations)
            restatement = solution.restatement
            is_near = missed and not solution.outcome.failure and max(missed.values()) < allowed
            if is_near and tightenings < _MAX_TIGHTENINGS:
                allowed = max(missed.values())
                tightenings += 1
                margins = restatement.margins
                raised = {name: margins.get(name, 1.0) * factor * _EXTRA_MARGIN for name, factor in missed.items()}
                solution = self._again(solution, replace(restatement, margins={**margins, **raised}))
            elif missed and facings < _MAX_FACINGS and (faced := self._with_faces(solution)):
                allowed = _NEAR_MISS
                tightenings = 0
                facings += 1
                solution = self._again(solution, faced)
            else:
                break
        return solution

    def _with_faces(self, solution: Solution) -> Restatement | None:
        statement, outcome = self._problem._statement, solution.outcome
        violated = {check.name for check in solution.design.violations}
        terms = [term for term in statement.terms(ChanceTerm) if curvature_check_name(term) in violated]
        if not terms:
            return None
        spread = prediction_for(statement, self._method, outcome, typical_scales(statement, outcome.trajectory)).spread
        if spread is None:
            return None
        faces = {name: dict(by_node) for name, by_node in solution.restatement.faces.items()}
        for term in terms:
            for node, added in linear_cuts(term, outcome.trajectory, spread).items():
                faces.setdefault(term.name, {})[node] = [*faces.get(term.name, {}).get(node, []), *added]
        return replace(solution.restatement, faces=faces)
