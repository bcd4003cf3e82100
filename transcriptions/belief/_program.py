"""The transcription as a multiple-shooting program: every belief is a variable."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp._method import Report
from ocp.analysis._checks import SPREAD_TOLERANCE
from ocp.design import Iteration
from ocp.problem._arrays import Array
from ocp.solvers._backends import solve_nlp
from ocp.solvers._nlp import NlpSettings, NonlinearProgram
from ocp.solvers._stagewise import ProgramBuilder, Stage
from ocp.transcriptions.belief._chain import Derivatives
from ocp.transcriptions.belief._layout import Plan
from ocp.transcriptions.belief._nodes import Node, Nodes, arguments, grouped
from ocp.transcriptions.belief._transition import segment_data

_PRICES = (5.0, 1e2, 1e4)  # of an excess over a covariance bound, relative to the cost; tried in turn
# IPOPT's adaptive barrier parameter can leave the start's basin, so it gets a small one that only falls.
_BARRIER = {"mu_strategy": "monotone", "mu_init": 1e-4, "bound_push": 1e-4, "bound_mult_init_method": "mu-based"}


def solve_by_shooting(
    steps: list[Derivatives], nodes: Nodes, start: Plan, cost_scale: float, near: bool, report: Report
) -> tuple[Plan, str | None]:
    """The last iterate, and why it is no solution if it is none. `near` says that `start` is almost one.

    The start may be far outside a covariance bound. An excess is therefore priced and not forbidden, which keeps
    the solver from wrecking the cost in its haste to be feasible. A high enough price makes the excess zero.
    """
    method = nodes.method

    def on_iteration(objective: float, violation: float) -> None:
        report(Iteration("belief", objective * cost_scale, violation))

    for price in _PRICES:
        program = _Program(steps, nodes, start, cost_scale, price, near)
        options = (_BARRIER if "ipopt" in method.solver and not near else {}) | dict(method.options)
        settings = NlpSettings(method.tolerance, method.max_iterations, near, options, on_iteration)
        result = solve_nlp(method.solver, program.builder.program(), settings)
        if not np.isfinite(result.solution).all():
            return start, f"the belief program ended on values that are not finite ({result.message})"
        (start, excess), near = program.decode(result.solution), False
        if not result.status.usable:
            return start, f"the belief program ended with {result.message}"
        if excess < SPREAD_TOLERANCE / 10:
            return start, None
    return start, "no path near this one was found that meets the bounds on the covariance"


def standalone_program(steps: list[Derivatives], nodes: Nodes, solution: Plan, cost_scale: float) -> NonlinearProgram:
    """For another solver, which cannot raise the price in turns."""
    return _Program(steps, nodes, solution, cost_scale, _PRICES[-1], near=True).builder.program()


class _Program:
    def __init__(
        self, steps: list[Derivatives], nodes: Nodes, start: Plan, cost_scale: float, price: float, near: bool
    ) -> None:
        statement, nx = nodes.statement, nodes.layout.nx
        hold, sizes = statement.horizon.hold, _belief_sizes(nodes, start)
        self.builder = builder = ProgramBuilder(cost_scale)
        self._price, self._room, self._excesses = price * cost_scale, 0.0 if near else 1e-2, np.zeros(0, np.intp)
        self._beliefs = beliefs = builder.variables(start.beliefs, sizes)
        policies = builder.variables(start.policies[::hold], nodes.policy_sizes(start))
        self._policies = policies = policies.repeat(hold, axis=0)
        builder.restrict(beliefs[0], start.beliefs[0], start.beliefs[0])
        stated = ~np.isnan(statement.target_mean)
        builder.restrict(beliefs[-1, :nx][stated], statement.target_mean[stated], statement.target_mean[stated])
        spans, data = segment_data(statement), nodes.data()
        for step, k in grouped(steps):
            builder.add(_defect(step), [beliefs[k], policies[k], beliefs[k + 1]], [spans[k]], scale=sizes[k + 1])
        for node, k in grouped(nodes.each):
            self._add_node(node, arguments(beliefs, policies, k), arguments(*start, k), data[k])

    def decode(self, solution: Array) -> tuple[Plan, float]:
        """The plan, and the logarithm of its largest excess over a covariance bound."""
        values = self.builder.unscaled(solution)
        return Plan(values[self._beliefs], values[self._policies]), float(values[self._excesses].max(initial=0.0))

    def _add_node(self, node: Node, positions: np.ndarray, guess: Array, data: Array) -> None:
        """Each square root is a variable s with radicand / s <= s, which stays smooth through a coast."""
        bounds = np.flatnonzero(node.on_covariance).tolist()
        excess, rows = ca.SX.sym("excess", len(bounds)), ca.SX(node.rows)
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


def _belief_sizes(nodes: Nodes, plan: Plan) -> Array:
    """A factor's row has the size of that state's standard deviation at that node."""
    deviations = np.linalg.norm(nodes.layout.factors(plan), axis=-1)
    deviations = np.maximum(deviations, 1e-2 * np.linalg.norm(deviations, axis=1, keepdims=True))
    rows = deviations[..., np.tril_indices(nodes.layout.nx)[0]].reshape(len(deviations), -1)
    return np.hstack([np.tile(nodes.scales.state, (len(rows), 1)), rows])


def _defect(step: Derivatives) -> Stage:
    """The rows F(belief, policy) - next belief."""
    n, m = step.value.numel_in(0), step.value.numel_out(0)
    z, data = ca.MX.sym("z", n + m), ca.MX.sym("data", step.value.numel_in(1))
    sigma, multipliers = ca.MX.sym("sigma"), ca.MX.sym("multipliers", m)
    hessian = ca.diagcat(ca.triu(step.both(z[:n], data, multipliers)[1]), ca.MX(m, m))
    return Stage(
        ca.Function("stage_cost", [z, data], [ca.MX.zeros(1)]),
        ca.Function("stage_rows", [z, data], [step.value(z[:n], data) - z[n:]]),
        ca.Function("stage_gradient", [z, data], [ca.MX(n + m, 1)]),
        ca.Function("stage_jacobian", [z, data], [ca.horzcat(step.jacobian(z[:n], data), -ca.DM.eye(m))]),
        ca.Function("stage_hessian", [z, data, sigma, multipliers], [hessian]),
    )
