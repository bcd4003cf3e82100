"""Trajectory and feedback design in belief space."""

from ocp.transcriptions.belief._method import BeliefSpace
