"""Corrections that are computed through the nonlinear dynamics.

A gain K is right for a deviation d whose effect at the next delivery is Phi d. So each estimate is propagated to that
delivery with its trial correction c, where it misses the nominal by m, and the gain is given the deviation that would
have that effect in the linear model:

    c <- K Phi^-1 (m - Gamma c)

Phi and Gamma are the slopes of m in the state and the control. For linear targeting this is Newton's method on the
miss, with the nominal's Jacobian. Any other gain keeps its own balance between the miss and the delta-v.
"""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array
from ocp.design import Design
from ocp.formulation import Statement
from ocp.propagation import Flow

_MAX_STEPS = 8
_SETTLED = 1e-4  # of a correction


def retargeted(statement: Statement, design: Design, flow: Flow, node: int, gain: Array, estimates: Array) -> Array:
    """The corrections (samples, nu) for augmented `estimates`. A flight keeps its last one that was converging."""
    nominal = statement.augmented.states(design.states)
    segments = np.arange(node, _next_delivery(statement, design, node))
    starts, ends = design.times[segments], design.times[segments + 1]
    steps = flow.transition(nominal[segments], design.controls[segments], starts, ends, noise=False)
    on_state, on_control = steps.A[0], steps.B[0]
    for step in steps.A[1:]:
        on_state, on_control = step @ on_state, step @ on_control

    def arrivals(states: Array, corrections: Array) -> Array:
        for k in segments:
            controls = design.controls[k] + corrections * (k == node)
            states = flow.advance(states, controls, design.times[k], design.times[k + 1])
        return states

    nx, sizes = statement.model.nx, flow.scales.state[: statement.model.nx]
    back = sizes[:, None] * np.linalg.pinv(on_state[:nx, :nx] * sizes / sizes[:, None]) / sizes
    deviations = estimates - nominal[node]
    aim = arrivals(nominal[[node]], np.zeros((1, statement.model.nu))) + deviations @ on_state.T
    linear = corrections = deviations @ gain.T
    last_change = np.full(len(estimates), np.inf)
    for _ in range(_MAX_STEPS):
        unforeseen = arrivals(estimates, corrections) - aim - corrections @ on_control.T
        trial = linear + unforeseen[:, :nx] @ (gain[:, :nx] @ back).T
        change = np.linalg.norm(trial - corrections, axis=1)
        converges = change < last_change
        corrections = np.where(converges[:, None], trial, corrections)
        last_change = np.where(converges, change, 0.0)
        if not (last_change > _SETTLED * np.linalg.norm(corrections, axis=1)).any():
            break
    return corrections


def _next_delivery(statement: Statement, design: Design, node: int) -> int:
    """The first later node that a requirement on the state singles out, or else the last."""
    segments = len(design.controls)
    terms = [term for term in statement.requirements if term.at != "all" and not term.on_control]
    return int(min([segments, *(each for term in terms for each in term.nodes(segments) if each > node)]))
