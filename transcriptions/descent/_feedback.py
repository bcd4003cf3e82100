"""The feedback for the lightest mass: the closed-form law, and its counterpart for commands held over a step.

Gains give accelerations. The thrust gain (m / m_l) K_l of any mass m is then the one gain K_l / m_l, and
every vehicle heavier than m_l has the same closed loop with less noise. The closed form is eqs. 40 to 46 of Ridderhof
and Tsiotras, and the gain for any mass their eq. 51.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp._support import SolveError
from ocp._support.arguments import Array
from ocp.transcriptions.descent._landing import Landing
from ocp.uncertainty import (
    ClosedForm,
    Coefficients,
    SteeringLaw,
    largest_deviation,
    sandwich,
    standard_deviations,
    whitening,
)

_DRIFT = np.eye(6, k=3)
_INPUT = np.eye(6, 3, k=-3)
_MATCH_TOLERANCE = 1e-8  # of the target, in variance
_MAX_NEWTON_STEPS = 60
_CORRECTIONS = 0.4 * 0.4 ** np.arange(5)  # of a velocity error in one step, on finer and finer grids
_MOST_SEGMENTS = 3000  # of a divided grid
_MAX_HALVINGS = 30
_RANK_TOLERANCE = 1e-15


class Weights(NamedTuple):
    state: Array  # (6, 6), on the deviation of (r, v)
    thrust: float  # on the deviation of the thrust


class HeldFeedback(NamedTuple):
    gains: Array  # (N, 3, 6)
    covariances: Array  # (N + 1, 6, 6)


def closed_form(landing: Landing, weights: Weights, times: Array, target: Array) -> ClosedForm:
    on_velocity = _INPUT @ _INPUT.T * landing.vehicle.force_noise**2

    def system(t: float) -> Coefficients:
        square = landing.mass_bounds(t)[0] ** 2
        return Coefficients(_DRIFT, _INPUT, _INPUT.T / (weights.thrust * square), on_velocity / square, weights.state)

    return ClosedForm(system, times, landing.initial_covariance, target)


def thrust_deviations(landing: Landing, times: Array, gains: Array, covariances: Array) -> Array:
    """At each time, a bound on the thrust's standard deviation in any direction, for any mass within bounds."""
    return landing.mass_bounds(times)[1] * largest_deviation(sandwich(gains, covariances))


def step_matrices(times: Array) -> tuple[Array, Array]:
    """A (N, 6, 6) and B (N, 6, 3) in (r, v)+ = A (r, v) + B acceleration."""
    h = np.diff(times)[:, None, None]
    return np.eye(6) + h * _DRIFT, h * _INPUT + h**2 / 2 * (_DRIFT @ _INPUT)


def _step_noise(landing: Landing, times: Array) -> Array:
    """The covariance that each step adds to the lightest vehicle, (N, 6, 6)."""
    points, weights = np.polynomial.legendre.leggauss(4)
    h = np.diff(times)[:, None]
    remaining = h * (1 + points) / 2
    intensity = landing.vehicle.force_noise / landing.mass_bounds(times[1:, None] - remaining)[0]
    carried = _INPUT + remaining[..., None, None] * (_DRIFT @ _INPUT)
    return np.einsum("kq,kqij->kij", h / 2 * weights * intensity**2, carried @ carried.mT)


def divided_grids(landing: Landing, law: SteeringLaw) -> Iterator[Array]:
    """The law's grid, and then finer ones that divide the steps in which its feedback acts fastest.

    A grid is not divided if its duration is fixed, or if a constraint names nodes inside it.
    """
    statement = landing.statement
    times = law.times
    yield times
    if statement.horizon.duration_bounds is None or any(
        t.at not in ("all", (0,), (-1,)) for t in statement.constraints
    ):
        return
    rates = np.abs(np.linalg.eigvals(_DRIFT + _INPUT @ law.gains)).max(axis=1)
    rates = np.maximum(rates, np.linalg.norm(law.gains[:, :, 3:], 2, axis=(1, 2)))
    corrections = np.diff(times) * np.maximum(rates[:-1], rates[1:])
    steps = len(times) - 1
    for allowed in _CORRECTIONS:
        parts = np.maximum(np.ceil(corrections / allowed), 1).astype(int)
        if steps < parts.sum() <= _MOST_SEGMENTS:
            steps = parts.sum()
            yield np.interp(np.arange(steps + 1), np.append(0, np.cumsum(parts)), times)


class _RiccatiSweep(NamedTuple):
    feedback: HeldFeedback
    miss: Array  # the final covariance less the target: the gradient of `dual`
    dual: float
    curvature: Array  # (36, 36): minus the derivative of `miss`


def held_feedback(landing: Landing, weights: Weights, times: Array, target: Array, law: SteeringLaw) -> HeldFeedback:
    """Gains that end on the target although each command is held over its step.

    The closed-form gain, merely sampled, misses the target by an error of the order of the step. The held
    problem's optimum also follows from a Riccati equation, and Newton's method finds its final value from the
    closed-form `law`'s. That value maximises a concave dual, which makes a line search safe.
    """
    white = whitening(target, standard_deviations(target))
    colour = target @ white.T
    h = np.diff(times)[:, None, None]
    A, B = step_matrices(times)
    A = white @ A @ colour
    B = white @ B
    noise = sandwich(white, _step_noise(landing, times))
    if largest_deviation(noise[-1]) >= 1:
        raise SolveError("the noise of the last step alone exceeds the final covariance; use more segments")
    Q = h * sandwich(colour.T, weights.state)
    R = h * weights.thrust * landing.mass_bounds(times[:-1, None, None] + h / 2)[0] ** 2 * np.eye(3)
    system = A, B, noise, Q, R, sandwich(white, landing.initial_covariance)

    final = sandwich(colour.T, law._final_riccati)
    here = _sweep(final, *system)
    if here is None:
        final = np.zeros((6, 6))
        here = _sweep(final, *system)
    for _ in range(_MAX_NEWTON_STEPS):
        if here is None:
            break
        miss = np.linalg.norm(here.miss)
        if miss <= _MATCH_TOLERANCE:
            return HeldFeedback(here.feedback.gains @ white, sandwich(colour, here.feedback.covariances))
        step = np.linalg.lstsq(here.curvature, here.miss.ravel(), rcond=_RANK_TOLERANCE)[0].reshape(6, 6)
        before = here
        here = None
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            moved = final + length * (step + step.T) / 2
            candidate = _sweep(moved, *system)
            # Near the optimum the dual's rise is lost in rounding, and only the miss shows progress.
            if candidate is not None and (candidate.dual > before.dual or np.linalg.norm(candidate.miss) < miss / 2):
                final = moved
                here = candidate
                break
    raise SolveError("no gain that is held over these steps reaches the final covariance; use more segments")


def _sweep(final: Array, A: Array, B: Array, noise: Array, Q: Array, R: Array, initial: Array) -> _RiccatiSweep | None:
    """The regulator for one final weight, where the target is I; None if that weight gives it no minimum."""
    steps = len(A)
    gains = np.empty((steps, 3, 6))
    hessians = np.empty((steps, 3, 3))
    closed = np.empty_like(A)
    riccati, to_end, covariances = (np.empty((steps + 1, 6, 6)) for _ in range(3))
    riccati[-1] = final
    to_end[-1] = np.eye(6)
    covariances[0] = initial
    for k in reversed(range(steps)):
        weighted = B[k].T @ riccati[k + 1]
        hessians[k] = R[k] + weighted @ B[k]
        gains[k] = gain = -np.linalg.solve(hessians[k], weighted @ A[k])
        closed[k] = loop = A[k] + B[k] @ gain
        riccati[k] = Q[k] + gain.T @ R[k] @ gain + loop.T @ riccati[k + 1] @ loop
        to_end[k] = to_end[k + 1] @ loop
    if not (np.isfinite(hessians).all() and np.linalg.eigvalsh(hessians).min() > 0):
        return None
    for k, loop in enumerate(closed):
        covariances[k + 1] = loop @ covariances[k] @ loop.T + noise[k]
    # d P_N = -sum_k (U_k dPi V_k + V_k dPi U_k)
    U = sandwich(to_end[1:] @ B, np.linalg.inv(hessians).astype(float))
    V = sandwich(to_end[:-1], covariances[:-1])
    products = np.tensordot(U, V, axes=(0, 0))
    curvature = (products + products.transpose(2, 3, 0, 1)).transpose(0, 2, 1, 3).reshape(36, 36)
    dual = np.sum(riccati[0] * initial) + np.sum(riccati[1:] * noise) - np.trace(final)
    return _RiccatiSweep(HeldFeedback(gains, covariances), covariances[-1] - np.eye(6), float(dual), curvature)
