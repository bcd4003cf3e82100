"""From the tally of the samples to a finding on each requirement."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import bound_whitening
from ocp.design import trajectory_of
from ocp.problem import ChanceTerm, NormTerm, SpreadTerm
from ocp.propagation import Scales, constraint_rows, triangle_index, typical_scales
from ocp.uncertainty import sandwich, standard_deviations
from ocp.validation._scenario import Scenario
from ocp.validation._tally import MomentSums, Tally, terms_with_risk
from ocp.validation._verdicts import BUDGET, Finding, dispersion_finding, risk_finding, target_finding

_BUDGET_ROUNDING = 1e-9
# The least unit of a miss, as a share of...
_SHARE_OF_WIDEST = 1e-3  # the dispersion on the way, for feedback that leaves only terms of second order
_SHARE_OF_SIZE = 1e-4  # the state's typical size, where nothing disperses and the nominal's own defects add up
_NO_DISPERSION = 1e-12  # of that size

# Where a bound or a prediction is zero, samples on a curved set, such as unit quaternions, still stray to second order.
_SECOND_ORDER = 0.03  # of its other deviations


def findings_of(scenario: Scenario, tally: Tally) -> Iterator[Finding]:
    statement, design = scenario.statement, scenario.design
    scales = typical_scales(statement, trajectory_of(design))
    for term in terms_with_risk(statement):
        yield replace(_on_risk(term, scenario, tally), _term=term.index)
    for bound in statement.terms(SpreadTerm):
        yield replace(_on_bound(bound, scenario, tally, scales), _term=bound.index)
    if statement.quantile is not None and design.delta_v_bound is not None:
        over = np.sum(tally.delta_v > design.delta_v_bound * (1 + _BUDGET_ROUNDING))
        yield risk_finding(BUDGET, 1 - statement.quantile, np.array([over]), tally.samples)
    if not np.isnan(statement.target_mean).all():
        yield _on_target(scenario, tally, scales)


def _on_risk(term: ChanceTerm | NormTerm, scenario: Scenario, tally: Tally) -> Finding:
    nodes = term.nodes(len(scenario.design.controls))
    at_nodes, *inside = tally.breaches[term.index]
    is_joint = isinstance(term, ChanceTerm) and term.joint
    ever, ever_inside = tally.flights[term.index]
    if is_joint:
        finding = risk_finding(term.name, term.risk or 0.0, np.array([ever]), tally.samples)
    else:
        finding = risk_finding(term.name, term.risk or 0.0, at_nodes[nodes], tally.samples, nodes)
    if not len(scenario.path_segments(term)):
        return finding
    return replace(finding, between=float(ever_inside if is_joint else np.max(inside)) / tally.samples)


def _on_bound(bound: SpreadTerm, scenario: Scenario, tally: Tally, scales: Scales) -> Finding:
    rows = constraint_rows(bound, trajectory_of(scenario.design))
    whitening = bound_whitening(bound, rows, scales, _SECOND_ORDER)
    at_nodes, *inside = tally.spreads[bound.index]
    ratios, scatter = _ratios(bound, whitening, at_nodes, rows.nodes)
    size = 1 if bound.total else bound.size
    finding = dispersion_finding(bound.name, ratios, scatter, tally.samples, size, rows.nodes)
    segments = scenario.path_segments(bound)
    if not len(segments):
        return finding
    return replace(finding, between=max(float(_ratios(bound, whitening, each, segments)[0].max()) for each in inside))


def _ratios(bound: SpreadTerm, whitening: Array, products: MomentSums, nodes: Indices) -> tuple[Array, Array]:
    """At each node, the mean of q, a sample's square miss over the bound in the worst direction or in total.

    Also the variance of q. `products` holds the moments of the lower triangle of each miss times its transpose.
    """
    places = triangle_index(bound.size)
    means = products.means()[nodes]
    weights = np.broadcast_to(np.eye(bound.size), (len(nodes), bound.size, bound.size))
    if not bound.total:
        worst = np.linalg.eigh(sandwich(whitening, means[:, places]))[1][:, :, -1:]
        weights = worst @ worst.mT
    slopes = np.tensordot(sandwich(whitening.T, weights), np.eye(means.shape[1])[places])
    return np.sum(slopes * means, axis=1), sandwich(slopes[:, None], products.covariances()[nodes])[:, 0, 0]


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
    return target_finding(
        (misses / units)[stated], (deviations[-1] / units)[stated], tally.samples, len(deviations) - 1
    )
