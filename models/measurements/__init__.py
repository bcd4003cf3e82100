"""Measurement models."""

from ocp.models.measurements._kinds import DeltaDor, OpticalAngles, Range, RangeRate, TrackingModel
from ocp.models.measurements._stations import GroundStation
from ocp.models.measurements._tracking import range_and_rate
