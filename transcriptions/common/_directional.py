"""Variational equations along one direction, to any order. They stay small however many variables a program has."""

from __future__ import annotations

import functools
from dataclasses import replace

import casadi as ca

from ocp.problem import Model


def along_curve(expression: ca.SX, curve: list[ca.SX]) -> list[ca.SX]:
    """An expression of curve[0] and its derivatives, given those of its argument, curve[1:]."""
    derivatives = [expression]
    for _ in curve[1:]:
        derivatives.append(ca.jtimes(derivatives[-1], ca.vertcat(*curve[:-1]), ca.vertcat(*curve[1:])))
    return derivatives


@functools.lru_cache(maxsize=32)
def variational(model: Model, order: int) -> Model:
    """The model whose state (x, x', ...) and control (u, u', ...) hold derivatives along some curve."""
    _, _, t, h, p, magnitude = model.function.sx_in()
    states, controls = ([ca.SX.sym("d", size) for _ in range(order + 1)] for size in (model.nx, model.nu))
    curve = [ca.vertcat(*pair) for pair in zip(states, controls, strict=True)]
    equations = model.equations(states[0], controls[0], t, interval=h, parameters=p)
    motion, jump = (ca.densify(ca.vertcat(*along_curve(part, curve))) for part in (equations.motion, equations.jump))
    arguments = [ca.vertcat(*states), ca.vertcat(*controls), t, h, p, magnitude]
    return replace(
        model,
        function=ca.Function("model", arguments, [motion, ca.SX(motion.numel(), 1), jump]),
        state_names=model.state_names * (order + 1),
        control_names=model.control_names * (order + 1),
    )
