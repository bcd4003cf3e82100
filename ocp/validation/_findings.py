"""From the tally of the samples to a finding on each requirement."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import NOMINAL_TOLERANCE, bound_whitening
from ocp.design import Breach, Design, trajectory_of
from ocp.problem import ChanceTerm, FlightTerm, NormTerm, SpreadTerm
from ocp.propagation import Scales, constraint_rows, triangle_index, typical_scales
from ocp.uncertainty import sandwich, standard_deviations
from ocp.validation._scenario import Place, Scenario, terms_with_risk
from ocp.validation._tally import MomentSums, Tally
from ocp.validation._verdicts import BUDGET, Finding, dispersion_finding, risk_finding, target_finding

# The least unit of a miss, as a share of...
_SHARE_OF_WIDEST = 1e-3  # the dispersion on the way, for feedback that leaves only terms of second order
_SHARE_OF_SIZE = NOMINAL_TOLERANCE  # the state's typical size, where nothing disperses
_NO_DISPERSION = 1e-12  # of that size

# Where a bound or a prediction is zero, samples on a curved set, such as unit quaternions, still stray to second order.
_SECOND_ORDER = 0.03  # of its other deviations


def findings_of(scenario: Scenario, tally: Tally) -> Iterator[Finding]:
    statement, design = scenario.statement, scenario.design
    scales = typical_scales(statement, trajectory_of(design))
    for term in terms_with_risk(statement):
        yield _exact_if_alike(scenario, _along_path(scenario, term, functools.partial(_on_risk, term, scenario, tally)))
    for bound in statement.terms(SpreadTerm):
        judge = functools.partial(_on_bound, bound, scenario, tally, scales)
        yield _exact_if_alike(scenario, _along_path(scenario, bound, judge))
    if statement.quantile is not None and design.delta_v_bound is not None:
        over = np.sum(tally.delta_v[:, int(statement.counts_executed)] > scenario.budget)
        yield _exact_if_alike(scenario, risk_finding(BUDGET, 1 - statement.quantile, np.array([over]), tally.samples))
    if not np.isnan(statement.target_mean).all():
        yield _on_target(scenario, tally, scales)


def breaches_of(design: Design, findings: Iterable[Finding]) -> Iterator[Breach]:
    """The requirements on the nodes that the samples break between them, or cannot clear of a predicted breach."""
    predicted = {breach.name: breach for breach in design.breaches}
    for finding in findings:
        between = finding._between
        if between is None or between.verdict == "met" or finding.verdict == "violated":
            continue
        if between.verdict == "violated" and between.time is not None:
            size = f"{100 * between.sampled:.3g} % of the samples break it"
            if finding.kind == "dispersion":
                size = f"its variance is {between.sampled:.3g} times the bound"
            yield Breach(finding.name, between.time, size, finding._term)
        elif finding.name in predicted:
            yield replace(predicted[finding.name], _term=finding._term)


def _exact_if_alike(scenario: Scenario, finding: Finding) -> Finding:
    """With no error to draw, there is none of sampling."""
    return finding if scenario.is_random else replace(finding, interval=(finding.sampled, finding.sampled))


def _along_path(scenario: Scenario, term: FlightTerm, judge: Callable[[slice], Finding]) -> Finding:
    """`judge` gives the finding at some of the term's places."""
    places = scenario.places[term.index]
    nodes = sum(place.kind == "node" for place in places)
    binding = len(scenario.binding_places(term))
    finding = replace(judge(slice(0, binding)), _term=term.index)
    if len(places) == nodes:
        return finding
    between = judge(slice(nodes, len(places)))
    return replace(finding, between=between.sampled, _between=between if binding == nodes else None)


def _on_risk(term: ChanceTerm | NormTerm, scenario: Scenario, tally: Tally, some: slice) -> Finding:
    places = scenario.places[term.index][some]
    if isinstance(term, ChanceTerm) and term.joint:
        ever = tally.flights[term.index][int(places[-1].kind != "node")]
        likeliest = places[tally.breaches[term.index][some].argmax()]
        return replace(risk_finding(term.name, term.risk, np.array([ever]), tally.samples), time=likeliest.time)
    return risk_finding(term.name, term.risk or 0.0, tally.breaches[term.index][some], tally.samples, places)


def _on_bound(bound: SpreadTerm, scenario: Scenario, tally: Tally, scales: Scales, some: slice) -> Finding:
    rows = constraint_rows(bound, trajectory_of(scenario.design))
    whitening = bound_whitening(bound, rows, scales, _SECOND_ORDER)
    ratios, scatter = _ratios(bound, whitening, tally.spreads[bound.index], some)
    size = 1 if bound.total else bound.size
    return dispersion_finding(bound.name, ratios, scatter, tally.samples, size, scenario.places[bound.index][some])


def _ratios(bound: SpreadTerm, whitening: Array, products: MomentSums, some: slice) -> tuple[Array, Array]:
    """At some places, the mean of q, a sample's square miss over the bound in the worst direction or in total.

    Also the variance of q. `products` holds the moments of the lower triangle of each miss times its transpose.
    """
    places = triangle_index(bound.size)
    means = products.means()[some]
    weights = np.broadcast_to(np.eye(bound.size), (len(means), bound.size, bound.size))
    if not bound.total:
        worst = np.linalg.eigh(sandwich(whitening, means[:, places]))[1][:, :, -1:]
        weights = worst @ worst.mT
    slopes = np.tensordot(sandwich(whitening.T, weights), np.eye(means.shape[1])[places])
    return np.sum(slopes * means, axis=1), sandwich(slopes[:, None], products.covariances()[some])[:, 0, 0]


def _on_target(scenario: Scenario, tally: Tally, scales: Scales) -> Finding:
    target = scenario.statement.target_mean
    misses = scenario.design.states[-1] + tally.states.means()[-1] - target
    deviations = standard_deviations(tally.states.covariances())
    widest = deviations.max(axis=0)
    least = np.where(widest > _NO_DISPERSION * scales.state, _SHARE_OF_WIDEST * widest, _SHARE_OF_SIZE * scales.state)
    units = np.maximum(deviations[-1], least)
    if scenario.design.covariances is not None:
        predicted = standard_deviations(scenario.design.covariances[-1]) / scales.state
        is_flat = predicted < _SECOND_ORDER * deviations[-1] / scales.state
        tightest = min(predicted[~is_flat & (predicted > _NO_DISPERSION)], default=0.0)
        units = np.maximum(units, is_flat * _SECOND_ORDER * tightest * scales.state)
    stated = ~np.isnan(target)
    end = Place(len(deviations) - 1, float(scenario.design.times[-1]))
    finding = target_finding((misses / units)[stated], (deviations[-1] / units)[stated], tally.samples, end)
    return replace(finding, miss=tuple(misses.tolist()))
