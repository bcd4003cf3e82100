"""Minimise the sampled quantile of the total delta-v over the gains, with the nominal held.

This is the method of multipliers. A bound C <= I with the multiplier L adds |(L + rho (C - I))+|^2 / (2 rho), where +
keeps the positive eigenvalues. L-BFGS minimises the sum, in variables that a Gauss-Newton step would have whitened.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from ocp._support import is_out_of_time
from ocp._support.arguments import Array
from ocp.analysis import SPREAD_TOLERANCE, Total, variance_bounds
from ocp.transcriptions.common._chain import analyse, bare_chain, has_thrust_noise
from ocp.transcriptions.common._regulated import Regulated
from ocp.transcriptions.common._sampled_quantile import SampledQuantile
from ocp.uncertainty import matrix_power, standard_deviations

_SEED = 2  # not that of the analysis, which judges the result
_BLURS = 0.03, 0.01, 0.003  # of the allowance. Each of these first rounds has fresh draws.
_MOST_ROUNDS = 16
_ITERATIONS = 25  # of L-BFGS, in a round
_FIRST_PENALTY = 10.0
_PENALTY_GROWTH = 4.0  # when a round does not halve the violation
_LEAST_MULTIPLIER = 0.02  # shared among a bound's nodes. It only scales the variables.
_NEAR = SPREAD_TOLERANCE / 3
_THINNEST = 1e-6  # of an estimate's variances. A gain on less would amplify what the linear analysis leaves out.


def descended(total: Total, allowance: float, correction_noise: bool) -> Array:
    """Gains (N, nu, nz), which the caller has to check. `allowance` is the present one."""
    plant = total.plant
    statement = plant.statement
    chain = bare_chain(plant)
    gains = total.dispersion.gains[chain.nodes][..., chain.entries]
    bounds = list(variance_bounds(plant, total.dispersion))
    system = Regulated(analyse(plant, gains, correction_noise), bounds)
    available = statement.available(len(chain.stage) - 1)[chain.nodes, :, None]
    random = np.random.default_rng(_SEED)

    multipliers = [0 * each for each in system.measured(gains, system.covariances)]
    penalty = _FIRST_PENALTY
    last_violation = np.inf
    for round_number in range(_MOST_ROUNDS):
        if round_number < len(_BLURS):
            blur = _BLURS[round_number] * allowance / len(gains)
            quantile = SampledQuantile(system, total, gains, random)
        gains = _minimised(system, quantile, gains, multipliers, penalty, allowance, blur, available)
        if correction_noise and has_thrust_noise(statement):
            system = Regulated(analyse(plant, gains, correction_noise), bounds)

        measured = system.measured(gains, system.covariances_under(gains))
        updated = _shifted(multipliers, measured, penalty)
        # This counts a bound that is broken, and one that has room and yet a multiplier.
        changes = [
            np.linalg.norm(new - old, 2, axis=(1, 2)).max() for new, old in zip(updated, multipliers, strict=True)
        ]
        violation = max(changes, default=0.0) / penalty
        multipliers = updated
        if round_number >= len(_BLURS):
            if violation < _NEAR:
                break
            penalty *= _PENALTY_GROWTH if violation > last_violation / 2 else 1.0
        last_violation = violation
        if is_out_of_time():
            break
    return chain.on_all_nodes(gains, statement.augmented.size)


def _shifted(multipliers: Sequence[Array], measured: Sequence[Array], penalty: float) -> list[Array]:
    pairs = zip(multipliers, measured, strict=True)
    return [matrix_power(multiplier + penalty * (each - np.eye(each.shape[-1])), 1.0) for multiplier, each in pairs]


def _minimised(
    system: Regulated,
    quantile: SampledQuantile,
    start: Array,
    multipliers: list[Array],
    penalty: float,
    allowance: float,
    blur: float,
    available: np.ndarray,
) -> Array:
    """One round. The gains are start + left X right, for the variables X."""
    covariances = system.covariances_under(start)
    effort = quantile(start, blur)[2] / allowance
    raised = [each + _LEAST_MULTIPLIER / len(each) * np.eye(each.shape[-1]) for each in multipliers]
    left = available * _whitening(system.derivatives(start, covariances, raised, effort)[1], np.finfo(float).eps).mT
    right = _whitening(covariances[:, : system.nf, : system.nf], _THINNEST)

    def gains_at(variables: Array) -> Array:
        return start + left @ variables.reshape(start.shape) @ right

    def cost(variables: Array) -> tuple[float, Array]:
        gains = gains_at(variables)
        value, slope, _ = quantile(gains, blur)
        covariances = system.covariances_under(gains)
        shifted = _shifted(multipliers, system.measured(gains, covariances), penalty)
        slope = slope / allowance + system.derivatives(gains, covariances, shifted, 0 * effort)[0]
        value = value / allowance + sum(np.sum(each**2) for each in shifted) / (2 * penalty)
        return value, (left.mT @ slope @ right.mT).ravel()

    options = {"maxiter": _ITERATIONS, "maxcor": _ITERATIONS, "ftol": 0.0}
    return gains_at(minimize(cost, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options).x)


def _whitening(matrices: Array, thinnest: float) -> Array:
    """W with W C W' = I, but for directions that are thinner than this in the correlations, where it fades to zero."""
    deviations = standard_deviations(matrices)
    deviations = np.where(deviations > 0, deviations, np.inf)
    values, axes = np.linalg.eigh(matrices / deviations[..., None] / deviations[..., None, :])
    values = values.clip(min=0.0)
    return (np.sqrt(values) / (values + thinnest))[..., None] * axes.mT / deviations[..., None, :]
