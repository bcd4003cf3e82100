"""A problem with phases, free parameters, links or integrals, restated as one with none of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import InputError, UnsupportedError
from ocp._support.arguments import Array, semidefinite
from ocp.formulation._draft import EXPRESSIONS, Draft
from ocp.formulation._joining import Joining, Placed
from ocp.formulation._layout import Layout, Memory
from ocp.formulation._legend import Legend
from ocp.formulation._phase_commands import joined_execution, joined_guess, joined_schedule, phase_nodes
from ocp.formulation._rewrites import FreeRewrite, IntegralRewrite, LinkRewrite, PhasesRewrite, Rewrite
from ocp.problem import (
    Aliases,
    Chance,
    ControlLimit,
    CovarianceBound,
    DispersionBound,
    Estimate,
    Feature,
    FinalCost,
    Gates,
    Gaussian,
    Integral,
    Link,
    NavigationError,
    Phase,
    Quadratic,
    RunningCost,
    Span,
    Throughout,
    as_expression,
    is_symbolic,
    symbol_keys,
    symbol_names,
    symbol_vector,
    without_instants,
)


class Flattened(NamedTuple):
    arguments: dict[str, Any]  # of the flat `Problem`
    layout: Layout
    aliases: Aliases


def flattened(problem: Any, initial: Array, target: Array) -> Flattened:
    """`initial` and `target` are the problem's means, with NaN where they are free."""
    return _Flattening(problem).result(initial, target)


class _Flattening:
    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self._phases = problem.phases or [Phase(problem.dynamics, problem.horizon)]
        self._joining = Joining(self._phases)
        self._draft = Draft(self._joining)

    def _rewrites(self) -> Iterator[Rewrite]:
        """In the order of the states that they add. Each is applied before the next is made."""
        yield from (FreeRewrite(spec) for part in (self._problem, *self._phases) for spec in part.free)
        execution = self._problem.execution
        if isinstance(execution, tuple) and any(phase.execution for phase in self._phases):
            raise InputError("Problem execution: expected one Gates beside those of the phases, got a list")
        stated = [execution] if isinstance(execution, Gates) else execution or []
        if self._joining.has_phases and any(
            each and each.entries for each in (*stated, *(p.execution for p in self._phases))
        ):
            raise UnsupportedError(
                "Gates entries: expected no phases, each of which has a control and a Gates of its own"
            )
        has_epochs = self._problem.kicks or any(
            getattr(spec, "times", None) is not None for spec in self._problem.navigation
        )
        if self._joining.forks and has_epochs:
            raise UnsupportedError("Phase after: expected no kicks or measurements at times, since those occur twice")
        yield PhasesRewrite(self._phases, execution if isinstance(execution, Gates) else Gates())
        for spec, placed in self._specs("constraints"):
            if isinstance(spec, Link):
                yield LinkRewrite(spec, placed)
            elif isinstance(spec, Integral):
                yield IntegralRewrite(spec, placed)

    def result(self, initial: Array, target: Array) -> Flattened:
        problem = self._problem
        joining = self._joining
        applied = []
        for rewrite in self._rewrites():
            rewrite.apply(self._draft)
            applied.append(rewrite)

        # A phase's final cost adds states too, and every state must exist before a matrix is padded.
        costs = [self._cost(spec, placed) for spec, placed in self._specs("cost") if not isinstance(spec, Quadratic)]
        costs += [self._quadratic(spec) for spec in problem.cost if isinstance(spec, Quadratic)]
        navigation = [self._navigation(spec, placed) for spec, placed in self._specs("navigation")]
        constraints = [*self._node_constraints(), *self._draft.constraints]

        legend = Legend(tuple(symbol_names(joining.own)), tuple(symbol_names(joining.control)))
        for rewrite in applied:
            legend = rewrite.invert(legend)
        layout = self._layout(legend, initial, target)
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
            "uncertain": [self._draft.translated(spec, None) for spec in problem.uncertain],
            "operations": problem.operations,
            "unmodelled": [self._disturbance(spec) for spec in problem.unmodelled],
            "kicks": [self._disturbance(spec) for spec in problem.kicks],
            "filter": problem.filter,
        }
        return Flattened(arguments, layout, self._draft.aliases)

    def _specs(self, name: str) -> Iterator[tuple[Any, Placed | None]]:
        """The whole problem's, and then each phase's."""
        yield from ((spec, None) for spec in getattr(self._problem, name))
        yield from ((spec, placed) for placed in self._joining.placed for spec in getattr(placed.phase, name))

    def _located(self, spec: Any, placed: Placed | None) -> Any:
        """With its nodes counted on the joined grid."""
        if placed is None or not self._joining.has_phases:
            return spec
        leg = placed.leg
        nodes, always = without_instants(spec.at)
        if nodes == "all":
            span = Span(leg.first, leg.last)
            return replace(spec, at=Throughout(span) if always else span)
        on_control = self._uses_control(spec) or isinstance(spec, NavigationError)
        return replace(spec, at=phase_nodes(spec.at, leg, spec.name, on_control=on_control))

    def _uses_control(self, spec: Any) -> bool:
        control = self._joining.control
        parts = [getattr(spec, name, None) for name in EXPRESSIONS]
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
        if not joining.has_phases or without_instants(spec.at)[0] != "all" or getattr(spec, "joint", False):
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
        spec = self._draft.translated(spec, placed, more)
        if isinstance(spec, CovarianceBound | DispersionBound) and spec.of is None:
            spec = replace(spec, of=joining.own)
        if isinstance(spec, ControlLimit) and spec.of is None:
            control = joining.control[list(placed.leg.entries)] if placed and placed.leg.entries else joining.control
            if control.is_empty() or (placed and not placed.leg.entries):
                raise InputError(f"{self._draft.name_of(spec, None)}: expected dynamics with a control to limit")
            spec = replace(spec, of=control)
        return self._located(spec, placed)

    def _cost(self, spec: Any, placed: Placed | None) -> Any:
        name = self._draft.name_of(spec, placed)
        if isinstance(spec, RunningCost):
            return RunningCost(self._draft.integrand(spec.expression, placed, name), name)
        spec = self._draft.translated(spec, placed)
        if isinstance(spec, FinalCost) and placed and placed.leg.last < self._draft.segments:
            if self._uses_control(spec):
                raise InputError(f"{name}: expected a function of the state and time, got one of the control")
            return FinalCost(self._draft.remembered(ca.vec(spec.expression), placed.leg.last, name), name)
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
        spec = self._draft.translated(spec, placed)
        if isinstance(spec, NavigationError):
            if Feature.INTEGRAL in self._draft.features:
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
            nodes.append(self._draft.segments)
        return replace(spec, at=nodes)

    def _disturbance(self, spec: Any) -> Any:
        spec = self._draft.translated(spec, None)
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

    def _layout(self, legend: Legend, initial: Array, target: Array) -> Layout:
        joining = self._joining
        control = joining.control if joining.control.numel() else ca.SX.sym("idle")
        known = [joining.state, control, joining.time]
        memories = [
            Memory(places, ca.Function("memory", known, [joining.with_values(value)], {"allow_free": True}), node)
            for places, value, node in self._draft.memories
        ]
        states, controls = joined_guess(joining, initial, target)
        return Layout(
            legend=legend,
            added=np.array([*joining.guesses, *[0.0] * joining.has_phases]),
            sizes=np.array([*joining.sizes, *[1.0] * joining.has_phases]),
            legs=tuple(joining.legs) if joining.has_phases else (),
            memories=tuple(memories),
            states=states,
            controls=controls,
            features=self._draft.features,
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

    return set().union(*map(keys, EXPRESSIONS)) - keys("nominal") <= placed.aliases.keys()


def _with_none(mean: Array) -> list[float | None]:
    return [None if np.isnan(value) else value for value in mean.tolist()]
