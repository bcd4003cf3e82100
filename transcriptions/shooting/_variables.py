"""The variables of a shooting program, and their places at each mesh point."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Statement
from ocp.problem import Entries
from ocp.propagation import Scales
from ocp.solvers import ProgramBuilder, Stage
from ocp.transcriptions.common import Mesh
from ocp.transcriptions.shooting._magnitudes import Magnitudes
from ocp.transcriptions.shooting._stages import Freedom, MeshPoint


class Places(NamedTuple):
    """Mesh points, each under the control of an interval: the one that it starts, or the one that it ends."""

    points: Indices
    intervals: Indices

    def chosen(self, which: Any) -> Places:
        return Places(self.points[which], self.intervals[which])


class ShootingVariables:
    """The states at the mesh points, the controls, their magnitudes, and the legs' times if any is free.

    Attributes:
        x, u: Their positions in the program, (M + 1, nx) and (N, nu).
        leg: The leg of each interval, (M,).
        shares: Of its leg, for each interval.
    """

    def __init__(self, builder: ProgramBuilder, statement: Statement, mesh: Mesh, scales: Scales) -> None:
        self.builder = builder
        self.statement = statement
        self.mesh = mesh
        self.scales = scales
        self._freedom = Freedom.of(statement)
        self.x = builder.variables(mesh.states, scales.state)
        stated = ~np.isnan(statement.initial_mean)
        builder.restrict(self.x[0, stated], statement.initial_mean[stated], statement.initial_mean[stated])
        if (counter := statement.model.counter) is not None:
            builder.restrict(self.x[:, counter], mesh.states[:, counter], mesh.states[:, counter])

        hold = statement.horizon.hold
        self.controls = mesh.controls.reshape(-1, hold, statement.model.nu).mean(axis=1).repeat(hold, axis=0)
        self.u = builder.variables(self.controls[::hold], scales.control).repeat(hold, axis=0)
        self.acting = statement.burns[:, None] & statement.available(statement.segments)
        builder.restrict(self.u[~self.acting], 0.0, 0.0)
        self._add_timing()
        self.magnitudes = Magnitudes(builder, self.u, hold)

    def _add_timing(self) -> None:
        mesh, builder = self.mesh, self.builder
        legs = self.statement.legs(self.statement.segments)
        ends = mesh.times[mesh.nodes[[0, *(leg.last for leg in legs)]]]
        durations = np.diff(ends)
        self.leg = np.searchsorted([leg.last for leg in legs], mesh.segment, side="right")
        self._spans = np.column_stack([ends[:-1], durations])
        self._lengths = np.where(durations > 0, durations, ends[-1] - ends[0])
        self.shares = np.diff(mesh.times) / self._lengths[self.leg]
        self._timing = np.zeros((len(legs), 0), dtype=np.intp)
        if self._freedom.duration:
            stated = self.statement.times
            bounds = np.array([leg.duration_bounds or (leg.duration(stated),) * 2 for leg in legs])
            # A leg that has shrunk must be able to grow again.
            sizes = np.maximum(self._lengths, (ends[-1] - ends[0]) / len(legs))
            self._timing = builder.variables(durations, sizes, *bounds.T)[:, None]
        if self._freedom.start:
            starts = builder.variables(ends[:-1], ends[-1] - ends[0])
            builder.restrict(starts[:1], *(self.statement.horizon.start_bounds or (ends[0], ends[0])))
            self._timing = np.column_stack([starts, self._timing])
            start, duration, following = ca.SX.sym("timing", 3).elements()
            stage = Stage.of([start, duration, following], rows=start + duration - following)
            if len(legs) > 1:
                builder.add(stage, [self._timing[:-1], starts[1:]], scale=ends[-1] - ends[0])

    def point(self, norms: tuple[Entries, ...] | None = None) -> MeshPoint:
        """Symbols for a stage, by default with every magnitude."""
        return MeshPoint(
            self.statement.model, tuple(self.magnitudes.positions) if norms is None else norms, self._freedom
        )

    def at_points(self, points: Indices) -> Places:
        return Places(points, np.minimum(points, len(self.leg) - 1))

    def positions(self, at: MeshPoint, places: Places) -> Indices:
        """Those of the point's `variables`, one row for each place."""
        segments = self.mesh.segment[places.intervals]
        magnitudes = [self.magnitudes.positions[entries][segments] for entries in at.s]
        timing = self._timing[self.leg[places.intervals]]
        neighbours = []
        if ramps := self.statement.model.ramps:
            # A held segment has no use for one, and any other than itself will do.
            neighbours = [self.u[np.where(ramps.is_ramped, ramps.neighbours, ramps.neighbours - 1)[segments]]]
        return np.column_stack([self.x[places.points], self.u[segments], *neighbours, *magnitudes, timing])

    def add(
        self, at: MeshPoint, stage: Stage, places: Places, *, more: Any = (), data: Any = (), **bounds: Any
    ) -> Indices:
        """Use a stage of the point's symbols at some places. Returns its rows in the program."""
        fixed = self._spans[self.leg[places.intervals]][:, ~np.array(self._freedom)]
        variables = [self.positions(at, places), *more]
        return self.builder.add(
            stage, variables, [fixed, self._fractions(places), *self._ramp_data(places), *data], **bounds
        )

    def _ramp_data(self, places: Places) -> list[Array]:
        """The reach and the pace of `MeshPoint`."""
        if not (ramps := self.statement.model.ramps):
            return []
        times, segments = self.mesh.times[self.mesh.nodes], self.mesh.segment[places.intervals]
        per_gap = ramps.per_gap(times)[segments]
        elapsed = self.mesh.times[places.points] - times[segments]
        return [elapsed * per_gap, self._lengths[self.leg[places.intervals]] * per_gap]

    def closings(self, segments: Indices) -> Places:
        """The ends of these segments, under their own controls."""
        ends = self.mesh.nodes[segments + 1]
        return Places(ends, ends - 1)

    def _fractions(self, places: Places) -> Array:
        legs = self.leg[places.intervals]
        return (self.mesh.times[places.points] - self._spans[legs, 0]) / self._lengths[legs]

    def decoded(self, values: Array) -> Mesh:
        """From a solution in the problem's units."""
        times = self.mesh.times
        if self._freedom.duration:
            durations = values[self._timing[:, -1]]
            starts = (values[self._timing[0, 0]] if self._freedom.start else times[0]) + np.append(
                0.0, np.cumsum(durations)
            )
            fractions = self._fractions(self.at_points(np.arange(len(self.leg))))
            times = np.append(starts[self.leg] + fractions * durations[self.leg], starts[-1])
        return replace(self.mesh, times=times, states=values[self.x], controls=values[self.u])
