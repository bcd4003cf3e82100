"""Chance-constrained covariance steering by sequential convex programming."""

from ocp.transcriptions.steering._method import CovarianceSteering
