"""Linear covariance analysis of the closed loop: the truth, the navigation filter and the policy together.

With z the state and the uncertain parameters, all as deviations from the nominal, the true z is the filter's
estimate plus its error e. A measurement y = C z + D v and a stretch of flight give

    estimate += L (C e + D v),          e -= L (C e + D v),
    estimate+ = A estimate + B u,       e+ = A e + B (execution error) + w.

The filter takes its gain L from its own covariance, which is the true one only if it estimates every parameter.
Otherwise the estimate and e are correlated, so the analysis carries their joint covariance, as a factor.

A correction is u = K (estimate - news). The news is what the measurements since its cut-off have added to the estimate.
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
from ocp.analysis._plant import PROCESS_NOISE, Legs, LinearMeasurement, Plant
from ocp.formulation import BEFORE_ANY_MEASUREMENT
from ocp.propagation import Batch, Rows
from ocp.uncertainty import factor_of, gram, lower_factor, update

INITIAL_KNOWLEDGE = "initial knowledge"
INITIAL_SPREAD = "initial spread"
EXECUTION_ERROR = "execution error"


class Dispersion(NamedTuple):
    """The closed loop's covariances at the nodes, after their measurements."""

    joint: Array  # (N + 1, nx + nu, nx + nu), of the true state and the command; the last node has none
    augmented_error: Array  # (N + 1, nz, nz), of the true z about the filter's latest estimate
    gains: Array  # (N, nu, nz)
    factor: Array  # of `joint`, and of its shape

    @property
    def state(self) -> Array:
        return self.joint[:, : self._nx, : self._nx]

    @property
    def control(self) -> Array:
        return self.joint[:-1, self._nx :, self._nx :]

    @property
    def error(self) -> Array:
        return self.augmented_error[:, : self._nx, : self._nx]

    def of(self, rows: Rows) -> Array:
        """The covariance of a linearised function of the true state and the command, (m, size, size)."""
        return gram(rows.slope @ self.factor[rows.nodes])

    @property
    def _nx(self) -> int:
        return self.joint.shape[1] - self.gains.shape[1]


class Loop:
    """One pass from the first node to the last, with the gains (N, nu, nz).

    Attributes:
        joint: Of the estimate, its error, the command, its execution error, and the news of each waiting correction.
            "unused" is the news that the last correction left out.
        remainder: I - L C, the share of an estimation error that the present node's measurements leave.
    """

    def __init__(
        self,
        plant: Plant,
        gains: Array,
        *,
        correction_noise: bool = True,
        split: bool = False,
    ) -> None:
        """Without `correction_noise`, errors that depend on the control are those of the nominal control.

        With `split`, the joint keeps sources apart.
        """
        self._plant = plant
        self._gains = gains
        self._correction_noise = correction_noise
        self._split = split
        self._statement = plant.statement
        self._timeline = plant.timeline
        self._slots = self._timeline.slots
        self._news = ["unused", *(f"news {slot}" for slot in range(self._slots.max() + 1))]

        augmented = self._statement.augmented
        nu = self._statement.model.nu
        sizes = dict.fromkeys(["estimate", "error", *self._news], augmented.size)
        self.joint = Joint(sizes | {"command": nu, "execution": nu}, split=split)
        self._identity = np.eye(augmented.size)
        self.remainder = self._identity
        self._has_filter = any(plant.measurements)
        self._solved_for = tuple(augmented.solved_for.tolist())
        self._believed = lower_factor(
            factor_of(augmented.covariance(self._statement.initial_error, augmented.known_to_filter))
        )

    @property
    def truth(self) -> Array:
        return self.joint["estimate"] + self.joint["error"]

    @property
    def unforeseen(self) -> Array:
        """What the last correction before this node did not know of the truth."""
        return self.joint["error"] + self.joint["unused"]

    @property
    def filter_state(self) -> Array:
        """The error, and the news of the waiting corrections. No command changes them."""
        return np.vstack([self.joint[part] for part in ("error", *self._news[1:])])

    def news(self, node: int) -> Array:
        """What the correction at the present `node` leaves out of the estimate."""
        slot = self._slots[node]
        return self.joint[f"news {slot}"] if slot >= 0 else np.zeros_like(self.joint["estimate"])

    def nodes(self) -> Iterator[int]:
        """Pauses at each node, once its measurements are in and its command is formed."""
        segments = len(self._gains)
        self._start()
        for node in range(segments):
            self._navigate(node)
            self._command(node)
            yield node
            self._fly(node)
        self._navigate(segments)
        self.joint.assign({"command": 0 * self.joint["command"]})
        yield segments

    def run_to(self, node: int) -> None:
        """Stop there, as `nodes` pauses."""
        next(reached for reached in self.nodes() if reached == node)

    def _start(self) -> None:
        statement = self._statement
        augmented = self._statement.augmented
        self.joint.disturb(INITIAL_KNOWLEDGE, {"error": factor_of(augmented.covariance(statement.initial_error))})
        spread = factor_of(augmented.covariance(statement.initial_spread))
        self.joint.disturb(INITIAL_SPREAD, dict.fromkeys(["estimate", "unused"], spread))
        for place, term in enumerate(augmented.terms, statement.model.nx):
            self.joint.disturb(term.name, {"error": term.sigma * self._identity[:, [place]]})
        self._cut_off(BEFORE_ANY_MEASUREMENT)

    def _navigate(self, node: int) -> None:
        for measurement in self._plant.measurements[node]:
            self._filter(measurement)
        has_solution = self._timeline.solutions[node] or not self._statement.navigation
        if has_solution and not self._timeline.delays[node]:
            self._fix(node)
        self._cut_off(node)

    def _filter(self, measurement: LinearMeasurement) -> None:
        name, C, D = measurement
        gain, self._believed = _kalman_update(*D.shape, self._solved_for).once(self._believed, C, D)
        self._update(name, gain, C, D)

    def _fix(self, node: int) -> None:
        """An orbit solution replaces the estimate of the state. With no navigation it is exact."""
        nx = self._statement.model.nx
        fix = self._timeline.solutions[node]
        name, noise = (fix.name, factor_of(fix.covariance)) if fix else ("", np.zeros((nx, 0)))
        self._update(name, self._identity[:, :nx], self._identity[:nx], noise)

    def _update(self, source: str, gain: Array, C: Array, D: Array) -> None:
        joint = self.joint
        informed = ["estimate", *self._news]
        self.remainder = self.remainder - gain @ C @ self.remainder
        change = gain @ C @ joint["error"]
        joint.assign({part: joint[part] + change for part in informed} | {"error": joint["error"] - change})
        leak = gain @ D
        joint.disturb(source, dict.fromkeys(informed, leak) | {"error": -leak})

    def _cut_off(self, node: int) -> None:
        waiting = [f"news {self._slots[correction]}" for correction in self._timeline.cut_off_at(node)]
        if waiting:
            self.joint.assign({part: 0 * self.joint[part] for part in waiting})

    def _command(self, node: int) -> None:
        gain = self._gains[node] * self._timeline.corrections[node]
        command = gain @ (self.joint["estimate"] - self.news(node))
        self.joint.assign({"command": command, "execution": 0 * self.joint["execution"]})

    def _fly(self, node: int) -> None:
        joint = self.joint
        self.remainder = self._identity
        if self._timeline.corrections[node]:
            joint.assign({"unused": self.news(node)})
        spread = joint.covariance(joint["command"]) * self._correction_noise
        execution = self._execution(node, spread)
        joint.disturb(EXECUTION_ERROR, {"execution": execution})
        self._move(self._plant.early, node, spread, execution)
        if self._timeline.delays[node + 1]:
            self._fix(node + 1)
            self._move(self._plant.late, node, spread, execution)

    def _execution(self, node: int, spread: Array) -> Array:
        """A factor of the execution error's covariance, when the command's is `spread`."""
        gates = self._statement.execution
        if not self._timeline.inexact[node] or gates._is_exact:
            return np.zeros((len(spread), 0))
        if not gates.on_corrections:
            spread = np.zeros_like(spread)
        return factor_of(averaged_covariance(gates, self._plant.trajectory.controls[node], spread))

    def _move(self, legs: Legs, node: int, spread: Array, execution: Array) -> None:
        joint = self.joint
        A = legs.transition.A[node]
        B = legs.transition.B[node]
        moved = {part: A @ joint[part] for part in self._news}
        moved["estimate"] = A @ joint["estimate"] + B @ joint["command"]
        moved["error"] = A @ joint["error"] + B @ joint["execution"]
        joint.assign(moved)

        for source, noise in legs.noise_by_source if self._split else [(PROCESS_NOISE, legs.noise)]:
            joint.disturb(source, {"error": noise[node]})
        added = np.zeros((len(A), 0))
        if spread.any() and legs.noise_curvature is not None:
            added = legs.factor_of(np.tensordot(spread, legs.noise_curvature[node]))
            joint.disturb(PROCESS_NOISE, {"error": added})
        if self._has_filter:
            self._believed = lower_factor(A @ self._believed, B @ execution, legs.filter_noise[node], added)


def close_loop(
    plant: Plant,
    gains: Array,
    *,
    correction_noise: bool = True,
    watch: Callable[[int, Loop], None] = lambda node, loop: None,
) -> Dispersion:
    """The arguments are those of `Loop`, which `watch` sees at each node."""
    nx = plant.statement.model.nx
    loop = Loop(plant, gains, correction_noise=correction_noise)
    state_and_command = np.vstack([loop.truth[:nx], loop.joint["command"]])
    factors = []
    errors = []
    for node in loop.nodes():
        factors.append(lower_factor(loop.joint.factor(state_and_command)))
        errors.append(loop.joint.covariance(loop.joint["error"]))
        watch(node, loop)
    factor = np.array(factors)
    return Dispersion(gram(factor), np.array(errors), gains, factor)


@functools.lru_cache(maxsize=32)
def _kalman_update(ny: int, nv: int, solved_for: tuple[bool, ...]) -> Batch:
    nz = len(solved_for)
    prior = ca.SX.sym("S", nz, nz)
    C = ca.SX.sym("C", ny, nz)
    D = ca.SX.sym("D", ny, nv)
    step = update(ca.tril(prior), C, D, solved_for)
    return Batch([prior, C, D], matrices=[step.gain, step.posterior])
