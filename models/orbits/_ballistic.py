"""A coast through patch points, such as a quasi-halo, that can serve as a moving target."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp._support import InputError, PropagationError, SolveError
from ocp._support.arguments import Array, assign, finite_array, instance, vector
from ocp.formulation import Trajectory
from ocp.models.forces import Series, within
from ocp.problem import Dynamics, is_symbolic
from ocp.propagation import Flow, flow_about

_GAP = 2e-13  # of the states' sizes
_LONGEST_STEP = 0.2
_MAX_STEPS = 60
_FIT = 1e-11
_FIT_OVER_GAP = 10.0


@dataclass(frozen=True, eq=False)
class BallisticArc:
    """A path with no control near the given patch points, found by Newton steps of least size at fixed times.

    Args:
        times: Increasing, shape (m,), and close enough that errors grow little from one to the next.
        states: Guesses, shape (m, nx). The attribute holds the corrected ones.

    Raises:
        SolveError: The guesses are too far from any such path.
    """

    dynamics: Dynamics = field(repr=False)
    times: Any
    states: Any
    _flow: Flow = field(init=False, repr=False)

    def __post_init__(self) -> None:
        instance(self.dynamics, "BallisticArc dynamics", Dynamics)
        model = self.dynamics._model.coasting
        times, states = vector(self.times, "BallisticArc times"), finite_array(self.states, "BallisticArc states")
        if model.discrete:
            raise InputError("BallisticArc dynamics: expected a differential equation, got a discrete model")
        if len(times) < 2 or (np.diff(times) <= 0).any():
            raise InputError(f"BallisticArc times: expected two or more that increase, got {times}")
        if states.shape != (len(times), model.nx):
            raise InputError(f"BallisticArc states: expected shape {(len(times), model.nx)}, got {states.shape}")
        coast = np.zeros((len(times) - 1, model.nu))
        flow = flow_about(model, states, times, coast, 1e-14)
        states = _joined(flow, Trajectory(times, states, coast))
        assign(self, times=times, states=finite_array(states, "BallisticArc states"), _flow=flow)

    def at(self, times: Any) -> Any:
        """The states, shape (*times.shape, nx); or a column, if `times` is a CasADi expression."""
        if is_symbolic(times):
            return self._series(times)
        instants = within(times, self._span, "BallisticArc")
        return self._flown(instants.ravel()).reshape(*instants.shape, self.states.shape[1])

    @property
    def _span(self) -> tuple[float, float]:
        return self.times[0], self.times[-1]

    def _flown(self, instants: Array) -> Array:
        """From the patch point before each; or back from the first."""
        last = np.clip(np.searchsorted(self.times, instants) - 1, 0, None)
        return self._flow.advance(self.states[last], np.zeros(self._flow.model.nu), self.times[last], instants)

    @functools.cached_property
    def _series(self) -> Series:
        sizes = self._flow.scales.state
        # No polynomial follows the path more closely than its legs meet.
        gap = np.abs((self._flown(self.times) - self.states) / sizes).max()
        tolerance = max(_FIT, _FIT_OVER_GAP * gap)
        return Series(lambda instants: self._flown(instants) / sizes, self._span, "BallisticArc", sizes, tolerance)


def _joined(flow: Flow, guess: Trajectory) -> Array:
    """By Newton's steps, damped by the square of the largest gap (Yamashita and Fukushima, 2001).

    Over many revolutions a small gap may take a long step to close, as the phase drifts. The damping puts those off
    until the others are closed.
    """
    states, scale = guess.states.copy(), flow.scales.state
    for _ in range(_MAX_STEPS):
        try:
            end, A, *_ = flow.along(guess._replace(states=states), noise=False)
        except PropagationError as error:
            raise SolveError(f"no ballistic arc was found near the patch points: {error}") from None
        gaps, A = (end - states[1:]) / scale, A * scale / scale[:, None]
        if np.abs(gaps).max() < _GAP * np.abs(A).max():
            return states
        step = _least_step(gaps, A, np.abs(gaps).max() ** 2)
        states += step * scale * min(1.0, _LONGEST_STEP / np.abs(step).max())
    raise SolveError("no ballistic arc was found near the patch points; give closer guesses, or more of them")


def _least_step(gaps: Array, A: Array, damping: float) -> Array:
    """-J' (J J' + damping I)^-1 gaps, where J has the blocks (A_k, -I), so that J J' is banded."""
    from scipy.linalg import solveh_banded

    legs, nx = gaps.shape
    diagonal = A @ A.mT + (1 + damping) * np.eye(nx)
    columns = np.concatenate([diagonal, -np.roll(A, -1, axis=0), np.zeros_like(A)], axis=1)
    bands = np.stack([columns[:, j : j + 2 * nx, j] for j in range(nx)], axis=1).reshape(-1, 2 * nx).T
    pull = solveh_banded(bands[: legs * nx], gaps.ravel(), lower=True).reshape(legs, nx)
    return np.pad(pull, [(1, 0), (0, 0)]) - np.pad(np.einsum("kij,ki->kj", A, pull), [(0, 1), (0, 0)])
