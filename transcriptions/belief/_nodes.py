"""The cost and the smooth constraints at each node, for either solver."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import bound_whitening
from ocp.formulation import Trajectory
from ocp.problem import ChanceTerm, ConstraintTerm, FinalTerm, FlightTerm, NominalTerm, NormTerm, SpreadTerm
from ocp.propagation import constraint_rows, deviation_slope
from ocp.transcriptions.belief._events import Command, commands_of
from ocp.transcriptions.belief._layout import BeliefPath, by_rows, on_stretched_grid
from ocp.transcriptions.belief._scales import BeliefScales
from ocp.transcriptions.belief._transition import BeliefTransition
from ocp.transcriptions.common import Row, is_coast, nominal_rows
from ocp.uncertainty import norm_margin, normal_margin

if TYPE_CHECKING:
    from ocp.transcriptions.belief._method import BeliefSpace

_DATA = 7  # entries before the tail prices
_LEAST_MARGIN = 1e-6  # of a chance constraint's typical size: rounds off its standard deviation at zero
_LEAST_VARIANCE = 1e-12  # of a bound; keeps the logarithm of no dispersion finite
_DEVIATION_ROUNDING = 0.1  # of the rounding of |u|, while that is above the method's `smoothing`


def schatten(covariance: ca.SX, order: int) -> ca.SX:
    """trace(P^order)^(1 / order), at least P's largest eigenvalue. Dividing by the trace prevents overflow."""
    total = ca.trace(covariance)
    return total if order == 1 else total * ca.trace(ca.mpower(covariance / total, order)) ** (1 / order)


class Node:
    """Expressions in z = (belief, policy), the data and `roots`, where roots[i] stands for sqrt(radicands[i]).

    The cost and the rows grow with every root, so a solver may take each as a variable bounded from below.
    The rows are of order one, and read rows <= 0, or == 0 where `equality` says so. The last node has no policy.
    The data are t, the weights of the state, of the command and of the corrections, the roundings of |u|
    and of its standard deviation, the price of that deviation in propellant, and any tail prices.
    """

    def __init__(self, nodes: Nodes, terms: tuple[ConstraintTerm, ...], command: Command, final: bool) -> None:
        layout = nodes.layout
        self._nodes = nodes
        self._command = command
        self._at = at = layout.symbols()
        self.z = ca.vertcat(*(at[name] for name in (layout.belief if final else layout.belief | layout.policy)))
        self.data = ca.SX.sym("data", _DATA + nodes.tail_prices.shape[1])
        self._x = at["x"]
        self._u = at["u"] if command.burns else ca.SX.zeros(at["u"].shape)
        self._t, self._stretch = on_stretched_grid(nodes.statement, at["stretch"], self.data[0])
        self._K = by_rows(at["K"], self._u.numel()) * bool(command.used)
        truth, estimate = nodes.transition.covariances.deviations(at, command)
        self._factor = ca.vertcat(truth, self._K @ estimate)  # of the true state and the command
        self._roots: dict[Any, tuple[ca.SX, ca.SX]] = {}

        self.cost = ca.sum1(at["spent"]) + (self._final_cost() if final else self._running_cost())
        rows = [(row, isinstance(term, SpreadTerm)) for term in terms for row in self._rows(term)]
        rows += [(row, False) for row in self._size_rows()]
        self.rows = ca.vertcat(ca.SX(0, 1), *(row.value for row, _ in rows))
        self.equality = np.array([row.is_equality for row, _ in rows], dtype=bool)
        self.on_covariance = np.array([is_bound for _, is_bound in rows], dtype=bool)
        self.roots = ca.vertcat(ca.SX(0, 1), *(root for root, _ in self._roots.values()))
        self.radicands = ca.vertcat(ca.SX(0, 1), *(radicand for _, radicand in self._roots.values()))
        outputs = ca.substitute([self.cost, self.rows], [self.roots], [ca.sqrt(self.radicands)])
        self.function = ca.Function("node", [self.z, self.data], [ca.densify(output) for output in outputs])

    def _root(self, key: Any, radicand: ca.SX, typical: float) -> ca.SX:
        return typical * self._roots.setdefault(key, (ca.SX.sym("root"), radicand / typical**2))[0]

    def _covariance(self, slope: Any) -> ca.SX:
        """Of a function of the true state and the command, from its slope in them."""
        factor = slope @ self._factor
        return factor @ factor.T

    def _size(self, key: Any, value: ca.SX, typical: float) -> ca.SX:
        """At least |value|."""
        if value.is_zero():
            return ca.SX(0)
        if key == "u" and not self._at["size"].is_empty():
            return self._at["size"]
        return self._root((key, "size"), ca.sumsqr(value) + (self.data[4] * typical) ** 2, typical)

    def _size_rows(self) -> list[Row]:
        """Where |u| drives the state, its root is a part of the policy."""
        size = self._at["size"]
        transition = self._nodes.transition
        if size.is_empty() or not self._command.burns:
            return []
        excess = (ca.sumsqr(self._u) + transition.rounding**2) / size - size
        return [Row(excess / self._nodes.units.scales.control.max())]

    def _deviation(self, key: Any, slope: Any, typical: float) -> ca.SX:
        """At least the standard deviation along the widest direction."""
        covariance = self._covariance(slope)
        if covariance.is_zero():
            return ca.SX(0)
        side = covariance.shape[0]
        rounding = (self.data[5] * typical) ** 2 / side * ca.SX.eye(side)
        return self._root(
            (key, "deviation"), schatten(covariance + rounding, self._nodes.method.control_order), typical
        )

    def _command_deviation(self) -> ca.SX:
        return self._deviation("u", self._selector(on_control=True), self._nodes.units.correction)

    def _selector(self, *, on_control: bool) -> ca.DM:
        """The slope of the command, or of the state, in both."""
        identity = ca.DM.eye(self._factor.shape[0])
        nx = self._x.numel()
        return identity[nx:, :] if on_control else identity[:nx, :]

    def _quadratic(self, weight: str) -> tuple[ca.SX, ca.SX]:
        """The nominal's and the dispersion's share of the quadratic cost with weight "Q", "R" or "F"."""
        statement = self._nodes.statement
        index = "QRF".index(weight)
        on_nominal = ca.sparsify(statement.quadratic_weights(on_nominal=True)[index])
        on_spread = ca.sparsify(statement.quadratic_weights()[index])
        value = self._u if weight == "R" else self._x
        covariance = self._covariance(self._selector(on_control=weight == "R"))
        return ca.bilin(on_nominal, value, value), ca.trace(on_spread @ covariance)

    def _running_cost(self) -> ca.SX:
        statement = self._nodes.statement
        method = self._nodes.method
        command, corrections = self._quadratic("R")
        if statement.quantile is not None:
            command += self._size("u", self._u, self._nodes.units.scales.control.max())
            if self._nodes.tail_prices.size:
                prices = by_rows(self.data[_DATA:], self._u.numel())
                command += ca.trace(prices @ self._covariance(self._selector(on_control=True)))
            elif method.delta_v == "quantile":
                corrections += norm_margin(1 - statement.quantile, self._u.numel()) * self._command_deviation()
        state = sum(self._quadratic("Q")) + method.gain_weight * ca.sumsqr(self._K)
        burning = 1 if statement.model.impulsive else self._stretch
        cost = ca.dot(self.data[1:4], ca.vertcat(self._stretch * state, burning * command, burning * corrections))
        if self._nodes.units.propellant.any() and method.delta_v == "quantile":
            cost += burning * self.data[6] * self._command_deviation()
        return cost

    def _final_cost(self) -> ca.SX:
        stated = self._nodes.statement.summed_cost(FinalTerm)(self._x, 0, self._t)
        return stated + sum(self._quadratic("F"))

    def _rows(self, term: ConstraintTerm) -> list[Row]:
        nodes = self._nodes
        slope = ca.SX()
        if isinstance(term, FlightTerm):
            on_all = deviation_slope(term, self._x, self._u, self._t)
            slope = ca.horzcat(on_all[:, : self._x.numel()], on_all[:, -self._u.numel() :])
        if isinstance(term, NormTerm):
            return [self._limit_row(term, slope)]
        if isinstance(term, SpreadTerm):
            whitening = bound_whitening(term, constraint_rows(term, nodes.reference), nodes.units.scales)
            whitened = self._covariance(ca.sparsify(whitening) @ slope) + _LEAST_VARIANCE * ca.SX.eye(term.size)
            order = 1 if term.total else nodes.method.bound_order
            return [Row(ca.log(schatten(whitened, order) / nodes.method._linear_analysis._allowance(term)))]
        rows = nominal_rows(term, self._x, self._u, self._t, nodes.units.rows[term])
        for index, row in enumerate(rows) if isinstance(term, ChanceTerm) else ():
            assert isinstance(term, ChanceTerm)
            variance = self._covariance(slope[index, :]) + (_LEAST_MARGIN * row.unit) ** 2
            margin = normal_margin(term.row_risk) * self._root((term, index), variance, row.unit)
            rows[index] = row._replace(value=row.value + margin)
        return [row.scaled() for row in rows]

    def _limit_row(self, term: NormTerm, slope: ca.SX) -> Row:
        key, typical = ("u", self._nodes.units.scales.control.max()) if term.plain else (term, term.maximum)
        size = self._size(key, term.function(self._x, self._u, self._t), typical)
        if term.risk is not None:
            deviation = self._command_deviation() if term.plain else self._deviation(key, slope, typical)
            size += norm_margin(term.risk, term.size) * deviation
        return Row(size / term.maximum - 1)


class Nodes:
    """The `Node` at each of the N + 1 nodes, in `each`; those that are alike share one."""

    def __init__(
        self,
        transition: BeliefTransition,
        method: BeliefSpace,
        reference: Trajectory,
        units: BeliefScales,
        tail_prices: Array | None = None,
    ) -> None:
        """`tail_prices` (N, nu, nu) weigh the commands' covariances, in place of the sum of their quantiles."""
        self.transition = transition
        self.layout = transition.layout
        self.statement = statement = transition.layout.statement
        self.method = method
        self.reference = reference
        self.units = units
        last = statement.segments
        self.tail_prices = np.zeros((last, 0)) if tail_prices is None else tail_prices.reshape(last, -1)
        commands = commands_of(transition.events)
        terms: list[tuple[ConstraintTerm, ...]] = [() for _ in statement.times]
        for term in statement.constraints:
            for node in term.nodes(last).tolist():
                terms[node] += (term,) * self._can_move(term, node, commands[node])
        kinds = [(terms[node], commands[node], node == last) for node in range(last + 1)]
        built = {kind: Node(self, *kind) for kind in dict.fromkeys(kinds)}
        self.each = [built[kind] for kind in kinds]

    def _can_move(self, term: ConstraintTerm, node: int, command: Command) -> bool:
        """A row that no variable moves would only hinder a solver. Verification still checks it."""
        statement = self.statement
        is_nominal = isinstance(term, NominalTerm)
        if term.on_control and (command.burns or (command.used and not is_nominal)):
            return True
        is_pinned = node == statement.segments and not np.isnan(statement.target_mean).any()
        is_timed = bool(self.layout.belief["stretch"] and term.function.jac_sparsity(0, 2).nnz())
        on_state = term.function.jac_sparsity(0, 0).nnz() > 0 or (isinstance(term, ChanceTerm) and term.is_relative)
        return node > 0 and (is_timed or (on_state and not (is_nominal and (is_pinned or is_coast(statement)))))

    def policy_sizes(self, path: BeliefPath) -> Array:
        """Typical of each entry."""
        control = self.units.scales.control
        relative = np.sqrt(np.mean((self.layout.gains(path) / control[:, None]) ** 2, axis=(0, 1)))
        gains = np.outer(control, np.maximum(relative, 1 / self.units.answered))
        return np.concatenate([control, [control.max()] * self.layout.policy["size"], gains.ravel()])

    def data(self, rounding: float = 0.0) -> Array:
        """One row for each node. A `rounding` above the method's `smoothing` gives an easier problem."""
        times = self.statement.times
        hold = self.statement.horizon.hold
        weights = priced = self.statement.model.burn_weights(times)
        if self.method.priced_epochs == "manoeuvre":
            priced = np.zeros_like(weights)
            priced[::hold] = weights.reshape(-1, hold).sum(axis=1)
        shares = np.pad(np.column_stack([np.diff(times), weights, priced]), [(0, 1), (0, 0)])
        roundings = np.maximum([rounding, _DEVIATION_ROUNDING * rounding], self.method.smoothing)
        prices = np.pad(np.column_stack([self.units.propellant, self.tail_prices]), [(0, 1), (0, 0)])
        return np.column_stack([times, shares, np.tile(roundings, (len(times), 1)), prices])

    def evaluate(self, path: BeliefPath) -> tuple[float, Array]:
        """The cost, and the largest violation at each node."""
        cost = 0.0
        violations = np.zeros(len(path.beliefs))
        data = self.data()
        for node, where in grouped(self.each):
            costs, rows = node.function.map(len(where))(arguments(*path, where).T, data[where].T)
            excess = np.where(node.equality, np.abs(rows.full().T), rows.full().T)
            cost += costs.full().sum()
            violations[where] = excess.max(axis=1, initial=0.0)
        return float(cost), violations


def grouped(items: list[Any]) -> list[tuple[Any, np.ndarray]]:
    """Each distinct object, with the places where it stands."""
    distinct = {id(item): item for item in items}.values()
    return [(item, np.flatnonzero([other is item for other in items])) for item in distinct]


def arguments(beliefs: np.ndarray, policies: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The rows of z at nodes of one kind."""
    return beliefs[nodes] if nodes[0] == len(policies) else np.hstack([beliefs[nodes], policies[nodes]])
