"""The rewrites that turn free parameters, phases, links and integrals into states of one plain problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp.formulation._draft import Draft
from ocp.formulation._joining import Placed
from ocp.formulation._layout import Leg
from ocp.formulation._legend import Legend, PhasePlace, with_entry
from ocp.formulation._phase_commands import phase_nodes
from ocp.problem import Constraint, End, Feature, Free, Gates, Integral, Link, Phase, resolve_nodes, symbol_names


class Rewrite(ABC):
    @abstractmethod
    def apply(self, draft: Draft) -> None:
        """Add the states and the constraints that stand for this part of the problem."""

    @abstractmethod
    def invert(self, legend: Legend) -> Legend:
        """Add where a design of the flat problem holds the answer to this part."""


@dataclass
class FreeRewrite(Rewrite):
    """A free parameter is a constant state whose initial value is free."""

    spec: Free
    _first: int = field(init=False)

    def apply(self, draft: Draft) -> None:
        self._first = draft.joining.next_column
        least = self.spec._entries("minimum")
        most = self.spec._entries("maximum")
        guess = self.spec._entries("guess")
        for fallback in (draft.joining.stated_values(self.spec.parameter), (least + most) / 2, 0.0):
            guess = np.where(np.isnan(guess), fallback, guess)
        guess = np.fmin(np.fmax(guess, least), most)
        widest = np.nan_to_num(np.fmax(np.abs(least), np.abs(most)))
        states = draft.joining.set_free(self.spec.parameter, guess, size=np.where(guess != 0, np.abs(guess), widest))

        for state, *bounds in zip(states.elements(), least, most, strict=True):
            draft.note(Feature.FREE_PARAMETERS, state.name())
            if relations := _within(state, *(None if np.isnan(bound) else bound for bound in bounds)):
                draft.constraints.append(Constraint(relations, at="initial", name=f"bounds of {state.name()}"))

    def invert(self, legend: Legend) -> Legend:
        parameters = legend.parameters
        for column, name in enumerate(symbol_names(self.spec.parameter), self._first):
            parameters = with_entry(parameters, name, column)
        return replace(legend, parameters=parameters)


@dataclass
class PhasesRewrite(Rewrite):
    """The phases follow each other on one grid, and a counter in the state says whose equations hold.

    A branch comes later on that grid too. More states keep the end of the phase that it leaves, to jump back to.
    """

    phases: Sequence[Phase]
    execution: Gates  # for a phase that states none
    _legs: list[Leg] = field(init=False, default_factory=list)
    _lag: int | None = field(init=False, default=None)

    def apply(self, draft: Draft) -> None:
        joining = draft.joining
        self._lag = joining.next_column if joining.forks else None
        joining.add_lag()
        for number, phase in enumerate(self.phases, 1):
            leg = joining.place(phase, phase.name or f"phase {number}", phase.execution or self.execution)
            if joining.has_phases:
                self._legs.append(leg)
                draft.note(Feature.PHASES, leg.name)
            if phase in joining.forks:
                joining.keep_end(phase, leg.name)

    def invert(self, legend: Legend) -> Legend:
        phases = legend.phases
        for leg in self._legs:
            phases = with_entry(phases, leg.name, PhasePlace(leg.first, leg.last, leg.entries))
        return replace(legend, phases=phases, lag=self._lag)


@dataclass
class IntegralRewrite(Rewrite):
    """An integral is a state that starts at zero, with a constraint on its final value."""

    spec: Integral
    placed: Placed | None
    _name: str = field(init=False)
    _column: int = field(init=False)

    def apply(self, draft: Draft) -> None:
        self._name = name = draft.name_of(self.spec, self.placed)
        self._column = draft.joining.next_column
        total = draft.joining.add_states([name], 0.0, rate=draft.integrand(self.spec.expression, self.placed, name))
        limits = _within(total, self.spec.minimum, self.spec.maximum)
        draft.constraints.append(Constraint(limits, at="final", name=name))
        draft.note(Feature.INTEGRAL, name)

    def invert(self, legend: Legend) -> Legend:
        return replace(legend, integrals=with_entry(legend.integrals, self._name, self._column))


@dataclass
class LinkRewrite(Rewrite):
    """Constant states remember the value at a link's first node, so that it is a constraint at its second alone."""

    spec: Link
    placed: Placed | None

    def apply(self, draft: Draft) -> None:
        name = draft.name_of(self.spec, self.placed)
        first, second = (_link_end(draft, end, self.placed, name) for end in self.spec.between)
        value = ca.vec(draft.expression(self.spec.of, self.placed, name))
        earlier = draft.remembered(_read_at(draft, value, first, name), first.node, name)
        relation = draft.expression(self.spec.relation(earlier, value), self.placed, name)
        draft.constraints.append(Constraint(_read_at(draft, relation, second, name), at=second.node, name=name))
        draft.note(Feature.LINK, name)

    def invert(self, legend: Legend) -> Legend:
        return legend  # what was remembered only repeats the trajectory


class _LinkEnd(NamedTuple):
    node: int  # of the joined grid
    is_last: bool  # it was named as the last node of a phase, or of the problem


def _link_end(draft: Draft, end: Any, placed: Placed | None, name: str) -> _LinkEnd:
    if isinstance(end, End):
        matches = [each for each in draft.joining.placed if each.phase is end.phase]
        if len(matches) != 1:
            raise InputError(f"{name} between: expected a phase that the problem lists once, got {len(matches)}")
        return _link_end(draft, end.node, matches[0], name)
    nodes = phase_nodes(end, placed.leg, name) if placed else resolve_nodes(end, draft.segments, name)
    if len(nodes) != 1:
        raise InputError(f"{name} between: expected single nodes, got {end!r}")
    node = int(nodes[0])
    return _LinkEnd(node, is_last=node == (placed.leg.last if placed else draft.segments))


def _read_at(draft: Draft, expression: ca.SX, end: _LinkEnd, name: str) -> ca.SX:
    """At its last node a phase's control is that of its last segment, and not the one that starts there."""
    used = [entry for entry in draft.joining.control.elements() if ca.depends_on(expression, entry)]
    if not (end.is_last and used):
        return expression
    control = ca.vertcat(*used)
    return ca.substitute(expression, control, draft.remembered(control, end.node - 1, f"{name}, last control"))


def _within(value: ca.SX, least: float | None, most: float | None) -> list[ca.SX]:
    if least is not None and least == most:
        return [value == least]
    return [*([] if least is None else [value >= least]), *([] if most is None else [value <= most])]
