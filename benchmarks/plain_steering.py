"""Kumagai and Oguri's method as a plain CVXPY and Clarabel script, from a deterministic reference.

It keeps the paper's SCvx* constants, and adds what a competent user would: covariances scaled by typical
standard deviations, one semidefinite variable a segment, and the upper triangle of the covariance equation.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from plain_cr3bp import Case, flow
from scipy.stats import chi2

UPPER = np.triu_indices(6)


class Model(NamedTuple):
    end: np.ndarray
    AB: np.ndarray
    learned: np.ndarray
    error: np.ndarray


def linearize(case: Case, x: np.ndarray, u: np.ndarray, dt: float) -> Model:
    y = flow(case.mu, x[:-1], u, dt, 1e-11)
    A, noise = y[:, :, 1:7], y[:, :, 7:] @ case.execution_root(u)
    added, prior, learned, error = noise @ noise.mT + case.process_noise(A, dt), np.diag(case.initial**2), [], []
    for k in range(len(x)):
        learned.append(prior @ np.linalg.solve(prior + np.diag(case.navigation**2), prior))
        error.append(prior - learned[-1])
        if k < len(u):
            prior = A[k] @ error[-1] @ A[k].T + added[k]
    return Model(y[:, :, 0], y[:, :, 1:], np.array(learned), np.array(error))


def covariance_part(case: Case, model: Model, feedback: float) -> tuple[list[cp.Expression], list[cp.Constraint]]:
    """The scaled control covariances, and the constraints on the covariances."""
    sigma = case.initial
    outer, N = np.outer(sigma, sigma), len(model.AB)
    Z = [cp.Variable((9, 9), PSD=True) for _ in range(N)]
    P = [z[:6, :6] for z in Z] + [cp.Variable((6, 6), symmetric=True)]
    constraints = [(P[0] - model.learned[0] / outer)[UPPER] == 0]
    for k in range(N):
        F = model.AB[k] * np.append(sigma, [feedback] * 3) / sigma[:, None]
        constraints.append((F @ Z[k] @ F.T + model.learned[k + 1] / outer - P[k + 1])[UPPER] == 0)
        if case.path is not None:
            constraints.append(P[k] << (np.diag(case.path**2) - model.error[k]) / outer)
    constraints.append(P[N] << (np.diag(case.final**2) - model.error[N]) / outer)
    return [z[6:, 6:] for z in Z], constraints


def solve(problem: cp.Problem) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def steer(case: Case, x: np.ndarray, u: np.ndarray, dt: float) -> tuple[float, int]:
    """The 99 % delta-v bound in m/s, and the number of subproblems."""
    N, feedback = len(u), 0.03 * case.limit
    budget, margin = (feedback * chi2.ppf(p, 3) ** 0.5 for p in (0.99, 1 - case.risk))
    model = linearize(case, x, u, dt)
    Y, constraints = covariance_part(case, model, feedback)
    solve(cp.Problem(cp.Minimize(sum(map(cp.trace, Y))), constraints))
    tau = np.sqrt([max(np.linalg.eigvalsh(y.value)[-1], 1e-6) for y in Y])
    weight, radius, threshold, multipliers = 1e3, 0.3, np.inf, np.zeros((N, 6))

    def cost(u: np.ndarray, tau: np.ndarray) -> float:
        return dt * np.sum(np.linalg.norm(u, axis=1) + budget * tau)

    def penalty(g: np.ndarray) -> float:
        return np.sum(multipliers * g) + weight / 2 * np.sum(g**2) + weight**0.5 * np.abs(g).sum()

    for count in range(2, 100):
        dx, du, slack, t = cp.Variable((N + 1, 6)), cp.Variable((N, 3)), cp.Variable((N, 6)), cp.Variable(N)
        Y, constraints = covariance_part(case, model, feedback)
        size = cp.norm(u + du, axis=1)
        constraints += [dx[0] == 0, dx[N] == 0, size + margin * t <= case.limit]
        constraints += [cp.abs(dx) <= radius, cp.abs(du) <= radius * case.limit]
        for k in range(N):
            step = model.AB[k, :, :6] @ dx[k] + model.AB[k, :, 6:] @ du[k]
            constraints.append(model.end[k] + step - x[k + 1] - dx[k + 1] == slack[k])
            constraints.append(Y[k] << (2 * tau[k] * t[k] - tau[k] ** 2) * np.eye(3))
        objective = dt * cp.sum(size + budget * t) + 1e-4 * dt * feedback * sum(map(cp.trace, Y))
        objective += cp.sum(cp.multiply(multipliers, slack)) + weight / 2 * cp.sum_squares(slack)
        if not solve(cp.Problem(cp.Minimize(objective + weight**0.5 * cp.sum(cp.abs(slack))), constraints)):
            radius /= 2
            continue
        new_x, new_u = x + dx.value, u + du.value
        new_model = linearize(case, new_x, new_u, dt)
        defects, before = new_model.end - new_x[1:], cost(u, tau) + penalty(model.end - x[1:])
        actual = before - cost(new_u, t.value) - penalty(defects)
        mismatch = abs(actual / (before - cost(new_u, t.value) - penalty(slack.value)) - 1)
        exact = np.sqrt([max(np.linalg.eigvalsh(y.value)[-1], 0) for y in Y])
        if abs(cost(u, tau) - cost(new_u, t.value)) < 1e-4 and np.abs(defects).max() < 1e-6:
            return cost(new_u, exact) * case.speed, count
        if mismatch <= 1 or count == 2:
            x, u, model, tau = new_x, new_u, new_model, np.maximum(exact, 1e-3)
            if abs(actual) < threshold:
                multipliers, weight = multipliers + weight * defects, min(2 * weight, 1e8)
                threshold = abs(actual) if np.isinf(threshold) else 0.9 * threshold
        radius = min(3 * radius, 1.0) if mismatch <= 0.1 else radius if mismatch <= 0.85 else radius / 2
    raise RuntimeError("the baseline did not converge")
