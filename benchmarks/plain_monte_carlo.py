"""The closed-loop Monte Carlo of a cislunar design in NumPy, vectorised over the samples."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from plain_cr3bp import Case, flow


def fly(case: Case, design: Mapping[str, np.ndarray], samples: int, seed: int) -> float:
    """The 99 % quantile of delta-v in m/s, with an extended Kalman filter for each sample."""
    random, dt = np.random.default_rng(seed), float(np.diff(design["times"]).mean())
    estimate = np.tile(design["states"][0], (samples, 1))
    truth = estimate + case.initial * random.normal(size=(samples, 6))
    P, R = np.tile(np.diag(case.initial**2), (samples, 1, 1)), np.diag(case.navigation**2)
    delta_v = np.zeros(samples)
    for nominal, control, gain in zip(design["states"], design["controls"], design["gains"], strict=False):
        measurement = truth + case.navigation * random.normal(size=(samples, 6))
        L = np.linalg.solve(P + R, P).mT
        estimate, P = estimate + (L @ (measurement - estimate)[:, :, None])[:, :, 0], P - L @ P
        command = control + (estimate - nominal) @ gain.T
        delta_v += dt * np.linalg.norm(command, axis=1)
        root = case.execution_root(command)
        executed = command + (root @ random.normal(size=(samples, 3, 1)))[:, :, 0]
        y = flow(case.mu, estimate, command, dt, 1e-6)
        A, noise = y[:, :, 1:7], y[:, :, 7:] @ root
        Q = case.process_noise(A, dt)
        estimate, P = y[:, :, 0], A @ P @ A.mT + noise @ noise.mT + Q
        truth = flow(case.mu, truth, executed, dt, 1e-9, columns=0)[:, :, 0]
        truth += random.normal(size=(samples, 6)) @ np.linalg.cholesky(Q[0]).T
    return float(np.quantile(delta_v, 0.99)) * case.speed
