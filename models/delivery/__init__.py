"""Measures of an arrival at a body."""

from ocp.models.delivery._arrival import b_plane, entry_angle
