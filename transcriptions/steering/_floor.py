"""Explain a covariance bound that no feedback can meet.

Feedback acts on the estimate, so the true state's covariance at a node is never below that of what the last correction
could not know. That floor is linear in the error sources, which shows what dominates it.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import (
    EXECUTION_ERROR,
    INITIAL_KNOWLEDGE,
    INITIAL_SPREAD,
    PROCESS_NOISE,
    SPREAD_TOLERANCE,
    Loop,
    bound_ratios,
    bound_whitening,
)
from ocp.problem import ActuatorGates, ChanceTerm, Gates, OrbitSolutionTerm, SpreadTerm
from ocp.transcriptions.common import ClosedLoop, Setting, analyse, bare_chain
from ocp.transcriptions.steering._iterate import Linearization
from ocp.uncertainty import normal_margin, sandwich

_PHRASES = {
    INITIAL_KNOWLEDGE: "the initial estimation error",
    INITIAL_SPREAD: "the initial dispersion",
    PROCESS_NOISE: PROCESS_NOISE,
}
_WORTH_A_MENTION = 0.9  # a floor over another
_PARALLEL = 1e-9


class _Side(NamedTuple):
    """A row of a chance constraint: normal' dz <= room."""

    term: ChanceTerm
    room: float
    normal: Array


def hopeless_bound(setting: Setting, about: Linearization, closed: ClosedLoop) -> str | None:
    """A sentence on the first bound that neither feedback nor throttling down could meet, or None.

    `closed` leaves out the corrections' own errors.
    """
    statement = setting.statement
    suspects = [term for term in statement.terms(SpreadTerm) if _excess(setting, about, term, closed)]
    if not suspects:
        return None
    best = _best_case(about, closed)
    if best.coupling is not None:  # a gain could then cancel some of what it does not know
        return None
    for term in suspects:
        if floor := _excess(setting, about, term, best):
            ratio = _ratios(setting, about, term, closed).max()
            easing = "no thrust" if statement.augmented.solved_for.all() else "no thrust and every parameter estimated"
            aside = (
                f". Even with {easing} it would be {floor:.3g} times the bound"
                if floor < _WORTH_A_MENTION * ratio
                else ""
            )
            return _explanation(setting, about, term, closed) + aside
    return None


def _best_case(about: Linearization, closed: ClosedLoop) -> ClosedLoop:
    """With the least execution error that any command has, and a filter that estimates every parameter."""
    statement = about.plant.statement
    nx = statement.layout.own
    parts = []
    for by_model in zip(*(gates._parts(statement.model.nu) for gates in statement.execution._models), strict=True):
        entries = by_model[0][0]
        least = min(gates.fixed_magnitude for _, gates in by_model)
        if len(entries) > 1:
            least = min(least, *(gates.fixed_pointing for _, gates in by_model))
        parts.append((entries, Gates(fixed_magnitude=least, fixed_pointing=least)))
    augmented = statement.augmented
    if not augmented.solved_for.all():
        augmented = replace(augmented, terms=tuple(replace(term, role="estimated") for term in augmented.terms))
    best = replace(
        statement, execution=ActuatorGates(parts=tuple(parts), at=statement.execution.at), augmented=augmented
    )
    plant = replace(about.plant, statement=best)
    gains = np.zeros((*closed.gains.shape[:2], len(bare_chain(plant).entries)))
    gains[..., :nx] = closed.gains[..., :nx]
    return analyse(plant, gains, correction_noise=False)


def unreachable_bound(setting: Setting, about: Linearization, closed: ClosedLoop) -> str | None:
    """A sentence on the first bound that lies below its floor on this trajectory, or None."""
    terms = [term for term in setting.statement.terms(SpreadTerm) if _excess(setting, about, term, closed)]
    return _explanation(setting, about, terms[0], closed) if terms else _narrow_corridor(setting, about, closed)


def _narrow_corridor(setting: Setting, about: Linearization, closed: ClosedLoop) -> str | None:
    """A sentence on the two opposite rows of chance constraints that have the least room for their floors, or None."""
    nz = setting.statement.augmented.size
    sides = defaultdict(list)  # by node
    for term in setting.statement.terms(ChanceTerm):
        nodes, values, slopes = about.spreads[term]
        for node, row_values, row_slopes in zip(nodes.tolist(), values, slopes[..., :nz], strict=True):
            sizes = np.linalg.norm(row_slopes * about.plant.whole.flow.scales.state, axis=1)
            for value, slope, size in zip(row_values, row_slopes, sizes, strict=True):
                if size and not term.on_control:
                    sides[node].append(_Side(term, -value / size, slope / size))

    worst, found = 1.0, None
    for node, at_node in sides.items():
        for one, other in itertools.combinations(at_node, 2):
            if np.allclose(one.normal, -other.normal, rtol=_PARALLEL, atol=0.0) and one.room + other.room > 0:
                sigma = float(one.normal @ closed.unforeseen[node] @ one.normal) ** 0.5
                needed = sigma * (normal_margin(one.term.row_risk) + normal_margin(other.term.row_risk))
                if needed / (one.room + other.room) > worst:
                    worst, found = needed / (one.room + other.room), (node, one)
    if found is None:
        return None
    node, side = found
    variances = _variances(setting, about, closed, side.normal[None], node)
    source = max(variances, key=variances.__getitem__)
    return (
        f"{side.term.name} is too narrow for the navigation and execution errors: at node {node}, what no correction "
        f"could know of needs {worst:.3g} times its width. The dominant source is {source} "
        f"({100 * variances[source] / sum(variances.values()):.0f} % of it)"
    )


def _ratios(setting: Setting, about: Linearization, term: SpreadTerm, closed: ClosedLoop) -> Array:
    rows = about.spreads[term]
    # A bound that lies after the node's own correction may gain from all that the filter knows there.
    unknown = closed.dispersion.augmented_error if term.on_control else closed.unforeseen
    floor = sandwich(rows.slope[..., : setting.statement.augmented.size], unknown[rows.nodes])
    return bound_ratios(term, floor, rows, setting.scales)


def _excess(setting: Setting, about: Linearization, term: SpreadTerm, closed: ClosedLoop) -> float | None:
    """The floor over the bound at the worst node, if that is more than 1."""
    ratio = float(_ratios(setting, about, term, closed).max())
    return ratio if ratio > 1 + SPREAD_TOLERANCE else None


def _explanation(setting: Setting, about: Linearization, term: SpreadTerm, closed: ClosedLoop) -> str:
    rows = about.spreads[term]
    ratios = _ratios(setting, about, term, closed)
    worst = int(ratios.argmax())
    node = int(rows.nodes[worst])
    ratio = ratios[worst]
    subject = term.name if "bound" in term.name else f"{term.name} bound"
    if term.on_control:
        return f"the {subject} is below what navigation allows, by a factor of {ratio:.4g} in variance"
    view = bound_whitening(term, rows, setting.scales) @ rows.slope[worst, :, : setting.statement.augmented.size]
    if not term.total:
        view = np.linalg.eigh(sandwich(view, closed.unforeseen[node]))[1][:, -1:].T @ view
    variances = _variances(setting, about, closed, view, node)
    source = max(variances, key=lambda name: variances[name])
    return (
        f"the {subject} is below what navigation and execution error allow: at node {node} the covariance that "
        f"no feedback can remove is {ratio:.4g} times the bound in variance "
        f"({ratio**0.5:.3g} times in standard deviation). The dominant source is {source} "
        f"({100 * variances[source] / ratio:.0f} % of it)"
    )


def _variances(setting: Setting, about: Linearization, closed: ClosedLoop, view: Array, node: int) -> dict[str, float]:
    """Each source's part of the floor of `view` z at the node, with the filter's gains as they are."""
    statement = setting.statement
    loop = Loop(about.plant, closed.dispersion.gains, correction_noise=False, split=True)
    loop.run_to(node)
    parameters = {term.name for term in statement.augmented.terms}
    phrases = _PHRASES | {EXECUTION_ERROR: _execution_phrase(statement.execution, about)}
    phrases |= {term.name: f"the {term.name}" for term in statement.terms(OrbitSolutionTerm)}
    phrases |= {kick.name: repr(kick.name) for kick in statement.model.kicks}
    variances: dict[str, float] = {}
    for source, part in loop.joint.by_source(view @ loop.unforeseen).items():
        phrase = phrases.get(source, repr(source) if source in parameters else "measurement noise")
        variances[phrase] = variances.get(phrase, 0.0) + float(np.sum(part**2))
    return variances


def _execution_phrase(gates: Gates, about: Linearization) -> str:
    """Names the kind of term that is the larger at the largest burn."""
    if isinstance(gates, ActuatorGates):
        return "the execution error"
    burn = np.linalg.norm(about.trajectory.controls, axis=1).max()
    proportional = burn * max(gates.proportional_magnitude, gates.proportional_pointing)
    is_fixed = max(gates.fixed_magnitude, gates.fixed_pointing) >= proportional
    return f"the {'fixed' if is_fixed else 'proportional'} execution error"
