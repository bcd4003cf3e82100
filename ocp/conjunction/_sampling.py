"""Check a probability of collision by flying both objects through the integrator, with no linearisation."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ocp._support import TimeLimitError, is_out_of_time
from ocp._support.arguments import Array
from ocp.analysis import execution_covariances
from ocp.conjunction._encounter import STEPS, closest_on_chords
from ocp.conjunction._event import Burn, Event
from ocp.conjunction._near_misses import NearMisses
from ocp.problem import Gates
from ocp.uncertainty import square_root
from ocp.validation import CONFIDENCE, Finding, RareRisks, rare_risks

COLLISION = "collision"  # the name of the finding

_TAIL = (1 - CONFIDENCE) / 2
_SURELY_MORE = 2.0  # the blind search's interval is too narrow in so thin a tube
_NEWTON_STEPS = 3
_COAST = np.zeros(3)


def collision_finding(
    events: Sequence[Event], burn: Burn | None, gates: Gates, limit: float, flights: int, seed: int
) -> Finding:
    """The sum over the messages, from up to so many `flights` for each."""
    random = np.random.default_rng(seed)
    samplers = [_Sampler(event, burn, gates) for event in events]
    estimates = [sampler.estimate(limit / len(events), flights, random) for sampler in samplers]
    risks, variances, grains = zip(*estimates, strict=True)
    total = RareRisks(np.sum(risks, axis=0), np.sum(variances, axis=0), max(grains))
    low, high = (float(end[-1]) for end in total.interval(_TAIL))
    flown = sum(sampler.flown for sampler in samplers)
    return Finding(COLLISION, "risk", limit, float(total.risks[-1]), (low, high), None, rare_flights=flown)


class _Sampler:
    def __init__(self, event: Event, burn: Burn | None, gates: Gates) -> None:
        self._flight = event, burn, gates
        self._encounters = event.after(burn, gates) if burn else [event.encounter]
        self.flown = 0

    def estimate(self, limit: float, flights: int, random: np.random.Generator) -> RareRisks:
        """Half the flights are near the collisions that the analysis foresees. The rest search blindly for others."""
        near = NearMisses(self._encounters)
        draws = near.drawn(flights // 2, random)
        hits = self._margins(draws)[:, 0, 0] > 0
        parts = np.zeros((len(draws), 2))
        parts[hits] = near.weights(draws[hits])[:, None] / len(draws)
        guided = RareRisks.of(parts)
        blind = rare_risks(self._margins, draws.shape[1], limit, flights // 2, random)
        has_found_more = blind.interval(_TAIL)[0][-1] > _SURELY_MORE * guided.interval(_TAIL)[1][-1]
        return blind if has_found_more or not hits.any() else guided

    def _margins(self, draws: Array) -> Array:
        if is_out_of_time():
            raise TimeLimitError("the time limit ended the Monte Carlo")
        self.flown += len(draws)
        distances = least_distances(*self._flight, draws)
        return (1 - distances / self._encounters[0].radius)[:, None, None]


def least_distances(event: Event, burn: Burn | None, gates: Gates, draws: Array) -> Array:
    """For each row of standard normal `draws`: six for the primary, three for any burn, and six for the secondary."""
    encounter, flow = event.encounter, event.flow
    at_tca = np.zeros(len(draws))
    primary = encounter.primary.states(draws[:, :6], at_tca)
    secondary = encounter.secondary.states(draws[:, -6:], at_tca)
    first, last = encounter.span
    if burn is None:
        return _closest(event, primary, secondary, (first, last))

    states = flow.advance(primary, _COAST, event.tca, burn.time)
    radial, normal = states[:, :3], np.cross(states[:, :3], states[:, 3:])
    axes = np.stack([radial, np.cross(normal, radial), normal], axis=-1)
    executed = burn.rtn + draws[:, 6:9] @ square_root(execution_covariances(gates, burn.rtn[None])[0]).T
    states[:, 3:] += (axes / np.linalg.norm(axes, axis=1, keepdims=True) @ executed[..., None])[..., 0]
    when = burn.time - event.tca
    later = _closest(event, flow.advance(states, _COAST, burn.time, event.tca), secondary, (max(first, when), last))
    return np.minimum(later, _closest(event, primary, secondary, (first, when))) if when > first else later


def _closest(event: Event, primary: Array, secondary: Array, span: tuple[float, float]) -> Array:
    """From their states at the closest approach. A slow encounter is first searched on a grid."""
    pairs = np.vstack([primary, secondary])
    times = np.zeros(len(primary))

    def moved(pairs: Array, start: Array | float, end: Array | float) -> Array:
        start, end = (event.tca + np.resize(each, (len(pairs), 1)) for each in (start, end))
        return event.flow.advance(pairs, _COAST, start, end)

    bounds = np.full((len(primary), 2), span)
    if not event.encounter.is_fast:
        grid = np.linspace(*span, STEPS + 1)
        flown = [moved(pairs, 0.0, grid[0])]
        for start, end in itertools.pairwise(grid):
            flown.append(moved(flown[-1], start, end))
        path = np.subtract(*np.split(np.stack(flown, axis=1)[..., :3], 2))
        nearest, miss, lengths = closest_on_chords(path)
        steps = np.hypot(miss, (nearest - nearest.clip(0, 1)) * lengths).argmin(axis=1)
        bounds = np.column_stack([grid[(steps - 1).clip(min=0)], grid[(steps + 2).clip(max=STEPS)]])
        pairs = np.array(flown)[np.tile(steps, 2), np.arange(len(pairs))]
        shares = nearest[np.arange(len(steps)), steps].clip(0, 1)
        times = grid[steps] + shares * (grid[1] - grid[0])
        pairs = moved(pairs, grid[steps], times)

    least = np.full(len(primary), np.inf)
    for _ in range(_NEWTON_STEPS):
        position, velocity = np.split(np.subtract(*np.split(pairs, 2)), 2, axis=1)
        later = (times - np.sum(position * velocity, axis=1) / np.sum(velocity**2, axis=1)).clip(*bounds.T)
        pairs, times = moved(pairs, times, later), later
        least = np.fmin(least, np.linalg.norm(np.subtract(*np.split(pairs[:, :3], 2)), axis=1))
    return least
