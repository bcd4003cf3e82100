"""The `[delivery]` table of a cruise file: what is measured on arrival, and its bounds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

import ocp
from ocp.models import Ephemeris, b_plane, entry_angle, to_icrf

POSITION, ENTRY_ANGLE, B_PLANE = "final_position_km", "entry_angle_sigma_deg", "b_plane_sigma_km"


@dataclass(frozen=True, eq=False)
class DeliveryMeasure:
    """A function of the final state, in the `unit`. `bound` is a covariance for the B-plane, and otherwise a number."""

    label: str
    unit: str
    state: ca.SX
    expression: ca.SX
    bound: Any

    def at(self, states: np.ndarray) -> np.ndarray:
        """Shape (rows, entries). Samples that were lost are left out."""
        rows = np.atleast_2d(states)
        rows = rows[np.isfinite(rows).all(axis=1)]
        return ca.Function("measure", [self.state], [self.expression])(rows.T).full().T

    def spread(self, covariance: np.ndarray) -> Any:
        """For the B-plane its standard deviations along T and R, and otherwise their root-sum-square."""
        variances = np.diag(covariance).clip(min=0.0)
        return np.sqrt(variances if len(variances) == 2 else variances.sum())


def delivery(
    table: dict[str, Any], ephemeris: Ephemeris, dynamics: ocp.Dynamics, end: float, arrival: np.ndarray
) -> tuple[dict[str, DeliveryMeasure], list[Any]]:
    """The measures by their summary keys, and the constraints on those that have a bound."""
    x = dynamics.state
    body = table.get("body", ephemeris.centre)
    gm = ephemeris.gm_of(body)
    place = ephemeris.state(body, end)
    measures = {}
    if "entry_angle_deg" in table and "entry_radius_km" not in table:
        raise ocp.InputError("expected entry_radius_km beside entry_angle_deg")
    if "entry_radius_km" in table:
        radius = table["entry_radius_km"]
        if not entry_angle(arrival - place, gm=gm, radius=radius) < 0:
            raise ocp.InputError(f"expected a nominal that comes down through entry_radius_km of {body}, {radius:g} km")
        angle = entry_angle(x - place, gm=gm, radius=radius) * 180 / np.pi
        measures[ENTRY_ANGLE] = DeliveryMeasure("entry angle", "deg", x, angle, table.get("entry_angle_deg"))
    measures[POSITION] = DeliveryMeasure("final position", "km", x, x[:3], table.get("position_km"))
    if any(key.startswith("b_plane") for key in table):
        pole = to_icrf([0, 0, 1, 0, 0, 0], "ecliptic" if table.get("b_plane_pole") == "ecliptic" else "ICRF")[:3]
        try:
            b_plane(arrival - place, gm=gm, pole=pole)
        except ocp.InputError:
            raise ocp.InputError(f"expected a hyperbolic approach to {body} at the end, which has a B-plane") from None
        measures[B_PLANE] = DeliveryMeasure("B-plane", "km", x, b_plane(x - place, gm=gm, pole=pole), _ellipse(table))

    constraints = []
    for key, measure in measures.items():
        if measure.bound is not None:
            kind = ocp.CovarianceBound if key == B_PLANE else ocp.DispersionBound
            constraints.append(kind(measure.bound, of=measure.expression, at="final", name=measure.label))
    return measures, constraints


def _ellipse(table: dict[str, Any]) -> np.ndarray | None:
    """The covariance whose first axis is turned from T towards R."""
    if "b_plane_km" not in table:
        return None
    angle = np.radians(table.get("b_plane_angle_deg", 0.0))
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * table["b_plane_km"]
    return axes @ axes.T
