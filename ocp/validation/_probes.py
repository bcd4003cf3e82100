"""The instants between the nodes, and in a drift from one, at which the samples are judged.

A few flights give the mean and the covariance at each node. The worst instants of each requirement follow from those,
so they owe nothing to the design's own prediction.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp._support import PropagationError
from ocp._support.arguments import Array, Indices
from ocp.analysis import INTEGRATION_TOLERANCE, Interior, Peaks, Plant
from ocp.design import trajectory_of
from ocp.formulation import Trajectory
from ocp.problem import ChanceTerm, FlightTerm, SpreadTerm
from ocp.propagation import typical_scales
from ocp.validation._flight import fly
from ocp.validation._scenario import Place, Scenario

_SCOUTS = 256  # flights
_SCOUT_SEED = 2**32  # apart from any that a user is likely to pick
_NEAR_RISK = -3.0  # in standard deviations: a peak with more room than this cannot decide the verdict
_NEAR_BOUND = -0.5  # likewise, as a share of the bound's variance

# Around a peak, in its own widths. Nonlinearity may move it, and a joint risk counts each flight's own worst instant.
_AROUND = np.array([-0.5, 0.0, 0.5])
_AROUND_JOINT = np.linspace(-2.0, 2.0, 17)
_EVEN = np.array([0.5])  # of each segment, peak or none
_EVEN_JOINT = np.array([0.25, 0.5, 0.75])
_LONGEST_WIDTH = 0.25  # of a segment
_DIGITS = 5  # to which fractions count as one


def with_probes(scenario: Scenario) -> Scenario:
    statement = scenario.statement
    trajectory = trajectory_of(scenario.design)
    scales = typical_scales(statement, trajectory)
    nominal = Interior(Plant(statement, trajectory, scales, INTEGRATION_TOLERANCE), np.zeros(0))
    terms = [term for term in scenario.judged if len(nominal.starts(term))]
    if not terms:
        return scenario

    mean, joint = _scouted(scenario)
    true = scenario.truth if scenario.truth.augmented.indices == statement.augmented.indices else statement
    sampled = Interior(Plant(true, mean, scales, INTEGRATION_TOLERANCE), joint)
    places = dict(scenario.places)
    aims = dict(scenario.aims)
    for term in terms:
        nodes, fractions = _instants(sampled, term)
        passage = nominal.passage(term, nodes, fractions, linear=False)
        probes = [
            Place(node, time, "drift" if term.drift else "segment")
            for node, time in zip(nodes.tolist(), passage.times.tolist(), strict=True)
        ]
        places[term.index] = [*places[term.index], *probes]
        aims |= dict(zip(probes, passage.states, strict=True))
    return replace(scenario, places=places, aims=aims)


def _scouted(scenario: Scenario) -> tuple[Trajectory, Array]:
    """The samples' mean, and their covariance of (z, u) at each node. Where all are lost, the nominal stands in."""
    nominal = trajectory_of(scenario.design)
    nx, nz = scenario.statement.model.nx, scenario.statement.augmented.size
    means = np.hstack([scenario.statement.augmented.states(nominal.states), nominal.controls_at_nodes()])
    joint = np.zeros((*means.shape, means.shape[1]))
    with np.errstate(all="ignore"):
        for shot in fly(scenario, _SCOUTS, np.random.SeedSequence(_SCOUT_SEED)):
            rows = np.hstack([shot.truth, shot.applied])
            rows = rows[np.isfinite(rows).all(axis=1)]
            if len(rows) > 1:
                means[shot.node], joint[shot.node] = rows.mean(axis=0), np.cov(rows.T)
    return Trajectory(nominal.times, means[:, :nx], means[:-1, nz:]), joint


def _instants(interior: Interior, term: FlightTerm) -> tuple[Indices, Array]:
    """Nodes, and fractions of the segment or the drift from each."""
    is_joint = isinstance(term, ChanceTerm) and term.joint
    starts = interior.starts(term)
    even = _EVEN_JOINT if is_joint else _EVEN
    instants = [(starts.repeat(len(even)), np.tile(even, len(starts)))]
    try:
        peaks = interior.peaks(term)
    except PropagationError:
        return instants[0]

    is_near = peaks.excess > (_NEAR_BOUND if isinstance(term, SpreadTerm) else _NEAR_RISK)
    instants.append(_spread_out(peaks.chosen(is_near), _AROUND_JOINT if is_joint else _AROUND))
    nodes, fractions = map(np.concatenate, zip(*instants, strict=True))
    nodes, fractions = np.unique([nodes, fractions.round(_DIGITS)], axis=1)
    return nodes.astype(np.intp), fractions


def _spread_out(peaks: Peaks, offsets: Array) -> tuple[Indices, Array]:
    fractions = peaks.fractions[:, None] + np.outer(np.minimum(peaks.widths, _LONGEST_WIDTH), offsets)
    return peaks.nodes.repeat(len(offsets)), fractions.clip(0.0, 1.0).ravel()
