"""The target and the constraints as rows and bounds of a shooting program."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Statement, Trajectory
from ocp.problem import ConeTerm, ConstraintTerm, NominalTerm, NormTerm, span_of
from ocp.propagation import Scales, constraint_rows, row_scales
from ocp.transcriptions.common import Row, nominal_rows
from ocp.transcriptions.shooting._path import holds_through_segments, intervals_of
from ocp.transcriptions.shooting._variables import Places, ShootingVariables

_PRICE_OF_A_MISS = 1e3  # in cost scales for each typical size; it must exceed the condition's multiplier
_NUDGE = 0.01  # of the typical sizes
_DEPENDENT = 1e-10  # a singular value of rows of unit length


class _Held(NamedTuple):
    """A row that holds through segments: its rows in the program, and the segment of each."""

    rows: Indices
    segments: Indices


def has_redundant_end(statement: Statement, guess: Trajectory, scales: Scales) -> bool:
    """Whether one equality on the final state follows from the others, as among six components of two orbit vectors."""
    # A guess may sit where a row happens to be stationary.
    nudge = _NUDGE * np.random.default_rng(0).random(statement.model.nx) * scales.state
    nearby = guess._replace(states=guess.states + nudge)
    slopes = list(np.eye(statement.model.nx)[~np.isnan(statement.target_mean)])
    for term in statement.terms(NominalTerm):
        if term.nodes(statement.segments)[-1] == statement.segments and not term.function.jac_sparsity(0, 2).nnz():
            slopes += list(constraint_rows(term, nearby).slope[-1, term.equality, : statement.model.nx] * scales.state)
    rows = [row / size for row in slopes if 0 < (size := np.linalg.norm(row)) < np.inf]
    return len(rows) > 1 and np.linalg.matrix_rank(rows, tol=_DEPENDENT) < len(rows)


class Limits:
    """If `elastic`, an equality on the state may be missed at a price, so that one which others imply does no harm.

    Attributes:
        misses: The variables by which they are missed, in typical sizes.
    """

    def __init__(self, variables: ShootingVariables, *, elastic: bool) -> None:
        self._variables = variables
        self._elastic = elastic
        self._at = variables.point()
        self.misses = np.zeros(0, dtype=np.intp)
        self.held: list[_Held] = []

    def add_target(self) -> None:
        variables = self._variables
        target = variables.statement.target_mean
        last = variables.at_points(variables.mesh.nodes[-1:])
        for i in np.flatnonzero(~np.isnan(target)).tolist():
            if self._elastic:
                self._add_row(Row(self._at.x[i] - target[i], 0.0, 0.0, variables.scales.state[i]), last)
            else:
                variables.builder.restrict(variables.x[-1:, i], target[i], target[i])

    def add(self, term: ConstraintTerm) -> None:
        variables, at = self._variables, self._at
        has_variable = isinstance(term, NormTerm) and term.entries in at.s
        if isinstance(term, NormTerm) and has_variable:
            magnitudes = variables.magnitudes.positions[term.entries][term.nodes(variables.statement.segments)]
            variables.builder.restrict(magnitudes, term.minimum, term.maximum)
            if not variables.statement.model.ramps:
                return
        units = row_scales(term, variables.mesh.trajectory(), variables.scales)
        if not isinstance(term, NormTerm):
            # A row that the guess misses by far has further to move than its slope there suggests.
            values = constraint_rows(term, variables.mesh.trajectory()).value
            misses = np.where(getattr(term, "equality", False), np.abs(values), values)
            units = np.fmax(units, misses.max(axis=0))
        for row in () if has_variable else self._cone_rows(term, units) or nominal_rows(term, at.x, at.u, at.t, units):
            self._add_where_it_holds(term, row)
        if (ramps := variables.statement.model.ramps) and term.on_control:
            nodes = term.nodes(variables.statement.segments)
            for row in nominal_rows(term, at.x, at.now, at.t, units):
                if ramps.is_last[nodes].any() and not row.is_equality and ca.depends_on(row.value, at.u):
                    self._add_row(row, variables.closings(nodes[ramps.is_last[nodes]]))

    def _cone_rows(self, term: ConstraintTerm, units: Array) -> list[Row]:
        """A narrow cone on a control is linear in its magnitude variable, and so smooth on a coast too."""
        at = self._at
        if not isinstance(term, ConeTerm) or term.cosine <= 0:
            return []
        vector = term.vector(at.x, at.u, at.t)
        return [
            Row(term.cosine * magnitude - ca.dot(ca.DM(term.axis), vector), unit=units[0])
            for entries, magnitude in at.s.items()
            if vector.numel() == len(entries) and ca.is_equal(vector, at.u[list(entries)])
        ]

    def _add_where_it_holds(self, term: ConstraintTerm, row: Row) -> None:
        variables, at = self._variables, self._at
        mesh, statement = variables.mesh, variables.statement
        span = span_of(term.at, statement.segments)
        if span and holds_through_segments(statement.model, row, at.x, at.u, at.t):
            intervals = intervals_of(term, mesh)
            closing = intervals[np.append(mesh.opens, True)[intervals + 1]]
            if ramps := statement.model.ramps:  # the next node's row holds there, or that of the burn's end
                closing = closing[~ramps.is_ramped[mesh.segment[closing]]]
                row = row._replace(value=ca.substitute(row.value, at.u, at.now))
            places = Places(np.append(intervals, closing + 1), np.append(intervals, closing))
            self.held.append(_Held(*self._add_row(row, places)))
        elif span and not row.is_equality and not ca.depends_on(row.value, ca.vertcat(at.u, *at.s.values())):
            # Beside rows on the control, the last node has a term of its own.
            points = np.arange(mesh.nodes[span.first], mesh.nodes[span.last] + (not term.on_control))
            self._add_row(row, variables.at_points(points))
        else:
            self._add_row(row, variables.at_points(mesh.nodes[term.nodes(statement.segments)]))

    def _add_row(self, row: Row, places: Places) -> tuple[Indices, Indices]:
        """Returns the program's new rows, and their segments."""
        variables, at = self._variables, self._at
        slope = ca.jacobian(row.value, at.variables)
        positions = variables.positions(at, places)[:, slope.sparsity().get_col()]
        is_elastic = self._elastic and row.is_equality and ca.depends_on(row.value, at.x)
        if slope.nnz() == 1 and slope.is_constant() and len(ca.symvar(row.value)) == 1 and not is_elastic:
            # As a bound it holds at every iterate, which keeps the equations in their domain.
            offset = float(ca.evalf(ca.substitute(row.value, ca.symvar(row.value)[0], 0)))
            limits = (np.array([row.lower, row.upper]) - offset) / float(ca.evalf(slope.nz[0]))
            variables.builder.restrict(positions[:, 0], limits.min(), limits.max())
            return places.points[:0], places.points[:0]
        # Rows that repeat under a held control, or hold fixed variables only, would make the Jacobian
        # singular. Verification still checks them.
        identity = np.column_stack([positions, places.points * ca.depends_on(row.value, at.place)])
        distinct = np.unique(identity, axis=0, return_index=True)[1]
        places = places.chosen(distinct[~variables.builder.is_fixed(positions[distinct]).all(axis=1)])
        bounds = {"lower": row.lower, "upper": row.upper, "scale": row.unit}
        if is_elastic:
            misses = variables.builder.variables(np.zeros((len(places.points), 2)), 1.0, lower=0.0)
            self.misses = np.append(self.misses, misses)
            above, below = ca.SX.sym("miss", 2).elements()
            price = _PRICE_OF_A_MISS * variables.builder.cost_scale
            stage = at.stage([above, below], rows=row.value - row.unit * (above - below), cost=price * (above + below))
            rows = variables.add(at, stage, places, more=[misses], **bounds)
        else:
            rows = variables.add(at, at.stage(rows=row.value), places, **bounds)
        return rows.ravel(), variables.mesh.segment[places.intervals]
