"""The Artemis II corrections, with as many measurements as asked."""

from __future__ import annotations

from typing import Any


def solve(every_minutes: float, budget: str = "sum") -> dict[str, Any]:
    """From the parameters to a verified design, with the ephemeris and the station passes."""
    from ocp.cli._cases import Case
    from ocp.examples import cruise

    params = Case("artemis-2").defaults()
    params["tracking"]["every_minutes"] = every_minutes
    params["corrections"]["budget"] = budget
    design = cruise.design(params, cruise.problem(params))
    return {"value": design.cost * 1e3}
