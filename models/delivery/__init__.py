"""Measures of an arrival at a body."""

from ocp.models.delivery._arrival import b_plane, entry_angle, periapsis_radius, time_to_periapsis
