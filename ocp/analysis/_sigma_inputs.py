"""Where errors enter a flight of impulses, and their values at the sigma points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices, Mask
from ocp.formulation import Statement, Timeline, may_burn, timeline_of
from ocp.problem import Sensor
from ocp.uncertainty import square_root

_BEFORE_THE_FLIGHT = -1
_TIME_ROUNDING = 1e-6


class Points(NamedTuple):
    """The errors of m equally weighted points, one to a column. They do not change along the flight."""

    initial: Array  # (nx, m)
    navigation: Array  # (N + 1, nx, m), at each node's cut-off
    execution: Array  # (N, nu, m), in standard deviations

    @property
    def half(self) -> Points:
        """One of each opposite pair, which is all that a linear map needs."""
        return Points(*(part[..., : part.shape[-1] // 2] for part in self))


@dataclass(frozen=True, eq=False)
class SigmaInputs:
    """Attributes:

    burns, corrections: (N,), where the nominal may burn, and where feedback acts.
    delays: (N + 1,), from each node's cut-off to the node.
    carried: (N + 1,), the nodes whose estimate is carried on from the node before, or at the first is the mean.
    """

    statement: Statement
    burns: Mask
    corrections: Mask
    delays: Array
    carried: Mask
    points: Points


def sigma_inputs(statement: Statement, *, shared_navigation: bool) -> SigmaInputs:
    """+- sqrt(n) along each of the n inputs. With lambda = 0 the centre, which is the nominal, has no weight."""
    nx = statement.model.nx
    nu = statement.model.nu
    segments = statement.segments
    timeline = timeline_of(statement, statement.times)
    gates = statement.execution
    burns = may_burn(statement)
    corrections = _corrections(statement, timeline)
    commanded = burns | (corrections & gates.on_corrections) | gates._has_fixed_part
    inexact = np.flatnonzero(timeline.inexact & commanded & (not gates._is_exact))

    sources = _sources(statement, timeline)
    used = np.unique(sources[:-1][corrections])
    solutions = {node: timeline.solutions[node] for node in used[used >= 0] if statement.navigation}
    carried = np.zeros(segments + 1, dtype=bool)
    for node in np.flatnonzero(corrections):
        carried[sources[node] + 1 : node + 1] = True

    executed = nx + nu * len(inexact)
    count = executed + nx * (min(len(solutions), 1) if shared_navigation else len(solutions))
    initial, errors, measurements = np.split(count**0.5 * np.hstack([np.eye(count), -np.eye(count)]), [nx, executed])
    execution = np.zeros((segments, nu, 2 * count))
    navigation = np.zeros((segments + 1, nx, 2 * count))
    execution[inexact] = errors.reshape(-1, nu, 2 * count)
    for order, (node, solution) in enumerate(solutions.items()):
        assert solution is not None
        first = 0 if shared_navigation else nx * order
        navigation[node] = square_root(solution.covariance) @ measurements[first : first + nx]
    initial = square_root(statement.initial_covariance) @ initial
    return SigmaInputs(statement, burns, corrections, timeline.delays, carried, Points(initial, navigation, execution))


def beyond_sigma_points(statement: Statement) -> list[str]:
    """What these points cannot carry, apart from process noise, filters and uncertain parameters."""
    model = statement.model
    timeline = timeline_of(statement, statement.times)
    x, u, t = model.symbols()
    nodes = np.flatnonzero(_corrections(statement, timeline))
    sources = _sources(statement, timeline)[nodes]
    is_too_late = timeline.delays[1:] > statement.least_lengths * (1 + _TIME_ROUNDING)
    objections = {
        "a control that also acts between burns": model.impulsive and ca.depends_on(model.equations(x, u, t).motion, u),
        "a cutoff that reaches back past a node with an orbit solution": not statement.terms(Sensor)
        and ((timeline.last_usable[nodes] < sources).any() or is_too_late.any()),
        "a correction on the spread of the initial estimate": statement.prior.spread.any()
        and not statement.terms(Sensor)
        and (sources == _BEFORE_THE_FLIGHT).any(),
    }
    return [text for text, applies in objections.items() if applies]


def _corrections(statement: Statement, timeline: Timeline) -> Mask:
    """A correction needs a coast after it to act on."""
    return timeline.corrections & (statement.least_lengths > 0)


def _sources(statement: Statement, timeline: Timeline) -> Indices:
    """For each node, that of the latest orbit solution."""
    has_solution = np.array([solution is not None or not statement.navigation for solution in timeline.solutions])
    return np.maximum.accumulate(np.where(has_solution, np.arange(len(has_solution)), _BEFORE_THE_FLIGHT))
