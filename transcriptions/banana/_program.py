"""The design as a small dense nonlinear program in the burns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import errors_as_states, open_loop_of
from ocp.formulation import Statement, Trajectory, fixed_components, fixes_a_component
from ocp.problem import ChanceTerm, FinalTerm, NominalTerm
from ocp.propagation import cost_scale
from ocp.solvers import NonlinearProgram
from ocp.transcriptions.banana._faces import coefficients, linearised
from ocp.transcriptions.banana._flight import Expansion, fixed_step_flight
from ocp.transcriptions.banana._forms import support_rows
from ocp.transcriptions.banana._scaling import BurnScales
from ocp.transcriptions.common import Mesh, Row, nominal_rows
from ocp.uncertainty import normal_margin, safe_root, standard_rule

if TYPE_CHECKING:
    from ocp.transcriptions.banana._method import ManeuverTargeting

_STEP_ERROR = 1e-11  # of the fixed steps in a program for export
_ROUNDING = 0.1  # of the burns' scale, by which a rough program rounds off |u|
_ROUGH_FLIGHT, _FLIGHT = 1e-8, 1e-11  # integration tolerances
_COAST = 1e-7  # of the burns' scale; what remains below it is the interior-point method's barrier


class BurnProgram:
    """Variables: the free burn components v, scaled. A delta-v cost adds s and e to each burn.

    They obey u = s e and |e| <= 1, and the cost is the sum of s, which stays smooth where a burn vanishes.
    A `rough` program rounds off |u| instead, which is surer far from the optimum.
    """

    def __init__(self, method: ManeuverTargeting, statement: Statement, start: Trajectory, rough: bool = False) -> None:
        start = start._replace(states=statement.augmented.states(start.states))
        statement = errors_as_states(statement)
        self._method = method
        self._statement = statement
        self._start = start
        self._rough = rough
        self._open_loop = open_loop_of(statement)
        self._free = np.isnan(fixed_components(statement))
        self._z = np.zeros((0, self._open_loop.dimension))  # the errors of the sigma points, which LinCov does without
        if method.form != "lincov":
            self._z = standard_rule("cut4", self._open_loop.dimension).points
        self._sizes = BurnScales(statement, start, self._free)
        self._scales = self._sizes.typical
        self.cost_scale = cost_scale(statement, start, self._sizes.cost_scales)
        self._size = self._scales.control.max()
        self._priced = np.flatnonzero(self._free.any(axis=1) & (statement.quantile is not None and not rough)).tolist()
        self._units = np.broadcast_to(self._scales.control, self._free.shape)[self._free]
        self.burn_variables = len(self._units)
        v = ca.SX.sym("v", self.burn_variables)
        burns = ca.SX(np.where(self._free, 0.0, start.controls).ravel())
        burns[np.flatnonzero(self._free).tolist()] = v * self._units
        self._burns = ca.Function("burns", [v], [ca.reshape(burns, statement.model.nu, -1)])

        priced = start.controls[self._priced] / self._size
        # At s = 0 the direction e has no effect, and a coast could not start to burn.
        sizes = np.maximum(np.linalg.norm(priced, axis=1, keepdims=True), _ROUNDING)
        self._guess = np.concatenate(
            [start.controls[self._free] / self._units, sizes.ravel(), (priced / sizes).ravel()]
        )
        self._lower = np.full(len(self._guess), -np.inf)
        self._lower[self.burn_variables :][: len(sizes)] = 0.0

    def decode(self, solution: Array) -> Array:
        """The burns, shape (N, nu)."""
        burns = self._burns(solution[: self.burn_variables]).full().T
        for k in self._priced:
            if np.linalg.norm(burns[k]) < _COAST * self._size:
                burns[k, self._free[k]] = 0.0
        return burns

    def program(self) -> NonlinearProgram:
        """With the compiled, adaptive flight. It is valid for as long as this object lives."""
        count = self.burn_variables
        self._expansion = Expansion(
            self._open_loop, self._burns, self._z, self._scales, _ROUGH_FLIGHT if self._rough else _FLIGHT
        )
        w = ca.MX.sym("w", len(self._guess))
        d = ca.MX.sym("d", len(self._guess))
        taylor = ca.MX.sym("taylor", *self._expansion.size_out(0))
        f, g, *row_bounds = self._expressions(w + d, taylor @ self._expansion.monomials(d[:count]))
        sigma = ca.MX.sym("sigma")
        multipliers = ca.MX.sym("multipliers", g.numel())
        expansion = self._expansion(w[:count])

        def at_w(name: str, expression: ca.MX, *more: ca.MX) -> ca.Function:
            """At d = 0, the Taylor polynomial has the flight's own value and first two derivatives."""
            local = ca.Function(f"local_{name}", [w, d, taylor, *more], [expression])
            return ca.Function(name, [w, *more], [local(w, 0, expansion, *more)])

        hessian = ca.hessian(sigma * f + ca.dot(multipliers, g), d)[0]
        return NonlinearProgram(
            at_w("objective", f),
            at_w("constraints", g),
            at_w("gradient", ca.densify(ca.gradient(f, d))),
            at_w("jacobian", ca.jacobian(g, d)),
            at_w("hessian", ca.triu(hessian), sigma, multipliers),
            self._guess,
            self._lower,
            np.full(len(self._guess), np.inf),
            *row_bounds,
        )

    def standalone(self) -> NonlinearProgram:
        """The same program in CasADi functions alone, with fixed steps that suit the starting trajectory."""
        mesh = Mesh.of(self._start).refined(self._statement.model, self._scales, _STEP_ERROR)
        w = ca.MX.sym("w", len(self._guess))
        flight = fixed_step_flight(self._open_loop, self._burns(w[: self.burn_variables]), self._z, mesh)
        f, g, lower, upper = self._expressions(w, flight)
        return NonlinearProgram.from_expressions(w, f, g, self._guess, (self._lower, np.inf), (lower, upper))

    def _expressions(self, w: ca.MX, flight: ca.MX) -> tuple[ca.MX, ca.MX, Array, Array]:
        """The scaled cost, the rows and their bounds."""
        statement = self._statement
        n = self._open_loop.dimension
        nx = statement.model.nx
        nu = statement.model.nu
        v, sizes, directions = ca.vertsplit(
            w, [0, self.burn_variables, self.burn_variables + len(self._priced), w.numel()]
        )
        burns = ca.horzsplit(self._burns(v))
        nodes = ca.horzsplit(ca.reshape(flight, nx, -1), 1 + n + len(self._z))
        # Nothing moves the first node, so its rows are left to the verification unless they hold a burn.
        nominal, slopes = self._open_loop.first_node()
        nodes.insert(0, ca.MX(np.column_stack([nominal, slopes, nominal[:, None] + slopes @ self._z.T])))

        blocks = [Row(ca.MX(0, 1)), *self._constraints(nodes, [*burns, burns[-1]])]
        for k, size, direction in zip(self._priced, ca.vertsplit(sizes), ca.vertsplit(directions, nu), strict=False):
            blocks += [Row(burns[k] / self._size - size * direction, 0.0), Row(ca.sumsqr(direction) - 1)]
        cost = self._size * ca.sum1(sizes) + self._smooth_cost(nodes, burns)
        lower, upper = (np.concatenate([np.full(b.value.numel(), b[i], dtype=float) for b in blocks]) for i in (1, 2))
        return ca.densify(cost / self.cost_scale), ca.densify(ca.vertcat(*(b.value for b in blocks))), lower, upper

    def _smooth_cost(self, nodes: list[ca.MX], burns: list[ca.MX]) -> ca.MX:
        statement = self._statement
        times = self._start.times
        cost = ca.MX(0)
        if self._rough and statement.quantile is not None:
            cost += sum(ca.sqrt(ca.sumsqr(burn) + (_ROUNDING * self._size) ** 2) for burn in burns)
        if statement.terms(FinalTerm):
            cost += statement.summed_cost(FinalTerm)(nodes[-1][:, 0], burns[-1], times[-1])
        slopes = slice(1, 1 + self._open_loop.dimension)
        for columns, on_nominal in ((0, True), (slopes, False)):
            Q, R, F = statement.quadratic_weights(on_nominal=on_nominal)
            weighted = [(h * Q, node[:, columns]) for h, node in zip(np.diff(times), nodes, strict=False)]
            weighted += [(F, nodes[-1][:, columns])] + [(R, burn) for burn in burns if on_nominal]
            cost += sum(ca.dot(values, ca.DM(weight) @ values) for weight, values in weighted if weight.any())
        return cost

    def _constraints(self, nodes: list[ca.MX], burns: list[ca.MX]) -> Iterator[Row]:
        statement = self._statement
        times = self._start.times
        stated = np.flatnonzero(~np.isnan(statement.target_mean)).tolist()
        if stated:
            miss = nodes[-1][stated, 0] - statement.target_mean[stated]
            yield Row(miss / self._sizes.target[stated], 0.0)
        for term in statement.constraints:
            for k, scale in zip(term.nodes(statement.segments), self._sizes.rows[term], strict=True):
                if k == 0 and not term.on_control:
                    continue
                if isinstance(term, ChanceTerm):
                    yield from map(Row, self._chance(term, nodes[k], burns[k], times[k], scale))
                    continue
                for index, row in enumerate(nominal_rows(term, nodes[k][:, 0], burns[k], times[k], scale)):
                    if not (isinstance(term, NominalTerm) and fixes_a_component(term, index)):
                        yield row.scaled()

    def _chance(self, term: ChanceTerm, node: ca.MX, u: ca.MX, t: float, scale: Array) -> Iterator[ca.MX]:
        method = self._method
        n = self._open_loop.dimension
        nominal = node[:, 0]
        slopes = node[:, 1 : 1 + n]
        if method.form == "lincov":
            values, variances = linearised(term, nominal, slopes, u, t)
            yield (values + normal_margin(term.row_risk) * safe_root(variances)) / scale
            return
        faces = coefficients(term, nominal, slopes, node[:, 1 + n :], u, t, method.rho)
        for i in range(term.size):
            yield support_rows(method.form, method.smoothing, method.angles)(faces[:, i]) / scale[i]
        # A strongly bent contour need not enclose the nominal, which must be safe too.
        yield term.function(nominal, u, t) / scale
