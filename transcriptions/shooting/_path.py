"""Constraints that hold through a segment, between the points at which a program imposes them."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Statement
from ocp.kernels import Batch
from ocp.problem import ConstraintTerm, Model, span_of
from ocp.propagation import Scales, row_scales
from ocp.transcriptions.common import Mesh, Row, nominal_rows

_PROBES = np.linspace(0, 1, 13)  # of an interval
_PATH_TOLERANCE = 1e-5  # of a row's reach
_ALWAYS_WEIGHT = 20.0  # on a constraint that verification checks between the nodes, to a finer tolerance
_MOST_PIECES = 8


def holds_through_segments(model: Model, row: Row, x: ca.SX, u: ca.SX, t: ca.SX) -> bool:
    """Whether it limits a held control by something that changes while the control is held."""
    used = [each for each in model.actuators if ca.depends_on(row.value, u[list(each.entries)])]
    is_held = bool(used) and not model.discrete and not any(each.impulsive for each in used)
    changes = ca.depends_on(row.value, ca.vertcat(x, *ca.symvar(t)))
    return is_held and changes and not row.is_equality


def intervals_of(term: ConstraintTerm, mesh: Mesh) -> Indices:
    """Those of the segments at whose nodes the term holds."""
    span = span_of(term.at, len(mesh.controls))
    segments = np.arange(span.first, span.last) if span else term.nodes(len(mesh.controls))
    return np.flatnonzero(np.isin(mesh.segment, segments))


def pieces_for_path(statement: Statement, mesh: Mesh, scales: Scales, *, always: bool = True) -> Indices:
    """Into how many to cut each interval, so that no constraint bulges past its limit inside it.

    That goes for those on both a held control and the state, and if `always` for those that hold at all times.
    """
    excess = np.zeros(len(mesh.segment))
    probes = functools.cache(lambda: [_inside(statement.model, mesh, scales, fraction) for fraction in _PROBES])
    for term in statement.constraints:
        rows = _held_rows(statement.model, term, always and term.always)
        if not (rows and span_of(term.at, statement.segments)):
            continue
        intervals = intervals_of(term, mesh)
        units = row_scales(term, mesh.trajectory(), scales)
        values = np.array([rows(*(part[intervals] for part in probe), units)[0] for probe in probes()])
        # Between two probes a parabola rises by at most an eighth of its second difference.
        peaks = values[1:-1] + np.maximum(-np.diff(values, 2, axis=0), 0.0) / 8
        weight = _ALWAYS_WEIGHT if always and term.always else 1.0
        excess[intervals] = np.fmax(excess[intervals], weight * peaks.max(axis=(0, 2)))
    # A bulge goes with the square of the interval's length.
    pieces = np.where(excess > _PATH_TOLERANCE, np.ceil(2 * np.sqrt(excess / _PATH_TOLERANCE)), 1)
    return pieces.clip(1, _MOST_PIECES).astype(np.intp)


def _inside(model: Model, mesh: Mesh, scales: Scales, fraction: float) -> tuple[Array, Array, Array]:
    starts = mesh.times[:-1]
    times = starts + fraction * np.diff(mesh.times)
    states = mesh.states[:-1].copy()
    for flow, chosen in zip(mesh.flows(model, scales), (mesh.opens, ~mesh.opens), strict=True):
        controls = mesh.controls[mesh.segment[chosen]]
        states[chosen] = flow.advance(states[chosen], controls, starts[chosen], times[chosen])
    controls, slopes = mesh.lines(model)
    return states, controls + slopes * (times - starts)[:, None], times


@functools.lru_cache(maxsize=256)
def _held_rows(model: Model, term: ConstraintTerm, whole: bool) -> Batch | None:
    """(x, u, t, the rows' units) -> by how much of its unit each such row is outside its limits."""
    x, u, t = model.symbols()
    units = ca.SX.sym("units", term.size)
    excesses = [
        ca.fmax(row.value - row.upper, row.lower - row.value) / row.unit
        for row in nominal_rows(term, x, u, t, units)
        if whole or holds_through_segments(model, row, x, u, t)
    ]
    return Batch([x, u, t, units], [ca.vertcat(*excesses)]) if excesses else None
