"""What a Kalman filter does between any two nodes, in a time that does not depend on the measurements between them.

Any run of arcs and measurements takes an error covariance P to

    A (I + P J)^-1 P A' + C,

and two such spans join into one (Sarkka and Garcia-Fernandez, 2021). A span is stored as an array (3, n, n) of A, C and
J. Places count the nodes whose measurements are in: 0 is before any, and k + 1 is at node k.
"""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import Plant
from ocp.formulation import Arc, Checkpoint, Measurement
from ocp.uncertainty import gram, sandwich

_EXACT = 1e-18  # the variance of a measurement with no noise, of its variance across the typical state
_OWN_NOISE = 1e-12  # of each variance, for rows that share all their noise


def joined(first: Array, second: Array) -> Array:
    (A1, C1, J1), (A2, C2, J2) = np.moveaxis(first, -3, 0), np.moveaxis(second, -3, 0)
    if not (J1.any() or J2.any()):
        return np.stack([A2 @ A1, sandwich(A2, C1) + C2, J1], axis=-3)
    A, C = np.split(np.linalg.solve(np.eye(A1.shape[-1]) + C1 @ J2, np.concatenate([A1, C1], axis=-1)), 2, axis=-1)
    return np.stack([A2 @ A, _symmetric(sandwich(A2, C)) + C2, _symmetric(A.mT @ J2 @ A1) + J1], axis=-3)


def carried(span: Array, covariance: Array) -> Array:
    A, C, J = np.moveaxis(span, -3, 0)
    if J.any():
        covariance = _symmetric(np.linalg.solve(np.eye(A.shape[-1]) + covariance @ J, covariance))
    return sandwich(A, covariance) + C


class Spans:
    """A disjoint sparse table: each level holds the span from every place to the middle of its block."""

    def __init__(self, steps: Array) -> None:
        """`steps` go from each place to the next."""
        levels = len(steps).bit_length()
        nothing = _nothing(2**levels, steps.shape[-1])
        to_end = np.concatenate([steps, nothing[len(steps) :]])
        from_start = nothing.copy()
        places = np.arange(len(nothing))
        table = [nothing]
        for level in range(levels):
            is_late = (places >> level) % 2 == 1
            table.append(np.where(is_late[:, None, None, None], from_start, to_end))
            siblings = to_end[((places >> level) ^ 1) << level]
            from_start[is_late] = joined(siblings[is_late], from_start[is_late])
            to_end[~is_late] = joined(to_end[~is_late], siblings[~is_late])
        self._table = np.array([each[: len(steps) + 1] for each in table])

    def between(self, start: Indices, end: Indices) -> Array:
        level = np.frexp(start ^ end)[1]
        return joined(self._table[level, start], self._table[level, end])


def spans_of(plant: Plant, sizes: Array, added: Array) -> tuple[Spans, Spans]:
    """With the measurements, and without. The state is over its `sizes`.

    Args:
        added: (N, nz, nz), covariances that join the error just after each node; over those sizes.
    """
    transition = plant.arcs.transition
    arcs = _nothing(len(transition.A), len(sizes))
    arcs[:, 0] = transition.A * sizes / sizes[:, None]
    arcs[:, 1] = gram(plant.arcs.noise / sizes[:, None])
    opens = plant.arcs.opens
    arcs[opens, 1] += sandwich(arcs[opens, 0], added)

    kinds = [_nothing(1, len(sizes)), arcs, *(_measured(sensor.C * sizes, sensor.D) for sensor in plant.sensors)]
    firsts = np.cumsum([len(kind) for kind in kinds])
    rows, steps = [0], [0]
    step = 0
    for event in plant.timeline.events:
        step += isinstance(event, Checkpoint)
        if isinstance(event, Arc | Measurement):
            rows.append(firsts[0 if isinstance(event, Arc) else 1 + event.sensor] + event.row)
            steps.append(step)
    events = np.concatenate(kinds)[rows]
    unmeasured = events * np.array([1, 1, 0])[:, None, None]
    return Spans(_by_step(events, np.array(steps))), Spans(_by_step(unmeasured, np.array(steps)))


def _measured(C: Array, D: Array) -> Array:
    spans = _nothing(len(C), C.shape[-1])
    noise = gram(D)
    least = np.where(noise > 0, _OWN_NOISE * noise, _EXACT * gram(C) + np.finfo(float).tiny)
    spans[:, 2] = C.mT @ np.linalg.solve(noise + least * np.eye(C.shape[1]), C)
    return spans


def _by_step(spans: Array, steps: Indices) -> Array:
    """Join those of each step, in pairs."""
    while len(steps) > steps[-1] + 1:
        is_even = (np.arange(len(steps)) - np.searchsorted(steps, steps)) % 2 == 0
        pairs = np.flatnonzero(is_even[:-1] & (steps[1:] == steps[:-1]))
        spans[pairs] = joined(spans[pairs], spans[pairs + 1])
        spans, steps = spans[is_even], steps[is_even]
    return spans


def _nothing(count: int, size: int) -> Array:
    spans = np.zeros((count, 3, size, size))
    spans[:, 0] = np.eye(size)
    return spans


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2
