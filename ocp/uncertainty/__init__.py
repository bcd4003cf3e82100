"""Uncertainty tools that need no solver: sigma points, moments, confidence contours and closed-form steering."""

from ocp.uncertainty._ball import log_ball_probability, points_in_ball
from ocp.uncertainty._closed_form import ClosedForm, Coefficients, SteeringLaw, is_definite, steer_covariance
from ocp.uncertainty._contour import LEAST_EXCESS, Contour, banana_coefficients, global_maximum, harmonics, safe_root
from ocp.uncertainty._factors import (
    factor_of,
    lower_factor,
    narrowed,
    prior_factor,
    solve_semidefinite,
    solve_triangular,
    triangular,
    variances,
)
from ocp.uncertainty._kalman import observe, predict, update
from ocp.uncertainty._matrices import (
    RANK_TOLERANCE,
    cholesky,
    gram,
    largest_deviation,
    matrix_power,
    sandwich,
    square_root,
    standard_deviations,
    whitening,
)
from ocp.uncertainty._moments import Moments, blend, propagate
from ocp.uncertainty._normals import even_normals, quick_normals
from ocp.uncertainty._open_loop import Cloud, OpenLoop
from ocp.uncertainty._quantiles import norm_margin, normal_margin
from ocp.uncertainty._rules import even_points, sigma_points, standard_rule
from ocp.uncertainty._shell import admissible_sizes, shell_risk

__all__ = ["Contour", "Moments", "SteeringLaw", "propagate", "sigma_points", "steer_covariance"]
