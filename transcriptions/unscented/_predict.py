"""What the nonlinear map says of a finished design, from its trajectory and gains alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ocp.analysis._checks import SPREAD_TOLERANCE, bound_ratios, worst
from ocp.analysis._prediction import Prediction, correction_budget
from ocp.design import Check
from ocp.problem._arrays import Array
from ocp.problem._guess import Trajectory
from ocp.problem._terms import SpreadTerm
from ocp.propagation._batch import Batch
from ocp.propagation._nominal import constraint_rows, delta_v, nominal_cost
from ocp.propagation._scales import Scales
from ocp.transcriptions.unscented._legs import Shooting
from ocp.transcriptions.unscented._map import Sweep, statistic
from ocp.transcriptions.unscented._plan import Plan
from ocp.transcriptions.unscented._transport import Bound, Nonlinear, centred

_DRAWS, _BLOCK = 100_000, 10_000


def exact_sweep(
    plan: Plan, trajectory: Trajectory, gains: Array, scales: Scales, bounds: Sequence[Bound] = ()
) -> Sweep:
    shooting = Shooting(plan, trajectory, scales, scales.state**-2, 1e-12 * scales.control.max())
    with np.errstate(all="ignore"):
        legs = shooting.split(shooting.values(shooting.origin))._replace(G=gains)
        return Sweep(plan, Nonlinear(plan, legs, scales, differentiable=False), bounds)


def predict(plan: Plan, trajectory: Trajectory, gains: Array, scales: Scales) -> Prediction:
    statement, sweep = plan.statement, exact_sweep(plan, trajectory, gains, scales)
    deviations, corrections = np.array(sweep.deviations), np.array(sweep.corrections)
    cost, stochastic = nominal_cost(statement, trajectory, scales), float(sweep.figures[0])
    lost = np.flatnonzero(~np.isfinite(deviations).all(axis=(1, 2)))
    if len(lost):
        return Prediction(cost, (Check("sigma-point propagation", np.inf, 0.0, int(lost[0])),))
    points = trajectory.states[:, None] + deviations.mT
    return Prediction(
        cost=cost + stochastic,
        checks=tuple(_checks(plan, trajectory, points, scales)),
        covariances=covariance(deviations),
        control_covariances=covariance(corrections),
        delta_v_bound=delta_v(statement.model, trajectory) + _budget(plan, trajectory, corrections),
        details={
            "stochastic_delta_v": stochastic,
            "correction_delta_v": statistic(np.linalg.norm(corrections, axis=1), plan.cost, plan.sigmas)[0],
            "sigma_points": points,
            "corrections": corrections.mT,
        },
    )


def covariance(columns: Array) -> Array:
    return centred(columns) @ centred(columns).mT / columns.shape[-1]


def _checks(plan: Plan, trajectory: Trajectory, points: Array, scales: Scales) -> Iterator[Check]:
    times, horizon = trajectory.times, plan.statement.horizon
    if horizon.min_spacing is not None:
        yield worst("spacing", (horizon.min_spacing - np.diff(times)) / np.ptp(times), np.arange(len(times) - 1), 1e-8)
    for term in plan.statement.terms(SpreadTerm):
        rows, function = constraint_rows(term, trajectory), Batch.of(term.function)
        values = np.array([function(points[k], trajectory.controls[0], times[k])[0] for k in rows.nodes])
        ratios = bound_ratios(term, covariance(values.mT), rows, scales)
        yield worst(term.name, ratios - 1, rows.nodes, SPREAD_TOLERANCE)


def _budget(plan: Plan, trajectory: Trajectory, corrections: Array) -> float:
    """The quantile of the summed corrections, taken as jointly normal with the points' covariance.

    A norm is no polynomial, so the points cannot give that quantile themselves. It is sampled, with a fixed seed,
    and raised by three of its standard errors. A quantile beyond the samples' reach gets the general bound.
    """
    tail = _DRAWS * (1 - (plan.statement.quantile or 0.0))
    if tail < 25:
        return correction_budget(plan.statement, trajectory, covariance(corrections))
    segments, nu, m = corrections.shape
    root, random = np.linalg.qr(corrections.reshape(-1, m).T / m**0.5, mode="r"), np.random.default_rng(0)
    blocks = (random.standard_normal((_BLOCK, len(root))) @ root for _ in range(_DRAWS // _BLOCK))
    totals = np.concatenate([np.linalg.norm(block.reshape(-1, segments, nu), axis=2).sum(axis=1) for block in blocks])
    return float(np.sort(totals)[-int(tail - 3 * tail**0.5)])
