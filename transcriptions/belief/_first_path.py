"""Where both solvers start: a nominal optimum, flown with the first gains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import Outcome
from ocp.design import Design
from ocp.formulation import Statement
from ocp.problem import Guess, NormTerm
from ocp.transcriptions import Report
from ocp.transcriptions.belief._composition import Composition
from ocp.transcriptions.belief._layout import BeliefPath
from ocp.transcriptions.belief._nodes import Nodes
from ocp.transcriptions.common import reference_for
from ocp.transcriptions.shooting import MultipleShooting, is_reference

_NOMINAL_SHARE = 0.95  # of a control limit with a risk; the rest is room for the first corrections


def reference_trajectory(
    statement: Statement, guess: Guess | Design | None, shooting: MultipleShooting, report: Report
) -> Outcome:
    """The guess if it will do, and otherwise the nominal optimum from it."""
    narrowed = tuple(
        replace(term, maximum=_NOMINAL_SHARE * term.maximum) if isinstance(term, NormTerm) and term.risk else term
        for term in statement.constraints
    )
    outcome = reference_for(replace(statement, constraints=narrowed), guess, shooting, report, keeps=is_reference)
    if outcome.failure and any(term.risk for term in statement.terms(NormTerm)):
        return reference_for(statement, guess, shooting, report, keeps=is_reference)
    return outcome


def first_path(steps: list[Composition], nodes: Nodes, gains: Array) -> BeliefPath:
    """The beliefs follow from the gains (N, nu, nf), but the nominal stays the reference's."""
    transition = nodes.transition
    reference = nodes.reference
    policies = transition.policies(reference.controls, gains)
    beliefs = np.tile(transition.first_belief(reference), (len(steps) + 1, 1))
    for k, step in enumerate(steps):
        beliefs[k + 1] = step.value(np.append(beliefs[k], policies[k]), transition.data[k]).nonzeros()
        beliefs[k + 1, nodes.layout.place("x")] = reference.states[k + 1]
    return BeliefPath(beliefs, policies)
