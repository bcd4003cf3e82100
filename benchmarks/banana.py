"""The asteroid banana design, against SciPy's SLSQP with solve_ivp. Both return the burn in m/s."""

import itertools
from collections.abc import Callable

import numpy as np


def ours() -> np.ndarray:
    from ocp.cli._parameters import read_parameters

    case, parameters = read_parameters("asteroid")
    return case.module.design(parameters, case.module.problem(parameters)).controls[0]


def baseline() -> np.ndarray:
    """Scaled variables, finite differences, and one propagation of all sigma points for all six faces."""
    from scipy.integrate import solve_ivp
    from scipy.optimize import minimize
    from scipy.special import ndtri

    gm, duration, k = 5.2, 84890.94, ndtri(0.99)
    start, guess = np.array([-1000.0, 0, 0, 0, 0, -0.07211]), np.array([0.0, -0.058878, 0.07211])
    sigmas = np.array([1.0, 1.0, 1.0, 1e-6, 1e-6, 1e-6])
    lower, upper = np.array([495.0, -80.0, -25.0]), np.array([505.0, 80.0, 25.0])
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=6)))
    offsets = np.vstack([2 * np.eye(6), -2 * np.eye(6), np.sqrt(2) * corners]) * sigmas
    weights = np.repeat([1 / 16, 1 / 256], [12, 64])
    cos = np.cos(np.linspace(0, np.pi, 2001))

    def motion(t: float, y: np.ndarray) -> np.ndarray:
        r, v = y.reshape(2, 3, -1)
        return np.concatenate([v, -gm * r / np.sum(r * r, axis=0) ** 1.5], axis=None)

    def variational(t: float, y: np.ndarray) -> np.ndarray:
        r, stm = y[:3], y[6:].reshape(6, 6)
        pull = gm / (r @ r) ** 1.5
        gradient = pull * (3 * np.outer(r, r) / (r @ r) - np.eye(3))
        return np.concatenate([y[3:6], -pull * r, stm[3:], gradient @ stm[:3]], axis=None)

    def fly(rate: Callable[..., np.ndarray], y: np.ndarray) -> np.ndarray:
        return solve_ivp(rate, (0, duration), y.ravel(), method="DOP853", rtol=1e-9, atol=1e-9).y[:, -1]

    def burn(change: np.ndarray) -> np.ndarray:
        return guess + 1e-3 * np.append(change, 0.0)

    def margins(change: np.ndarray) -> np.ndarray:
        state = start + np.append(np.zeros(3), burn(change))
        factor = fly(variational, np.append(state, np.eye(6)))[6:].reshape(6, 6) * sigmas
        ends = fly(motion, (state + offsets).T).reshape(6, -1).T
        mean, rows = weights @ ends, []
        for axis, plane in enumerate(([0, 1], [1, 0], [2, 1])):
            variances, axes = np.linalg.eigh(factor[plane] @ factor[plane].T)
            v, u = ((ends - mean)[:, plane] @ axes / np.sqrt(variances)).T
            alpha, c = weights @ (v * u**2) / (weights @ u**4 - 1), (k**2 - 1) / 6 * weights @ u**3
            short, long = axes[0] * np.sqrt(variances)
            centre = mean[axis] + long * (k * cos + c * cos**2) + short * alpha * (k**2 * cos**2 - 1)
            width = abs(short) * k * np.sqrt(1 - cos**2)
            rows += [(centre - width).min() - lower[axis], upper[axis] - (centre + width).max()]
        return rows

    result = minimize(
        lambda change: 1e3 * np.linalg.norm(burn(change)),
        np.zeros(2),
        method="SLSQP",
        constraints={"type": "ineq", "fun": margins},
        options={"ftol": 1e-6, "eps": 1e-6},
    )
    if not result.success:
        raise RuntimeError(result.message)
    return burn(result.x)
