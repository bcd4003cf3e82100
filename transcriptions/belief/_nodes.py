"""The cost and the smooth constraints at each node, for either solver."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp.analysis._checks import bound_whitening
from ocp.problem._arrays import Array
from ocp.problem._costs import FinalTerm
from ocp.problem._guess import Trajectory
from ocp.problem._statement import Statement
from ocp.problem._terms import ChanceTerm, ConstraintTerm, NominalTerm, NormTerm, SpreadTerm
from ocp.propagation._nominal import constraint_rows, row_scales
from ocp.propagation._scales import Scales
from ocp.transcriptions.belief._layout import Layout, Plan, by_rows, lower
from ocp.uncertainty._quantiles import norm_margin, normal_margin

if TYPE_CHECKING:
    from ocp.transcriptions.belief._method import BeliefSpace

_LEAST_MARGIN = 1e-6  # of a chance constraint's typical size: rounds off its standard deviation at zero


def schatten(covariance: ca.SX, order: int) -> ca.SX:
    """trace(P^order)^(1 / order), at least P's largest eigenvalue. Dividing by the trace prevents overflow."""
    total = ca.trace(covariance)
    return total if order == 1 else total * ca.trace(ca.mpower(covariance / total, order)) ** (1 / order)


class Node:
    """Expressions in z = (belief, policy), the data and `roots`, where roots[i] stands for sqrt(radicands[i]).

    The cost and the rows grow with every root, so a solver may take each as a variable bounded from below.
    The rows are of order one, and read rows <= 0, or == 0 where `equality` says so. The last node has no policy.
    The data are t, the weights of the state, of the command and of the corrections, and the roundings of |u|
    and of its standard deviation.
    """

    def __init__(self, setting: Nodes, terms: tuple[ConstraintTerm, ...], final: bool) -> None:
        self._setting, layout = setting, setting.layout
        at = layout.symbols()
        self.z = ca.vertcat(*(at[name] for name in (layout.belief if final else layout.belief | layout.policy)))
        self.data = ca.SX.sym("data", 6)
        self._x, self._u, self._t = at["x"], at["u"], self.data[0]
        self._error, self._spread = lower(at["error"], layout.nx), lower(at["spread"], layout.nx)
        self._K = by_rows(at["K"], layout.nu)
        self._roots: dict[Any, tuple[ca.SX, ca.SX]] = {}
        self.cost = self._final_cost() if final else self._running_cost()
        rows = [(*row, isinstance(term, SpreadTerm)) for term in terms for row in self._rows(term)]
        self.rows = ca.vertcat(ca.SX(0, 1), *(row[0] for row in rows))
        self.equality, self.on_covariance = (np.array([row[i] for row in rows], dtype=bool) for i in (1, 2))
        self.roots, self.radicands = (ca.vertcat(ca.SX(0, 1), *(p[i] for p in self._roots.values())) for i in (0, 1))
        outputs = ca.substitute([self.cost, self.rows], [self.roots], [ca.sqrt(self.radicands)])
        self.function = ca.Function("node", [self.z, self.data], [ca.densify(output) for output in outputs])

    def _root(self, key: Any, radicand: ca.SX, typical: float) -> ca.SX:
        return typical * self._roots.setdefault(key, (ca.SX.sym("root"), radicand / typical**2))[0]

    def _covariance(self, value: ca.SX) -> ca.SX:
        """Of a linearised function of the true state and the command."""
        on_state, on_control = ca.jacobian(value, self._x), ca.jacobian(value, self._u)
        factor = ca.horzcat((on_state + on_control @ self._K) @ self._spread, on_state @ self._error)
        return factor @ factor.T

    def _size(self, key: Any, value: ca.SX, typical: float) -> ca.SX:
        return self._root((key, "size"), ca.sumsqr(value) + (self.data[4] * typical) ** 2, typical)

    def _deviation(self, key: Any, value: ca.SX, typical: float) -> ca.SX:
        """At least the standard deviation of `value` along its widest direction."""
        rounding = (self.data[5] * typical) ** 2 / value.numel() * ca.SX.eye(value.numel())
        variance = schatten(self._covariance(value) + rounding, self._setting.method.control_order)
        return self._root((key, "deviation"), variance, typical)

    def _quadratic(self, index: int, value: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The nominal's and the dispersion's share of the quadratic cost with weight Q, R or F."""
        statement = self._setting.statement
        nominal, spread = (ca.sparsify(statement.quadratic_weights(on_nominal=on)[index]) for on in (True, False))
        return ca.bilin(nominal, value, value), ca.trace(spread @ self._covariance(value))

    def _running_cost(self) -> ca.SX:
        statement, method, u = self._setting.statement, self._setting.method, self._u
        typical = self._setting.scales.control.max()
        command, corrections = self._quadratic(1, u)
        if statement.quantile is not None:
            command += self._size("u", u, typical)
            if method.delta_v == "quantile":
                corrections += norm_margin(1 - statement.quantile, u.numel()) * self._deviation("u", u, typical)
        state = sum(self._quadratic(0, self._x)) + method.gain_weight * ca.sumsqr(self._K)
        return ca.dot(self.data[1:4], ca.vertcat(state, command, corrections))

    def _final_cost(self) -> ca.SX:
        stated = self._setting.statement.summed_cost(FinalTerm)(self._x, 0, self._t)
        return stated + sum(self._quadratic(2, self._x))

    def _rows(self, term: ConstraintTerm) -> list[tuple[ca.SX, bool]]:
        setting, value = self._setting, term.function(self._x, self._u, self._t)
        if isinstance(term, NormTerm):
            key, typical = ("u", setting.scales.control.max()) if term.plain else (term, term.maximum)
            size = self._size(key, value, typical)
            if term.risk is not None:
                size += norm_margin(term.risk, term.size) * self._deviation(key, value, typical)
            return [(size / term.maximum - 1, False)]
        if isinstance(term, SpreadTerm):
            whitened = self._covariance(ca.sparsify(setting.whitening(term)) @ value) + 1e-12 * ca.SX.eye(term.size)
            order = 1 if term.total else setting.method.bound_order
            return [(ca.log(schatten(whitened, order) / setting.method._allowance(term)), False)]
        sizes = row_scales(term, setting.reference, setting.scales)
        if isinstance(term, NominalTerm):
            return [(value[i] / sizes[i], bool(term.equality[i])) for i in range(term.size)]
        assert isinstance(term, ChanceTerm)
        rows = []
        for i, size in enumerate(sizes):
            deviation = self._root((term, i), self._covariance(value[i]) + (_LEAST_MARGIN * size) ** 2, size)
            rows.append(((value[i] + normal_margin(term.row_risk) * deviation) / size, False))
        return rows


class Nodes:
    """The `Node` at each of the N + 1 nodes, in `each`; those with the same constraints share one."""

    def __init__(self, statement: Statement, method: BeliefSpace, reference: Trajectory, scales: Scales) -> None:
        self.statement, self.method, self.reference, self.scales = statement, method, reference, scales
        self.layout, last = Layout.of(statement), statement.segments
        terms: list[tuple[ConstraintTerm, ...]] = [() for _ in statement.times]
        for term in statement.constraints:
            for node in term.nodes(last).tolist():
                terms[node] += (term,) * self._can_move(term, node)
        kinds = [(active, node == last) for node, active in enumerate(terms)]
        built = {kind: Node(self, *kind) for kind in dict.fromkeys(kinds)}
        self.each = [built[kind] for kind in kinds]

    def _can_move(self, term: ConstraintTerm, node: int) -> bool:
        """A row that no variable moves would only hinder a solver. Verification still checks it."""
        if term.on_control:
            return True
        pinned = node == self.statement.segments and not np.isnan(self.statement.target_mean).any()
        return node > 0 and not (pinned and isinstance(term, NominalTerm))

    def whitening(self, term: SpreadTerm) -> Array:
        return bound_whitening(term, constraint_rows(term, self.reference), self.scales)

    def policy_sizes(self, plan: Plan) -> Array:
        """Typical sizes of (u, K)."""
        state, control = self.scales
        relative = np.sqrt(np.mean((self.layout.gains(plan) / control[:, None]) ** 2, axis=(0, 1)))
        return np.append(control, np.outer(control, np.maximum(relative, 1 / state)))

    def data(self, rounding: float = 0.0) -> Array:
        """One row for each node. A `rounding` above the method's `smoothing` gives an easier problem."""
        times, hold, least = self.statement.times, self.statement.horizon.hold, self.method.smoothing
        weights = priced = self.statement.model.burn_weights(times)
        if self.method.priced_epochs == "manoeuvre":
            priced = np.zeros_like(weights)
            priced[::hold] = weights.reshape(-1, hold).sum(axis=1)
        shares = np.pad(np.column_stack([np.diff(times), weights, priced]), [(0, 1), (0, 0)])
        return np.column_stack([times, shares, np.tile(np.maximum([rounding, rounding / 10], least), (len(times), 1))])

    def evaluate(self, beliefs: Array, policies: Array) -> tuple[float, Array]:
        """The cost, and the largest violation at each node."""
        cost, violations, data = 0.0, np.zeros(len(beliefs)), self.data()
        for node, where in grouped(self.each):
            costs, rows = node.function.map(len(where))(arguments(beliefs, policies, where).T, data[where].T)
            excess = np.where(node.equality, np.abs(rows.full().T), rows.full().T)
            cost, violations[where] = cost + costs.full().sum(), excess.max(axis=1, initial=0.0)
        return float(cost), violations


def grouped(items: list[Any]) -> list[tuple[Any, np.ndarray]]:
    """Each distinct object, with the places where it stands."""
    distinct = {id(item): item for item in items}.values()
    return [(item, np.flatnonzero([other is item for other in items])) for item in distinct]


def arguments(beliefs: np.ndarray, policies: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The rows of z at nodes of one kind."""
    return beliefs[nodes] if nodes[0] == len(policies) else np.hstack([beliefs[nodes], policies[nodes]])
