"""Sigma points that are drawn once and fly the full dynamics (Martinelli et al., eqs. 6 to 13)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp._support.arguments import Array, choice, instance
from ocp.analysis._base import Analysis, Policy, Prediction
from ocp.analysis._budget import summed_allowance
from ocp.analysis._checks import INTEGRATION_TOLERANCE, requirement_checks
from ocp.analysis._curvature import Spread
from ocp.analysis._execution import averaged_covariance
from ocp.analysis._linear import LinearCovariance, quadratic_spread_cost
from ocp.analysis._quantile import sampled_quantile
from ocp.analysis._sigma_inputs import SigmaInputs, beyond_sigma_points, sigma_inputs
from ocp.design import Check
from ocp.formulation import Statement, Trajectory
from ocp.problem import FlightTerm, Sensor, SpreadTerm
from ocp.propagation import Flow, Rows, Scales, delta_v, flight_values, nominal_cost
from ocp.uncertainty import matrix_power, normal_margin

_DRAWS = 100_000
_BLOCK = 10_000
_LEAST_TAIL = 25  # draws beyond a quantile, for it to be sampled
_STANDARD_ERRORS = 3.0


@dataclass(frozen=True, kw_only=True)
class SigmaPoints(Analysis):
    """For impulses with no process noise, no filter and no tight budget. Other problems get `LinearCovariance`.

    Args:
        shared_navigation: All orbit solutions have one error, as in the paper.
        cost: Of the points' summed corrections: "rms" is z times their root mean square, and "paper" their mean plus
            z standard deviations. z is the two-sided normal quantile of the `DeltaV` cost.
    """

    shared_navigation: bool = False
    cost: str = "rms"

    def __post_init__(self) -> None:
        instance(self.shared_navigation, "SigmaPoints shared_navigation", bool)
        choice(self.cost, "SigmaPoints cost", ("rms", "paper"))

    def _predict(self, statement: Statement, trajectory: Trajectory, policy: Policy, scales: Scales) -> Prediction:
        model = statement.model
        needs_more = model.noisy or statement.augmented.terms or statement.terms(Sensor) or not model.impulsive
        if needs_more or statement.has_tight_budget or beyond_sigma_points(statement):
            return LinearCovariance()._predict(statement, trajectory, policy, scales)
        inputs = sigma_inputs(statement, shared_navigation=self.shared_navigation)
        gains = np.zeros((statement.segments, model.nu, model.nx)) if policy.gains is None else policy.gains
        with np.errstate(all="ignore"):
            deviations, corrections = _fly(inputs, trajectory, gains * inputs.corrections[:, None, None], scales)

        cost = nominal_cost(statement, trajectory, scales)
        lost = np.flatnonzero(~np.isfinite(deviations).all(axis=(1, 2)))
        if len(lost):
            return Prediction(cost, (Check("sigma-point propagation", np.inf, 0.0, int(lost[0])),))
        points = trajectory.states[:, None] + deviations
        commands = trajectory.controls_at_nodes()[:, None] + np.pad(corrections, [(0, 1), (0, 0), (0, 0)])

        def moments(term: FlightTerm, rows: Rows) -> tuple[Array, Array]:
            times, states, _ = trajectory
            values = np.array([flight_values(term)(points[k], commands[k], times[k], states[k])[0] for k in rows.nodes])
            offsets = values.mean(axis=1) - rows.value
            return 0 * offsets if isinstance(term, SpreadTerm) else offsets, points_covariance(values)

        sizes = np.linalg.norm(corrections, axis=2)
        stochastic = float(self._cost_of(statement, sizes.sum(axis=0)))
        state = points_covariance(deviations)
        control = points_covariance(corrections)
        return Prediction(
            cost=cost + stochastic + quadratic_spread_cost(statement, trajectory, state, control),
            checks=tuple(requirement_checks(statement, trajectory, scales, moments)),
            spread=Spread(points_covariance(np.concatenate([points, commands], axis=2))),
            covariances=state,
            control_covariances=control,
            delta_v_bound=_budget(statement, trajectory, corrections),
            details={
                "stochastic_delta_v": stochastic,
                "correction_delta_v": self._cost_of(statement, sizes),
                "sigma_points": points,
                "corrections": corrections,
            },
        )

    def _cost_of(self, statement: Statement, totals: Array) -> Array:
        """Over the last axis, which holds the points."""
        sigmas = normal_margin((1 - (statement.quantile or 0.0)) / 2)
        if self.cost == "paper":
            return totals.mean(axis=-1) + sigmas * totals.std(axis=-1)
        return sigmas * np.sqrt(np.mean(totals**2, axis=-1))


def _fly(inputs: SigmaInputs, trajectory: Trajectory, gains: Array, scales: Scales) -> tuple[Array, Array]:
    """The points' deviations (N + 1, m, nx) and their corrections (N, m, nu).

    Each leg's deviations are from that leg's own nominal, so that defects do not enter the dispersion.
    """
    model = inputs.statement.model
    gates = inputs.statement.execution
    points = inputs.points
    burning = Flow(model, scales, INTEGRATION_TOLERANCE)
    coasting = burning.coasting
    times, states, controls = trajectory
    deviations = [points.initial.T]
    corrections = []
    estimates = (points.initial + points.navigation[0]).T * (not inputs.carried[0])
    for k, control in enumerate(controls):
        start = times[k]
        cutoff = times[k + 1] - inputs.delays[k + 1]
        end = times[k + 1]
        corrections.append(estimates @ gains[k].T)
        commands = control + corrections[k]
        spread = points_covariance(corrections[k]) * gates.on_corrections
        errors = points.execution[k].T @ matrix_power(np.nan_to_num(averaged_covariance(gates, control, spread)), 0.5)

        nominal = coasting.advance(burning.advance(states[k], control, start, cutoff), control, cutoff, end)
        sighted = burning.advance(states[k] + deviations[k], commands + errors, start, cutoff)
        deviations.append(coasting.advance(sighted, control, cutoff, end) - nominal)
        if inputs.carried[k + 1]:
            estimates = burning.advance(states[k] + estimates, commands, start, end) - nominal
        else:
            estimates = coasting.advance(sighted + points.navigation[k + 1].T, control, cutoff, end) - nominal
    return np.array(deviations), np.array(corrections)


def points_covariance(rows: Array) -> Array:
    """Of equally weighted rows (..., m, n)."""
    centred = rows - rows.mean(axis=-2, keepdims=True)
    return centred.mT @ centred / rows.shape[-2]


def _budget(statement: Statement, trajectory: Trajectory, corrections: Array) -> float | None:
    """The nominal, plus the quantile of the summed corrections, taken as jointly normal with the points' covariance.

    A norm is no polynomial, so the points cannot give that quantile themselves. It is sampled, with a fixed seed,
    and raised by a few of its standard errors. A quantile beyond the samples' reach gets the general bound.
    """
    if statement.quantile is None:
        return None
    nominal = delta_v(statement.model, trajectory)
    risk = 1 - statement.quantile
    if _DRAWS * risk < _LEAST_TAIL:
        return nominal + summed_allowance(statement, trajectory, points_covariance(corrections), statement.quantile)
    segments, count, nu = corrections.shape
    root = np.linalg.qr(corrections.transpose(1, 0, 2).reshape(count, -1) / count**0.5, mode="r")
    random = np.random.default_rng(0)
    blocks = (random.standard_normal((_BLOCK, len(root))) @ root for _ in range(_DRAWS // _BLOCK))
    totals = np.concatenate([np.linalg.norm(block.reshape(-1, segments, nu), axis=2).sum(axis=1) for block in blocks])
    return nominal + sampled_quantile(totals, risk, _STANDARD_ERRORS)
