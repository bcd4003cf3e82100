"""Continuous-time covariance steering of a linear system in closed form (Chen, Georgiou and Pavon)."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ocp._support import InputError, SolveError, UnsupportedError
from ocp._support.arguments import Array, finite_array, number, semidefinite, vector
from ocp.uncertainty._matrices import sandwich, square_root, standard_deviations, whitening

# Of the integration, and of the final covariance relative to the target
_ACCURATE, _ROUGH = (1e-10, 1e-5), (1e-6, 1e-2)
_MAX_EVALUATIONS = 50_000
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix this small is zero


class Coefficients(NamedTuple):
    """The system and the weights at one time."""

    A: Array  # (n, n)
    B: Array  # (n, m)
    effort: Array  # (m, n): R^-1 B'
    diffusion: Array  # (n, n): noise noise'
    Q: Array  # (n, n)


@dataclass(frozen=True, eq=False, kw_only=True)
class SteeringLaw:
    """The feedback u = gain(t) x, and what it does.

    Attributes:
        times: As given, shape (k,).
        gains, covariances: At those times; shapes (k, m, n) and (k, n, n). The covariances come from
            integrating their own equation under the gain, so the last one tests the law.
    """

    times: Array
    gains: Array
    covariances: Array
    _gain: Callable[[float], Array] = field(repr=False)
    _final_riccati: Array = field(repr=False)

    @property
    def control_covariances(self) -> Array:
        """Shape (k, m, m)."""
        return sandwich(self.gains, self.covariances)

    def gain(self, t: float) -> Array:
        """At any time from the first to the last; shape (m, n)."""
        t, slack = number(t, "gain t"), 1e-12 * np.abs(self.times).max()
        if not self.times[0] - slack <= t <= self.times[-1] + slack:
            raise InputError(f"gain t: expected {self.times[0]:g} to {self.times[-1]:g}, got {t:g}")
        return self._gain(t)


def steer_covariance(
    times: Any, *, A: Any, B: Any, noise: Any, initial: Any, target: Any, state_weight: Any = 0, control_weight: Any = 1
) -> SteeringLaw:
    """The feedback that takes dx = (A x + B u) dt + noise dw from one covariance exactly to another.

    Of all such laws it has the least E of the integral of x' Q x + u' R u. The closed form needs a
    controllable system whose noise enters as the control does: noise noise' = c B R^-1 B' for one constant c.

    Args:
        times: Increasing times at which to report; the first and the last are the horizon.
        A, B, noise: Shapes (n, n), (n, m) and (n, nw): arrays, or functions of time that return them.
        initial, target: Covariances. The target must be positive definite, and so must the initial one if
            there is no noise.
        state_weight, control_weight: Q and R: matrices, numbers that multiply the identity, or functions
            of time that return either.

    Raises:
        UnsupportedError: The system breaks an assumption, which the message names.
        SolveError: The covariance, integrated under the gain, misses the target.
    """
    times = vector(times, "steer_covariance times")
    if len(times) < 2 or (np.diff(times) <= 0).any():
        raise InputError(f"steer_covariance times: expected two or more increasing times, got {times}")
    target = semidefinite(target, "steer_covariance target")
    n = len(target)
    initial = semidefinite(initial, "steer_covariance initial", n)
    if not is_definite(target):
        raise UnsupportedError("steer_covariance target: expected a positive definite matrix, got a singular one")
    drift, inputs = _of_time(A, _matrix, "A", n, n), _of_time(B, _matrix, "B", n, None)
    m = inputs(times[0]).shape[1]
    factor, Q = _of_time(noise, _matrix, "noise", n, None), _of_time(state_weight, _weight, "state_weight", n, False)
    R = _of_time(control_weight, _weight, "control_weight", m, True)

    def system(t: float) -> Coefficients:
        B, G = inputs(t), factor(t)
        return Coefficients(drift(t), B, np.linalg.solve(R(t), B.T).astype(float), G @ G.T, Q(t))

    return ClosedForm(system, times, initial, target).law()


class ClosedForm:
    """K = -R^-1 B' Pi, where Pi solves the Riccati equation back from the value that meets the target.

    The Hamiltonian's transition matrix grows exponentially, so it is carried as three blocks that do not.
    With G = B R^-1 B' and F = A - G S, from S = 0, M = I and W = 0 at the final time T:

        -dS/dt = A' S + S A + Q - S G S,    -dM/dt = M F,    -dW/dt = M G M',
        Pi(t) = S + M' (I + Pi(T) W)^-1 Pi(T) M.
    """

    def __init__(self, system: Callable[[float], Coefficients], times: Array, initial: Array, target: Array) -> None:
        self._system, self._times, self._initial, self._target = system, times, initial, target
        sizes = standard_deviations(target)
        self._squares = np.outer(sizes, sizes)
        self._noise_ratio, authority = self._matched_noise()
        if not self._noise_ratio and not is_definite(initial):
            raise UnsupportedError(
                "steer_covariance initial: expected a positive definite matrix, since there is no noise to spread it"
            )
        reach = authority * (times[-1] - times[0]) * self._squares
        self._floors = np.stack([1 / reach, np.outer(sizes, 1 / sizes), reach])

    def _matched_noise(self) -> tuple[float, float]:
        """c in noise noise' = c G, and the size of G in units of the target."""
        probes = np.linspace(self._times[0], self._times[-1], 17)
        samples = [self._system(t) for t in probes]
        G = np.array([sample.B @ sample.effort for sample in samples]) / self._squares
        D = np.array([sample.diffusion for sample in samples]) / self._squares
        if not G.any():
            raise UnsupportedError("steer_covariance needs a controllable system, got B = 0")
        ratio = float(np.sum(D * G) / np.sum(G * G))
        errors = np.abs(D - ratio * G).max(axis=(1, 2))
        if errors.max() > 1e-8 * np.abs(D).max():
            raise UnsupportedError(
                "steer_covariance needs noise that enters as the control does, noise noise' = c B control_weight^-1 B' "
                f"for one constant c; the nearest c is off by {errors.max() / np.abs(D).max():.2g} of the noise "
                f"at t = {probes[errors.argmax()]:g}"
            )
        return ratio, float(np.abs(G).max())

    def _sweep(self, tolerance: float) -> Any:
        def rate(t: float, blocks: Array) -> Array:
            A, B, effort, _, Q = self._system(t)
            S, M, _ = blocks
            G = B @ effort
            F = A - G @ S
            return -np.array([A.T @ S + S @ F + Q, M @ F, M @ G @ M.T])

        last = np.zeros_like(self._floors)
        last[1] = np.eye(len(self._target))
        return _integrate(rate, self._times[[-1, 0]], last, self._floors, tolerance, dense_output=True)

    def _final_riccati(self, M: Array, W: Array) -> Array:
        """Pi(T) = c/2 I - W^-1 + (c^2/4 I + W^-1 M P(0) M' W^-1)^(1/2), in coordinates where the target is I."""
        if not is_definite(W):
            raise UnsupportedError("steer_covariance needs a controllable system, got a singular Gramian of A and B")
        white = whitening(self._target, standard_deviations(self._target))
        inverse = np.linalg.inv(sandwich(white, W))
        half = self._noise_ratio / 2 * np.eye(len(W))
        # The root of half^2 + C C' from the singular values of [half, C], whose condition number is not squared.
        carried = inverse @ white @ M @ square_root(self._initial)
        vectors, values, _ = np.linalg.svd(np.hstack([half, carried]), full_matrices=False)
        riccati = sandwich(white.T, half - inverse + vectors * values @ vectors.T)
        return (riccati + riccati.T) / 2

    def law(self, *, rough: bool = False) -> SteeringLaw:
        """Raises `SolveError` unless the covariance, integrated under the gain, ends on the target."""
        tolerance, allowed_miss = _ROUGH if rough else _ACCURATE
        blocks, identity = self._sweep(tolerance).sol, np.eye(len(self._target))
        final = self._final_riccati(*blocks(self._times[0]).reshape(self._floors.shape)[1:])

        def gain(t: float) -> Array:
            S, M, W = blocks(t).reshape(self._floors.shape)
            return -self._system(t).effort @ (S + M.T @ np.linalg.solve(identity + final @ W, final) @ M)

        def rate(t: float, covariance: Array) -> Array:
            A, B, _, diffusion, _ = self._system(t)
            spreading = (A + B @ gain(t)) @ covariance
            return spreading + spreading.T + diffusion

        path = _integrate(rate, self._times[[0, -1]], self._initial, self._squares, tolerance, t_eval=self._times)
        covariances = path.y.T.reshape(-1, *identity.shape)
        miss = relative_miss(covariances[-1], self._target)
        if not miss <= allowed_miss:
            raise SolveError(
                f"the closed-form gain misses the target covariance by {miss:.2g} of it: "
                "the system is too close to uncontrollable, or its noise does not enter as the control does"
            )
        gains = np.array([gain(t) for t in self._times])
        return SteeringLaw(times=self._times, gains=gains, covariances=covariances, _gain=gain, _final_riccati=final)


def relative_miss(covariance: Array, target: Array) -> float:
    """The largest difference in variance along any direction, as a share of the target's."""
    return float(np.linalg.norm(sandwich(whitening(target, standard_deviations(target)), covariance - target), 2))


def is_definite(matrix: Array) -> bool:
    """Whether a symmetric matrix is positive definite, whatever the units of its rows."""
    sizes = standard_deviations(matrix)
    return bool(sizes.all() and np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] > _SINGULAR)


def _integrate(
    rate: Callable[[float, Array], Array], span: Array, start: Array, floors: Array, tolerance: float, **options: Any
) -> Any:
    """The coefficients are Python functions, which the compiled flow cannot call."""
    from scipy.integrate import solve_ivp

    calls = itertools.count()

    def flat_rate(t: float, y: Array) -> Array:
        if next(calls) > _MAX_EVALUATIONS:
            raise SolveError("the covariance steering equations are too stiff; lower the state weight")
        return rate(t, y.reshape(start.shape)).ravel()

    tolerances = {"rtol": tolerance, "atol": 1e-2 * tolerance * floors.ravel()}
    with np.errstate(all="ignore"):  # a trial step may overflow before it is rejected
        result = solve_ivp(flat_rate, span, start.ravel(), "DOP853", **tolerances, **options)
    if not result.success:
        raise SolveError(f"the covariance steering equations cannot be integrated: {result.message}")
    return result


def _of_time(given: Any, check: Callable[..., Array], name: str, *expected: Any) -> Callable[[float], Array]:
    if callable(given):
        return lambda t: check(given(t), f"steer_covariance {name} at t = {t:g}", *expected)
    constant = check(given, f"steer_covariance {name}", *expected)
    return lambda t: constant


def _matrix(value: Any, what: str, rows: int, columns: int | None) -> Array:
    matrix = finite_array(value, what)
    matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix
    if matrix.shape != (rows, columns or matrix.shape[1]):
        expected = f"shape ({rows}, {columns})" if columns else f"{rows} rows"
        raise InputError(f"{what}: expected {expected} like the target, got shape {np.shape(value)}")
    return matrix


def _weight(value: Any, what: str, size: int, definite: bool) -> Array:
    weight = finite_array(value, what)
    weight = semidefinite(weight.item() * np.eye(size) if weight.size == 1 else weight, what, size)
    if definite and not is_definite(weight):
        raise InputError(f"{what}: expected a positive definite matrix, got a singular one")
    return weight
