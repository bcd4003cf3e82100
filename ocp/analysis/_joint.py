"""The joint covariance of several random vectors, as linear steps and fresh noise change them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ocp.problem._arrays import Array


class Joint:
    """The covariance of a stack s of named parts. If it is `split`, each source of error has a layer of its own.

    A vector that is linear in s is given by its matrix, so `joint["a"] + joint["b"]` stands for a + b.
    """

    def __init__(self, sizes: Mapping[str, int], *, split: bool) -> None:
        ends = np.cumsum(list(sizes.values()))
        self._places = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
        self._identity = np.eye(ends[-1])
        self._response = np.zeros((ends[-1], 0))
        self._split = split
        self._sources: list[str] = []
        self._layers = np.zeros((0 if split else 1, *self._identity.shape))

    def __getitem__(self, part: str) -> Array:
        return self._identity[self._places[part]]

    def covariance(self, first: Array, second: Array | None = None) -> Array:
        """Cov[first s, second s]; by default that of the first with itself."""
        return first @ self._layers.sum(axis=0) @ (first if second is None else second).T

    def by_source(self, vector: Array) -> dict[str, Array]:
        return dict(zip(self._sources, vector @ self._layers @ vector.T, strict=True))

    def mark(self, vector: Array) -> None:
        """Start to follow how the stack responds to these parts of it, as they are now."""
        self._response = vector.T

    def response(self, vector: Array) -> Array:
        """The slope of a vector in the marked parts."""
        return vector @ self._response

    def assign(self, parts: Mapping[str, Array]) -> None:
        """Replace these parts, all at once, by vectors that are linear in the present ones."""
        step = self._identity.copy()
        for part, vector in parts.items():
            step[self._places[part]] = vector
        layers = step @ self._layers @ step.T
        self._layers = (layers + layers.mT) / 2
        self._response = step @ self._response

    def disturb(self, source: str, covariance: Array, effects: Mapping[str, Array]) -> None:
        """Draw a fresh vector of this `covariance`, and add each matrix of `effects` times it to that part."""
        if not covariance.any():
            return
        effect = np.zeros((len(self._identity), len(covariance)))
        for part, matrix in effects.items():
            effect[self._places[part]] = matrix
        layer = self._layer_of(source)
        self._layers[layer] += effect @ covariance @ effect.T

    def _layer_of(self, source: str) -> int:
        if not self._split:
            return 0
        if source not in self._sources:
            self._sources.append(source)
            self._layers = np.pad(self._layers, [(0, 1), (0, 0), (0, 0)])
        return self._sources.index(source)
