"""Judge each constraint between the nodes: by a check if it must hold there, and otherwise by a word of warning."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ocp.analysis._checks import NOMINAL_TOLERANCE, SPREAD_TOLERANCE, checks_of, risk_excess, term_check
from ocp.analysis._curvature import CURVATURE_TOLERANCE, CurvedRow
from ocp.analysis._interior import Interior, Passage, Peaks
from ocp.analysis._plant import Plant
from ocp.design import Aspect, Breach, Check
from ocp.problem import ChanceTerm, ConstraintTerm, NominalTerm, SpreadTerm
from ocp.propagation import spread_rows
from ocp.uncertainty import normal_margin, sandwich, standard_deviations

# What is worth a warning, over what the nodes themselves show.
_NOTABLE_NOMINAL = 10 * NOMINAL_TOLERANCE
_NOTABLE_SPREAD = 0.03  # standard deviations of a risk, or of the variance under a bound


class Between(NamedTuple):
    checks: tuple[Check, ...]
    breaches: tuple[Breach, ...]


def judged_between(interior: Interior, at_nodes: Iterable[Check]) -> Between:
    """`at_nodes` are the design's other checks."""
    checks, breaches = [], []
    at_nodes = list(at_nodes)
    for term in interior.plant.statement.constraints:
        peaks = worst_instants(interior, term)
        if not len(peaks.nodes):
            continue
        is_nominal = interior.joint is None or isinstance(term, NominalTerm)
        excess = peaks.excess
        tolerance = NOMINAL_TOLERANCE if is_nominal else SPREAD_TOLERANCE
        check = term_check(term, Aspect.BETWEEN, excess, peaks.nodes, tolerance)
        own = [each.violation for each in checks_of(at_nodes, [term], Aspect.DISPERSION, Aspect.CURVATURE)]
        if term.always or term.drift:
            checks.append(replace(check, name=f"{term.name} (in a drift)") if term.drift else check)
        elif check.violation > max([0.0, *own]) + (_NOTABLE_NOMINAL if is_nominal else _NOTABLE_SPREAD):
            breaches.append(_breach(interior, term, peaks.chosen(np.array([excess.argmax()])), check.violation))
    return Between(tuple(checks), tuple(breaches))


def nominal_breaches(plant: Plant) -> tuple[Breach, ...]:
    """Of the constraints that have no risk, wherever they were to hold."""
    interior = Interior(plant, None)
    breaches = []
    for term in plant.statement.terms(NominalTerm):
        peaks = interior.peaks(term)
        if (excess := peaks.excess.max(initial=0.0)) > _NOTABLE_NOMINAL:
            breaches.append(_breach(interior, term, peaks.chosen(np.array([peaks.excess.argmax()])), excess))
    return tuple(breaches)


def worst_instants(interior: Interior, term: ConstraintTerm) -> Peaks:
    """The term's peaks. For a joint risk, the one that adds most to it has the excess of the whole."""
    peaks = interior.peaks(term)
    if not isinstance(term, ChanceTerm) or interior.joint is None:
        return peaks
    peaks = _with_curvature(interior, term, peaks)
    return _jointly(interior, term, peaks) if term.joint and len(peaks.nodes) else peaks


def _with_curvature(interior: Interior, term: ChanceTerm, peaks: Peaks) -> Peaks:
    """The peaks that stand for curvature get the excess that it truly causes."""
    if not (is_curved := peaks.columns >= term.size).any():
        return peaks
    curved = peaks.chosen(is_curved)
    passage = interior.passage(term, curved.nodes, curved.fractions)
    risks = np.zeros((len(curved.nodes), 2))
    for i, column in enumerate(curved.columns.tolist()):
        if column - term.size in term.curved_rows and np.isfinite(passage.states[i]).all():
            risks[i] = curved_row(term, column, passage, i).risks()
    whole, flat = risks.T
    excess = risk_excess(replace(term, joint=False), whole) - CURVATURE_TOLERANCE
    peaks.excess[is_curved] = np.where(whole > flat, excess, -np.inf)
    return peaks.chosen(peaks.excess > -np.inf)


def curved_row(term: ChanceTerm, column: int, passage: Passage, instant: int) -> CurvedRow:
    nominal = passage.times[instant], passage.states[instant], passage.controls[instant]
    return CurvedRow(term, column - term.size, *nominal, passage.carried[instant] + passage.added[instant])


def _jointly(interior: Interior, term: ChanceTerm, peaks: Peaks) -> Peaks:
    """The nodes' risks add. A pass between two adds what it has beyond them, as much the same flights fail in all."""
    from scipy.special import ndtr, ndtri

    assert interior.joint is not None
    rows = spread_rows(term, interior.plant.trajectory)
    sigma = standard_deviations(sandwich(rows.slope, interior.joint[rows.nodes]))
    at_nodes = np.zeros((len(interior.joint) + 1, term.size))
    with np.errstate(divide="ignore", invalid="ignore"):
        at_nodes[rows.nodes] = np.nan_to_num(ndtr(rows.value / sigma))
    beside = np.maximum(at_nodes[:-1], at_nodes[1:])[peaks.nodes, peaks.columns % term.size]
    added = ndtr(peaks.excess - normal_margin(term.row_risk)) - beside
    peaks, added = peaks.chosen(added > 0), added[added > 0]
    whole = risk_excess(term, np.array([at_nodes.sum() + added.sum()]))[0]
    quantiles = ndtri(added.clip(max=0.5))
    return peaks._replace(excess=whole + quantiles - quantiles.max(initial=-np.inf))


def _breach(interior: Interior, term: ConstraintTerm, peak: Peaks, violation: float) -> Breach:
    """In the constraint's own units."""
    passage = interior.passage(term, peak.nodes, peak.fractions)
    value = interior.rows(term, passage).value[0, peak.columns[0] % term.size]
    if isinstance(term, SpreadTerm):
        size = f"its variance is {1 + violation:.3g} times the bound"
    elif isinstance(term, ChanceTerm) and interior.joint is not None and value <= 0:
        stated = term.risk if term.joint else term.row_risk
        size = f"its risk is {NormalDist().cdf(violation - normal_margin(stated)):.2g}, for a stated {stated:.2g}"
    else:
        size = f"the nominal is {value:.4g} past its limit"
    return Breach(term.name, float(passage.times[0]), size, term.index)
