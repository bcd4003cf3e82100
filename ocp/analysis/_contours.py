"""Chance constraints on the banana contour of a flight with no feedback (Burnett, Boone and Michelotti)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, assign, instance
from ocp.analysis._base import Analysis, Policy, Prediction
from ocp.analysis._checks import INTEGRATION_TOLERANCE, chance_check, superseded
from ocp.analysis._curvature import Spread
from ocp.analysis._linear import LinearCovariance
from ocp.analysis._open_loop import errors_as_states, open_loop_of
from ocp.formulation import Statement, Trajectory
from ocp.kernels import Batch
from ocp.problem import ChanceTerm
from ocp.propagation import Scales, augmented_scales, spread_rows
from ocp.uncertainty import LEAST_EXCESS, Cloud, blend, global_maximum, normal_margin, standard_rule

_TIED = 0.999  # of the largest curvature: directions that curve this much are one eigenspace


@dataclass(frozen=True, kw_only=True)
class Contours(Analysis):
    """Judges each chance constraint on its contour, and other requirements by `LinearCovariance`.

    A design with gains, or a problem with process noise, gets `LinearCovariance` for everything.

    Args:
        bent: False takes the linear covariance's ellipse for the contour.
        rho: The banana's covariance is (1 - rho) times the linear one plus rho times that of CUT4.
    """

    bent: bool = True
    rho: float = 0.0

    _expects_gains = False

    def __post_init__(self) -> None:
        instance(self.bent, "Contours bent", bool)
        assign(self, rho=blend(self.rho, "Contours rho"))

    def _predict(self, statement: Statement, trajectory: Trajectory, policy: Policy, scales: Scales) -> Prediction:
        linear = LinearCovariance()._dispersed(statement, trajectory, policy, scales)
        if policy.gains is not None or statement.augmented.truth.noisy or linear.covariances is None:
            return linear
        flat = errors_as_states(statement)
        path = trajectory._replace(states=statement.augmented.states(trajectory.states))
        scales = augmented_scales(statement.augmented, scales)
        flight = open_loop_of(flat)
        errors = standard_rule("cut4", flight.dimension).points[: None if self.bent else 0]
        cloud = flight.fly(trajectory.controls, errors, scales, INTEGRATION_TOLERANCE)

        checks = []
        supports = [np.zeros(0)]
        for term in flat.terms(ChanceTerm):
            rows = spread_rows(term, path)
            slopes = rows.slope[..., : flat.model.nx] @ cloud.slopes[rows.nodes]
            sigma = np.linalg.norm(slopes, axis=2)
            support = rows.value + normal_margin(term.row_risk) * sigma
            if self.bent:
                support = np.array([self._supports(term, cloud, path, node) for node in rows.nodes])
            checks.append(chance_check(term, rows, support, sigma, scales))
            supports.append(support.ravel())
        spread = None  # the ellipse is the paper's baseline, and is taken at its word
        if self.bent and linear.spread is not None:
            spread = Spread(linear.spread.joint, cloud.slopes, _hessians(cloud))
        details = {"supports": np.concatenate(supports)}
        return replace(
            linear,
            checks=superseded(linear.checks, checks),
            control_covariances=None,
            delta_v_bound=None,
            details=details,
            spread=spread,
        )

    def _supports(self, term: ChanceTerm, cloud: Cloud, path: Trajectory, node: int) -> list[float]:
        """Each row's largest value on its contour."""
        x, u, t, nominal = term.in_flight.sx_in()
        outputs = ca.vertcat(*term.in_flight.call([x, u, t, nominal]))
        evaluate = Batch([x, u, t, nominal], [outputs], [ca.jacobian(outputs, x)])
        states = np.vstack([cloud.nominal[node], cloud.points[node]])
        values, jacobians = evaluate(states, path.controls_at_nodes()[node], path.times[node], cloud.nominal[node])
        values = values[1:]
        jacobian = jacobians[0]
        reach = normal_margin(term.row_risk)
        slopes = jacobian @ cloud.slopes[node]
        if not np.isfinite(values).all():
            return [np.nan] * term.size
        if not term.has_plane:
            return [self._along_curvature(values[:, row], slopes[row], reach) for row in range(term.size)]

        supports = []
        normals = np.linalg.lstsq(jacobian[term.size :].T, jacobian[: term.size].T)[0].T
        for row, normal in enumerate(normals):
            # The row, and the coordinate along its boundary: the plane itself, turned, if the row is affine in it.
            view = np.zeros((2, term.size + 2))
            view[0, row] = 1.0
            view[1, term.size :] = [-normal[1], normal[0]]
            supports.append(self._in_plane(values @ view.T, view @ slopes, reach))
        return supports

    def _in_plane(self, values: Array, slopes: Array, reach: float) -> float:
        """Of the first of two outputs, given at the CUT4 points (m, 2) and as slopes in the errors (2, n)."""
        weights = standard_rule("cut4", slopes.shape[1]).weights
        mean, deviations = _centred(values, weights)
        covariance = (1 - self.rho) * slopes @ slopes.T + self.rho * (weights * deviations.T) @ deviations
        variances, axes = np.linalg.eigh(covariance)
        if variances[-1] <= 0:
            return float(mean[0])
        short, long = (axes * np.sqrt(variances.clip(min=0.0)))[0]
        # Regress the first output on the square of u, the whitened deviation along the long axis.
        u = deviations @ axes[:, -1] / np.sqrt(variances[-1])
        skewness = weights @ u**3
        kurtosis = weights @ u**4
        bend = weights @ ((deviations[:, 0] - long * u) * u**2) / max(kurtosis - 1, LEAST_EXCESS)
        stretch = (reach**2 - 1) * skewness / 6
        return global_maximum(np.array([mean[0] - bend, reach * long, reach * short, stretch * long + reach**2 * bend]))

    def _along_curvature(self, values: Array, slope: Array, reach: float) -> float:
        """Of one output g, whose banana bends along the direction of the errors z in which it curves most.

        H = E[(g - mean) z z'] is the Hessian of a quadratic g, and the bend is half its dominant eigenvalue.
        """
        errors, weights = standard_rule("cut4", len(slope))
        mean, deviations = _centred(values, weights)
        curvatures, directions = np.linalg.eigh((errors.T * weights * deviations) @ errors)
        dominant = curvatures[np.abs(curvatures).argmax()]
        tied = directions[:, curvatures * np.sign(dominant) >= _TIED * abs(dominant)]
        cosine = np.linalg.norm(slope @ tied) / (np.linalg.norm(slope) or 1.0)
        sigma = np.sqrt((1 - self.rho) * slope @ slope + self.rho * weights @ deviations**2)
        axes = reach * sigma * np.array([cosine, np.sqrt(max(1 - cosine**2, 0.0))])
        bend = dominant / 2
        return global_maximum(np.array([mean - bend, *axes, reach**2 * bend]))


def _hessians(cloud: Cloud) -> Array:
    """E[(x - mean) z z'] at each node, which is the Hessian of a state x that is quadratic in the errors z."""
    errors, weights = standard_rule("cut4", cloud.slopes.shape[-1])
    deviations = np.array([_centred(points, weights)[1] for points in cloud.points])
    return np.einsum("kmx,mij->kxij", deviations, weights[:, None, None] * errors[:, :, None] * errors[:, None])


def _centred(values: Array, weights: Array) -> tuple[Array, Array]:
    """Measured from one of the points, so that points that coincide have no deviation at all."""
    offsets = values - values[0]
    shift = weights @ offsets
    return values[0] + shift, offsets - shift
