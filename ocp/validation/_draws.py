"""Where a flight's standard normal draws come from: a seed, or a table that an estimator has chosen."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from ocp._support.arguments import Array


class GivenDraws:
    """Hands out the columns of a table in turn, and zeros when there are no more. Each row is one flight."""

    def __init__(self, table: Array) -> None:
        self._table = table
        self.used = 0

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        _, count = shape
        draws = self._table[:, self.used : self.used + count]
        self.used += count
        return draws if draws.shape[1] == count else np.zeros(shape)


Normals: TypeAlias = np.random.Generator | GivenDraws


class Streams(NamedTuple):
    """One for each source of error, so that designs for one problem meet the same errors."""

    initial: Normals
    execution: Normals
    process: Normals
    navigation: Normals
    probes: Normals
    operations: Normals

    @classmethod
    def of(cls, source: np.random.SeedSequence | GivenDraws) -> Streams:
        if isinstance(source, GivenDraws):
            return cls(*[source] * len(cls._fields))
        return cls(*map(np.random.default_rng, source.spawn(len(cls._fields))))
