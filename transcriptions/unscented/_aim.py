"""What differential guidance aims at: the miss that each correction minimises."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Trajectory
from ocp.propagation import Flow, Scales, constraint_rows
from ocp.transcriptions.unscented._setup import Setup
from ocp.uncertainty import sandwich

_UNBOUNDED_SHARE = 1e-8  # of the weight, for components that no requirement reads; it keeps every gain defined


class Aim(NamedTuple):
    """The correction at node k minimises d' W_k d, d being the deviation that it leaves at node k + 1.

    Attributes:
        weights: W, (N, nx, nx).
        metric: (nx,), the reciprocal of a unit of each component's miss.
    """

    weights: Array
    metric: Array


def at_next_node(setup: Setup, reference: Trajectory, scales: Scales, miss_weights: Array | None) -> Aim:
    """The aim of the paper's eqs. 15 and 16.

    Where a `Schedule` names the corrections, the next node is the next of those, or the last."""
    weights = scales.state**-2 if miss_weights is None else miss_weights
    segments = len(reference.controls)
    aimed_at = np.arange(1, segments + 1)
    if setup.statement.schedule.corrections != "all":
        aimed_at = _next_corrections(setup)
    metric = np.sqrt(weights) if weights.all() else 1 / scales.state
    return Aim(_carried_back(setup, reference, scales, np.tile(weights, (segments + 1, 1)), aimed_at), metric)


def at_requirements(setup: Setup, reference: Trajectory, scales: Scales) -> Aim | None:
    """The components that the bounds and risks read, at the node where they do; None if there are none."""
    segments = len(reference.controls)
    nx = len(scales.state)
    is_read = np.zeros((segments + 1, nx), dtype=bool)
    for term in setup.statement.requirements:
        rows = constraint_rows(term, reference)
        is_read[rows.nodes] |= rows.slope[..., :nx].any(axis=1)
    promised = np.flatnonzero(is_read.any(axis=1))
    if not promised.any():
        return None

    # The last requirement that only this correction can still keep, or else the first one after it.
    aimed_at = _next_corrections(setup)
    for node, following in enumerate(aimed_at):
        ahead = promised[promised > node]
        if len(ahead):
            aimed_at[node] = ahead[ahead <= following].max(initial=ahead[0])
    weights = np.where(is_read, 1.0, _UNBOUNDED_SHARE) / scales.state**2
    return Aim(_carried_back(setup, reference, scales, weights, aimed_at), 1 / scales.state)


def _next_corrections(setup: Setup) -> Indices:
    """For each segment, the first correction after it, or else the last node."""
    segments = len(setup.corrections)
    nodes = np.append(np.flatnonzero(setup.corrections), segments)
    return nodes[np.searchsorted(nodes, np.arange(segments), side="right")]


def _carried_back(setup: Setup, reference: Trajectory, scales: Scales, weights: Array, aimed_at: Indices) -> Array:
    """Phi' diag(weights at the aim) Phi, with Phi the reference's transition from each next node to the aim."""
    A = Flow(setup.statement.model, scales).along(reference, noise=False).A
    carried = np.array([np.diag(weights[aim]) for aim in aimed_at])
    for node in np.flatnonzero(setup.corrections):
        for later in reversed(range(node + 1, aimed_at[node])):
            carried[node] = sandwich(A[later].T, carried[node])
    return carried
