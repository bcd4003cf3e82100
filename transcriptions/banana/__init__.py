"""Impulsive manoeuvres under non-Gaussian chance constraints."""

from ocp.transcriptions.banana._method import ManeuverTargeting
