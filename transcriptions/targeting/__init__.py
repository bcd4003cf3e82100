"""The textbook law for trajectory correction manoeuvres."""

from ocp.transcriptions.targeting._method import LinearTargeting
