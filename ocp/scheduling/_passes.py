"""What a design would lose without each tracking pass."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, count, instance
from ocp.analysis import SPREAD_TOLERANCE, Total, assessed, total_of, variance_bounds
from ocp.design import Design
from ocp.formulation import Problem
from ocp.problem import DeltaV
from ocp.uncertainty import gram

_GAP = 1.5  # of a source's usual interval: a longer one ends a pass


class TrackingPass(NamedTuple):
    """A source's pass, or a run of so many `passes`, and the design without it.

    Attributes:
        start, end, epochs: Its first and its last measurement, and at how many times it measures.
        budget: The delta-v at the problem's quantile.
        deliveries: For each requirement, the standard deviation over the largest that it allows.
        loss: The largest relative rise in the budget or in one of those.
    """

    source: str
    start: float
    end: float
    passes: int
    epochs: int
    budget: float
    deliveries: dict[str, float]
    loss: float

    @property
    def keeps_requirements(self) -> bool:
        return all(share**2 <= 1 + SPREAD_TOLERANCE for share in self.deliveries.values())


def rank_passes(
    problem: Problem, design: Design, *, sources: Mapping[str, str] | None = None, most: int = 40
) -> list[TrackingPass]:
    """Leave out each pass in turn. The filter adapts, and the gains stay. The greatest loss comes first.

    A pass ends at a gap in its source's measurements. If they are evenly spaced, each is a pass.

    Args:
        sources: By an observation's name, the station that makes it. By default each observation is its own source.
        most: Analyses. If there are more passes, runs of them are left out together, and those that matter most are
            halved until so many are made.
    """
    instance(design, "rank_passes design", Design)
    instance(sources or {}, "rank_passes sources", Mapping)
    most = count(most, "rank_passes most")
    study = _Study(assessed(problem, design)._total, sources or {})
    if not study.passes:
        raise InputError("rank_passes problem: expected an Observation that measures, got none")

    is_few = sum(map(len, study.passes.values())) <= most
    runs = [
        study.without(source, run)
        for source, passes in study.passes.items()
        for run in ([[each] for each in passes] if is_few else [passes])
    ]
    for _ in range((most - len(runs)) // 2):
        if not (divisible := [run for run in runs if run.passes > 1]):
            break
        runs.remove(worst := max(divisible, key=lambda run: run.loss))
        passes = [each for each in study.passes[worst.source] if worst.start <= each[0] <= worst.end]
        half = len(passes) // 2
        runs += [study.without(worst.source, part) for part in (passes[:half], passes[half:])]
    return sorted(runs, key=lambda run: (-run.loss, run.start))


class _Study:
    def __init__(self, total: Total, sources: Mapping[str, str]) -> None:
        self._plant = plant = total.plant
        self._gains = total.dispersion.gains
        self._bounds = list(variance_bounds(plant, None))
        self._sources = [sources.get(sensor.name, sensor.name) for sensor in plant.sensors]
        self._budget, self._deliveries = self._figures(total)
        self.passes = {source: passes for source in dict.fromkeys(self._sources) if (passes := self._passes_of(source))}

    def without(self, source: str, passes: list[Array]) -> TrackingPass:
        start, end = float(passes[0][0]), float(passes[-1][-1])
        dropped = [
            (epochs.times >= start) & (epochs.times <= end) & (own == source)
            for own, epochs in zip(self._sources, self._plant.timeline.tracking, strict=True)
        ]
        budget, deliveries = self._figures(total_of(self._plant.without(dropped), self._gains))
        pairs = [(budget, self._budget), *((deliveries[name], share) for name, share in self._deliveries.items())]
        loss = max((lacking / whole - 1 for lacking, whole in pairs if whole), default=0.0)
        return TrackingPass(source, start, end, len(passes), sum(map(len, passes)), budget, deliveries, loss)

    def _passes_of(self, source: str) -> list[Array]:
        tracking = zip(self._sources, self._plant.timeline.tracking, strict=True)
        sensors = [epochs.times for own, epochs in tracking if own == source]
        times = np.unique(np.concatenate(sensors))
        usual = min((np.median(np.diff(each)) for each in sensors if len(each) > 1), default=0.0)
        ends = np.flatnonzero(np.diff(times) > _GAP * usual) + 1
        return np.split(times, ends) if len(ends) else list(times[:, None])

    def _figures(self, total: Total) -> tuple[float, dict[str, float]]:
        statement = self._plant.statement
        budget = total.budget(statement.quantile or DeltaV.quantile)
        deliveries: dict[str, float] = {}
        for name, share in self._shares(total):
            deliveries[name] = max(share, deliveries.get(name, 0.0))
        return budget.tight if statement.has_tight_budget else budget.sum, deliveries

    def _shares(self, total: Total) -> Iterator[tuple[str, float]]:
        for bound in self._bounds:
            covariances = bound.measured(gram(bound.rows @ total.dispersion.factor[bound.nodes]))
            yield bound.term.name, float(np.linalg.eigvalsh(covariances).max(initial=0.0)) ** 0.5
