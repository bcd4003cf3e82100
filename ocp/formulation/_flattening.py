"""A problem with phases, free parameters, links or integrals, restated as one with none of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import InputError, UnsupportedError
from ocp._support.arguments import Array, semidefinite
from ocp.formulation._joining import Joining, Placed
from ocp.formulation._layout import Layout, Memory
from ocp.formulation._phase_commands import joined_execution, joined_guess, joined_schedule, phase_nodes
from ocp.problem import (
    Aliases,
    Chance,
    Constraint,
    ControlLimit,
    CovarianceBound,
    DispersionBound,
    End,
    Estimate,
    Expression,
    Feature,
    FinalCost,
    Free,
    Gates,
    Gaussian,
    Integral,
    Link,
    NavigationError,
    Phase,
    Quadratic,
    RunningCost,
    Span,
    as_expression,
    is_symbolic,
    resolve_nodes,
    symbol_keys,
    symbol_vector,
    translated,
)

_EXPRESSIONS = ("relation", "plane", "of", "expression", "noise", "effect", "parameter")  # the specs' fields


class Flattened(NamedTuple):
    arguments: dict[str, Any]  # of the flat `Problem`
    layout: Layout
    aliases: Aliases


class _LinkEnd(NamedTuple):
    node: int  # of the joined grid
    is_last: bool  # it was named as the last node of a phase, or of the problem


def flattened(problem: Any, initial: Array, target: Array) -> Flattened:
    """`initial` and `target` are the problem's means, with NaN where they are free."""
    return _Flattening(problem).result(initial, target)


class _Flattening:
    def __init__(self, problem: Any) -> None:
        self._problem = problem
        phases = problem.phases or [Phase(problem.dynamics, problem.horizon)]
        self._joining = Joining(phases, problem.free, problem.execution or Gates())
        self._aliases = self._joining.aliases
        self._segments = self._joining.legs[-1].last
        self._constraints: list[Any] = []
        self._memories: list[tuple[list[int], ca.SX, int]] = []
        self._features: dict[Feature, list[str]] = {}

    def result(self, initial: Array, target: Array) -> Flattened:
        problem, joining = self._problem, self._joining
        # Every added state must exist before a matrix can be padded.
        for free in problem.free:
            self._add_bounds(free)
        for spec, placed in self._specs("constraints"):
            if isinstance(spec, Link):
                self._add_link(spec, placed)
            elif isinstance(spec, Integral):
                self._add_integral(spec, placed)
        costs = [self._cost(spec, placed) for spec, placed in self._specs("cost") if not isinstance(spec, Quadratic)]
        costs += [self._quadratic(spec) for spec in problem.cost if isinstance(spec, Quadratic)]
        navigation = [self._navigation(spec, placed) for spec, placed in self._specs("navigation")]
        constraints = [*self._node_constraints(), *self._constraints]

        layout = self._layout(initial, target)
        dynamics = joining.dynamics(layout.counter_steps())
        added = [*joining.initial, *[0.0] * joining.has_phases]
        arguments = {
            "dynamics": dynamics,
            "horizon": joining.horizon(),
            "initial": self._initial(np.append(initial, added)),
            "target": _with_none(np.append(target, np.full(len(added), np.nan))),
            "cost": costs,
            "constraints": constraints,
            "navigation": navigation,
            "execution": joined_execution(joining, problem.execution),
            "schedule": joined_schedule(joining, problem.schedule, navigation),
            "uncertain": [self._translated(spec, None) for spec in problem.uncertain],
            "unmodelled": [self._disturbance(spec) for spec in problem.unmodelled],
            "filter": problem.filter,
        }
        return Flattened(arguments, layout, self._aliases)

    def _specs(self, name: str) -> Iterator[tuple[Any, Placed | None]]:
        """The whole problem's, and then each phase's."""
        yield from ((spec, None) for spec in getattr(self._problem, name))
        yield from ((spec, placed) for placed in self._joining.placed for spec in getattr(placed.phase, name))

    def _name(self, spec: Any, placed: Placed | None) -> str:
        name = getattr(spec, "name", None) or getattr(spec, "_default_name", type(spec).__name__)
        return f"{name} in {placed.leg.name}" if placed and self._joining.has_phases else name

    def _expression(self, value: Expression, placed: Placed | None, what: str) -> ca.SX:
        return translated(value, placed.aliases if placed else self._aliases, what)

    def _translated(self, spec: Any, placed: Placed | None, more: Aliases | None = None) -> Any:
        """The spec in the joined symbols, under its full name."""
        name = self._name(spec, placed)
        aliases = {**(placed.aliases if placed else self._aliases), **(more or {})}
        given = {item.name: getattr(spec, item.name) for item in fields(spec) if item.name in _EXPRESSIONS}
        changes: dict[str, Any] = {key: translated(old, aliases, name) for key, old in given.items() if old is not None}
        return replace(spec, **changes, **({"name": name} if placed else {}))

    def _located(self, spec: Any, placed: Placed | None) -> Any:
        """With its nodes counted on the joined grid."""
        if placed is None or not self._joining.has_phases:
            return spec
        leg = placed.leg
        if spec.at == "all":
            return replace(spec, at=Span(leg.first, leg.last))
        on_control = self._uses_control(spec) or isinstance(spec, NavigationError)
        return replace(spec, at=phase_nodes(spec.at, leg, spec.name, on_control=on_control))

    def _uses_control(self, spec: Any) -> bool:
        control = self._joining.control
        parts = [getattr(spec, name, None) for name in _EXPRESSIONS]
        return control.numel() > 0 and any(isinstance(part, ca.SX) and ca.depends_on(part, control) for part in parts)

    def _node_constraints(self) -> Iterator[Any]:
        for spec, placed in self._specs("constraints"):
            if not isinstance(spec, Link | Integral):
                yield from (self._constraint(spec, owner) for owner in ([placed] if placed else self._owners(spec)))
        target = self._problem.target
        if isinstance(target, Gaussian):
            yield CovarianceBound(target.covariance, of=self._joining.own, at="final", name="final covariance")

    def _owners(self, spec: Any) -> Sequence[Placed | None]:
        """A limit on a control holds in the phases that have that control. Anything else holds on the whole grid."""
        joining = self._joining
        if not joining.has_phases or spec.at != "all" or getattr(spec, "joint", False):
            return [None]
        if not self._uses_control(self._constraint(spec, None)):
            return [None]
        return [placed for placed in joining.placed if placed.leg.entries and _is_written_in(spec, placed)] or [None]

    def _constraint(self, spec: Any, placed: Placed | None) -> Any:
        joining = self._joining
        more: Aliases = {}
        if isinstance(spec, Chance) and spec.nominal is not None:
            keys = symbol_keys(symbol_vector(spec.nominal, "Chance nominal"))
            if len(keys) != joining.own.numel():
                raise InputError(f"Chance nominal: expected {joining.own.numel()} new symbols, got {spec.nominal}")
            spec = replace(spec, nominal=ca.SX.sym("nominal", joining.state.numel()))
            more = dict(zip(keys, spec.nominal.elements(), strict=False))
        spec = self._translated(spec, placed, more)
        if isinstance(spec, CovarianceBound | DispersionBound) and spec.of is None:
            spec = replace(spec, of=joining.own)
        if isinstance(spec, ControlLimit) and spec.of is None:
            control = joining.control[list(placed.leg.entries)] if placed and placed.leg.entries else joining.control
            if control.is_empty() or (placed and not placed.leg.entries):
                raise InputError(f"{self._name(spec, None)}: expected dynamics with a control to limit")
            spec = replace(spec, of=control)
        return self._located(spec, placed)

    def _add_bounds(self, free: Free) -> None:
        states = self._expression(free.parameter, None, "Free parameter").elements()
        names = [state.name() for state in states]
        self._features.setdefault(Feature.FREE_PARAMETERS, []).extend(names)
        for name, state, *bounds in zip(names, states, free._entries("minimum"), free._entries("maximum"), strict=True):
            if relations := _within(state, *(None if np.isnan(bound) else bound for bound in bounds)):
                self._constraints.append(Constraint(relations, at="initial", name=f"bounds of {name}"))

    def _add_integral(self, spec: Integral, placed: Placed | None) -> None:
        name = self._name(spec, placed)
        total = self._joining.add_states([name], 0.0, self._integrand(spec.expression, placed, name))
        self._constraints.append(Constraint(_within(total, spec.minimum, spec.maximum), at="final", name=name))
        self._features.setdefault(Feature.INTEGRAL, []).append(name)

    def _integrand(self, expression: Expression, placed: Placed | None, name: str) -> ca.SX:
        integrand = self._expression(expression, placed, name)
        if integrand.numel() != 1:
            raise InputError(f"{name}: expected a scalar expression, got {integrand.numel()} entries")
        return self._joining.during(placed.index, integrand) if placed else integrand

    def _add_link(self, spec: Link, placed: Placed | None) -> None:
        name = self._name(spec, placed)
        first, second = (self._link_end(end, placed, name) for end in spec.between)
        value = ca.vec(self._expression(spec.of, placed, name))
        earlier = self._remembered(self._read_at(value, first, name), first.node, name)
        relation = self._expression(spec.relation(earlier, value), placed, name)
        self._constraints.append(Constraint(self._read_at(relation, second, name), at=second.node, name=name))
        self._features.setdefault(Feature.LINK, []).append(name)

    def _link_end(self, end: Any, placed: Placed | None, name: str) -> _LinkEnd:
        if isinstance(end, End):
            matches = [each for each in self._joining.placed if each.phase is end.phase]
            if len(matches) != 1:
                raise InputError(f"{name} between: expected a phase that the problem lists once, got {len(matches)}")
            return self._link_end(end.node, matches[0], name)
        nodes = phase_nodes(end, placed.leg, name) if placed else resolve_nodes(end, self._segments, name)
        if len(nodes) != 1:
            raise InputError(f"{name} between: expected single nodes, got {end!r}")
        node = int(nodes[0])
        return _LinkEnd(node, is_last=node == (placed.leg.last if placed else self._segments))

    def _read_at(self, expression: ca.SX, end: _LinkEnd, name: str) -> ca.SX:
        """At its last node a phase's control is that of its last segment, and not the one that starts there."""
        used = [entry for entry in self._joining.control.elements() if ca.depends_on(expression, entry)]
        if not (end.is_last and used):
            return expression
        control = ca.vertcat(*used)
        return ca.substitute(expression, control, self._remembered(control, end.node - 1, f"{name}, last control"))

    def _remembered(self, value: ca.SX, node: int, name: str) -> ca.SX:
        """Constant states that equal `value` at that node."""
        size = value.numel()
        first = self._joining.own.numel() + self._joining.added.numel()
        memory = self._joining.add_states([f"{name} {i}" if size > 1 else name for i in range(size)], 0.0)
        self._constraints.append(Constraint(memory == value, at=node, name=f"{name}, value at node {node}"))
        self._memories.append((list(range(first, first + size)), value, node))
        return memory

    def _cost(self, spec: Any, placed: Placed | None) -> Any:
        name = self._name(spec, placed)
        if isinstance(spec, RunningCost):
            return RunningCost(self._integrand(spec.expression, placed, name), name)
        spec = self._translated(spec, placed)
        if isinstance(spec, FinalCost) and placed and placed.leg.last < self._segments:
            if self._uses_control(spec):
                raise InputError(f"{name}: expected a function of the state and time, got one of the control")
            return FinalCost(self._remembered(ca.vec(spec.expression), placed.leg.last, name), name)
        return spec

    def _quadratic(self, spec: Quadratic) -> Quadratic:
        def on_state(name: str) -> Array:
            given = getattr(spec, name)
            whole = given * np.eye(self._joining.own.numel()) if given.size == 1 else given
            return self._padded(whole, f"Quadratic {name}")

        control = spec.control
        blocks = {placed.leg.entries for placed in self._joining.placed} - {()}
        if control.size > 1 and {len(block) for block in blocks} == {len(control)}:
            control = np.kron(np.eye(len(blocks)), control)
        return replace(spec, state=on_state("state"), final=on_state("final"), control=control)

    def _padded(self, matrix: Array, what: str) -> Array:
        own = self._joining.own.numel()
        return np.pad(semidefinite(matrix, what, own), (0, self._joining.state.numel() - own))

    def _navigation(self, spec: Any, placed: Placed | None) -> Any:
        spec = self._translated(spec, placed)
        if isinstance(spec, NavigationError):
            if Feature.INTEGRAL in self._features:
                raise UnsupportedError(f"{spec.name}: expected Observations, since it gives no error for an Integral")
            spec = replace(spec, covariance=self._padded(spec.covariance, f"{spec.name} covariance"))
        if getattr(spec, "times", None) is not None:
            return spec
        if spec.at != "all" or not self._joining.has_phases:
            return self._located(spec, placed)
        # A measurement is not taken twice at one instant: not on both sides of a jump, nor by two phases at one node.
        legs = [each.leg for each in self._joining.placed if placed in (None, each)]
        nodes = [node for leg in legs for node in range(leg.first, leg.last)]
        if not isinstance(spec, NavigationError) and placed in (None, self._joining.placed[-1]):
            nodes.append(self._segments)
        return replace(spec, at=nodes)

    def _disturbance(self, spec: Any) -> Any:
        spec = self._translated(spec, None)
        own, (rows, columns) = self._joining.own.numel(), spec.effect.shape
        if rows != own:
            raise InputError(f"{spec.name} effect: expected {own} rows like the state, got shape {spec.effect.shape}")
        return replace(spec, effect=ca.vertcat(spec.effect, ca.SX(self._joining.state.numel() - own, columns)))

    def _initial(self, mean: Array) -> Any:
        given = self._problem.initial
        if isinstance(given, Estimate):
            own = self._joining.own.numel()
            places = [own] * (len(mean) - own)  # the added states lie between the user's and the uncertain parameters
            error, spread = (
                np.insert(np.insert(part, places, 0.0, axis=0), places, 0.0, axis=1)
                for part in (given.error, given.spread)
            )
            return Estimate(_with_none(mean), error=error, spread=spread)
        if isinstance(given, Gaussian):
            return Gaussian(_with_none(mean), self._padded(given.covariance, "Gaussian"))
        return _with_none(mean)

    def _layout(self, initial: Array, target: Array) -> Layout:
        joining = self._joining
        if joining.has_phases:
            self._features[Feature.PHASES] = [placed.leg.name for placed in joining.placed]
        control = joining.control if joining.control.numel() else ca.SX.sym("idle")
        known = [joining.state, control, joining.time]
        memories = [
            Memory(places, ca.Function("memory", known, [joining.with_values(value)], {"allow_free": True}), node)
            for places, value, node in self._memories
        ]
        states, controls = joined_guess(joining, initial, target)
        return Layout(
            own=joining.own.numel(),
            added=np.array([*joining.guesses, *[0.0] * joining.has_phases]),
            sizes=np.array([*joining.sizes, *[1.0] * joining.has_phases]),
            legs=tuple(joining.legs) if joining.has_phases else (),
            memories=tuple(memories),
            states=states,
            controls=controls,
            features=self._features,
        )


def _is_written_in(spec: Any, placed: Placed) -> bool:
    """Whether the phase knows all the symbols of a constraint."""

    def keys(name: str) -> set[Hashable]:
        given = getattr(spec, name, None)
        expression = None if given is None else as_expression(given, name)
        return (
            {key for symbol in ca.symvar(expression) for key in symbol_keys(symbol)}
            if is_symbolic(expression)
            else set()
        )

    return set().union(*map(keys, _EXPRESSIONS)) - keys("nominal") <= placed.aliases.keys()


def _within(value: ca.SX, least: float | None, most: float | None) -> list[ca.SX]:
    if least is not None and least == most:
        return [value == least]
    return [*([] if least is None else [value >= least]), *([] if most is None else [value <= most])]


def _with_none(mean: Array) -> list[float | None]:
    return [None if np.isnan(value) else value for value in mean.tolist()]
