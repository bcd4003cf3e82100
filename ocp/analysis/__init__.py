"""Analyses predict a design's dispersion and check its requirements. A method names one, and the driver runs it."""

from ocp.analysis._assessment import Assessment, assess, assessed, feedback_budget
from ocp.analysis._base import Analysis, Nominal, Policy
from ocp.analysis._between import curved_row, judged_between, nominal_breaches, worst_instants
from ocp.analysis._budget import Budget, Total, total_of
from ocp.analysis._burn_sizes import size_statistics
from ocp.analysis._checks import (
    INTEGRATION_TOLERANCE,
    NOMINAL_TOLERANCE,
    SPREAD_TOLERANCE,
    bound_ratios,
    bound_whitening,
    checks_of,
    dynamics_check,
    nominal_checks,
    spread_checks,
)
from ocp.analysis._commands import BLOCK
from ocp.analysis._contours import Contours
from ocp.analysis._curvature import LinearCut, linear_cuts
from ocp.analysis._execution import execution_covariances, execution_errors, proportional_covariance
from ocp.analysis._interior import Interior, Passage, Peaks
from ocp.analysis._keep_out import keep_outs, true_keep_outs
from ocp.analysis._linear import LinearCovariance, quadratic_spread_cost
from ocp.analysis._loop import EXECUTION_ERROR, INITIAL_KNOWLEDGE, INITIAL_SPREAD, Dispersion, Loop, close_loop
from ocp.analysis._omissions import omitted_forces, warn_of_omissions
from ocp.analysis._open_loop import errors_as_states, open_loop_of
from ocp.analysis._plant import PROCESS_NOISE, Plant
from ocp.analysis._policy import augmented_gains, design_gains
from ocp.analysis._quantile import sampled_quantile
from ocp.analysis._sigma_inputs import SigmaInputs, beyond_sigma_points, sigma_inputs
from ocp.analysis._sigma_points import SigmaPoints, points_covariance
from ocp.analysis._variance_bounds import VarianceBound, variance_bounds
from ocp.analysis._verification import Outcome, prediction_for, verified

__all__ = ["Analysis", "Contours", "LinearCovariance", "Nominal", "SigmaPoints"]
