"""What happens at each node: the schedule and the navigation, resolved on one grid of times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp._errors import InputError
from ocp.problem._arrays import Array, Indices, Mask
from ocp.problem._navigation_error import DelayedFix
from ocp.problem._statement import Statement

BEFORE_ANY_READING = -1

_SAME_TIME = 1e-9  # of the flight's duration
_FITS = 1 + 1e-6  # a cut-off may exceed its segment by rounding


@dataclass(frozen=True, eq=False)
class Timeline:
    """The analysis, the Monte Carlo and the exported C all follow this.

    Attributes:
        burns, corrections: (N,), the nodes that may have a nominal control, and feedback.
        erring: (N,), the nodes with execution error.
        fixes: (N + 1,), the orbit solution that replaces the estimate at each node, or None.
        delays: (N + 1,), how long before its node that solution is made. It falls within the segment before.
        last_readings: (N,), the last node whose readings a command may use, or `BEFORE_ANY_READING`.
    """

    burns: Mask
    corrections: Mask
    erring: Mask
    fixes: tuple[DelayedFix | None, ...]
    delays: Array
    last_readings: Indices

    @property
    def stale(self) -> Mask:
        """The corrections that leave out some readings, and so need an estimate of their own."""
        return self.last_readings < np.arange(len(self.last_readings))

    @property
    def slots(self) -> Indices:
        """Where each stale correction's estimate waits from its cut-off, (N,); -1 for other nodes.

        A place is used again once its correction is made, so there are only as many as wait together.
        """
        slots = np.full(len(self.last_readings), -1)
        busy_until: list[int] = []
        for node in sorted(np.flatnonzero(self.stale).tolist(), key=lambda node: self.last_readings[node]):
            free = [slot for slot, until in enumerate(busy_until) if until < self.last_readings[node]]
            if not free:
                free = [len(busy_until)]
                busy_until.append(node)
            slots[node] = free[0]
            busy_until[free[0]] = node
        return slots

    def cut_off_at(self, node: int) -> Indices:
        """The stale corrections whose estimate is the one after this node's readings."""
        return np.flatnonzero(self.stale & (self.last_readings == node))


def timeline_of(statement: Statement, times: Array) -> Timeline:
    """Raises `InputError` where the schedule and the navigation contradict each other."""
    segments = len(times) - 1
    schedule = statement.schedule
    fixes = _fixes(statement, segments)
    burns = schedule._burn_mask(segments)
    corrections = schedule._correction_mask(segments)
    if schedule.corrections == "all" and any(fixes):
        corrections = np.array([fix is not None for fix in fixes[:-1]])
    cutoffs = schedule._cutoffs(corrections)

    gates = statement.execution
    erring = (burns | (corrections & gates.on_corrections)) & np.isin(np.arange(segments), gates._nodes(segments))

    delays = _delays(statement, fixes, cutoffs, np.diff(times))
    if fixes[0] is not None:
        cutoffs[0] = 0.0  # the first node's solution stands for the tracking before the flight
    return Timeline(burns, corrections, erring, fixes, delays, _last_readings(times, delays, cutoffs))


def _fixes(statement: Statement, segments: int) -> tuple[DelayedFix | None, ...]:
    sources = statement.terms(DelayedFix)
    if sources and len(sources) < len(statement.navigation):
        raise InputError("Problem navigation: expected Observations or NavigationErrors alone, got both kinds")
    if not statement.navigation and np.any(statement.schedule.cutoff):
        # With a cut-off, even a state that is known exactly is known late.
        sources = [DelayedFix("exact state", np.zeros((statement.model.nx,) * 2), 0.0, "all")]
    fixes: list[DelayedFix | None] = [None] * (segments + 1)
    for source in sources:
        for node in source.nodes(segments):
            if fixes[node] is not None:
                raise InputError(
                    f"Problem navigation: expected a NavigationError alone at each node, got two at node {node}; "
                    "give each its own nodes with at="
                )
            fixes[node] = source
    return tuple(fixes)


def _delays(statement: Statement, fixes: tuple[DelayedFix | None, ...], cutoffs: Array, lengths: Array) -> Array:
    """A correction's own orbit solution is made at its cut-off. Nothing precedes the first node."""
    delays = np.zeros(len(fixes))
    for node, fix in enumerate(fixes):
        if fix is None or node == 0:
            continue
        length, cutoff = lengths[node - 1], cutoffs[node]
        delays[node] = fix.cutoff
        if cutoff <= length * _FITS and not statement.model.discrete:
            delays[node] = max(fix.cutoff, cutoff)
        elif cutoff > fix.cutoff and fix.at != "all":
            raise InputError(
                f"Schedule cutoff: the correction at node {node} could not use its own {fix.name}, since its cutoff "
                f"of {cutoff:g} does not fall inside the segment before; state that solution at an earlier node"
            )
        delays[node] = min(delays[node], length)
    return delays


def _last_readings(times: Array, delays: Array, cutoffs: Array) -> Indices:
    nodes = np.arange(len(cutoffs))
    slack = _SAME_TIME * (times[-1] - times[0]) + 4 * np.spacing(np.abs(times).max())
    old_enough = np.searchsorted(times - delays, times[:-1] - cutoffs / _FITS + slack, side="right") - 1
    return np.minimum(old_enough, nodes)
