"""A control that is continuous, and linear over each segment.

`controls[k]` is its value at node k, and over the segment it runs straight to the next. The last segment of a burn has
no next, so it goes on along the line of the one before: N rows still describe N segments.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ocp._support.arguments import Array, Indices, Mask

_GAUSS_POINTS = 16


class Ramps(NamedTuple):
    """Which segments ramp, and towards which node.

    Attributes:
        neighbours: (N,), the node whose control gives each segment its slope; its own for one that is held.
        entries: (nu,), those of the control that ramp. An impulse does not.
        times, slopes: (N + 1,) and (N, nu), of one trajectory; None until they are bound to one.
    """

    neighbours: Indices
    entries: Mask
    times: Array | None = None
    slopes: Array | None = None

    @classmethod
    def over(cls, runs: Indices, entries: Mask) -> Ramps:
        """`runs` (N,) has one number for all the segments of a continuous burn, and -1 for a held control."""
        nodes = np.arange(len(runs))
        goes_on = np.append(runs[1:] == runs[:-1], False) & (runs >= 0)
        return cls(np.where(goes_on, nodes + 1, nodes - np.append(False, goes_on[:-1])), entries)

    @property
    def is_ramped(self) -> Mask:
        return self.neighbours != np.arange(len(self.neighbours))

    @property
    def is_last(self) -> Mask:
        """The segments that end a burn, where the control reaches a value that no node has."""
        return self.neighbours < np.arange(len(self.neighbours))

    def per_gap(self, times: Array) -> Array:
        """One over the time to each segment's neighbour, (N,); zero where it is held."""
        gaps = times[self.neighbours] - times[:-1]
        return np.divide(1.0, gaps, out=np.zeros(len(gaps)), where=gaps != 0)

    def slopes_of(self, times: Array, controls: Any) -> Any:
        """Linear in the controls (N, nu), which may be affine expressions."""
        return (controls[self.neighbours] - controls) * np.outer(self.per_gap(times), self.entries)

    def changes(self, times: Array, controls: Any) -> Any:
        """From each segment's start to its end."""
        return self.slopes_of(times, controls) * np.diff(times)[:, None]

    def bound(self, times: Array, controls: Array) -> Ramps:
        return self._replace(times=times, slopes=self.slopes_of(times, controls))

    def of_spans(self, spans: Array) -> Array:
        """For spans (m, 2) that each lie within a segment: its slope and its start, (m, nu + 1). Zeros until bound."""
        if self.times is None or self.slopes is None:
            return np.zeros((len(spans), len(self.entries) + 1))
        nodes = (np.searchsorted(self.times, spans.mean(axis=1), side="right") - 1).clip(0, len(self.slopes) - 1)
        return np.column_stack([self.slopes[nodes], self.times[nodes]])

    def offsets(self, nodes: Indices, times: Array) -> Array:
        """What the control has gained since each of the `nodes`, (m, nu). The last node ends the last segment."""
        assert self.times is not None and self.slopes is not None
        segments = np.minimum(nodes, len(self.slopes) - 1)
        return self.slopes[segments] * (times - self.times[segments])[..., None]


def mean_norm(start: Array, change: Array) -> Array:
    """Of a vector that goes straight from `start` by `change`, over the last axis."""
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    pairs = zip((points + 1) / 2, weights / 2, strict=True)
    return np.sum([weight * np.linalg.norm(start + point * change, axis=-1) for point, weight in pairs], axis=0)
