"""The transcription as a multiple-shooting program: every belief is a variable."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import SPREAD_TOLERANCE
from ocp.design import Iteration
from ocp.solvers import NlpSettings, NonlinearProgram, ProgramBuilder, Stage, solve_nlp
from ocp.transcriptions import Report
from ocp.transcriptions.belief._composition import Composition
from ocp.transcriptions.belief._layout import BeliefPath
from ocp.transcriptions.belief._nodes import Node, Nodes, arguments, grouped
from ocp.transcriptions.common import is_coast

_ROOM = 1e-2  # by which each root starts above its bound
_LEAST_SHARE = 1e-2  # of an entry's whole standard deviation: the least unit of one part of it
_PULL = 1e-6  # of the cost, for a typical change of a gain
_PRICES = (5.0, 1e2, 1e4)  # of an excess over a covariance bound, relative to the cost; tried in turn
# IPOPT's adaptive barrier parameter can leave the start's basin, so it gets a small one that only falls.
_BARRIER = {"mu_strategy": "monotone", "mu_init": 1e-4, "bound_push": 1e-4, "bound_mult_init_method": "mu-based"}
# The factor of a nearly singular covariance bends so sharply that IPOPT can lose its way. A second try then keeps
# near the constraints, and takes only steps that lower the cost. That is slower on most problems.
_CAUTION = {"theta_max_fact": 0.3, "theta_min_fact": 0.1, "delta": 1e-8}
_LARGEST_TAPED = 80  # variables of a stage. A tape of the chain rule's products grows as their cube.
_MET = SPREAD_TOLERANCE / 10  # an excess that verification allows, with a margin


def solve_by_shooting(
    steps: list[Composition], nodes: Nodes, start: BeliefPath, cost_scale: float, near: bool, report: Report
) -> tuple[BeliefPath, str | None]:
    """The last iterate, and why it is no solution if it is none. `near` says that `start` is almost one.

    The start may be far outside a covariance bound. An excess is therefore priced and not forbidden, which keeps
    the solver from wrecking the cost in its haste to be feasible. A high enough price makes the excess zero.
    """
    method = nodes.method

    def on_iteration(objective: float, violation: float) -> None:
        report(Iteration("belief", objective * cost_scale, violation))

    for price in _PRICES:
        program = _Program(steps, nodes, start, cost_scale, price, near)
        own = {} if near else _BARRIER
        for options in [own, own | _CAUTION] if "ipopt" in method.solver else [{}]:
            settings = NlpSettings(
                method.tolerance, method.max_iterations, near, {**options, **method.options}, on_iteration
            )
            result = solve_nlp(method.solver, program.builder.program(fast=True), settings)
            if result.status.usable:
                break
        if not np.isfinite(result.solution).all():
            return start, f"the belief program ended on values that are not finite ({result.message})"
        start, excess = program.decode(result.solution)
        near = False
        if not result.status.usable:
            return start, f"the belief program ended with {result.message}"
        if excess < _MET:
            return start, None
    return start, "no path near this one was found that meets the bounds on the covariance"


def standalone_program(
    steps: list[Composition], nodes: Nodes, solution: BeliefPath, cost_scale: float
) -> NonlinearProgram:
    """For another solver, which cannot raise the price in turns."""
    return _Program(steps, nodes, solution, cost_scale, _PRICES[-1], near=True).builder.program()


class _Program:
    def __init__(
        self, steps: list[Composition], nodes: Nodes, start: BeliefPath, cost_scale: float, price: float, near: bool
    ) -> None:
        self.builder = ProgramBuilder(cost_scale)
        self._nodes = nodes
        self._price = price * cost_scale
        self._room = 0.0 if near else _ROOM
        self._excesses = np.zeros(0, np.intp)
        sizes = _belief_sizes(nodes, start, cost_scale)
        self._beliefs = self._add_beliefs(start.beliefs, sizes)
        self._policies = self._add_policies(start)
        self._add_transitions(steps, start, sizes)
        data = nodes.data()
        for node, k in grouped(nodes.each):
            self._add_node(node, arguments(self._beliefs, self._policies, k), arguments(*start, k), data[k])

    def decode(self, solution: Array) -> tuple[BeliefPath, float]:
        """The path, and the logarithm of its largest excess over a covariance bound."""
        values = self.builder.unscaled(solution)
        return BeliefPath(values[self._beliefs], values[self._policies]), float(values[self._excesses].max(initial=0.0))

    def _add_beliefs(self, guess: Array, sizes: Array) -> Indices:
        statement = self._nodes.statement
        layout = self._nodes.layout
        builder = self.builder
        beliefs = builder.variables(guess, sizes)
        is_given = np.ones(guess.shape[1], dtype=bool)
        if statement.horizon.duration_bounds is not None:
            is_given[layout.place("stretch")] = False
            stretches = np.array(statement.horizon.duration_bounds) / np.ptp(statement.times)
            builder.restrict(beliefs[0, ~is_given], *stretches)
        builder.restrict(beliefs[0, is_given], guess[0, is_given], guess[0, is_given])
        states = layout.place("x")
        if is_coast(statement):
            builder.restrict(beliefs[:, states], guess[:, states], guess[:, states])
        stated = ~np.isnan(statement.target_mean)
        builder.restrict(beliefs[-1, states][stated], statement.target_mean[stated], statement.target_mean[stated])
        return beliefs

    def _add_policies(self, start: BeliefPath) -> Indices:
        nodes = self._nodes
        layout = self._nodes.layout
        builder = self.builder
        hold = nodes.statement.horizon.hold
        transition = nodes.transition
        sizes = nodes.policy_sizes(start)
        policies = builder.variables(start.policies[::hold], sizes)
        coasts = ~nodes.statement.burns[::hold]
        builder.restrict(policies[coasts, layout.place("u")], 0.0, 0.0)
        builder.restrict(policies[coasts, layout.place("size")], transition.rounding, transition.rounding)
        builder.restrict(policies[:, layout.place("size")], lower=0.0)
        corrects = transition.timeline.corrections.reshape(-1, hold).any(axis=1)
        builder.restrict(policies[~corrects, layout.place("K")], 0.0, 0.0)
        # A gain does nothing in a direction where the estimate never moves, so a slight pull must settle it.
        offset = ca.SX.sym("offset", layout.policy["K"])
        gain = ca.SX.sym("gain", offset.numel())
        unit = sizes[layout.place("K")]
        pull = _PULL * builder.cost_scale / corrects.size * ca.sumsqr((gain - offset) / unit)
        held = start.policies[::hold]
        builder.add(
            Stage.of([gain], [offset], cost=pull), [policies[:, layout.place("K")]], [held[:, layout.place("K")]]
        )
        return policies.repeat(hold, axis=0)

    def _add_transitions(self, steps: list[Composition], start: BeliefPath, sizes: Array) -> None:
        nodes = self._nodes
        states = self._nodes.layout.place("x")
        first_row = states.stop if is_coast(nodes.statement) else 0
        # A dispersion can be smaller than the fixed steps' own error, which is therefore taken out at the start.
        exact = nodes.transition.exact_ends(nodes.layout.trajectory(start))
        for step, k in grouped(steps):
            variables = [self._beliefs[k], self._policies[k], self._beliefs[k + 1]]
            ends = step.value.map(len(k))(arguments(*start, k).T, nodes.transition.data[k].T).full().T
            errors = np.zeros_like(ends)
            errors[:, states] = np.nan_to_num(ends[:, states] - exact[k])
            aim = errors[:, first_row:]
            stage = _defect(step, first_row)
            self.builder.add(
                stage, variables, [nodes.transition.data[k]], lower=aim, upper=aim, scale=sizes[k + 1, first_row:]
            )

    def _add_node(self, node: Node, positions: np.ndarray, guess: Array, data: Array) -> None:
        """Each square root is a variable s with radicand / s <= s, which stays smooth through a coast."""
        bounds = np.flatnonzero(node.on_covariance).tolist()
        excess = ca.SX.sym("excess", len(bounds))
        rows = ca.SX(node.rows)
        for i, row in enumerate(bounds):
            rows[row] -= excess[i]
        least = ca.vertcat(ca.sqrt(node.radicands), *(ca.fmax(node.rows[row], 0) for row in bounds))
        first = ca.Function("least", [node.z, node.data], [least]).map(len(guess))(guess.T, data.T)
        slacks = self.builder.variables(first.full().T.reshape(len(guess), -1) + self._room, 1.0, lower=0.0)
        self._excesses = np.append(self._excesses, slacks[:, node.roots.numel() :])
        stage = Stage.of(
            [node.z, node.roots, excess],
            [node.data],
            cost=node.cost + self._price * ca.sum1(excess),
            rows=[rows, node.radicands / node.roots - node.roots],
        )
        lower = np.append(np.where(node.equality, 0.0, -np.inf), np.full(node.roots.numel(), -np.inf))
        self.builder.add(stage, [positions, slacks], [data], lower=lower)


def _belief_sizes(nodes: Nodes, path: BeliefPath, cost_scale: float) -> Array:
    """A factor's row has the size of its standard deviation at that node."""
    layout = nodes.layout
    count = len(path.beliefs)
    deviations = {name: np.linalg.norm(layout.factor(path, name), axis=-1) for name in layout.factors}
    variances = np.zeros((count, nodes.statement.augmented.size))
    for name, entries in layout.factors.items():
        np.add.at(variances.T, entries, deviations[name].T ** 2)

    sizes = np.ones_like(path.beliefs)
    sizes[:, layout.place("x")] = nodes.units.steps
    sizes[:, layout.place("spent")] = cost_scale
    for name, entries in layout.factors.items():
        rows = np.maximum(deviations[name], _LEAST_SHARE * np.sqrt(variances[:, entries]))
        sizes[:, layout.place(name)] = rows[:, np.tril_indices(len(entries))[0]]
    return sizes


@functools.lru_cache(maxsize=16)
def _defect(step: Composition, first_row: int) -> Stage:
    """The rows F(belief, policy) - next belief, from `first_row` on."""
    n = step.value.numel_in(0)
    m = step.value.numel_out(0)
    z = ca.MX.sym("z", n + m)
    data = ca.MX.sym("data", step.value.numel_in(1))
    sigma = ca.MX.sym("sigma")
    multipliers = ca.MX.sym("multipliers", m - first_row)
    rows = step.value(z[:n], data) - z[n:]
    jacobian = ca.horzcat(step.jacobian(z[:n], data), -ca.DM.eye(m))
    weights = ca.vertcat(ca.MX.zeros(first_row), multipliers)
    hessian = ca.diagcat(ca.triu(step.both(z[:n], data, weights)[1]), ca.MX(m, m))
    on_rows, on_columns = np.array(jacobian[first_row:, :].sparsity().get_triplet(), dtype=np.intp)
    is_next = on_columns >= n
    curved = np.array(hessian.sparsity().get_triplet(), dtype=np.intp)

    def jacobians(inputs: list[Array], outputs: list[Array]) -> None:
        found = step.jacobians(inputs[0][:, :n], inputs[1])
        outputs[0][...] = np.where(is_next, -1.0, found[:, first_row + on_rows, on_columns * ~is_next])

    def hessians(inputs: list[Array], outputs: list[Array]) -> None:
        found = step.hessians(inputs[0][:, :n], inputs[1], np.pad(inputs[3], [(0, 0), (first_row, 0)]))
        outputs[0][...] = found[:, curved[0], curved[1]]

    return Stage(
        ca.Function("stage_cost", [z, data], [ca.MX.zeros(1)]),
        ca.Function("stage_rows", [z, data], [rows[first_row:]]),
        ca.Function("stage_gradient", [z, data], [ca.MX(n + m, 1)]),
        ca.Function("stage_jacobian", [z, data], [jacobian[first_row:, :]]),
        ca.Function("stage_hessian", [z, data, sigma, multipliers], [hessian]),
        {"stage_jacobian": jacobians, "stage_hessian": hessians} if n > _LARGEST_TAPED else {},
    )
