"""Whether a force that the dynamics leave out would rival the predicted dispersion."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np

from ocp._support.arguments import Array
from ocp.formulation import Problem, Trajectory
from ocp.propagation import Flow, typical_scales

_RIVALS = 0.5  # standard deviations; an offset of this size triples a risk of 0.3 %
_TOLERANCE = 1e-8


def omitted_forces(problem: Problem, nominal: Trajectory, gains: Array | None, covariances: Array) -> tuple[str, ...]:
    """A sentence on each such force, the largest first.

    Its effect d goes through the closed loop, d+ = (A + B K) d + change, as if the corrections knew of it at once.
    It is compared at the last node, at those of the requirements, and where it is largest.
    """
    statement = problem._statement.following(nominal.times, nominal.controls)
    omitted, *others = {each._omitted for each in [phase.dynamics for phase in problem.phases] or [problem.dynamics]}
    dispersions = np.sqrt(np.trace(covariances[:, :3, :3], axis1=1, axis2=2))
    if omitted is None or others or statement.model.nx < 6 or statement.model.discrete or not dispersions.any():
        return ()

    times, states, controls = nominal
    flow = Flow(statement.model, typical_scales(statement, nominal), _TOLERANCE)
    ends, A, B, *_ = flow.transition(states[:-1], controls, times[:-1], times[1:], noise=False)
    steps = A if gains is None else A + B @ gains
    departures = flow.advance(states[:-1], controls, times[:-1], times[:-1])
    judged = [len(controls), *(node for term in statement.requirements for node in term.nodes(len(controls)))]

    def effect_of(changes: Array) -> Array:
        effects = np.zeros_like(states)
        effects[1:, :6] = np.nan_to_num(changes)
        for k, step in enumerate(steps):
            effects[k + 1] += step @ effects[k]
        return np.linalg.norm(effects[:, :3], axis=1)

    found = []
    for force, remedy, ends_without, ends_with in omitted(times, departures[:, :6]):
        # Terms that the user has added to the equations may stand for the force already.
        distances = min(effect_of(ends_with - ends_without), effect_of(ends_with - ends[:, :6]), key=np.max)
        ratios = np.divide(distances, dispersions, out=np.zeros_like(distances), where=dispersions > 0)
        node = max([*judged, int(distances.argmax())], key=ratios.__getitem__)
        if ratios[node] > _RIVALS:
            effect = (
                f"{_rounded(distances[node])} km, where {_rounded(dispersions[node])} km of dispersion is predicted"
            )
            found.append(
                (ratios[node], f"the dynamics leave out {force}, which moves the path by about {effect}. {remedy}")
            )
    return tuple(sentence for _, sentence in sorted(found, reverse=True))


def warn_of_omissions(sentences: Iterable[str], calls_down: int) -> None:
    """The caller is so many calls below the user's own."""
    for sentence in sentences:
        warnings.warn(sentence, stacklevel=calls_down + 2)


def _rounded(value: float) -> str:
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")
