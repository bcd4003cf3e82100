"""Fly samples through disturbances that are correlated in time."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp._errors import InputError
from ocp.problem._arrays import Array
from ocp.problem._model import Model
from ocp.problem._symbols import safe_norm
from ocp.problem._unmodelled import Disturbance
from ocp.propagation._flow import Flow
from ocp.propagation._scales import Scales

_HOLDS = 4  # in a correlation time; holding adds 0.5 % to the power at low frequencies
_MOST_HOLDS = 100_000


class Gusts:
    """Each sample's Gauss-Markov processes, held over short pieces of the flight as further controls."""

    def __init__(
        self, sources: tuple[Disturbance, ...], flow: Flow, duration: float, samples: int, random: np.random.Generator
    ) -> None:
        self._random, self.flow = random, flow
        self._times = np.array([s.correlation_time for s in sources for _ in range(s.function.size2_out(0))])
        self._values = random.standard_normal((samples, len(self._times)))
        self._hold, self._held = self._times.min(initial=np.inf) / _HOLDS, 0.0
        if not sources:
            return
        if duration > _MOST_HOLDS * self._hold:
            raise InputError(
                f"GaussMarkov correlation_time: expected at least {_HOLDS * duration / _MOST_HOLDS:g} for this flight, "
                f"got {self._times.min():g}; state so fast a process as the noise of the Dynamics"
            )
        scales = Scales(flow.scales.state, np.append(flow.scales.control, np.ones(len(self._times))))
        self.flow = Flow(_disturbed(flow.model, sources), scales, flow.tolerance, flow.slack)

    def pieces(self, controls: Array, start: float, end: float) -> Iterator[tuple[Array, float, float]]:
        """The controls of `flow`, and the times between which they hold."""
        if not len(self._times):
            yield controls, start, end
            return
        edges = np.linspace(start, end, max(math.ceil((end - start) / self._hold), 1) + 1)
        for first, last in itertools.pairwise(edges):
            # The exact transition from the middle of one piece to the middle of the next.
            kept = np.exp(-(self._held + last - first) / (2 * self._times))
            self._values = kept * self._values + np.sqrt(1 - kept**2) * self._random.standard_normal(self._values.shape)
            self._held = last - first
            yield np.hstack([controls, self._values]), first, last


@functools.lru_cache(maxsize=16)
def _disturbed(model: Model, sources: tuple[Disturbance, ...]) -> Model:
    x, u, t, h, p, magnitude = model.function.sx_in()
    nx = sources[0].function.numel_in(0)  # any uncertain parameters follow, and are not disturbed
    effect = ca.horzcat(*(source.function(x[:nx], u, t) for source in sources))
    effect = ca.vertcat(effect, ca.SX(model.nx - nx, effect.shape[1]))
    values = ca.SX.sym("gust", effect.shape[1])
    motion, noise, jump = model.function(x, u, t, h, p, safe_norm(u))
    return replace(
        model,
        function=ca.Function(
            "model", [x, ca.vertcat(u, values), t, h, p, magnitude], [motion + effect @ values, noise, jump]
        ),
        control_names=(*model.control_names, *map(str, values.elements())),
    )
