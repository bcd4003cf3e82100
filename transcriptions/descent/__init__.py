"""Minimum-fuel powered descent with covariance steering."""

from ocp.transcriptions.descent._method import PoweredDescent
