"""Linear covariance analysis of the closed loop: the truth, the navigation filter and the policy together.

With z the state and the uncertain parameters, all as deviations from the nominal, the true z is the filter's
estimate plus its error e. A measurement y = C z + D v and an arc give

    estimate += L (C e + D v),          e -= L (C e + D v),
    estimate+ = A estimate + B u,       e+ = A e + B (execution error) + w.

The filter takes its gain L from its own covariance, which is the true one only if it estimates every parameter.
Otherwise the estimate and e are correlated, so the analysis carries their joint covariance, as a factor.

A correction is u = K (estimate - late updates), the latter being what measurements have added since its cut-off.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis._execution import averaged_covariance
from ocp.analysis._joint import Joint
from ocp.analysis._plant import PROCESS_NOISE, Plant
from ocp.formulation import Arc, Checkpoint, CutOff, Event, Manoeuvre, Measurement, OrbitSolution
from ocp.propagation import Batch, Rows
from ocp.uncertainty import factor_of, gram, lower_factor, prior_factor, update

INITIAL_KNOWLEDGE = "initial knowledge"
INITIAL_SPREAD = "initial spread"
EXECUTION_ERROR = "execution error"


class Dispersion(NamedTuple):
    """The closed loop's covariances at the nodes, after their measurements."""

    joint: Array  # (N + 1, nz + nu, nz + nu), of the true z and the command; the last node has no command
    factor: Array  # of `joint`, and of its shape
    augmented_error: Array  # (N + 1, nz, nz), of the true z about the filter's latest estimate
    gains: Array  # (N, nu, nz)
    nx: int

    @property
    def state(self) -> Array:
        return self.joint[:, : self.nx, : self.nx]

    @property
    def control(self) -> Array:
        nz = self.gains.shape[2]
        return self.joint[:-1, nz:, nz:]

    @property
    def error(self) -> Array:
        return self.augmented_error[:, : self.nx, : self.nx]

    def of(self, rows: Rows) -> Array:
        """The covariance of `spread_rows`, (m, size, size)."""
        return gram(rows.slope @ self.factor[rows.nodes])


class Loop:
    """One pass through the timeline, with the gains (N, nu, nz).

    Attributes:
        joint: Of the estimate, its error, the command, its execution error, and the late updates of each correction
            that waits. "unused" is the late updates of the last correction that was made.
    """

    def __init__(self, plant: Plant, gains: Array, *, correction_noise: bool = True, split: bool = False) -> None:
        """Without `correction_noise`, errors that depend on the control are those of the nominal control.

        With `split`, the joint keeps sources apart.
        """
        self._plant = plant
        self._gains = gains
        self._correction_noise = correction_noise
        self._split = split
        self._statement = statement = plant.statement
        self._timeline = plant.timeline
        augmented = statement.augmented
        nu = statement.model.nu

        self._late = ["unused", *(f"late {slot}" for slot in range(self._timeline.slots.max() + 1))]
        sizes = dict.fromkeys(["estimate", "error", *self._late], augmented.size)
        self.joint = Joint(sizes | {"command": nu, "execution": nu}, split=split)

        self._solved_for = tuple(augmented.solved_for.tolist())
        self._filter_factor = lower_factor(factor_of(statement.prior.filter_error(augmented)))
        self._command_covariance = np.zeros((nu, nu))
        self._execution_factor = np.zeros((nu, 0))

    @property
    def truth(self) -> Array:
        return self.joint["estimate"] + self.joint["error"]

    @property
    def unforeseen(self) -> Array:
        """What the last correction before this node did not know of the truth."""
        return self.joint["error"] + self.joint["unused"]

    @property
    def filter_state(self) -> Array:
        """The error, and the late updates of the waiting corrections. No command changes them."""
        return np.vstack([self.joint[part] for part in ("error", *self._late[1:])])

    def late_updates(self, node: int) -> Array:
        """What the correction at the present `node` leaves out of the estimate."""
        slot = self._timeline.slots[node]
        return self.joint[f"late {slot}"] if slot >= 0 else np.zeros_like(self.joint["estimate"])

    def events(self) -> Iterator[Event]:
        """Pauses after each."""
        self._start()
        for event in self._timeline.events:
            match event:
                case Arc():
                    self._move(event)
                case Measurement():
                    self._measure(event)
                case OrbitSolution():
                    self._replace_estimate(event.node)
                case CutOff():
                    self.joint.assign({f"late {self._timeline.slots[event.node]}": 0 * self.joint["estimate"]})
                case Checkpoint():
                    self._command(event.node)
                case Manoeuvre():
                    self._execute(event.node)
            yield event

    def run_to(self, node: int) -> None:
        """Stop at the node's checkpoint."""
        next(event for event in self.events() if isinstance(event, Checkpoint) and event.node == node)

    def _start(self) -> None:
        prior = self._statement.prior
        nx = self._statement.model.nx
        error = prior_factor(prior.error, nx)
        explained = gram(error[:, nx:])
        # The pivoted factor keeps the small axes of a badly conditioned covariance.
        self.joint.disturb(INITIAL_KNOWLEDGE, {"error": self._of_state(factor_of((prior.error - explained)[:nx, :nx]))})
        self.joint.disturb(INITIAL_SPREAD, dict.fromkeys(["estimate", "unused"], factor_of(prior.spread)))
        for place, term in enumerate(self._statement.augmented.terms, nx):
            self.joint.disturb(term.name, {"error": error[:, [place]]})

    def _of_state(self, matrix: Array) -> Array:
        """With rows of zeros for the uncertain parameters."""
        return np.pad(matrix, [(0, len(self._statement.augmented.terms)), (0, 0)])

    def _measure(self, measurement: Measurement) -> None:
        sensor = self._plant.sensors[measurement.sensor]
        C = sensor.C[measurement.row]
        D = sensor.D[measurement.row]
        gain, self._filter_factor = _kalman_update(*D.shape, self._solved_for).once(self._filter_factor, C, D)
        self._update(sensor.name, gain, C, D)

    def _replace_estimate(self, node: int) -> None:
        nx = self._statement.model.nx
        solution = self._timeline.solutions[node]
        name, noise = (solution.name, factor_of(solution.covariance)) if solution else ("", np.zeros((nx, 0)))
        gain = np.eye(self._statement.augmented.size, nx)
        self._update(name, gain, gain.T, noise)

    def _update(self, source: str, gain: Array, C: Array, D: Array) -> None:
        joint = self.joint
        informed = ["estimate", *self._late]
        change = gain @ C @ joint["error"]
        joint.assign({part: joint[part] + change for part in informed} | {"error": joint["error"] - change})
        leak = gain @ D
        joint.disturb(source, dict.fromkeys(informed, leak) | {"error": -leak})

    def _command(self, node: int) -> None:
        command = nothing = 0 * self.joint["command"]
        if node < len(self._gains) and self._timeline.corrections[node]:
            command = self._gains[node] @ (self.joint["estimate"] - self.late_updates(node))
        self.joint.assign({"command": command, "execution": nothing})

    def _execute(self, node: int) -> None:
        joint = self.joint
        if self._timeline.corrections[node]:
            joint.assign({"unused": self.late_updates(node)})
        self._command_covariance = joint.covariance(joint["command"]) * self._correction_noise

        gates = self._statement.execution
        self._execution_factor = self._execution_factor[:, :0]
        if self._timeline.inexact[node] and not gates._is_exact:
            planned = self._plant.trajectory.controls[node]
            covariance = averaged_covariance(gates, planned, self._command_covariance * gates.on_corrections)
            self._execution_factor = factor_of(covariance)
            joint.disturb(EXECUTION_ERROR, {"execution": self._execution_factor})

    def _move(self, arc: Arc) -> None:
        joint = self.joint
        arcs = self._plant.arcs
        A = arcs.transition.A[arc.row]
        B = arcs.transition.B[arc.row]
        moved = {part: A @ joint[part] for part in self._late}
        moved["estimate"] = A @ joint["estimate"] + B @ joint["command"]
        moved["error"] = A @ joint["error"] + B @ joint["execution"]
        joint.assign(moved)

        for source, noise in arcs.noise_by_source if self._split else [(PROCESS_NOISE, arcs.noise)]:
            joint.disturb(source, {"error": noise[arc.row]})
        of_command = np.zeros((len(A), 0))  # the process noise that the correction adds
        if arcs.noise_curvature is not None and self._command_covariance.any():
            of_command = arcs.factor_of(np.tensordot(self._command_covariance, arcs.noise_curvature[arc.row]))
            joint.disturb(PROCESS_NOISE, {"error": of_command})

        if self._timeline.tracking:
            execution = B * self._statement.model.error_weights(arc.share) @ self._execution_factor
            carried = A @ self._filter_factor
            self._filter_factor = lower_factor(carried, execution, arcs.filter_noise[arc.row], of_command)


def close_loop(
    plant: Plant,
    gains: Array,
    *,
    correction_noise: bool = True,
    watch: Callable[[Event, Loop], None] = lambda event, loop: None,
) -> Dispersion:
    """The arguments are those of `Loop`, which `watch` sees after each event."""
    loop = Loop(plant, gains, correction_noise=correction_noise)
    truth_and_command = np.vstack([loop.truth, loop.joint["command"]])
    factors = []
    errors = []
    for event in loop.events():
        if isinstance(event, Checkpoint):
            factors.append(lower_factor(loop.joint.factor(truth_and_command)))
            errors.append(loop.joint.covariance(loop.joint["error"]))
        watch(event, loop)
    factor = np.array(factors)
    return Dispersion(gram(factor), factor, np.array(errors), gains, plant.statement.model.nx)


@functools.lru_cache(maxsize=32)
def _kalman_update(ny: int, nv: int, solved_for: tuple[bool, ...]) -> Batch:
    nz = len(solved_for)
    prior = ca.SX.sym("S", nz, nz)
    C = ca.SX.sym("C", ny, nz)
    D = ca.SX.sym("D", ny, nv)
    step = update(ca.tril(prior), C, D, solved_for)
    return Batch([prior, C, D], matrices=[step.gain, step.posterior])
