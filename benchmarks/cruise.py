"""Missions from their files, with as many measurements as asked."""

from __future__ import annotations

from importlib import resources
from typing import Any


def solve(name: str, changes: dict[str, Any]) -> dict[str, Any]:
    """From the file to a verified design, with the ephemeris and the station passes."""
    import ocp

    mission = ocp.Mission.load(str(resources.files("ocp.examples") / f"{name}.toml")).changed(changes)
    return {"value": mission.solve().cost * 1e3}
