"""The promises of a descent, worked out from its trajectory and gains alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.analysis._checks import NOMINAL_TOLERANCE, SPREAD_TOLERANCE, worst
from ocp.analysis._prediction import Prediction, linear_prediction
from ocp.problem._arrays import Array
from ocp.problem._guess import Trajectory
from ocp.propagation._nominal import nominal_cost
from ocp.propagation._scales import Scales
from ocp.transcriptions.descent._landing import Landing
from ocp.transcriptions.descent._shell import shell_risk
from ocp.uncertainty._matrices import largest_deviation, sandwich


def predict_descent(landing: Landing, trajectory: Trajectory, gains: Array | None, scales: Scales) -> Prediction:
    """Linear covariance analysis, with the throttle judged by the shell probability at both ends of each step."""
    statement, throttle = landing.statement, landing.throttle
    masses, steps = trajectory.states[:, landing.vehicle.mass], np.arange(len(trajectory.controls))
    thrusts = np.column_stack([masses[:-1], masses[1:]]) * np.linalg.norm(trajectory.controls, axis=1)[:, None]
    sagging = (throttle.minimum - thrusts[:, 1]) / throttle.maximum
    checks = [worst(f"{throttle.name} (end of step)", sagging, steps, NOMINAL_TOLERANCE)]
    if gains is None:
        return Prediction(nominal_cost(statement, trajectory, scales), tuple(checks))
    linear = linear_prediction(statement, trajectory, gains, scales)
    if linear.covariances is None:
        return linear
    # The thrust m u scatters with the feedback, and with the mass that earlier feedback has burnt.
    slopes = masses[:-1, None, None] * gains
    slopes[:, :, landing.vehicle.mass] += trajectory.controls
    sigma = largest_deviation(sandwich(slopes, linear.covariances[:-1]))
    risks = shell_risk(thrusts, sigma[:, None], throttle.minimum, throttle.maximum, any_shape=True).max(axis=1)
    name = f"{throttle.name} (risk)"
    if throttle.risk is not None:
        checks.append(worst(name, risks / throttle.risk - 1, steps, SPREAD_TOLERANCE))
    checks += [check for check in linear.checks if check.name != name]
    return replace(linear, checks=tuple(checks), details={"thrust_sigma": sigma, "thrust_risk": risks})
