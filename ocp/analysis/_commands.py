"""The joint distribution of the corrections at all nodes, in a form that is drawn in time linear in their number.

Between two corrections the loop's stack moves as s+ = F s + w, and a correction is H s. The part m of the stack that
the corrections so far reveal is all that links them to later ones (the innovations form). With P = Cov[s] and
R = Cov[m] before a correction, and z standard normal,

    S = H (P - R) H',      L = (P - R) H' S^(-1/2),      correction = H (m + L z),      next m = F (m + L z).

Each m is stored as a factor of R times a standard normal vector, which has as few entries as R has rank.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis._loop import Loop
from ocp.formulation import Checkpoint, Event
from ocp.uncertainty import sandwich, standard_deviations

BLOCK = 4096  # draws, which then fit in the processor's cache
_NEGLIGIBLE = 1e-10  # a share of a variance. Less than this is rounding error.


class Corrections:
    """M jointly normal corrections with zero means. `watch` must see every event of the loop before any is drawn."""

    def __init__(self) -> None:
        self._nodes: list[int] = []
        self._covariances: list[Array] = []
        self._transitions: list[Array] = []  # to each correction from the one before
        self._command = np.zeros((0, 0))

    @property
    def nodes(self) -> Indices:
        return np.array(self._nodes, dtype=np.intp)

    def watch(self, event: Event, loop: Loop) -> None:
        if not isinstance(event, Checkpoint):
            return
        joint = loop.joint
        self._command = joint["command"]
        if joint.covariance(self._command).any():
            stack = np.eye(self._command.shape[1])
            self._nodes.append(event.node)
            self._covariances.append(joint.covariance(stack))
            self._transitions.append(joint.response("last correction", stack))
            joint.mark("last correction", stack)

    def drawn(self, random: np.random.Generator) -> Iterator[Array]:
        """Each correction in turn, (nu, BLOCK)."""
        nu = len(self._command)
        carried = np.zeros((0, BLOCK), np.float32)
        for step in self._steps:
            fresh = random.standard_normal((nu, BLOCK), np.float32)
            # A step's rows are orthonormal, or a correction's own, so single precision loses nothing that counts.
            both = step.astype(np.float32) @ np.vstack([carried, fresh])
            carried = both[nu:]
            yield both[:nu].astype(float)

    @functools.cached_property
    def _steps(self) -> list[Array]:
        """Each takes (y, z) to (the correction, the next y), where y is the standard normal vector behind m."""
        size = self._command.shape[1]
        onwards = [*self._transitions[1:], np.zeros((size, size))]
        revealed = np.zeros((size, 0))
        steps = []
        for covariance, onward in zip(self._covariances, onwards, strict=False):
            revealed = np.hstack([revealed, _innovation(covariance, revealed, self._command)])
            basis = _basis(revealed * np.reshape(onward.any(axis=0), (-1, 1)), standard_deviations(covariance))
            steps.append(np.vstack([self._command @ revealed, basis]))
            revealed = onward @ revealed @ basis.T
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
