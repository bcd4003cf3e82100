"""Tables whose slope jumps. A Newton method cannot settle where its path crosses their breakpoints."""

from __future__ import annotations

import functools

import casadi as ca

from ocp.problem import Model


@functools.lru_cache(maxsize=16)
def kinked_tables(model: Model) -> tuple[str, ...]:
    """The names of the linear interpolants whose argument the state or the control moves."""
    x, u, t = model.symbols()
    equations = model.equations(x, u, t)
    graph = ca.Function("graph", [x, u, t], [equations.motion, equations.jump])
    if ca.OP_CALL not in map(graph.instruction_id, range(graph.n_instructions())):
        return ()
    names = [
        node.which_function().name()
        for node in graph.instructions_sx().elements()
        if node.is_call()
        and node.which_function().class_name() == "LinearInterpolant"
        and not ca.jacobian(ca.vertcat(*map(node.dep, range(node.n_dep()))), ca.vertcat(x, u)).is_zero()
    ]
    return tuple(dict.fromkeys(names))


def kink_advice(names: tuple[str, ...]) -> str:
    return (
        f"the slope of a linear interpolant jumps at each breakpoint ({', '.join(map(repr, names))}), "
        'which keeps the solver from settling; use ca.interpolant(name, "bspline", ...)'
    )
