"""The closed loop as a chain of corrections, which is all that the choice of gains can change.

Let m be the estimate on which a correction acts, and u its command. Until the next correction,

    (true state, command) = view (m, u) + rest,          next m = step (m, u) + added,

where rest and added are uncorrelated with m. With an optimal filter, view and step are transition matrices, and
the covariances of rest and added depend on the gains only through the execution error. With any other, what the
filter misses is correlated with m. Its regression on m then joins view and step, which keeps the chain exact at the
gains from which it was made.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocp.analysis._loop import Dispersion, Loop, close_loop
from ocp.analysis._plant import Plant
from ocp.problem._arrays import Array, Indices
from ocp.problem._navigation import Sensor
from ocp.uncertainty._matrices import sandwich, standard_deviations

# Of each entry's variance. Regression on directions in which m hardly varies would be ill-conditioned.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Chain:
    """M corrections, each acting on nf entries of the augmented estimate.

    Attributes:
        nodes: (M,), those of the corrections.
        entries: (nf,), the places of m in the augmented state.
        stage: (N + 1,), the index of the last correction at or before each node; -1 before the first.
        view, rest: (N + 1, nx + nu, nf + nu), and the covariance (N + 1, nx + nu, nx + nu).
        step, added: (M - 1, nf, nf + nu), and the covariance (M, nf, nf), of which the first is that of the first m.
    """

    nodes: Indices
    entries: Indices
    stage: Indices
    view: Array
    rest: Array
    step: Array
    added: Array

    def blocks(self, gains: Array) -> Array:
        """Cov[(m, u)] at each correction, (M, nf + nu, nf + nu), under the gains (M, nu, nf)."""
        spreading = stacked(gains)
        blocks = np.empty((len(gains), *[spreading.shape[1]] * 2))
        for i, added in enumerate(self.added):
            carried = sandwich(self.step[i - 1], blocks[i - 1]) if i else 0.0
            blocks[i] = sandwich(spreading[i], carried + added)
        return blocks

    def joint(self, blocks: Array) -> Array:
        """The covariance of the true state and the command at each node."""
        return self.rest + (sandwich(self.view, blocks[self.stage]) if len(blocks) else 0.0)

    def on_all_nodes(self, gains: Array, size: int) -> Array:
        """Gains (M, nu, nf) as the analysis takes them, (N, nu, size)."""
        full = np.zeros((len(self.stage) - 1, gains.shape[1], size))
        full[np.ix_(self.nodes, range(gains.shape[1]), self.entries)] = gains
        return full


class Analysis(NamedTuple):
    """The closed loop under some gains.

    Attributes:
        gains, estimates: Of each correction: (M, nu, nf), and Cov[m], (M, nf, nf).
        chain, plain: With the regression on m, and as if the filter were optimal.
        unforeseen: (N + 1, nx, nx), the covariance of what no earlier correction knew of the state.
        remainders: (N + 1, nz, nz), the share I - L C of an estimation error that each node's readings leave.
    """

    dispersion: Dispersion
    gains: Array
    estimates: Array
    chain: Chain
    plain: Chain
    unforeseen: Array
    remainders: Array


def stacked(gains: Array) -> Array:
    """[I; K], which takes m to (m, u)."""
    count, _, size = gains.shape
    return np.concatenate([np.broadcast_to(np.eye(size), (count, size, size)), gains], axis=1)


def bare_chain(plant: Plant) -> Chain:
    """The transition matrices alone, with no errors."""
    statement, corrections = plant.statement, plant.timeline.corrections
    nx, nu = statement.model.nx, statement.model.nu
    entries = np.flatnonzero(statement.augmented.steered) if statement.terms(Sensor) else np.arange(nx)
    nf = len(entries)
    A = plant.whole.transition.A[:, entries][:, :, entries]
    B = plant.whole.transition.B[:, entries]

    view = np.zeros((len(A) + 1, nx + nu, nf + nu))
    steps = []
    carry = np.zeros((nf, nf + nu))
    for node, is_correction in enumerate(corrections):
        if is_correction:
            steps.append(carry)
            carry = np.eye(nf, nf + nu)
            view[node, nx:, nf:] = np.eye(nu)
        view[node, :nx] = carry[:nx]
        carry = A[node] @ carry + B[node] @ view[node, nx:]
    view[-1, :nx] = carry[:nx]
    return Chain(
        nodes=np.flatnonzero(corrections),
        entries=entries,
        stage=np.cumsum(np.append(corrections, False)) - 1,
        view=view,
        rest=np.zeros((len(view), nx + nu, nx + nu)),
        step=np.reshape(steps[1:], (-1, nf, nf + nu)),
        added=np.zeros((len(steps), nf, nf)),
    )


def analyse(plant: Plant, gains: Array, correction_noise: bool) -> Analysis:
    """Run the closed-loop analysis with the gains (M, nu, nf), and cut it into a chain."""
    bare = bare_chain(plant)
    record = _Record(plant, bare.entries)
    flown = bare.on_all_nodes(gains, plant.statement.augmented.size)
    dispersion = close_loop(plant, flown, correction_noise=correction_noise, watch=record.watch)

    nx, nf = plant.statement.model.nx, len(bare.entries)
    at_nodes = np.array(record.at_nodes)
    at_corrections = np.reshape(record.at_corrections, (-1, 2 * nf, 2 * nf))
    estimates = at_nodes[bare.nodes, nx:, nx:]
    rest = bare.rest.copy()
    rest[:, :nx, :nx] = at_nodes[:, :nx, :nx]
    added = at_corrections[:, :nf, :nf]
    plain = Chain(bare.nodes, bare.entries, bare.stage, bare.view, rest, bare.step, added)

    chain = plain
    if len(gains):
        floor = (np.finfo(float).eps * plant.whole.flow.scales.state[bare.entries]) ** 2
        errors = dispersion.augmented_error[bare.nodes][:, bare.entries][:, :, bare.entries]
        variances = standard_deviations(estimates) ** 2 + standard_deviations(errors) ** 2
        ridges = (_RIDGE * variances + floor)[:, None, :] * np.eye(nf)
        view, rest, step, added = bare.view.copy(), rest.copy(), bare.step.copy(), added.copy()
        stage = np.maximum(bare.stage, 0)
        _regress(view[:, :nx], rest[:, :nx, :nx], at_nodes[:, :nx, nx:], estimates[stage], ridges[stage], gains[stage])
        _regress(step, added[1:], at_corrections[1:, :nf, nf:], estimates[:-1], ridges[:-1], gains[:-1])
        chain = Chain(bare.nodes, bare.entries, bare.stage, view, rest, step, added)
    return Analysis(
        dispersion, gains, estimates, chain, plain, np.array(record.unforeseen), np.array(record.remainders)
    )


def _regress(through: Array, covariance: Array, cross: Array, estimate: Array, ridge: Array, gains: Array) -> None:
    """Rewrite y = through (m, u) + r, in place, so that r loses its part G m. `cross` is Cov[r, m]."""
    sizes = standard_deviations(estimate + ridge)[:, None, :]
    G = np.linalg.solve((estimate + ridge) / (sizes * sizes.mT), (cross / sizes).mT).mT / sizes
    leftover = (through @ stacked(gains)) @ (cross - G @ estimate).mT
    covariance += leftover + leftover.mT - sandwich(G, estimate)
    through[:, :, : G.shape[-1]] += G


class _Record:
    """The covariances that the chain needs from the loop."""

    def __init__(self, plant: Plant, entries: Indices) -> None:
        self._nx, self._entries = plant.statement.model.nx, entries
        self._corrections = np.append(plant.timeline.corrections, False)
        self.at_nodes: list[Array] = []  # of (rest, m)
        self.at_corrections: list[Array] = []  # of (added, the m before)
        self.unforeseen: list[Array] = []
        self.remainders: list[Array] = []

    def watch(self, node: int, loop: Loop) -> None:
        joint, nx, entries = loop.joint, self._nx, self._entries
        used, unused = joint["used"], joint["unused"]
        self.unforeseen.append(joint.covariance(loop.unforeseen[:nx]))
        self.remainders.append(loop.remainder)
        if self._corrections[node]:
            added = unused - loop.news(node)
            self.at_corrections.append(joint.covariance(np.vstack([added[entries], used[entries]])))
            unused = loop.news(node)
            used = joint["estimate"] - unused
        rest = joint["error"] + unused
        self.at_nodes.append(joint.covariance(np.vstack([rest[:nx], used[entries]])))
