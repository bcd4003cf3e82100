"""Analyses predict a design's dispersion and check its promises. A method names one, and the driver runs it."""

from ocp.analysis._base import Analysis, Nominal
from ocp.analysis._contours import Contours
from ocp.analysis._linear import LinearCovariance
from ocp.analysis._sigma_points import SigmaPoints

__all__ = ["Analysis", "Contours", "LinearCovariance", "Nominal", "SigmaPoints"]
