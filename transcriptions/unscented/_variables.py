"""The program's variables w: scaled changes from the reference, to the legs' inputs z and to the gains."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array
from ocp.transcriptions.unscented._legs import Shooting


class GainOffsets(NamedTuple):
    """The reference's gains less those of differential guidance. A `bound` of zero holds them as they are."""

    values: Array  # (N, nu, nx)
    unit: Array  # (nu, nx)
    bound: float  # on each value, in those units


class GuidanceVariables:
    """w holds the free states and burns, then the times, then the gains.

    Attributes:
        free: Marks the entries of z, shape (N, nx + nu + 2), that w can change.
        to_legs: Their change for each variable, shape (n, entries).
        to_gains: The gains' change for each variable, shape (n, N, nu, nx).
        times, gains: Where those variables lie in w.
    """

    def __init__(self, shooting: Shooting, *, epochs: bool, gains: GainOffsets) -> None:
        """`epochs` frees the times as far as the horizon does."""
        self._offsets = gains.values
        setup = shooting.setup
        sizes = shooting.sizes
        self._origin = shooting.origin
        statement = setup.statement
        segments = len(self._origin)
        nx = statement.model.nx
        nu = statement.model.nu
        own = np.zeros(self._origin.shape, dtype=bool)
        own[0, :nx] = np.isnan(statement.initial_mean)
        own[1:, :nx] = not setup.is_coast
        own[:, nx:-2] = setup.burns[:, None]
        shifts = sizes[-1] * (_time_shifts(shooting) if epochs else np.zeros((0, segments + 1)))
        k, i, j = np.nonzero(np.broadcast_to(setup.corrections[:, None, None] & (gains.bound > 0), (segments, nu, nx)))
        self.times = slice(own.sum(), own.sum() + len(shifts))
        self.gains = slice(self.times.stop, self.times.stop + len(k))
        self.count = self.gains.stop
        changes = np.zeros((self.count, *own.shape))
        legs, entries = np.nonzero(own)
        changes[np.arange(len(legs)), legs, entries] = sizes[entries]
        changes[self.times, :, -2] = shifts[:, :-1]
        changes[self.times, :, -1] = shifts[:, 1:]
        self.free = np.asarray(changes.any(axis=0))
        self.to_legs, self.to_gains = changes[:, self.free], np.zeros((self.count, segments, nu, nx))
        self.to_gains[np.arange(self.gains.start, self.count), k, i, j] = gains.unit[i, j]
        self.lower, self.upper = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        used = gains.values[k, i, j] / gains.unit[i, j]
        self.lower[self.gains], self.upper[self.gains] = -gains.bound - used, gains.bound - used
        if epochs and statement.horizon.duration_bounds is not None:
            room = (np.array(statement.horizon.duration_bounds) - np.ptp(shooting.reference.times)) / sizes[-1]
            self.lower[self.times.stop - 1], self.upper[self.times.stop - 1] = room

    def legs(self, w: Array) -> Array:
        """z."""
        z = self._origin.copy()
        z[self.free] += w @ self.to_legs
        return z

    def offsets(self, w: Array) -> Array:
        return self._offsets + np.tensordot(w, self.to_gains, 1)


def _time_shifts(shooting: Shooting) -> Array:
    """Rows (N + 1,) along which the node times can move. If the final time is free, the last row moves it by one."""
    horizon = shooting.setup.statement.horizon
    times = shooting.reference.times
    if horizon.min_spacing is None:
        stretch = (times - times[0]) / np.ptp(times)
        return stretch[None][: horizon.duration_bounds is not None]
    epoch = np.append(0, np.cumsum(horizon.min_spacing > 0))  # nodes that share a time move together
    return 1.0 * (np.arange(1, epoch[-1] + (horizon.duration_bounds is not None))[:, None] == epoch)
