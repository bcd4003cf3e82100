"""The textbook guidance law."""

from ocp.transcriptions.targeting._method import Aim, LinearTargeting
