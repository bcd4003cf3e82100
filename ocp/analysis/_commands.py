"""The joint distribution of the corrections at all nodes, in a form that is drawn in time linear in their number.

Between two corrections the loop's stack moves as s+ = F s + w, and a correction is H s. The part m of the stack that
the corrections so far reveal is all that links them to later ones (the innovations form). With P = Cov[s] and
R = Cov[m] before a correction, and z standard normal,

    S = H (P - R) H',      L = (P - R) H' S^(-1/2),      correction = H (m + L z),      next m = F (m + L z + J e).

An execution error e that depends on its command is not normal. It is drawn for that command and joins m, so that
what stays hidden is normal again. Each m is stored as a factor of R times a vector y of unit covariance, which has as
few entries as R has rank.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis._execution import execution_errors
from ocp.analysis._loop import Loop
from ocp.analysis._plant import Plant
from ocp.formulation import Event, Manoeuvre
from ocp.uncertainty import gram, quick_normals, sandwich, standard_deviations

BLOCK = 4096  # draws, which then fit in the processor's cache

_NEGLIGIBLE = 1e-10  # a share of a variance. Less than this is rounding error.


class Drawn(NamedTuple):
    """One command's correction and execution error, each (nu, BLOCK). An error that is not drawn is zero."""

    correction: Array
    error: Array | float


class _Stage(NamedTuple):
    node: int
    covariance: Array  # of the stack, before the execution error
    transition: Array  # from the stage before
    execution: Array  # (nu, rank), a factor of the error's covariance if it is to be drawn


class _Step(NamedTuple):
    correction: Array  # from (y, z)
    whitening: np.ndarray  # from e to entries of unit variance
    onward: Array  # from (y, z, whitened e) to the next y


class Corrections:
    """M corrections with zero means. `watch` must see every event of the loop before any is drawn."""

    def __init__(self, plant: Plant, *, correction_noise: bool) -> None:
        self._plant = plant
        self._errs_with_corrections = correction_noise and plant.statement.execution.on_corrections
        self._stages: list[_Stage] = []
        self._command = self._execution = np.zeros((0, 0))  # H and J'

    @property
    def nodes(self) -> Indices:
        return np.array([stage.node for stage in self._stages], dtype=np.intp)

    @property
    def are_normal(self) -> bool:
        return not any(stage.execution.size for stage in self._stages)

    def error_covariances(self) -> Array:
        """Of the errors that are drawn, (N, nu, nu)."""
        nodes, nu = self._plant.trajectory.controls.shape
        covariances = np.zeros((nodes, nu, nu))
        for stage in self._stages:
            covariances[stage.node] = gram(stage.execution)
        return covariances

    def watch(self, event: Event, loop: Loop) -> None:
        if not isinstance(event, Manoeuvre):
            return
        joint = loop.joint
        self._command, self._execution = joint["command"], joint["execution"]
        corrects = joint.covariance(self._command).any()
        grows = self._errs_with_corrections and self._plant.timeline.gates[event.node]._has_proportional_part
        is_drawn = self._plant.statement.counts_executed or (corrects and grows)
        execution = loop.execution_factor[:, loop.execution_factor.any(axis=0) & is_drawn]
        if corrects or execution.size:
            stack = np.eye(self._command.shape[1])
            before = stack - self._execution.T @ self._execution * bool(execution.size)
            transition = joint.response("last correction", stack)
            self._stages.append(_Stage(event.node, joint.covariance(before), transition, execution))
            joint.mark("last correction", stack)

    def drawn(self, random: np.random.Generator) -> Iterator[Drawn]:
        """Each command in turn."""
        nu = len(self._command)
        carried = np.zeros((0, BLOCK), np.float32)
        for node, step in zip(self.nodes, self._steps, strict=True):
            errs = bool(len(step.whitening))
            draws = quick_normals(random, (nu + nu * errs, BLOCK))
            causes = np.concatenate([carried, draws[:nu]])
            correction = (step.correction @ causes).astype(float)
            carried = step.onward[:, : len(causes)] @ causes
            error: Array | float = 0.0
            if errs:
                planned = self._plant.trajectory.controls[node]
                commands = planned + correction.T if self._errs_with_corrections else planned
                error = execution_errors(self._plant.timeline.gates[node], commands, draws[nu:].T).T
                carried += step.onward[:, len(causes) :] @ (step.whitening @ error).astype(np.float32)
            yield Drawn(correction, error)

    @functools.cached_property
    def _steps(self) -> list[_Step]:
        size = self._command.shape[1]
        transitions = [*(stage.transition for stage in self._stages[1:]), np.zeros((size, size))]
        revealed = np.zeros((size, 0))
        steps = []
        for stage, transition in zip(self._stages, transitions, strict=False):
            revealed = np.hstack([revealed, _innovation(stage.covariance, revealed, self._command)])
            correction = self._command @ revealed
            error = self._execution.T @ stage.execution
            revealed = np.hstack([revealed, error])
            deviations = standard_deviations(stage.covariance + gram(error))
            basis = _basis(revealed * np.reshape(transition.any(axis=0), (-1, 1)), deviations)
            # These rows are orthonormal, or a correction's own, so single precision loses nothing that counts.
            steps.append(
                _Step(correction.astype(np.float32), np.linalg.pinv(stage.execution), basis.astype(np.float32))
            )
            revealed = transition @ revealed @ basis.T
        return steps


def _innovation(covariance: Array, revealed: Array, command: Array) -> Array:
    """L, with zeros where the earlier corrections settle this one."""
    hidden = covariance - revealed @ revealed.T
    variances, axes = np.linalg.eigh(sandwich(command, hidden))
    is_new = variances > _NEGLIGIBLE * max(np.trace(sandwich(command, covariance)), 0.0)
    reciprocals = is_new / np.sqrt(np.where(is_new, variances, 1.0))
    return hidden @ command.T @ (axes * reciprocals) @ axes.T


def _basis(factor: Array, deviations: Array) -> Array:
    """Orthonormal rows that span those of `factor`, each taken beside its own standard deviation."""
    _, sizes, rows = np.linalg.svd(factor / np.where(deviations > 0, deviations, np.inf)[:, None], full_matrices=False)
    return rows[sizes**2 > _NEGLIGIBLE]
