"""How the covariances change with the errors that the controls themselves cause.

Proportional execution error, and process noise that grows with the control, are linear in each command's second
moment S = u u' + Cov[u]. The paper freezes them at the reference. With their slopes, the optimiser can throttle back,
burn earlier or correct less where a burn's own error would break a bound. The term vanishes as the iterates converge.
"""

from __future__ import annotations

import functools

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import proportional_covariance
from ocp.formulation import movable_burns
from ocp.problem import Gates
from ocp.solvers.conic import Affine, ConicModel, join, smat, svec
from ocp.transcriptions.common import Setting
from ocp.transcriptions.steering._iterate import Iterate
from ocp.transcriptions.steering._mean import MeanBlock
from ocp.uncertainty import sandwich

_FOLLOWED = 16  # commands. A filter takes many measurements to learn a burn's error, but each one widens the matrix.
_COAST = 1e-6  # of the typical control's square
_LEAST_UNIT = 1e-2  # of the largest new burn
_NEGLIGIBLE = 1e-5  # of a whitened variance, per unit change in S; dropping these keeps the matrix sparse


class ThrustNoise:
    """The first-order change of the chain's `rest` and `added`, with the filter's gains as they are.

    Attributes:
        surplus: (N, 1), how far the bound on each |u|^2 lies above its tangent. More noise can help a filter that is
            not optimal, and then this needs a price, or the subproblem would claim noise that no burn makes.
    """

    def __init__(self, setting: Setting, point: Iterate, sizes: Array) -> None:
        """`sizes` (M, nu) is the typical standard deviation of each correction."""
        plant = point.about.plant
        chain = point.closed.chain
        burns = movable_burns(setting.statement)
        self._setting = setting
        self._point = point
        self._chain = chain
        self._counts_corrections = setting.has_gain_noise and len(chain.nodes) > 0
        self._sources = np.flatnonzero(burns | (plant.timeline.corrections & self._counts_corrections))

        # One column for each entry of the control, which are alike within an actuator.
        self._units = np.ones(plant.trajectory.controls.shape)
        self._growth = np.ones_like(self._units)
        for entries, gates in _actuators(setting):
            new_burns = _largest_new_burn(setting, entries, gates) * burns
            units = np.maximum(np.linalg.norm(plant.trajectory.controls[:, entries], axis=1), _LEAST_UNIT * new_burns)
            units[chain.nodes] = np.maximum(units[chain.nodes], sizes[:, entries].max(axis=1))
            self._units[:, entries] = np.where(units > 0, units, 1.0)[:, None]
            self._growth[:, entries] = np.maximum(new_burns[:, None] / self._units[:, entries], 1.0)
        rows, columns = np.triu_indices(setting.statement.model.nu)
        self._moment_units = self._units[:, rows] * self._units[:, columns]

        basis = smat(np.eye(len(svec(np.eye(setting.statement.model.nu)))))
        nu = setting.statement.model.nu
        # The slopes in S of the covariances of each segment's execution error and of its process noise.
        effects = np.zeros((len(burns), len(basis), *[nu + setting.statement.augmented.size] * 2))
        slopes = {gates: proportional_covariance(gates, basis) for gates in set(plant.timeline.gates)}
        effects[:, :, :nu, :nu] = [slopes[gates] for gates in plant.timeline.gates]
        if plant.whole.noise_curvature is not None:
            effects[:, :, nu:, nu:] = np.einsum("bij,kijmn->kbmn", basis, plant.whole.noise_curvature)
        self._effects = effects * self._moment_units[:, :, None, None]
        self._follow(point)

    def reach(self) -> Array:
        """What the errors of the largest commands that a step can bring would add to each P, (M, nf, nf)."""
        nodes = self._chain.nodes
        entries = self._chain.entries
        nu = self._setting.statement.model.nu
        errors = np.einsum("kb,kbmn->kmn", svec(self._growth[:, None] ** 2 * np.eye(nu)), self._effects)
        return sandwich(self._arriving[nodes][:, :, entries], errors[self._origins[nodes]]).sum(axis=1)

    def enter(self, model: ConicModel, mean: MeanBlock, spreads: Affine) -> None:
        """Express the changes in S in the subproblem's variables. `spreads` is svec of each correction's Cov[u]."""
        nodes = self._chain.nodes
        units = self._units
        controls = self._point.about.trajectory.controls
        parts = (self._nominal_moments(model, mean, *actuator) for actuator in _actuators(self._setting))
        self._changes = functools.reduce(Affine.__add__, parts)
        trace = svec(np.eye(controls.shape[1]) / self._growth[:, None] ** 2)[:, None] @ self._changes
        self.surplus = trace - (2 * controls / (units * self._growth) ** 2)[:, None] @ mean.du
        if self._counts_corrections:
            now = svec(self._point.closed.dispersion.control[nodes])
            moments = self._changes + ((spreads - now) / self._moment_units[nodes]).placed(nodes, len(units))
            # Each Cov[u] spans a whole block, which would otherwise fill every row that follows it. A burn with no
            # correction has too few variables to give as many independent rows.
            linked = np.intersect1d(self._sources, nodes)
            changes = model.variables("covariance.moments.changes", (len(linked), moments.shape[1]))
            model.zero("covariance.moments.link", changes - moments[linked])
            plain = np.setdiff1d(self._sources, nodes)
            self._changes = changes.placed(linked, len(units)) + self._changes[plain].placed(plain, len(units))

    def on_rest(self, slope: Array, nodes: Indices) -> Affine:
        """svec of the change in Cov[slope rest] at these nodes, for a `slope` (m, size, nz) of whitened rows."""
        return self._affine(self._spread(slope[:, None] @ self._unknown[nodes], nodes), nodes)

    def on_added(self, whitening: Array) -> Affine:
        """svec of the change in Cov[whitening added] at each correction."""
        nodes = self._chain.nodes
        entries = self._chain.entries
        before, after = (whitening[:, None] @ part[nodes][:, :, entries] for part in (self._arriving, self._unknown))
        return self._affine(self._spread(before, nodes) - self._spread(after, nodes), nodes)

    def _nominal_moments(self, model: ConicModel, mean: MeanBlock, entries: list[int], gates: Gates) -> Affine:
        """svec of the change in one actuator's u u' over its unit squared: convex in its growth, linear as it turns."""
        statement = self._setting.statement
        burns = np.flatnonzero(movable_burns(statement) & statement.available(statement.segments)[:, entries[0]])
        unit = self._units[burns, entries[0], None]
        factor = self._growth[burns, entries[0], None]
        controls = self._point.about.trajectory.controls[burns][:, entries] / unit
        squares = np.sum(controls**2, axis=1)[:, None, None]
        sizes = mean.magnitudes(tuple(entries))[burns] / (factor * unit)
        bound = model.square_bound(f"covariance.thrust_squares_{entries[0]}", sizes) * factor**2
        change = join(bound - squares[:, 0], mean.du[burns, entries] / unit)

        identity = np.eye(len(entries))
        along = controls[:, :, None] * controls[:, None, :]
        coast = _COAST * (self._setting.steps.control[entries].max() / unit[:, :, None]) ** 2
        swelling = (along + coast * _coast_share(gates, len(entries)) * identity) / (squares + coast)
        across = identity - along / (squares + coast)
        turning = np.einsum("kji,kl->kjil", across, controls) * (squares > coast)[..., None]
        slopes = np.concatenate([swelling[:, None], turning + turning.mT], axis=1)
        placed = sandwich(np.eye(statement.model.nu)[:, entries], slopes)
        return (svec(placed).mT @ change).placed(burns, statement.segments)

    def _spread(self, carry: Array, nodes: Indices) -> Array:
        """(m, followed, entries of S, svec), from the matrices that `carry` each followed error to some rows."""
        return svec(sandwich(carry[:, :, None], self._effects[self._origins[nodes]]))

    def _affine(self, slopes: Array, nodes: Indices) -> Affine:
        significant = np.abs(slopes).max(axis=(2, 3), keepdims=True, initial=0.0) > _NEGLIGIBLE
        total = Affine.of_constant(np.zeros((len(nodes), slopes.shape[-1])))
        for place in np.flatnonzero(significant.any(axis=(0, 2, 3))):
            total += (slopes * significant)[:, place].mT @ self._changes[self._origins[nodes, place]]
        return total

    def _follow(self, point: Iterate) -> None:
        """Carry the errors of the last few commands along, and note how much of each is still unknown.

        `_arriving` is what the correction before each node did not know, and `_unknown` what the last one at or before
        it did not. Both are (N + 1, followed, nz, nu + nz), and `_origins` holds the commands' nodes.
        """
        paths = point.closed.error_paths
        assert paths is not None
        followed = max(min(_FOLLOWED, len(self._sources)), 1)
        places = {node: order % followed for order, node in enumerate(self._sources.tolist())}
        errors = np.zeros((len(paths.unknown), followed, *paths.entering.shape[1:]))
        self._origins = np.zeros(errors.shape[:2], dtype=np.intp)
        for node, carry in enumerate(paths.carry):
            errors[node + 1] = carry @ errors[node]
            self._origins[node + 1] = self._origins[node]
            if node in places:
                errors[node + 1, places[node]] = paths.entering[node]
                self._origins[node + 1, places[node]] = node
        self._arriving = paths.arriving[:, None] @ errors
        self._unknown = paths.unknown[:, None] @ errors


def _actuators(setting: Setting) -> list[tuple[list[int], Gates]]:
    statement = setting.statement
    return [(list(entries), gates) for entries, gates in statement.execution._parts(statement.model.nu)]


def _largest_new_burn(setting: Setting, entries: list[int], gates: Gates) -> float:
    """A whole step of the control, unless such a burn's own error would dwarf the corrections."""
    step = setting.steps.control[entries].max()
    correction = setting.corrections[entries].max()
    error = step * max(gates.proportional_magnitude, gates.proportional_pointing)
    return step * correction / error if error > correction > 0 else step


def _coast_share(gates: Gates, nu: int) -> float:
    """On a coast the direction is open. S = share |u|^2 I gives every axis the larger of the two errors."""
    along = gates.proportional_magnitude**2
    across = gates.proportional_pointing**2
    total = along + (nu - 1) * across
    return max(along, across) / total if total else 1.0
