"""The quantile of the total delta-v on fixed draws, as a smooth function of the gains.

With T the total of each draw, W its weight and s the logistic function, the quantile q solves

    sum W s((T - q) / h) = risk,

and its slope is the mean of T's slope with the weights W s'. That is found by flying the draws backwards.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ocp._support.arguments import Array
from ocp.analysis import BLOCK, Total
from ocp.transcriptions.common._regulated import Regulated
from ocp.uncertainty import factor_of, quick_normals, square_root, standard_deviations

_TAIL = 1000  # draws beyond the quantile
_LEAST_RISK = 3e-3  # the tail has much the same shape further out, and would take too many draws
_ALL_KEPT = 1.5  # times the risk: of the cheaper draws only some are kept, with larger weights
_SMOOTHING = 0.4  # h, over the growth of the total across which its risk falls by a factor e
_FAR = 40.0  # in h


class SampledQuantile:
    """Draws of the chain's noise, most of which are costly under the `gains`.

    Each burn is taken as sqrt(|u|^2 + blur^2), so that one which has died out has a slope and can return.
    """

    def __init__(self, system: Regulated, total: Total, gains: Array, random: np.random.Generator) -> None:
        plant = total.plant
        statement = plant.statement
        nodes = np.flatnonzero(plant.timeline.corrections)
        nf = system.nf
        self._system = system
        self._risk = float(np.clip(1 - (statement.quantile or 0.0), _LEAST_RISK, 0.5))
        self._prices = {each: each.weights(plant.trajectory.times)[nodes] for each in statement.model.actuators}
        is_one_burn = statement.execution.on_corrections
        self._planned = plant.trajectory.controls[nodes, :, None] * is_one_burn
        errors = square_root(total.corrections.error_covariances()[nodes] * (statement.counts_executed and is_one_burn))
        factors = factor_of(system.noise, standard_deviations(system.covariances).max(axis=0))

        kept = []
        for _ in range(math.ceil(_TAIL / self._risk / BLOCK)):
            news = factors @ quick_normals(random, (len(nodes), factors.shape[-1], BLOCK))
            for i, step in enumerate(system.F[:, :, nf:] if news.shape[1] > nf else ()):
                news[i + 1] += step @ news[i, nf:]
            offsets = self._planned + np.zeros(BLOCK)
            if errors.any():
                offsets += errors @ quick_normals(random, offsets.shape)
            totals = self._totals(offsets + gains @ self._estimates(gains, news[:, :nf]), 0.0)[0]
            ranks = 1 + np.argsort(np.argsort(-totals))
            chances = np.minimum(_ALL_KEPT * self._risk * BLOCK / ranks, 1.0)
            is_kept = random.random(BLOCK) < chances
            kept.append((news[:, :nf, is_kept], offsets[..., is_kept], totals[is_kept], 1 / chances[is_kept]))
        self._news, self._offsets, totals, weights = (np.concatenate(part, axis=-1) for part in zip(*kept, strict=True))
        self._weights = weights / (BLOCK * len(kept))

        order = np.argsort(-totals)
        high, low = np.interp([self._risk / math.e, self._risk], np.cumsum(self._weights[order]), totals[order])
        self._width = _SMOOTHING * (high - low)

    def __call__(self, gains: Array, blur: float) -> tuple[float, Array, Array]:
        """The quantile less the planned burns; its slope, (M, nu, nf); and about half its curvature in each command."""
        estimates = self._estimates(gains, self._news)
        burns = self._offsets + gains @ estimates
        totals, stiffness = self._totals(burns, blur)
        if not np.isfinite(totals).all():
            raise np.linalg.LinAlgError("the total delta-v diverges")
        width = self._width + blur

        def excess_risk(quantile: float) -> float:
            return float(self._weights @ expit((totals - quantile) / width)) - self._risk

        quantile = brentq(excess_risk, totals.min() - _FAR * width, totals.max() + _FAR * width, xtol=1e-10 * width)
        beyond = expit((totals - quantile) / width)
        shares = self._weights * beyond * (1 - beyond)
        shares /= shares.sum()

        # The slope of the total in each command counts what the later ones make of it.
        nf = self._system.nf
        F, G = self._system.F[:, :nf, :nf], self._system.G[:, :nf]
        on_commands = stiffness * burns
        on_estimate = gains[-1].T @ on_commands[-1]
        for i in reversed(range(len(F))):
            on_commands[i] += G[i].T @ on_estimate
            on_estimate = F[i].T @ on_estimate + gains[i].T @ on_commands[i]
        effort = (stiffness @ shares)[..., None] * np.eye(gains.shape[1]) / 2
        return quantile, (on_commands * shares) @ estimates.mT, effort

    def _estimates(self, gains: Array, news: Array) -> Array:
        """m at each correction, (M, nf, draws)."""
        nf = self._system.nf
        estimates = news.copy()
        for i, step in enumerate(self._system.F[:, :nf, :nf] + self._system.G[:, :nf] @ gains[:-1]):
            estimates[i + 1] += step @ estimates[i]
        return estimates

    def _totals(self, burns: Array, blur: float) -> tuple[Array, Array]:
        """Less the planned burns. Also the factor by which each entry of a burn gives the total's slope in it."""
        totals = np.zeros(burns.shape[-1])
        stiffness = np.zeros_like(burns)
        for actuator, prices in self._prices.items():
            own = prices[:, None, None] * burns[:, actuator.entries]
            sizes = np.sqrt(np.einsum("kin,kin->kn", own, own) + blur**2 + np.finfo(float).tiny)
            totals += sizes.sum(axis=0) - prices @ actuator.sizes(self._planned[..., 0])
            stiffness[:, actuator.entries] = (prices[:, None] ** 2 / sizes)[:, None]
        return totals, stiffness
