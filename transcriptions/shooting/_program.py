"""The nominal problem on a mesh, as a sparse nonlinear program."""

from __future__ import annotations

import enum
import functools
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.problem._arrays import Array, Indices
from ocp.problem._costs import FinalTerm
from ocp.problem._horizon import stretched
from ocp.problem._statement import Statement
from ocp.problem._terms import ChanceTerm, NominalTerm, NormTerm
from ocp.propagation._codegen import compiled
from ocp.propagation._nominal import cost_scale, integrated_model, row_scales
from ocp.propagation._scales import Scales
from ocp.solvers._stagewise import ProgramBuilder, Stage
from ocp.transcriptions.common._mesh import Mesh, interval_end
from ocp.transcriptions.common._rows import nominal_rows

_WORTH_COMPILING = 500_000  # operations in one Hessian of all the intervals
_QUICK_TO_OPTIMIZE = 10_000  # operations in one interval's Hessian; more take the compiler many seconds
_OFF_ZERO = 1e-6  # of the typical control: a first magnitude must give a direction
_ENERGY_ROUNDING = 0.05  # likewise, of |u| where it has no variable


class Magnitude(enum.Enum):
    """How the program treats |u|, which has no derivative on a coast."""

    UNUSED = enum.auto()
    ENERGY = enum.auto()  # |u|^2 in place of delta-v, and |u| rounded off in the dynamics: a smooth first step
    CHANGE = enum.auto()  # the same with |u - the mesh's u|^2, which mends a guess's defects and keeps its burns
    RELAXED = enum.auto()  # a variable s >= |u|
    EXACT = enum.auto()  # a variable s = |u|, for when burning to no effect would pay


class ShootingProgram:
    """Variables: the states at the mesh points, the controls, their magnitudes, and the duration if free."""

    def __init__(
        self,
        statement: Statement,
        mesh: Mesh,
        scales: Scales,
        magnitude: Magnitude,
        coasts: Any = False,
        *,
        may_compile: bool = True,
    ) -> None:
        """`coasts` marks segments whose control is held at exactly zero."""
        self._statement = statement
        self._mesh = mesh
        self._scales = scales
        self._magnitude = magnitude
        self._may_compile = may_compile
        self._duration = float(mesh.times[-1] - mesh.times[0])
        self._fractions = (mesh.times - mesh.times[0]) / self._duration
        self.builder = ProgramBuilder(cost_scale(statement, mesh.trajectory(), scales))
        self._add_variables(coasts)
        self._add_dynamics()
        self._add_costs()
        for term in statement.constraints:
            if isinstance(term, NormTerm):
                self._add_limit(term)
            elif isinstance(term, NominalTerm | ChanceTerm):
                self._add_rows(term)

    def decode(self, solution: Array) -> tuple[Mesh, Array]:
        """The mesh that a solution stands for, and its magnitude variables, shape (N, 0 or 1)."""
        values = self.builder.unscaled(solution)
        times = stretched(self._mesh.times, values[self._T].item()) if self._T.size else self._mesh.times
        return replace(self._mesh, times=times, states=values[self._x], controls=values[self._u]), values[self._s]

    def best_directions(self, multipliers: Array) -> Array:
        """Where thrust would help most on each segment, shape (N, nu), if none is held at zero."""
        hold = self._statement.horizon.hold
        nu = self._statement.model.nu
        burns = self._statement.burns
        primer = np.zeros(self._u.shape)
        primer[burns] = multipliers[: burns.sum() // hold * nu].reshape(-1, nu).repeat(hold, axis=0)  # u = s e is first
        return primer / np.maximum(np.linalg.norm(primer, axis=1, keepdims=True), np.finfo(float).tiny)

    def _add_variables(self, coasts: Any) -> None:
        statement = self._statement
        mesh = self._mesh
        builder = self.builder
        hold = statement.horizon.hold
        bounds = statement.horizon.duration_bounds
        self._x = builder.variables(mesh.states, self._scales.state)
        for point, mean in ((0, statement.initial_mean), (-1, statement.target_mean)):
            stated = ~np.isnan(mean)
            builder.restrict(self._x[point, stated], mean[stated], mean[stated])
        controls = mesh.controls.reshape(-1, hold, statement.model.nu).mean(axis=1)
        self._u = builder.variables(controls, self._scales.control).repeat(hold, axis=0)
        builder.restrict(self._u[~statement.burns], 0.0, 0.0)
        self._T = builder.variables([self._duration], self._duration, *bounds) if bounds else np.zeros(0, np.intp)
        self._s = self._u[:, :0]
        if self._magnitude in (Magnitude.RELAXED, Magnitude.EXACT):
            self._add_magnitudes(controls, (coasts | ~statement.burns)[::hold])

    def _add_magnitudes(self, controls: Array, idle: np.ndarray) -> None:
        """u = s e with |e| <= 1. Unlike |u|^2 <= s^2, these rows keep full rank on a coast."""
        builder = self.builder
        hold = self._statement.horizon.hold
        typical = self._scales.control.max()
        sizes = np.linalg.norm(controls, axis=1, keepdims=True) + _OFF_ZERO * typical
        held = self._u[::hold]
        magnitudes = builder.variables(sizes, typical, lower=0.0)
        self._s = magnitudes.repeat(hold, axis=0)
        builder.restrict(np.hstack([held, magnitudes])[idle], 0.0, 0.0)
        # Nothing else limits a step in the direction of a coast. These bounds are never active.
        directions = builder.variables((controls / sizes)[~idle], 1.0, -2.0, 2.0)
        u = ca.SX.sym("u", held.shape[1])
        s = ca.SX.sym("s")
        e = ca.SX.sym("e", held.shape[1])
        builder.add(Stage.of([u, s, e], rows=u - s * e), [held[~idle], magnitudes[~idle], directions], scale=typical)
        least = 1.0 if self._magnitude is Magnitude.EXACT else -np.inf
        builder.add(Stage.of([e], rows=ca.sumsqr(e)), [directions], lower=least, upper=1.0)

    def _positions(self, points: Indices, magnitudes: int = 1) -> Indices:
        """Those of `_Symbols.variables` at some mesh points, one row each."""
        segments = np.append(self._mesh.segment, self._mesh.segment[-1])[points]
        return np.hstack(
            [self._x[points], self._u[segments], self._s[segments, :magnitudes], np.tile(self._T, (len(points), 1))]
        )

    def _add(
        self, stage: Stage, points: Indices, magnitudes: int = 1, *, more: Any = (), data: Any = (), **bounds: Any
    ) -> None:
        """Use a stage in `_Symbols` at some mesh points."""
        span = np.tile([self._mesh.times[0], self._duration][: 2 - self._T.size], (len(points), 1))
        self.builder.add(
            stage, [self._positions(points, magnitudes), *more], [span, self._fractions[points], *data], **bounds
        )

    def _symbols(self) -> _Symbols:
        return _Symbols(self._statement, self._s.shape[1])

    def _add_dynamics(self) -> None:
        """Comes with the magnitudes only if the equations use them, so that one compiled stage serves every phase."""
        statement = self._statement
        count = len(self._mesh.segment)
        magnitudes = self._s.shape[1] if integrated_model(statement).uses_magnitude else 0
        stage = _interval_stage(statement, magnitudes)
        if self._may_compile and count * stage.hessian.n_instructions() > _WORTH_COMPILING:
            stage = _compiled(stage)
        constants = np.tile(
            [_ENERGY_ROUNDING * self._scales.control.max(), *statement.model.parameter_values], (count, 1)
        )
        data = [np.diff(self._fractions), self._mesh.opens, constants]
        self._add(stage, np.arange(count), magnitudes, more=[self._x[1:]], data=data, scale=self._scales.state)

    def _add_costs(self) -> None:
        statement = self._statement
        nodes = self._mesh.nodes
        at = self._symbols()
        share = ca.SX.sym("share")
        centre = ca.SX.sym("centre", statement.model.nu)
        Q, R, F = (ca.sparsify(ca.DM(weight)) for weight in statement.quadratic_weights(on_nominal=True))
        h = share * at.duration
        effort = ca.bilin(R, at.u, at.u)
        if self._magnitude in (Magnitude.ENERGY, Magnitude.CHANGE):
            weights = statement.model.burn_weights(self._mesh.times[nodes]).sum()
            typical = weights * self._scales.control.max() ** 2
            effort += ca.sumsqr(at.u - centre) * 3 * self.builder.cost_scale / typical
        elif statement.quantile is not None:
            effort += at.s
        cost = h * ca.bilin(Q, at.x, at.x) + (1 if statement.model.impulsive else h) * effort
        data = [np.diff(self._fractions[nodes]), self._mesh.controls * (self._magnitude is Magnitude.CHANGE)]
        self._add(at.stage(data=[share, centre], cost=cost), nodes[:-1], data=data)
        final = ca.bilin(F, at.x, at.x) + statement.summed_cost(FinalTerm)(at.x, at.u, at.t)
        self._add(at.stage(cost=final), nodes[-1:])

    def _points(self, term: NormTerm | NominalTerm | ChanceTerm) -> Indices:
        nodes = term.nodes(self._statement.segments)
        return self._mesh.nodes[nodes]

    def _add_limit(self, term: NormTerm) -> None:
        points = self._points(term)
        if term.plain and self._magnitude in (Magnitude.ENERGY, Magnitude.CHANGE):
            return  # the cost keeps the control in check, and a rough guess may need more than the limit to join up
        if term.plain and self._s.size:
            self.builder.restrict(self._s[self._mesh.segment[points]], term.minimum, term.maximum)
            return
        at = self._symbols()
        (row,) = nominal_rows(term, at.x, at.u, at.t, np.ones(term.size))
        self._add(at.stage(rows=row.value), points, lower=row.lower, upper=row.upper, scale=row.unit)

    def _add_rows(self, term: NominalTerm | ChanceTerm) -> None:
        at = self._symbols()
        units = row_scales(term, self._mesh.trajectory(), self._scales)
        for row in nominal_rows(term, at.x, at.u, at.t, units):
            along_path = term.at == "all" and not row.is_equality and not term.on_control
            points = np.arange(len(self._mesh.times)) if along_path else self._points(term)
            self._add_row(at, row.value, points, row.is_equality, row.unit)

    def _add_row(self, at: _Symbols, row: ca.SX, points: Indices, equality: bool, scale: float) -> None:
        slope = ca.jacobian(row, at.variables)
        positions = self._positions(points)[:, slope.sparsity().get_col()]
        if slope.nnz() == 1 and slope.is_constant() and len(ca.symvar(row)) == 1:
            # As a bound it holds at every iterate, which keeps the equations in their domain.
            gain = float(ca.evalf(slope.nz[0]))
            limit = -float(ca.evalf(ca.substitute(row, ca.symvar(row)[0], 0))) / gain
            lower = limit if equality or gain < 0 else -np.inf
            upper = limit if equality or gain > 0 else np.inf
            self.builder.restrict(positions[:, 0], lower, upper)
            return
        # Rows that repeat under a held control, or hold fixed variables only, would make the Jacobian
        # singular. Verification still checks them.
        identity = np.column_stack([positions, points * ca.depends_on(row, at.fraction)])
        distinct = np.unique(identity, axis=0, return_index=True)[1]
        movable = distinct[~self.builder.is_fixed(positions[distinct]).all(axis=1)]
        self._add(at.stage(rows=row), points[movable], lower=0.0 if equality else -np.inf, scale=scale)


class _Symbols:
    """The arguments that every stage starts with: the state, control and time at one mesh point."""

    def __init__(self, statement: Statement, magnitudes: int) -> None:
        self.x, self.u, _ = statement.model.symbols()
        self.s = ca.SX.sym("s", magnitudes)
        start = ca.SX.sym("start")
        self.duration = ca.SX.sym("duration")
        self.fraction = ca.SX.sym("fraction")
        self.t = start + self.fraction * self.duration
        is_free = statement.horizon.duration_bounds is not None
        self.variables = ca.vertcat(self.x, self.u, self.s, self.duration if is_free else ca.SX(0, 1))
        self._data = [start, ca.SX(0, 1) if is_free else self.duration, self.fraction]

    def stage(self, more: Any = (), data: Any = (), **parts: Any) -> Stage:
        return Stage.of([self.variables, *more], [*self._data, *data], **parts)


@functools.lru_cache(maxsize=8)
def _interval_stage(statement: Statement, magnitudes: int) -> Stage:
    """The defect of one interval, and its running cost, integrated by the same step."""
    at = _Symbols(statement, magnitudes)
    nx = statement.model.nx
    following = ca.SX.sym("following", nx)
    share = ca.SX.sym("share")
    opens = ca.SX.sym("opens")
    model = integrated_model(statement)
    x = ca.vertcat(at.x, ca.SX(model.nx - nx, 1))
    rounding = ca.SX.sym("rounding")
    parameters = ca.SX.sym("p", len(model.parameter_values))
    magnitude = at.s if magnitudes else ca.sqrt(ca.sumsqr(at.u) + rounding**2)
    end = interval_end(model, x, at.u, at.t, share * at.duration, opens, magnitude=magnitude, parameters=parameters)
    cost = end[nx] if model.nx > nx else 0
    return at.stage([following], [share, opens, rounding, parameters], cost=cost, rows=end[:nx] - following)


@functools.lru_cache(maxsize=8)
def _compiled(stage: Stage) -> Stage:
    small = stage.hessian.n_instructions() < _QUICK_TO_OPTIMIZE
    return stage.transformed(functools.partial(compiled, optimize=small))
