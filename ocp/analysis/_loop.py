"""Linear covariance analysis of the closed loop: the truth, the navigation filter and the policy together.

With z the state and the uncertain parameters, all as deviations from the nominal, the true z is the filter's
estimate plus its error e. A command moves the estimate, and every other error enters e.
The filter takes its gain L from its own covariance, which is the true one only if it estimates every parameter.
Otherwise the estimate and e are correlated, so the analysis carries their joint covariance, as a factor.

A correction is u = K (estimate - late updates), the latter being what measurements have added since its cut-off.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis._execution import averaged_covariance
from ocp.analysis._joint import Joint
from ocp.analysis._plant import Plant
from ocp.analysis._stretch import LinearFilter
from ocp.formulation import Arc, Checkpoint, CutOff, Event, Manoeuvre, Measurement, OrbitSolution
from ocp.propagation import Rows
from ocp.uncertainty import factor_of, gram, lower_factor, prior_factor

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
        execution_factor: Of the covariance of the last command's execution error.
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

        self._filter = LinearFilter(plant, split=split)
        self._command_covariance = np.zeros((nu, nu))
        self.execution_factor = np.zeros((nu, 0))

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
        """Pauses after each, but only after the last of a stretch of arcs and measurements."""
        self._start()
        for event in self._timeline.stretches:
            match event:
                case list():
                    self._cross(event)
                case OrbitSolution():
                    self._replace_estimate(event.node)
                case CutOff():
                    self.joint.assign({f"late {self._timeline.slots[event.node]}": 0 * self.joint["estimate"]})
                case Checkpoint():
                    self._command(event.node)
                case Manoeuvre():
                    self._execute(event.node)
            yield event[-1] if isinstance(event, list) else event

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

    def _replace_estimate(self, node: int) -> None:
        joint = self.joint
        nx = self._statement.model.nx
        informed = ["estimate", *self._late]
        change = self._of_state(joint["error"][:nx])
        joint.assign({part: joint[part] + change for part in informed} | {"error": joint["error"] - change})
        if solution := self._timeline.solutions[node]:
            noise = self._of_state(factor_of(solution.covariance))
            joint.disturb(solution.name, dict.fromkeys(informed, noise) | {"error": -noise})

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

        gates = self._timeline.gates[node]
        self.execution_factor = self.execution_factor[:, :0]
        if not gates._is_exact:
            planned = self._plant.trajectory.controls[node]
            covariance = averaged_covariance(gates, planned, self._command_covariance * gates.on_corrections)
            self.execution_factor = factor_of(covariance)
            joint.disturb(EXECUTION_ERROR, {"execution": self.execution_factor})

    def _cross(self, stretch: list[Arc | Measurement]) -> None:
        joint = self.joint
        step = self._filter.across(stretch, self.execution_factor, self._command_covariance)
        nz = len(step.A)
        informed = ["estimate", *self._late]
        effect = step.on_error @ joint["error"] + step.on_execution @ joint["execution"]
        moved = {part: step.A @ joint[part] + effect[nz:] for part in informed}
        moved["estimate"] += step.B @ joint["command"]
        joint.assign(moved | {"error": effect[:nz]})
        for source, noise in step.noises:
            joint.disturb(source, dict.fromkeys(informed, noise[nz:]) | {"error": noise[:nz]})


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
