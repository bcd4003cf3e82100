"""Check the chance constraints from the burns alone: a fresh flight, and each contour's global maximum."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.analysis._checks import INTEGRATION_TOLERANCE, SPREAD_TOLERANCE, worst
from ocp.analysis._prediction import Prediction, quadratic_spread_cost
from ocp.problem._arrays import Array
from ocp.problem._guess import Trajectory
from ocp.problem._statement import Statement
from ocp.problem._terms import ChanceTerm
from ocp.propagation._nominal import constraint_rows, nominal_cost
from ocp.propagation._scales import Scales
from ocp.transcriptions.banana._faces import coefficients, linearised
from ocp.transcriptions.banana._plan import errors_of, plan_of
from ocp.uncertainty._contour import global_maximum
from ocp.uncertainty._open_loop import Cloud
from ocp.uncertainty._quantiles import normal_margin


def predict(statement: Statement, trajectory: Trajectory, scales: Scales, form: str, rho: float) -> Prediction:
    plan = plan_of(statement)
    cloud = plan.fly(trajectory.controls, errors_of(plan, form), scales, INTEGRATION_TOLERANCE)
    covariances = cloud.linear_covariances()
    covariances[0] = statement.initial_error + statement.initial_spread
    checks, supports = [], [np.zeros(0)]
    for term in statement.terms(ChanceTerm):
        rows = constraint_rows(term, trajectory)
        support, sigma = np.stack([_support(term, cloud, trajectory, k, rho) for k in rows.nodes], axis=1)
        excess = support / (sigma + 1e-5 * rows.reach(scales) + np.finfo(float).tiny ** 0.5)
        checks.append(worst(f"{term.name} (risk)", excess, rows.nodes, SPREAD_TOLERANCE))
        supports.append(support.ravel())
    no_feedback = np.zeros((statement.segments, statement.model.nu, statement.model.nu))
    spread_cost = quadratic_spread_cost(statement, trajectory, covariances, no_feedback)
    return Prediction(
        cost=nominal_cost(statement, trajectory, scales) + spread_cost,
        checks=tuple(checks),
        covariances=covariances if np.isfinite(covariances).all() else None,
        details={"supports": np.concatenate(supports)},
    )


def _support(term: ChanceTerm, cloud: Cloud, trajectory: Trajectory, node: int, rho: float) -> Array:
    """Each row's largest value on its contour, and its standard deviation by LinCov; shape (2, size)."""
    nominal, slopes, points = (ca.DM(part) for part in (cloud.nominal[node], cloud.slopes[node], cloud.points[node].T))
    u, t = trajectory.controls_at_nodes()[node], trajectory.times[node]
    values, variances = (part.full().ravel() for part in linearised(term, nominal, slopes, u, t))
    sigma = np.sqrt(variances)
    if not points.numel():
        return np.array([values + normal_margin(term.row_risk) * sigma, sigma])
    faces = coefficients(term, nominal, slopes, points, u, t, rho).full().T
    return np.array([[global_maximum(face) for face in faces], sigma])
