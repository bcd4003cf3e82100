"""The small functions that a shooting program repeats along its mesh."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.formulation import Statement
from ocp.problem import Entries, Model, RunningTerm
from ocp.propagation import integrated_model
from ocp.solvers import Stage
from ocp.transcriptions.common import interval_end


class Freedom(NamedTuple):
    """Which parts of a leg's timing are variables. The others are data."""

    start: bool
    duration: bool

    @classmethod
    def of(cls, statement: Statement) -> Freedom:
        is_free = bool(statement.free_legs(statement.segments))
        has_free_start = statement.horizon.start_bounds is not None
        return cls(has_free_start or (is_free and bool(statement.layout.legs)), is_free or has_free_start)


class MeshPoint:
    """The arguments that every stage starts with: the state, the control, its norms and the time at one mesh point.

    `u` is the control at the segment's node. A linear one has gone on from there to `now`, and has a `slope`.
    """

    def __init__(self, model: Model, norms: tuple[Entries, ...], freedom: Freedom) -> None:
        self.x, self.u, _ = model.symbols()
        self.s = {entries: ca.SX.sym("s") for entries in norms}
        start = ca.SX.sym("start")
        self.duration = ca.SX.sym("duration")
        self.fraction = ca.SX.sym("fraction")
        self.t = start + self.fraction * self.duration
        timing = list(zip((start, self.duration), freedom, strict=True))
        neighbour, reach, pace = ca.SX(0, 1), ca.SX(0, 1), ca.SX(0, 1)
        self.now, self.slope = self.u, None
        if model.ramps:
            # How far the point lies towards the neighbouring node, and by how much that grows over the whole leg.
            neighbour, reach, pace = ca.SX.sym("neighbour", model.nu), ca.SX.sym("reach"), ca.SX.sym("pace")
            difference = (neighbour - self.u) * ca.sparsify(ca.DM(model.ramps.entries.astype(float)))
            self.now = self.u + reach * difference
            self.rise = pace * difference
            self.slope = self.rise / ca.fmax(self.duration, np.finfo(float).tiny ** 0.25)
        self.place = ca.vertcat(self.fraction, reach)
        free = (part for part, is_free in timing if is_free)
        self.variables = ca.vertcat(self.x, self.u, neighbour, *self.s.values(), *free)
        self._data = [*(part for part, is_free in timing if not is_free), self.place, pace]

    def stage(self, more: Any = (), data: Any = (), **parts: Any) -> Stage:
        return Stage.of([self.variables, *more], [*self._data, *data], **parts)


def interval_stage(statement: Statement, leg: int, norms: tuple[Entries, ...]) -> Stage:
    """The defect of one interval of a leg, and its running cost, integrated by the same step.

    Its data are the interval's share of the leg, whether it opens a segment, the rounding of each of the model's norms
    that has no variable, and the parameters. There is no row for the phase counter.
    """
    equations = statement.model.function, *statement.terms(RunningTerm), statement.model.ramps is None
    return _interval_stage(_Interval(equations, leg, norms, Freedom.of(statement), statement))


@dataclass(frozen=True)
class _Interval:
    """Statements that differ only in their grid share a stage."""

    equations: tuple[Any, ...]
    leg: int
    norms: tuple[Entries, ...]
    freedom: Freedom
    statement: Statement = field(compare=False)


@functools.lru_cache(maxsize=32)
def _interval_stage(interval: _Interval) -> Stage:
    statement = interval.statement
    at = MeshPoint(statement.model, interval.norms, interval.freedom)
    nx = statement.model.nx
    following = ca.SX.sym("following", nx)
    share = ca.SX.sym("share")
    opens = ca.SX.sym("opens")
    model = integrated_model(statement).in_leg(interval.leg, statement.legs(statement.segments)[interval.leg].jumps)
    x = ca.vertcat(at.x, ca.SX(model.nx - nx, 1))
    roundings = ca.SX.sym("rounding", len(model.norms))
    parameters = ca.SX.sym("p", len(model.parameter_values))

    def magnitudes(u: ca.SX) -> ca.SX:
        pairs = zip(model.norms, roundings.elements(), strict=True)
        return ca.vertcat(
            *(at.s.get(each, ca.sqrt(ca.sumsqr(u[list(each)]) + rounding**2)) for each, rounding in pairs)
        )

    length = share * at.duration
    end = interval_end(model, x, at.now, at.t, length, opens, at.slope, magnitude=magnitudes, parameters=parameters)
    cost = end[nx] if model.nx > nx else 0
    rows = (end[:nx] - following)[statement.model.moving]
    return at.stage([following], [share, opens, roundings, parameters], cost=cost, rows=rows)
