"""The closed loop as a chain of corrections, which is all that the choice of gains can change.

Let m be the estimate on which a correction acts, and u its command. Until the next correction,

    (true state, command) = view (m, u) + rest,          next m = step (m, u) + added,

where view and step are transition matrices. The covariances of rest and added depend on the gains only through the
execution error. With an optimal filter both are uncorrelated with m; `Coupling` describes any other.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import Dispersion, Loop, Plant, close_loop
from ocp.formulation import Statement, Timeline
from ocp.problem import Sensor
from ocp.uncertainty import sandwich, standard_deviations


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

    def holds(self, hold: int) -> list[range]:
        """The corrections that share each held gain."""
        firsts = np.flatnonzero(np.diff(self.nodes // hold, prepend=-1)).tolist()
        return [range(first, stop) for first, stop in itertools.pairwise([*firsts, len(self.nodes)])]

    def blocks(self, gains: Array) -> Array:
        """Cov[(m, u)] at each correction, (M, nf + nu, nf + nu), under the gains (M, nu, nf)."""
        spreading = stacked(gains)
        estimates = self.added.copy()
        for i, onward in enumerate(self.step @ spreading[:-1]):
            estimates[i + 1] += onward @ estimates[i] @ onward.T
        return sandwich(spreading, estimates)

    def joint(self, blocks: Array) -> Array:
        """The covariance of the true state and the command at each node."""
        return self.rest + (sandwich(self.view, blocks[self.stage]) if len(blocks) else 0.0)

    def on_all_nodes(self, gains: Array, size: int) -> Array:
        """Gains (M, nu, nf) as the analysis takes them, (N, nu, size)."""
        full = np.zeros((len(self.stage) - 1, gains.shape[1], size))
        full[np.ix_(self.nodes, np.arange(gains.shape[1]), self.entries)] = gains
        return full


class Coupling(NamedTuple):
    """How m is correlated with e, the ne errors that the filter holds at a correction, and where e goes from there."""

    cross: Array  # (M, nf, ne), Cov[m, e]
    deviations: Array  # (M, ne), the standard deviations of e
    on_rest: Array  # (N + 1, nx, ne), the slope of each node's rest in the last e
    on_added: Array  # (M - 1, nf, ne), that of what the next correction learns
    carry: Array  # (M - 1, ne, ne), that of the next e


class ClosedLoop(NamedTuple):
    """The closed loop under some gains.

    Attributes:
        gains, estimates: Of each correction: (M, nu, nf), and Cov[m], (M, nf, nf).
        coupling: None if what each correction misses is uncorrelated with its estimate.
        unforeseen: (N + 1, nx, nx), the covariance of what no earlier correction knew of the state.
        remainders: (N + 1, nz, nz), the share I - L C of an estimation error that each node's measurements leave.
    """

    dispersion: Dispersion
    gains: Array
    estimates: Array
    chain: Chain
    coupling: Coupling | None
    unforeseen: Array
    remainders: Array


def stacked(gains: Array) -> Array:
    """[I; K], which takes m to (m, u)."""
    count, _, size = gains.shape
    return np.concatenate([np.broadcast_to(np.eye(size), (count, size, size)), gains], axis=1)


def bare_chain(plant: Plant) -> Chain:
    """The transition matrices alone, with no errors."""
    statement = plant.statement
    corrections = plant.timeline.corrections
    nx = statement.model.nx
    nu = statement.model.nu
    own = statement.layout.own  # no requirement is about the spread of an added state
    entries = statement.fed_back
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
        view[node, :own] = carry[:own]
        carry = A[node] @ carry + B[node] @ view[node, nx:]
    view[-1, :own] = carry[:own]
    return Chain(
        nodes=np.flatnonzero(corrections),
        entries=entries,
        stage=np.cumsum(np.append(corrections, False)) - 1,
        view=view,
        rest=np.zeros((len(view), nx + nu, nx + nu)),
        step=np.reshape(steps[1:], (-1, nf, nf + nu)),
        added=np.zeros((len(steps), nf, nf)),
    )


def analyse(plant: Plant, gains: Array, correction_noise: bool) -> ClosedLoop:
    """Run the closed-loop analysis with the gains (M, nu, nf), and cut it into a chain."""
    bare = bare_chain(plant)
    record = _Record(plant, bare.entries)
    flown = bare.on_all_nodes(gains, plant.statement.augmented.size)
    dispersion = close_loop(plant, flown, correction_noise=correction_noise, watch=record.watch)

    rest = bare.rest.copy()
    nx = plant.statement.model.nx
    rest[:, :nx, :nx] = record.rests
    chain = replace(bare, rest=rest, added=np.reshape(record.added, bare.added.shape))
    estimates = np.reshape(record.estimates, bare.added.shape)
    unforeseen = np.array(record.unforeseen)
    return ClosedLoop(dispersion, gains, estimates, chain, record.coupling(), unforeseen, np.array(record.remainders))


def has_orthogonal_errors(statement: Statement, timeline: Timeline) -> bool:
    """Whether what each correction does not know is uncorrelated with what it does, as under an optimal filter."""
    augmented = statement.augmented
    if statement.terms(Sensor):
        is_optimal = bool(augmented.solved_for.all())
    else:
        # The exact state, known late, shows only a part of an execution error that acts all through its segment.
        has_thrust = not all(actuator.impulsive for actuator in statement.model.actuators)
        sees_a_part = timeline.delays.any() and has_thrust and not statement.execution._is_exact
        is_optimal = not (statement.navigation or augmented.terms or sees_a_part)
    in_order = (np.diff(timeline.last_usable[timeline.corrections]) >= 0).all()
    return bool(is_optimal and in_order)


class _Record:
    """What the chain needs from the loop, in lists by node or by correction."""

    def __init__(self, plant: Plant, entries: Indices) -> None:
        self._nx = plant.statement.model.nx
        self._entries = entries
        self._corrections = np.append(plant.timeline.corrections, False)
        self._is_coupled = self._corrections.any() and not has_orthogonal_errors(plant.statement, plant.timeline)
        self._coupling: dict[str, list[Array]] = {name: [] for name in Coupling._fields}
        self.rests: list[Array] = []
        self.added: list[Array] = []
        self.estimates: list[Array] = []
        self.unforeseen: list[Array] = []
        self.remainders: list[Array] = []

    def watch(self, node: int, loop: Loop) -> None:
        joint = loop.joint
        rest = loop.unforeseen[: self._nx]
        self.unforeseen.append(joint.covariance(rest))
        self.remainders.append(loop.remainder)
        if self._corrections[node]:
            rest = (joint["error"] + loop.news(node))[: self._nx]
            estimate = (joint["estimate"] - loop.news(node))[self._entries]
            added = (joint["unused"] - loop.news(node))[self._entries]
            self.estimates.append(joint.covariance(estimate))
            self.added.append(joint.covariance(added))
            if self._is_coupled:
                self._couple(loop, estimate, added)
        self.rests.append(joint.covariance(rest))
        if self._coupling["cross"]:
            self._coupling["on_rest"].append(joint.response(rest))

    def coupling(self) -> Coupling | None:
        if not self._is_coupled:
            return None
        cross, deviations, on_rest, on_added, carry = (self._coupling[name] for name in Coupling._fields)
        nf, ne = cross[0].shape
        before_the_first = [np.zeros((self._nx, ne))] * (len(self.rests) - len(on_rest))
        return Coupling(
            cross=np.array(cross),
            deviations=np.array(deviations),
            on_rest=np.array(before_the_first + on_rest),
            on_added=np.reshape(on_added[1:], (-1, nf, ne)),
            carry=np.reshape(carry[1:], (-1, ne, ne)),
        )

    def _couple(self, loop: Loop, estimate: Array, added: Array) -> None:
        joint = loop.joint
        errors = loop.filter_state
        self._coupling["on_added"].append(joint.response(added))
        self._coupling["carry"].append(joint.response(errors))
        self._coupling["cross"].append(joint.covariance(estimate, errors))
        self._coupling["deviations"].append(standard_deviations(joint.covariance(errors)))
        joint.mark(errors)
