"""The transcription as a problem for DDP: the policies are the variables, and the beliefs follow from them."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.design import Iteration
from ocp.kernels import compiled
from ocp.solvers import ControlProblem, DdpSettings, StageDynamics, Terms, solve_ddp
from ocp.transcriptions import Report
from ocp.transcriptions.belief._composition import Composition
from ocp.transcriptions.belief._layout import BeliefPath
from ocp.transcriptions.belief._nodes import Node, Nodes
from ocp.transcriptions.common import is_coast

_FIRST_ROUNDING = 0.1  # with a sharp |u| from the start, DDP only creeps
_ROUNDING_RATIO = 2.5**0.5
# The multipliers start at zero. These weights on the rows keep the first rounds near the target, and keep the
# sharp curvature of a covariance bound from shrinking the trust region before the nominal has settled.
_TARGET_WEIGHT = 10.0
_COVARIANCE_WEIGHT = 0.3
_GAIN_REACH = 4.0  # gains may move this much further than controls, relative to their sizes
_TOO_LARGE_TO_COMPILE = 250_000  # operations


def solve_by_ddp(
    steps: list[Composition], nodes: Nodes, start: BeliefPath, cost_scale: float, near: bool, report: Report
) -> tuple[BeliefPath, str | None]:
    """Arguments and results are those of `solve_by_shooting`."""
    statement = nodes.statement
    method = nodes.method
    transitions = {step: _transition(step) for step in dict.fromkeys(steps)}
    terms = {node: _terms(node, nodes, cost_scale) for node in dict.fromkeys(nodes.each)}
    rounds = max(int(np.log(_FIRST_ROUNDING / method.smoothing) / np.log(_ROUNDING_RATIO)) + 1, 0)
    roundings = [*(_FIRST_ROUNDING / _ROUNDING_RATIO ** np.arange(rounds)), 0.0]
    sizes = nodes.policy_sizes(start)
    sizes[nodes.layout.place("K")] *= _GAIN_REACH
    problem = ControlProblem(
        transitions=[transitions[step] for step in steps],
        transition_data=nodes.transition.data,
        terms=[terms[node] for node in nodes.each],
        schedule=[nodes.data(rounding) for rounding in roundings],
        initial=start.beliefs[0],
        controls=start.policies,
        control_sizes=sizes,
        hold=statement.horizon.hold,
    )

    def on_iteration(cost: float, violation: float, accepted: bool) -> None:
        report(Iteration("belief", cost * cost_scale, violation, accepted))

    result = solve_ddp(problem, DdpSettings(method.tolerance, method.max_iterations, on_iteration))
    path = BeliefPath(result.states, result.controls) if np.isfinite(result.states).all() else start
    return path, None if result.status.usable else f"the belief program ended with {result.message}"


def _transition(step: Composition) -> StageDynamics:
    """DDP takes hundreds of iterations, which repay the compiler."""
    functions = step.value, step.both
    return StageDynamics(*(compiled(*functions) if step.operations < _TOO_LARGE_TO_COMPILE else functions))


def _terms(node: Node, nodes: Nodes, cost_scale: float) -> Terms:
    """The target joins the last node's rows."""
    cost, rows = node.function(node.z, node.data)
    rows = rows * ca.DM(np.where(node.on_covariance, _COVARIANCE_WEIGHT, 1.0))
    equality = node.equality
    if node is nodes.each[-1] and not is_coast(nodes.statement):
        target = nodes.statement.target_mean
        misses = [
            (node.z[i] - target[i]) / nodes.units.scales.state[i] * _TARGET_WEIGHT
            for i in np.flatnonzero(~np.isnan(target))
        ]
        rows = ca.vertcat(rows, *misses)
        equality = np.append(equality, np.ones(len(misses), dtype=bool))
    return Terms(ca.Function("terms", [node.z, node.data], [cost / cost_scale, rows]), equality)
