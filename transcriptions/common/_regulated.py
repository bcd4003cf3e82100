"""The chain of corrections as a regulator, whose covariances have exact slopes in the gains.

Its state x is the estimate m, and the filter's errors e if they are correlated with it:

    x+ = F x + G u + w,      u = K m,      S = Cov[x].

The execution errors stay those of the closed loop that it is made from.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import VarianceBound
from ocp.transcriptions.common._chain import ClosedLoop
from ocp.uncertainty import sandwich


class Regulated:
    """Attributes:
    F, G: (M - 1, n, n) and (M - 1, n, nu).
    noise: (M, n, n), Cov[w]; the first is that of the first x.
    covariances: (M, n, n), S in the closed loop.
    """

    def __init__(self, closed: ClosedLoop, bounds: Sequence[VarianceBound]) -> None:
        chain, coupling = closed.chain, closed.coupling
        self.nf = nf = len(chain.entries)
        self.bounds = bounds
        self.F, self.G, self.covariances = chain.step[..., :nf], chain.step[..., nf:], closed.estimates
        on_state = chain.view[..., :nf]
        if coupling:
            self.F = np.block([[self.F, coupling.on_added], [0 * coupling.on_added.mT, coupling.carry]])
            self.G = np.pad(self.G, [(0, 0), (0, coupling.carry.shape[-1]), (0, 0)])
            self.covariances = np.block([[closed.estimates, coupling.cross], [coupling.cross.mT, coupling.covariance]])
            on_errors = np.pad(coupling.on_rest, [(0, 0), (0, self.G.shape[-1]), (0, 0)])
            on_state = np.concatenate([on_state, on_errors], axis=-1)

        self.noise = np.array(self.covariances if coupling else chain.added)
        if coupling:
            self.noise[1:] -= sandwich(self._steps(closed.gains), self.covariances[:-1])

        # A bound's rows are (on_state + on_command K) x at their stage, and a rest that no gain changes.
        self._stages = [chain.stage[bound.nodes].clip(min=0) for bound in bounds]
        self._on_state = [bound.rows @ on_state[bound.nodes] for bound in bounds]
        self._on_command = [bound.rows @ chain.view[bound.nodes, :, nf:] for bound in bounds]
        self._rests = [
            sandwich(bound.rows, closed.dispersion.joint[bound.nodes]) - sandwich(rows, self.covariances[stages])
            for bound, rows, stages in zip(bounds, self._rows(closed.gains), self._stages, strict=True)
        ]

    def covariances_under(self, gains: Array) -> Array:
        covariances = self.noise.copy()
        for i, step in enumerate(self._steps(gains)):
            covariances[i + 1] += step @ covariances[i] @ step.T
        return covariances

    def measured(self, gains: Array, covariances: Array) -> list[Array]:
        """For each bound, what must be at most the identity."""
        parts = zip(self.bounds, self._rows(gains), self._stages, self._rests, strict=True)
        return [bound.measured(sandwich(rows, covariances[stages]) + rest) for bound, rows, stages, rest in parts]

    def derivatives(
        self, gains: Array, covariances: Array, multipliers: Sequence[Array], effort: Array
    ) -> tuple[Array, Array]:
        """Of sum <multiplier, measured> + sum E[u' effort u], by the backward recursion of its cost to go.

        Returns:
            Its slope in the gains, (M, nu, nf); and its curvature in an addition to each command, (M, nu, nu).
        """
        padded = self._padded(gains)
        on_states = sandwich(padded.mT, effort)
        cross = effort @ padded
        on_commands = effort.copy()
        parts = zip(self.bounds, multipliers, self._rows(gains), self._on_command, self._stages, strict=True)
        for bound, multiplier, rows, on_command, stages in parts:
            weights = bound.weights(multiplier)
            np.add.at(on_states, stages, sandwich(rows.mT, weights))
            np.add.at(cross, stages, on_command.mT @ weights @ rows)
            np.add.at(on_commands, stages, sandwich(on_command.mT, weights))

        steps = self._steps(gains)
        for i in reversed(range(len(steps))):
            on_states[i] += steps[i].T @ on_states[i + 1] @ steps[i]
        cross[:-1] += self.G.mT @ on_states[1:] @ steps
        on_commands[:-1] += sandwich(self.G.mT, on_states[1:])
        return 2 * (cross @ covariances)[..., : self.nf], 2 * on_commands

    def _padded(self, gains: Array) -> Array:
        return np.pad(gains, [(0, 0), (0, 0), (0, self.covariances.shape[-1] - self.nf)])

    def _steps(self, gains: Array) -> Array:
        return self.F + self.G @ self._padded(gains)[:-1]

    def _rows(self, gains: Array) -> list[Array]:
        padded = self._padded(gains)
        parts = zip(self._on_state, self._on_command, self._stages, strict=True)
        return [on_state + on_command @ padded[stages] for on_state, on_command, stages in parts]
