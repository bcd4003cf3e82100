"""What happens at each node: the schedule and the navigation, resolved on one grid of times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, Mask
from ocp.formulation._statement import Statement
from ocp.problem import OrbitSolutionTerm

BEFORE_ANY_MEASUREMENT = -1

_SAME_TIME = 1e-9  # of the flight's duration
_FITS = 1 + 1e-6  # a cut-off may exceed its segment by rounding


@dataclass(frozen=True, eq=False)
class Timeline:
    """The analysis, the Monte Carlo and the exported C all follow this.

    Attributes:
        burns, corrections: (N,), the nodes that may have a nominal control, and feedback.
        inexact: (N,), the nodes with execution error.
        solutions: (N + 1,), the orbit solution that replaces the estimate at each node, or None.
        delays: (N + 1,), how long before its node that solution is made. It falls within the segment before.
        last_usable: (N,), the last node whose measurements a command may use, or `BEFORE_ANY_MEASUREMENT`.
    """

    burns: Mask
    corrections: Mask
    inexact: Mask
    solutions: tuple[OrbitSolutionTerm | None, ...]
    delays: Array
    last_usable: Indices

    @property
    def stale(self) -> Mask:
        """The corrections that leave out some measurements, and so need an estimate of their own."""
        return self.last_usable < np.arange(len(self.last_usable))

    @property
    def slots(self) -> Indices:
        """Where each stale correction's estimate waits from its cut-off, (N,); -1 for other nodes.

        A place is used again once its correction is made, so there are only as many as wait together.
        """
        slots = np.full(len(self.last_usable), -1)
        busy_until: list[int] = []
        for node in sorted(np.flatnonzero(self.stale).tolist(), key=lambda node: self.last_usable[node]):
            free = [slot for slot, until in enumerate(busy_until) if until < self.last_usable[node]]
            if not free:
                free = [len(busy_until)]
                busy_until.append(node)
            slots[node] = free[0]
            busy_until[free[0]] = node
        return slots

    def cut_off_at(self, node: int) -> Indices:
        """The stale corrections whose estimate is the one after this node's measurements."""
        return np.flatnonzero(self.stale & (self.last_usable == node))


def timeline_of(statement: Statement, times: Array) -> Timeline:
    """Raises `InputError` where the schedule and the navigation contradict each other."""
    segments = len(times) - 1
    schedule = statement.schedule
    solutions = _solutions(statement, segments)
    burns = schedule._burn_mask(segments)
    corrections = schedule._correction_mask(segments)
    if schedule.corrections == "all" and any(solutions):
        corrections = np.array([solution is not None for solution in solutions[:-1]])
    cutoffs = schedule._cutoffs(corrections)

    gates = statement.execution
    inexact = (burns | (corrections & gates.on_corrections)) & np.isin(np.arange(segments), gates._nodes(segments))

    delays = _delays(statement, solutions, cutoffs, np.diff(times))
    if solutions[0] is not None:
        cutoffs[0] = 0.0  # the first node's solution stands for the tracking before the flight
    return Timeline(burns, corrections, inexact, solutions, delays, _last_usable(times, delays, cutoffs))


def _solutions(statement: Statement, segments: int) -> tuple[OrbitSolutionTerm | None, ...]:
    sources = statement.terms(OrbitSolutionTerm)
    if sources and len(sources) < len(statement.navigation):
        raise InputError("Problem navigation: expected Observations or NavigationErrors alone, got both kinds")
    if not statement.navigation and np.any(statement.schedule.cutoff):
        # With a cut-off, even a state that is known exactly is known late.
        sources = [OrbitSolutionTerm("exact state", np.zeros((statement.model.nx,) * 2), 0.0, "all")]
    solutions: list[OrbitSolutionTerm | None] = [None] * (segments + 1)
    for source in sources:
        for node in source.nodes(segments):
            if solutions[node] is not None:
                raise InputError(
                    f"Problem navigation: expected a NavigationError alone at each node, got two at node {node}; "
                    "give each its own nodes with at="
                )
            solutions[node] = source
    return tuple(solutions)


def _delays(
    statement: Statement, solutions: tuple[OrbitSolutionTerm | None, ...], cutoffs: Array, lengths: Array
) -> Array:
    """A correction's own orbit solution is made at its cut-off. Nothing precedes the first node."""
    delays = np.zeros(len(solutions))
    for node, solution in enumerate(solutions):
        if solution is None or node == 0:
            continue
        length, cutoff = lengths[node - 1], cutoffs[node]
        delays[node] = solution.cutoff
        if cutoff <= length * _FITS and not statement.model.discrete:
            delays[node] = max(solution.cutoff, cutoff)
        elif cutoff > solution.cutoff and solution.at != "all":
            raise InputError(
                f"Schedule cutoff: the correction at node {node} could not use its own {solution.name}, since its "
                f"cutoff of {cutoff:g} does not fall inside the segment before; state that solution at an earlier node"
            )
        delays[node] = min(delays[node], length)
    return delays


def _last_usable(times: Array, delays: Array, cutoffs: Array) -> Indices:
    nodes = np.arange(len(cutoffs))
    slack = _SAME_TIME * (times[-1] - times[0]) + 4 * np.spacing(np.abs(times).max())
    old_enough = np.searchsorted(times - delays, times[:-1] - cutoffs / _FITS + slack, side="right") - 1
    return np.minimum(old_enough, nodes)
