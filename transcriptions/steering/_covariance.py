"""The covariances' part of the convex subproblem, by the lossless convexification (Kumagai and Oguri, eq. 41).

At each correction let P be the covariance of the estimate that it uses, U = K P and Y >= K P K'. The next P is
linear in Z = [[P, U'], [U, Y]], and so is the true state's covariance at every node on the way:

    next P = step Z step' + added,      Cov[(z, u)] = view Z view' + rest,      Z >= 0.

A node with no correction has no block. Each Z is taken in the coordinates of the last iterate, where it is
diag(I, 0): the whitened estimate, and the command's departure from the last gain. A correction can cancel all but
a millionth of a variance, and in other coordinates the solver's own error would be larger than what is left.
"""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import bound_whitening
from ocp.problem import SpreadTerm
from ocp.solvers.conic import Affine, ConicModel, congruence, smat, svec
from ocp.transcriptions.common import Setting, has_thrust_noise, stacked
from ocp.transcriptions.steering._correlation import Correlation
from ocp.transcriptions.steering._hold import HeldGains
from ocp.transcriptions.steering._iterate import Iterate
from ocp.transcriptions.steering._mean import MeanBlock
from ocp.transcriptions.steering._thrust_noise import ThrustNoise
from ocp.uncertainty import largest_deviation, matrix_power, sandwich, square_root, standard_deviations

# The least variance that whitening gives a direction, as a share of...
_SHARE_OF_UNKNOWN = 1e-4  # what the next correction cannot know anyway
_SHARE_OF_REACH = 1e-6  # what the last correction could put there
_SHARE_OF_LAST_FLOOR = 1e-4  # what becomes of the last correction's own least variance
_SHARE_OF_THRUST_NOISE = 1e-4  # what the error of a new burn could
_LEAST_CORRELATION = 1e-11  # each entry's variance, which keeps the factorisation accurate
_RESOLUTION = 1e-12  # of the typical state, in standard deviation

_JITTER = 1e-8  # whitened noise, which keeps every P inside the cone
_EMPTY = 1e-4  # a whitened variance that is too small to give a gain, since the solver's error would swamp it

_SHARE_OF_LARGEST = 3e-2
_SHARE_OF_TYPICAL = 1e-3
_MAX_LEVERAGE = 10.0


class CovarianceBlock:
    """Attributes: `joint` is svec of the whitened Z for each correction."""

    def __init__(self, model: ConicModel, setting: Setting, point: Iterate, mean: MeanBlock) -> None:
        self._setting = setting
        self._point = point
        self._chain = chain = point.closed.chain
        count, nu, nf = point.closed.gains.shape
        sizes = self._correction_sizes()
        self._thrust_noise = ThrustNoise(setting, point, sizes) if has_thrust_noise(setting.statement) else None
        burnt = self._burnt(sizes)
        roots = square_root(point.closed.estimates + burnt + self._whitening_floors(sizes), lowest=_LEAST_CORRELATION)
        self._whitening = np.linalg.inv(roots).astype(float)
        self._departures = self._departure_units(sizes)
        self._unwhiten = np.zeros((count, nf + nu, nf + nu))
        self._unwhiten[:, :, :nf] = stacked(point.closed.gains) @ roots
        self._unwhiten[:, nf:, nf:] = self._departures

        self.joint = model.semidefinite_variables("covariance.joint", count, nf + nu)
        # Whitening magnifies rounding error, which can leave an empty direction with a negative variance.
        added = Affine.of_constant(
            svec(matrix_power(sandwich(self._whitening, chain.added + burnt), 1.0, lowest=_JITTER))
        )
        if self._thrust_noise is not None:
            self._thrust_noise.enter(model, mean, congruence(self._unwhiten[:, nf:]) @ self.joint)
            added += self._thrust_noise.on_added(self._whitening)
        estimates = congruence(np.eye(nf, nf + nu)[None]) @ self.joint
        steps = self._whitening[1:] @ chain.step @ self._unwhiten[:-1]
        carried = congruence(steps) @ self.joint[:-1]
        self._correlation = None
        if coupling := point.closed.coupling:
            inverses = _pseudo_inverse(sandwich(self._whitening, point.closed.estimates))
            self._correlation = Correlation(model, coupling, self.joint, self._whitening, inverses, steps)
            carried += self._correlation.on_added(steps, self._whitening[1:])
        self._held = None
        if setting.statement.horizon.hold > 1 and count:
            holds = [np.array(held) for held in chain.holds(setting.statement.horizon.hold)]
            self._held = HeldGains(model, holds, self.joint, point.closed.estimates, roots, self._departures)
        model.zero("covariance.initial", estimates[:1] - added[:1])
        model.zero("covariance.dynamics", estimates[1:] - carried - added[1:])

    @property
    def width(self) -> int:
        """Of (z, u)."""
        return self._chain.rest.shape[1]

    def of(self, slope: Array, nodes: Indices) -> Affine:
        """svec of the covariance of slope (dz, du), dz being the deviation of the true z.

        The rows are to be scaled so that their variances are of order one.
        """
        chain = self._chain
        on_state = slope[..., : self._setting.statement.augmented.size]
        covariance = Affine.of_constant(svec(sandwich(slope, chain.rest[nodes])))
        if len(chain.nodes):
            stage = chain.stage[nodes]  # before the first correction the view is zero, so any block will do
            through = slope @ chain.view[nodes] @ self._unwhiten[stage]
            covariance += congruence(through) @ self.joint[stage]
            if self._correlation is not None and on_state.any():
                covariance += self._correlation.on_rest(through, on_state, nodes, stage)
        if self._thrust_noise is not None and on_state.any():
            covariance += self._thrust_noise.on_rest(on_state, nodes)
        return covariance

    def in_own_units(self, slope: Array, nodes: Indices) -> Affine:
        """As `of`, for rows of any size."""
        deviations = standard_deviations(sandwich(slope, self._point.closed.dispersion.joint[nodes]))
        deviations = np.where(deviations > 0, deviations, 1.0)
        return congruence(deviations[:, None, :] * np.eye(slope.shape[1])) @ self.of(
            slope / deviations[..., None], nodes
        )

    def gains(self, solution: Array) -> Array:
        """The last gains plus U P^-1 of the whitened block, (M, nu, nf)."""
        if self._held is not None:
            return self._point.closed.gains + self._held.changes(solution)
        nf = len(self._chain.entries)
        joint = smat(self.joint.value(solution))
        change = joint[:, nf:, :nf] @ _pseudo_inverse(joint[:, :nf, :nf])
        return self._point.closed.gains + self._departures @ change @ self._whitening

    def departures(self) -> list[Affine]:
        """Terms that measure the step: the trace of each whitened Y for the gains, and likewise for thrust noise."""
        _, nu, nf = self._point.closed.gains.shape
        of_gains = svec(np.diag(np.repeat([0.0, 1.0], [nf, nu])))[None] @ self.joint
        return [of_gains] if self._thrust_noise is None else [of_gains, self._thrust_noise.surplus]

    def _correction_sizes(self) -> Array:
        """The scale of each control's deviation, (M, nu). A correction with next to no feedback still needs one."""
        control = self._setting.steps.control
        spreads = self._point.closed.dispersion.control[self._chain.nodes]
        sizes = largest_deviation(spreads / np.outer(control, control))
        typical = (self._setting.corrections / control).max()
        least = max(_SHARE_OF_LARGEST * sizes.max(initial=0.0), _SHARE_OF_TYPICAL * typical, _RESOLUTION)
        return np.outer(np.maximum(sizes, least), control)

    def _burnt(self, sizes: Array) -> Array:
        """The covariance (M, nf, nf) of what the last correction burnt, which is spent whichever way that points.

        The linear model misses it. Without it a gain on the mass would be free, and could be large enough to diverge.
        """
        chain = self._chain
        burnt = np.zeros((*self._point.closed.estimates.shape[:2], 1))
        on_norms = self._point.about.plant.whole.transition.on_norms[chain.nodes[:-1]][:, chain.entries]
        norms = np.column_stack([sizes[:-1, entries].max(axis=1) for entries in self._setting.statement.model.norms])
        burnt[1:] = on_norms @ norms[:, :, None]
        return burnt @ burnt.mT

    def _whitening_floors(self, sizes: Array) -> Array:
        """What is added to each P before whitening, for the directions in which it has no variance yet."""
        chain = self._chain
        closed = self._point.closed
        nx = self._setting.statement.layout.own
        nf = len(chain.entries)
        floors = np.zeros_like(closed.estimates)
        floors[:, :nx, :nx] = _SHARE_OF_UNKNOWN * closed.chain.rest[chain.nodes, :nx, :nx]
        reach = closed.chain.step[:, :, nf:] * sizes[:-1, None, :]
        floors[1:] += _SHARE_OF_REACH * reach @ reach.mT
        if self._thrust_noise is not None:
            floors += _SHARE_OF_THRUST_NOISE * self._thrust_noise.reach()
        typical = self._point.about.plant.whole.flow.scales.state[chain.entries]
        shares = np.where(np.arange(nf) < nx, _RESOLUTION**2, _SHARE_OF_UNKNOWN)  # a parameter's size is its sigma
        rounding = 2 * np.maximum(-np.diagonal(closed.estimates, axis1=1, axis2=2), 0.0)
        floors += (shares * typical**2 + rounding)[:, None, :] * np.eye(nf)
        for i, onward in enumerate(chain.step @ stacked(closed.gains)[:-1]):
            floors[i + 1] += _SHARE_OF_LAST_FLOOR * sandwich(onward, floors[i])
        return floors

    def _departure_units(self, sizes: Array) -> Array:
        """D (M, nu, nu): the command departs from the last gain by D times a whitened vector.

        It is the correction's size, less in any direction in which that would dwarf the next P or a bound.
        """
        chain = self._chain
        setting = self._setting
        count, nu, nf = self._point.closed.gains.shape
        on_next = self._whitening[1:] @ chain.step[:, :, nf:]
        stiffness = np.zeros((count, nu, nu))
        stiffness[:-1] = on_next.mT @ on_next
        for term in setting.statement.terms(SpreadTerm) if count else ():
            rows = self._point.about.spreads[term]
            on_bound = bound_whitening(term, rows, setting.scales) @ rows.slope @ chain.view[rows.nodes, :, nf:]
            stage = np.maximum(chain.stage[rows.nodes], 0)
            np.add.at(stiffness, stage, on_bound.mT @ on_bound / np.bincount(stage)[stage, None, None])
        relative = stiffness * sizes[:, :, None] * sizes[:, None, :] / _MAX_LEVERAGE**2
        return sizes[:, :, None] * matrix_power(np.eye(nu) + relative, -0.5, lowest=1.0)


def _pseudo_inverse(whitened: Array) -> Array:
    variances, axes = np.linalg.eigh(whitened)
    reciprocals = (variances > _EMPTY) / np.maximum(variances, _EMPTY)
    return (axes * reciprocals[:, None, :]) @ axes.mT
