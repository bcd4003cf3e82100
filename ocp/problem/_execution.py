"""Manoeuvre execution error."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Indices, assign, count, instance, positive
from ocp.problem._horizon import Nodes, node_choice, resolve_nodes
from ocp.problem._norms import Entries
from ocp.problem._symbols import Expression

_TERMS = "fixed_magnitude", "proportional_magnitude", "fixed_pointing", "proportional_pointing"


@dataclass(frozen=True, kw_only=True)
class Gates:
    """The Gates model: a normal error on the commanded control u, drawn once a segment.

    Its variance is fixed_magnitude^2 + (proportional_magnitude |u|)^2 along u, and
    fixed_pointing^2 + (proportional_pointing |u|)^2 on each axis across it. Fixed terms are in the control's
    units and act on coasts too; `proportional_magnitude` is a fraction and `proportional_pointing` in radians.
    A command smaller than the fixed terms has no useful direction, so there the larger of the two takes
    over smoothly on every axis.

    Args:
        at: The nodes with this error, among those that the schedule gives a command.
        entries: The places in the control of one thruster, which then errs apart from the others. Entries that no
            `Gates` lists are exact.
        on_corrections: False makes a correction a manoeuvre of its own: it is carried out exactly, and its size adds
            to the nominal's in delta-v.
    """

    fixed_magnitude: float = 0.0
    proportional_magnitude: float = 0.0
    fixed_pointing: float = 0.0
    proportional_pointing: float = 0.0
    at: Nodes = "all"
    on_corrections: bool = True
    entries: Sequence[int] | None = None

    def __post_init__(self) -> None:
        kind = type(self).__name__
        for name in _TERMS:
            assign(self, **{name: positive(getattr(self, name), f"{kind} {name}", or_zero=True)})
        instance(self.on_corrections, f"{kind} on_corrections", bool)
        assign(self, at=node_choice(self.at, kind))
        if self.entries is not None:
            given = np.ravel(np.array(self.entries, dtype=object)).tolist()
            assign(self, entries=tuple(sorted({count(entry, f"{kind} entries", 0) for entry in given})))
            if not self.entries:
                raise InputError(f"{kind} entries: expected at least one place in the control, got none")

    def factor(self, control: Expression) -> Expression:
        """G (nu, nw) such that G G' is this error's covariance at `control`; smooth at zero too.

        As rows of `Dynamics(noise=)` it makes the error white noise instead of one draw a segment. The terms
        are then intensities, and gain a square root of time in their units.
        """
        if not isinstance(control, ca.SX | ca.MX) or not control.is_column() or control.is_empty():
            raise InputError(f"Gates.factor control: expected a column of CasADi expressions, got {control!r}")
        kind, size = type(control), control.numel()
        pairs = list(itertools.combinations(range(size), 2))
        across = kind(size, len(pairs))  # across across' = |u|^2 I - u u'
        for column, (i, j) in enumerate(pairs):
            across[i, column], across[j, column] = -control[j], control[i]
        columns = [self.proportional_magnitude * control, self.proportional_pointing * across]
        largest = max(self.fixed_magnitude, self.fixed_pointing if size > 1 else 0.0)
        if size == 1 or self.fixed_magnitude == self.fixed_pointing:
            return ca.horzcat(*columns, largest * kind.eye(size))
        fixed = ca.horzcat(self.fixed_magnitude * control, self.fixed_pointing * across, largest**2 * kind.eye(size))
        return ca.horzcat(*columns, fixed / ca.sqrt(ca.sumsqr(control) + largest**2))

    def _covariance(self, u: ca.SX) -> ca.SX:
        """Shape (nu, nu); smooth in u, at zero too."""
        return self._covariance_at(u @ u.T)

    def _covariance_at(self, along: ca.SX, rounding: float = 0.0) -> ca.SX:
        """At the second moment E[u u'] of a command. That is exact for the proportional terms.

        A command below `rounding` counts as having no direction, and so gets the larger fixed error on every axis.
        """
        nu, square = along.shape[0], ca.trace(along)
        identity = ca.SX.eye(nu)
        across = square * identity - along
        covariance = self.proportional_magnitude**2 * along + self.proportional_pointing**2 * across
        largest = max(self.fixed_magnitude, self.fixed_pointing if nu > 1 else 0.0) ** 2
        if largest > 0:
            directed = self.fixed_magnitude**2 * along + self.fixed_pointing**2 * across
            aimless = largest + rounding**2
            covariance += (directed + largest * aimless * identity) / (square + aimless)
        return covariance

    def _parts(self, nu: int) -> tuple[tuple[Entries, Gates], ...]:
        """The entries of the control that err together, each with their own error."""
        return ((tuple(range(nu)), self),)

    @property
    def _models(self) -> tuple[Gates, ...]:
        """Those that hold at different nodes."""
        return (self,)

    def _nodes(self, segments: int) -> Indices:
        return resolve_nodes(self.at, segments, type(self).__name__, on_control=True)

    @property
    def _has_fixed_part(self) -> bool:
        return bool(self.fixed_magnitude or self.fixed_pointing)

    @property
    def _has_proportional_part(self) -> bool:
        return bool(self.proportional_magnitude or self.proportional_pointing)

    @property
    def _is_exact(self) -> bool:
        return not (self._has_fixed_part or self._has_proportional_part)


@dataclass(frozen=True, kw_only=True)
class OpenLoopGates(Gates):
    """`Gates` on the nominal control alone: the same as `Gates(..., on_corrections=False)`."""

    on_corrections: bool = field(default=False, init=False)


@dataclass(frozen=True, kw_only=True)
class ActuatorGates(Gates):
    """An independent error for each actuator."""

    parts: tuple[tuple[Entries, Gates], ...]

    def _covariance_at(self, along: ca.SX, rounding: float = 0.0) -> ca.SX:
        covariance = ca.SX(*along.shape)
        for entries, gates in self.parts:
            places = list(entries)
            covariance[places, places] = gates._covariance_at(along[places, places], rounding)
        return covariance

    def _parts(self, nu: int) -> tuple[tuple[Entries, Gates], ...]:
        return self.parts

    @property
    def _has_fixed_part(self) -> bool:
        return any(gates._has_fixed_part for _, gates in self.parts)

    @property
    def _has_proportional_part(self) -> bool:
        return any(gates._has_proportional_part for _, gates in self.parts)


@dataclass(frozen=True, kw_only=True)
class NodeGates(Gates):
    """Several models, each at its own nodes. Its own terms are their largest, for whatever needs only a size."""

    models: tuple[Gates, ...]

    @property
    def _models(self) -> tuple[Gates, ...]:
        return self.models

    def _parts(self, nu: int) -> tuple[tuple[Entries, Gates], ...]:
        by_part = zip(*(gates._parts(nu) for gates in self.models), strict=True)
        return tuple((alike[0][0], Gates(**_largest_terms([gates for _, gates in alike]))) for alike in by_part)

    @property
    def _has_fixed_part(self) -> bool:
        return any(gates._has_fixed_part for gates in self.models)

    @property
    def _has_proportional_part(self) -> bool:
        return any(gates._has_proportional_part for gates in self.models)


def _largest_terms(models: Sequence[Gates]) -> dict[str, Any]:
    return {name: max(getattr(gates, name) for gates in models) for name in _TERMS}


def joined_gates(models: Sequence[Gates], actuators: Sequence[Entries], segments: int) -> Gates:
    """What `Problem(execution=...)` lists, as one."""
    if any(gates.entries for gates in models):
        models = _by_thruster(models, sum(map(len, actuators)), segments)
    if len(models) < 2:
        return _by_actuator(models[0] if models else Gates(), actuators)
    nodes = [node for gates in models for node in gates._nodes(segments).tolist()]
    if shared := [node for node, count in Counter(nodes).items() if count > 1]:
        raise InputError(f"Problem execution: expected one Gates at each node, got two at node {shared[0]}; use at=")
    if len({gates.on_corrections for gates in models}) > 1:
        raise InputError("Problem execution: expected the same on_corrections in every Gates")
    parts = tuple(_by_actuator(gates, actuators) for gates in models)
    return NodeGates(models=parts, at=nodes, on_corrections=models[0].on_corrections, **_largest_terms(models))


def _by_thruster(models: Sequence[Gates], nu: int, segments: int) -> list[Gates]:
    """One for each set of nodes at which the same models hold."""
    thrusters = list(dict.fromkeys(tuple(gates.entries or range(nu)) for gates in models))
    listed = [entry for entries in thrusters for entry in entries]
    if len(set(listed)) < len(listed) or max(listed) >= nu:
        raise InputError(
            f"Gates entries: expected thrusters that share none of the {nu} in the control, got {thrusters}"
        )
    if len({gates.on_corrections for gates in models}) > 1:
        raise InputError("Problem execution: expected the same on_corrections in every Gates")
    thrusters += [(entry,) for entry in range(nu) if entry not in listed]

    at_node: dict[int, dict[Entries, Gates]] = defaultdict(dict)
    for gates in models:
        entries = tuple(gates.entries or range(nu))
        for node in gates._nodes(segments).tolist():
            if entries in at_node[node]:
                raise InputError(f"Problem execution: expected one Gates for entries {entries}, got two at node {node}")
            at_node[node][entries] = replace(gates, at="all")
    nodes = defaultdict(list)
    for node, found in at_node.items():
        nodes[tuple((entries, found.get(entries, Gates())) for entries in thrusters)].append(node)
    return [ActuatorGates(parts=parts, at=at, on_corrections=models[0].on_corrections) for parts, at in nodes.items()]


def _by_actuator(gates: Gates, actuators: Sequence[Entries]) -> Gates:
    """The same error on each, so that none errs with the size of another's command."""
    if len(actuators) < 2 or isinstance(gates, ActuatorGates):
        return gates
    parts = tuple((entries, gates) for entries in actuators)
    return ActuatorGates(parts=parts, at=gates.at, on_corrections=gates.on_corrections)
