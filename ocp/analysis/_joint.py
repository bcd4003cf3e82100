"""The joint distribution of several normal vectors, as linear steps and fresh noise change them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ocp._support.arguments import Array
from ocp.uncertainty import narrowed

_GROWTH = 2  # the factor's width may grow this many times before it is narrowed again


class Joint:
    """A stack s = F w of named parts, w being standard normal. If it is `split`, each source has columns of its own.

    A vector that is linear in s is given by its matrix, so `joint["a"] + joint["b"]` stands for a + b.
    """

    def __init__(self, sizes: Mapping[str, int], *, split: bool) -> None:
        ends = np.cumsum(list(sizes.values()))
        self._places = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
        self._identity = np.eye(ends[-1])
        self._responses: dict[str, Array] = {}
        self._factor = np.zeros((ends[-1], 0))
        self._split = split
        self._sources: list[str] = []  # of each column of F
        self._narrow_width = ends[-1]

    def __getitem__(self, part: str) -> Array:
        return self._identity[self._places[part]]

    def factor(self, vector: Array) -> Array:
        """S with S S' = Cov[vector s]."""
        return vector @ self._factor

    def covariance(self, first: Array, second: Array | None = None) -> Array:
        """Cov[first s, second s]; by default that of the first with itself."""
        factor = self.factor(first)
        return factor @ (factor if second is None else self.factor(second)).T

    def by_source(self, vector: Array) -> dict[str, Array]:
        """A factor of the covariance that each source causes."""
        factor = self.factor(vector)
        sources = np.array(self._sources)
        return {source: factor[:, sources == source] for source in dict.fromkeys(self._sources)}

    def mark(self, name: str, vector: Array) -> None:
        """Start to follow how the stack responds to these parts of it, as they are now."""
        self._responses[name] = vector.T

    def response(self, name: str, vector: Array) -> Array:
        """The slope of a vector in the parts that were marked under this name; empty before the first mark."""
        return vector @ self._responses[name] if name in self._responses else vector[:, :0]

    def assign(self, parts: Mapping[str, Array]) -> None:
        """Replace these parts, all at once, by vectors that are linear in the present ones."""
        step = self._identity.copy()
        for part, vector in parts.items():
            step[self._places[part]] = vector
        self._factor = step @ self._factor
        self._responses = {name: step @ response for name, response in self._responses.items()}

    def disturb(self, source: str, effects: Mapping[str, Array]) -> None:
        """Draw a fresh standard normal vector, and add each matrix of `effects` times it to that part."""
        columns = np.zeros((len(self._identity), next(iter(effects.values())).shape[1]))
        for part, matrix in effects.items():
            columns[self._places[part]] = matrix
        if not columns.any():
            return
        self._factor = np.concatenate([self._factor, columns], axis=1)
        self._sources += [source if self._split else ""] * columns.shape[1]
        if len(self._sources) > _GROWTH * self._narrow_width:
            self._narrow()

    def _narrow(self) -> None:
        factors = {source: narrowed(factor) for source, factor in self.by_source(self._identity).items()}
        self._factor = np.hstack(list(factors.values()))
        self._sources = [source for source, factor in factors.items() for _ in factor.T]
        self._narrow_width = len(self._sources)
