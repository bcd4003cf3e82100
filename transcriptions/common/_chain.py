"""The closed loop as a chain of corrections, which is all that the choice of gains can change.

Let m be the estimate on which a correction acts, and u its command. Until the next correction,

    (true z, command) = view (m, u) + rest,          next m = step (m, u) + added,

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
from ocp.formulation import Arc, Checkpoint, Event, Statement, Timeline
from ocp.problem import Sensor
from ocp.uncertainty import sandwich, standard_deviations


@dataclass(frozen=True, eq=False)
class Chain:
    """M corrections, each acting on nf entries of the augmented estimate.

    Attributes:
        nodes: (M,), those of the corrections.
        entries: (nf,), the places of m in the augmented state.
        stage: (N + 1,), the index of the last correction at or before each node; -1 before the first.
        view, rest: (N + 1, nz + nu, nf + nu), and the covariance (N + 1, nz + nu, nz + nu).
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
        """The covariance of the true z and the command at each node."""
        return self.rest + (sandwich(self.view, blocks[self.stage]) if len(blocks) else 0.0)

    def on_all_nodes(self, gains: Array, size: int) -> Array:
        """Gains (M, nu, nf) as the analysis takes them, (N, nu, size)."""
        full = np.zeros((len(self.stage) - 1, gains.shape[1], size))
        full[np.ix_(self.nodes, np.arange(gains.shape[1]), self.entries)] = gains
        return full


class Coupling(NamedTuple):
    """How m is correlated with e, the ne errors that the filter holds at a correction, and where e goes from there."""

    cross: Array  # (M, nf, ne), Cov[m, e]
    covariance: Array  # (M, ne, ne), of e
    on_rest: Array  # (N + 1, nz, ne), the slope of each node's rest in the last e
    on_added: Array  # (M - 1, nf, ne), that of what the next correction learns
    carry: Array  # (M - 1, ne, ne), that of the next e

    @property
    def deviations(self) -> Array:
        return standard_deviations(self.covariance)


class ErrorPaths(NamedTuple):
    """Where the errors of the commands go, through the filter. E is the estimation error and all late updates."""

    entering: Array  # (N, nE, nu + nz), the slope of E at a segment's end in its execution error and its process noise
    carry: Array  # (N, nE, nE), that in E at its start
    arriving: Array  # (N + 1, nz, nE), takes E to what the last correction before each node did not know
    unknown: Array  # (N + 1, nz, nE), and to what the last one at or before it did not


class ClosedLoop(NamedTuple):
    """The closed loop under some gains.

    Attributes:
        gains, estimates: Of each correction: (M, nu, nf), and Cov[m], (M, nf, nf).
        coupling: None if what each correction misses is uncorrelated with its estimate.
        unforeseen: (N + 1, nz, nz), the covariance of what no earlier correction knew of z.
        error_paths: None unless the errors grow with the commands.
    """

    dispersion: Dispersion
    gains: Array
    estimates: Array
    chain: Chain
    coupling: Coupling | None
    unforeseen: Array
    error_paths: ErrorPaths | None


def stacked(gains: Array) -> Array:
    """[I; K], which takes m to (m, u)."""
    count, _, size = gains.shape
    return np.concatenate([np.broadcast_to(np.eye(size), (count, size, size)), gains], axis=1)


def bare_chain(plant: Plant) -> Chain:
    """The transition matrices alone, with no errors."""
    statement = plant.statement
    corrections = plant.timeline.corrections
    nz = statement.augmented.size
    nu = statement.model.nu
    entries = statement.fed_back
    nf = len(entries)
    A = plant.whole.transition.A[:, entries][:, :, entries]
    B = plant.whole.transition.B[:, entries]

    view = np.zeros((len(A) + 1, nz + nu, nf + nu))
    steps = []
    carry = np.zeros((nf, nf + nu))
    for node, is_correction in enumerate(corrections):
        if is_correction:
            steps.append(carry)
            carry = np.eye(nf, nf + nu)
            view[node, nz:, nf:] = np.eye(nu)
        view[node, entries] = carry
        carry = A[node] @ carry + B[node] @ view[node, nz:]
    view[-1, entries] = carry
    return Chain(
        nodes=np.flatnonzero(corrections),
        entries=entries,
        stage=np.cumsum(np.append(corrections, False)) - 1,
        view=view,
        rest=np.zeros((len(view), nz + nu, nz + nu)),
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
    nz = plant.statement.augmented.size
    rest[:, :nz, :nz] = record.rests
    chain = replace(bare, rest=rest, added=np.reshape(record.added, bare.added.shape))
    estimates = np.reshape(record.estimates, bare.added.shape)
    unforeseen = np.array(record.unforeseen)
    return ClosedLoop(dispersion, gains, estimates, chain, record.coupling(), unforeseen, record.error_paths())


def has_orthogonal_errors(statement: Statement, timeline: Timeline) -> bool:
    """Whether what each correction does not know is uncorrelated with what it does, as under an optimal filter."""
    augmented = statement.augmented
    gates = statement.execution
    # A measurement inside a segment shows a part of an execution error that goes on acting after it.
    has_lasting_error = statement.model.thrusts and not gates._is_exact
    if statement.terms(Sensor):
        is_optimal = augmented.solved_for.all() and not (has_lasting_error and timeline.measures_between_nodes)
    else:
        is_optimal = not (statement.navigation or augmented.terms or (has_lasting_error and timeline.delays.any()))
    return bool(is_optimal and timeline.cut_offs_are_in_order)


def has_thrust_noise(statement: Statement) -> bool:
    """Whether the errors grow with the commands."""
    return statement.execution._has_proportional_part or statement.model.noise_uses_control


class _Record:
    """What the chain needs from the loop, in lists by node or by correction."""

    def __init__(self, plant: Plant, entries: Indices) -> None:
        self._nz = plant.statement.augmented.size
        self._delays = plant.timeline.delays
        self._follows_errors = has_thrust_noise(plant.statement)
        self._paths: dict[str, list[Array]] = {name: [] for name in ErrorPaths._fields}
        self._entries = entries
        self._corrections = np.append(plant.timeline.corrections, False)
        self._is_coupled = self._corrections.any() and not has_orthogonal_errors(plant.statement, plant.timeline)
        self._coupling: dict[str, list[Array]] = {name: [] for name in Coupling._fields}
        self.rests: list[Array] = []
        self.added: list[Array] = []
        self.estimates: list[Array] = []
        self.unforeseen: list[Array] = []

    def watch(self, event: Event, loop: Loop) -> None:
        if isinstance(event, Checkpoint):
            self._at_node(event.node, loop)
        elif isinstance(event, Arc) and self._follows_errors and (event.opens or not self._delays[event.node + 1]):
            # A segment's noise counts as added at its end, or just before its orbit solution.
            loop.joint.mark("noise", loop.joint["error"])

    def _at_node(self, node: int, loop: Loop) -> None:
        joint = loop.joint
        rest = loop.unforeseen
        self.unforeseen.append(joint.covariance(rest))
        if self._corrections[node]:
            late = loop.late_updates(node)
            rest = joint["error"] + late
            estimate = (joint["estimate"] - late)[self._entries]
            added = (joint["unused"] - late)[self._entries]
            self.estimates.append(joint.covariance(estimate))
            self.added.append(joint.covariance(added))
            if self._is_coupled:
                self._couple(loop, estimate, added)
        self.rests.append(joint.covariance(rest))
        if self._coupling["cross"]:
            self._coupling["on_rest"].append(joint.response("errors", rest))
        if self._follows_errors:
            self._follow_errors(loop, rest)

    def _follow_errors(self, loop: Loop, unknown: Array) -> None:
        joint = loop.joint
        errors = np.vstack([loop.filter_state, joint["unused"]])
        if self._paths["unknown"]:
            carry, on_execution = np.split(joint.response("node", errors), [len(errors)], axis=1)
            self._paths["carry"].append(carry)
            self._paths["entering"].append(np.hstack([on_execution, joint.response("noise", errors)]))
        self._paths["arriving"].append(loop.unforeseen @ errors.T)
        self._paths["unknown"].append(unknown @ errors.T)
        joint.mark("node", np.vstack([errors, joint["execution"]]))

    def error_paths(self) -> ErrorPaths | None:
        return ErrorPaths(*map(np.array, self._paths.values())) if self._follows_errors else None

    def coupling(self) -> Coupling | None:
        if not self._is_coupled:
            return None
        cross, covariance, on_rest, on_added, carry = (self._coupling[name] for name in Coupling._fields)
        nf, ne = cross[0].shape
        before_the_first = [np.zeros((self._nz, ne))] * (len(self.rests) - len(on_rest))
        return Coupling(
            cross=np.array(cross),
            covariance=np.array(covariance),
            on_rest=np.array(before_the_first + on_rest),
            on_added=np.reshape(on_added[1:], (-1, nf, ne)),
            carry=np.reshape(carry[1:], (-1, ne, ne)),
        )

    def _couple(self, loop: Loop, estimate: Array, added: Array) -> None:
        joint = loop.joint
        errors = loop.filter_state
        self._coupling["on_added"].append(joint.response("errors", added))
        self._coupling["carry"].append(joint.response("errors", errors))
        self._coupling["cross"].append(joint.covariance(estimate, errors))
        self._coupling["covariance"].append(joint.covariance(errors))
        joint.mark("errors", errors)
