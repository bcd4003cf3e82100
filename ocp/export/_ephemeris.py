"""The nominal on calendar dates, sampled finely enough to be interpolated."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp._support import UnsupportedError
from ocp._support.arguments import Array
from ocp.analysis import INTEGRATION_TOLERANCE
from ocp.design import Design, trajectory_of
from ocp.files import converted_dates
from ocp.formulation import Statement
from ocp.problem import InertialFrame
from ocp.propagation import Flow, typical_scales

DEGREE = 7
_TOLERANCE = 1e-9  # of the largest distance and speed in a segment
_MAX_HALVINGS = 24
_MAX_LINES = 100_000  # of one segment


class SmoothStretch(NamedTuple):
    """A stretch with no jump in the state or in the control."""

    ticks: np.ndarray  # (m,), increasing whole microseconds from the epoch
    states: Array  # (m, 6), in the problem's units


def physical_factors(frame: InertialFrame) -> Array:
    """From the first six states to km and km/s."""
    return np.repeat([frame.length_km, frame.length_km / frame.time_s], 3)


def microseconds(frame: InertialFrame, times: Array) -> np.ndarray:
    ticks = np.round(times * frame.time_s * 1e6)
    epoch = np.datetime64(frame.epoch, "us")
    first, last = ((np.datetime64(date, "us") - epoch).astype(float) for date in ("0001-01-01", "9999-12-31"))
    if ticks.min() < first or ticks.max() > last:
        raise UnsupportedError("InertialFrame: expected the design within the years 1 to 9999; check epoch and time_s")
    return ticks.astype(np.int64)


def dates(frame: InertialFrame, ticks: np.ndarray, system: str | None = None) -> list[str]:
    """To the microsecond, in the frame's time system unless another is given."""
    if system not in (None, frame.time_system):
        return converted_dates(frame.epoch, ticks, frame.time_system, str(system))
    return np.datetime_as_string(np.datetime64(frame.epoch, "us") + ticks.astype("timedelta64[us]")).tolist()


def arcs(statement: Statement, design: Design, frame: InertialFrame) -> Iterator[SmoothStretch]:
    """One for each segment that lasts. A discrete model has no states between its nodes, and so one in all."""
    if statement.legend.lag is not None:
        raise UnsupportedError("export_oem: expected one path, got a design whose phases branch")
    ticks = microseconds(frame, design.times)
    if ticks[0] == ticks[-1]:
        raise UnsupportedError("export_oem: expected a design that lasts a microsecond or more; check time_s")
    if statement.model.discrete:
        distinct, nodes = np.unique(ticks, return_index=True)
        yield SmoothStretch(distinct, design.states[nodes, :6])
        return
    flow = Flow(statement.model, typical_scales(statement, trajectory_of(design)), INTEGRATION_TOLERANCE)
    for k in np.flatnonzero(np.diff(ticks)).tolist():
        yield _sampled(flow, design, k, ticks[k : k + 2], 1e-6 / frame.time_s)


def _sampled(flow: Flow, design: Design, k: int, span: np.ndarray, tick: float) -> SmoothStretch:
    """Halves each interval at whose middle the interpolation misses."""
    start, end = design.times[k : k + 2]
    # Spreading the solver's small defect over the segment makes the arc end on the design's next state.
    defect = design.states[k + 1] - flow.advance(design.states[k], design.controls[k], start, end)

    def states_at(ticks: np.ndarray) -> Array:
        times = ticks * tick
        flown = flow.advance(design.states[k], design.controls[k], start, times)
        return (flown + (times[:, None] - start) / (end - start) * defect)[:, :6]

    ticks = np.unique(span[0] + np.arange(DEGREE + 2) * (span[1] - span[0]) // (DEGREE + 1))
    arc = SmoothStretch(ticks, states_at(ticks))
    for _ in range(_MAX_HALVINGS):
        middles = (arc.ticks[:-1] + arc.ticks[1:]) // 2
        exact = states_at(middles)
        misses = np.linalg.norm((_interpolated(arc, middles) - exact).reshape(-1, 2, 3), axis=2)
        sizes = np.linalg.norm(arc.states.reshape(-1, 2, 3), axis=2).max(axis=0)
        coarse = (misses > _TOLERANCE * sizes).any(axis=1) & (middles > arc.ticks[:-1])
        if not coarse.any():
            break
        # Neighbours are halved too, since an abrupt change of spacing spoils a polynomial through it.
        gaps = np.diff(arc.ticks)
        for shift in (-3, -2, -1, 1, 2, 3):
            near = (np.flatnonzero(coarse) + shift).clip(0, len(gaps) - 1)
            coarse[near[gaps[near] > 1.5 * gaps[coarse]]] = True
        places = np.flatnonzero(coarse) + 1
        arc = SmoothStretch(
            np.insert(arc.ticks, places, middles[coarse]), np.insert(arc.states, places, exact[coarse], axis=0)
        )
        if len(arc.ticks) > _MAX_LINES:
            raise UnsupportedError(f"export_oem: segment {k} needs more than {_MAX_LINES:,} lines; use more segments")
    return arc


def _interpolated(arc: SmoothStretch, middles: np.ndarray) -> Array:
    """Lagrange's polynomial at the middle of each interval, through the points around it."""
    count = min(DEGREE + 1, len(arc.ticks))
    first = (np.arange(len(middles)) + 1 - count // 2).clip(0, len(arc.ticks) - count)
    points = first[:, None] + np.arange(count)
    offsets = (arc.ticks[points] - middles[:, None]).astype(float)
    same = np.eye(count, dtype=bool)
    ratios = offsets[:, None, :] / (offsets[:, None, :] - offsets[:, :, None] + same)
    return np.einsum("mi,mij->mj", np.where(same, 1.0, ratios).prod(axis=2), arc.states[points])
