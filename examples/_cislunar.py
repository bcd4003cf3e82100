"""What the two cislunar covariance-steering cases share: the problem, its ranges and its summary."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import numpy as np

import ocp
from ocp.models import CR3BP
from ocp.report import quantile_key

Params = dict[str, Any]

_ON_ORBIT = 1e-3
_QUANTILE = 0.99
_BUDGET_KEY = quantile_key(_QUANTILE)

RANGES = {
    "system.mass_ratio": "(0, 0.5]",
    "transfer.*_state": "[-100, 100]",
    "transfer.segments": "[2, 10000]",
    "transfer.thrust_risk": "(0, 1)",
    "transfer.budget": ("sum", "tight"),
    "system.*": "(0, inf)",
    "transfer.*": "(0, inf)",
    "*_bound.*": "(0, inf)",
    "*.*": "[0, inf)",
}


def published(deterministic: float, nominal: float, bound: float, sampled: float, origin: str) -> list[Params]:
    """The paper gives these figures only in plots, so the values, in m/s, are a separate prototype's."""
    rows = (
        ("deterministic delta-v [m/s]", "dv_deterministic_m_s", deterministic, ""),
        ("robust nominal delta-v [m/s]", "dv_nominal_m_s", nominal, origin),
        (f"{100 * _QUANTILE:g} % delta-v bound [m/s]", _BUDGET_KEY, bound, origin),
        (f"sampled {100 * _QUANTILE:g} % delta-v [m/s]", f"mc_{_BUDGET_KEY}", sampled, origin),
    )
    return [dict(zip(("figure", "key", "reference", "origin"), row, strict=True), paper=None) for row in rows]


def problem(params: Params) -> ocp.Problem:
    system, transfer, execution = CR3BP(**params["system"]), params["transfer"], params["execution"]

    def sigmas(table: str) -> np.ndarray:
        return np.diag(
            [params[table]["position_km"] * system.km] * 3 + [params[table]["velocity_m_s"] * system.m_s] * 3
        )

    dynamics = system.dynamics(noise=params["noise"]["acceleration_km_s1p5"] * system.km / system.second**1.5)
    constraints: list[Any] = [
        ocp.ControlLimit(transfer["max_acceleration_mm_s2"] * system.mm_s2, risk=transfer["thrust_risk"], name="thrust")
    ]
    if "path_bound" in params:
        constraints.append(ocp.CovarianceBound(sigmas("path_bound") ** 2, name="path covariance"))
    return ocp.Problem(
        dynamics,
        ocp.Horizon(duration=transfer["duration_days"] * system.day, segments=transfer["segments"]),
        initial=ocp.Estimate(
            transfer["initial_state"],
            error=sigmas("initial_knowledge") ** 2,
            spread=sigmas("initial_estimate_spread") ** 2,
        ),
        target=ocp.Gaussian(transfer["final_state"], sigmas("final_bound") ** 2),
        cost=ocp.DeltaV(_QUANTILE, transfer["budget"]),
        constraints=constraints,
        navigation=ocp.Observation(dynamics.state, noise=sigmas("navigation")),
        execution=ocp.Gates(
            fixed_magnitude=execution["fixed_magnitude_mm_s2"] * system.mm_s2,
            proportional_magnitude=execution["proportional_magnitude_percent"] / 100,
            fixed_pointing=execution["fixed_pointing_mm_s2"] * system.mm_s2,
            proportional_pointing=np.radians(execution["proportional_pointing_deg"]),
        ),
    )


def summary(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    figures: Params = {
        "dv_deterministic_m_s": design.details["reference_delta_v"],
        "dv_nominal_m_s": design.delta_v,
        _BUDGET_KEY: design.cost,
        **({} if result is None else {f"mc_{_BUDGET_KEY}": result.delta_v_quantile(_QUANTILE)}),
    }
    return {key: value / CR3BP(**params["system"]).m_s for key, value in figures.items()}


def scene(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Any:
    """`plot_trajectory` with the periodic orbits at the two ends, where those are on one."""
    system = CR3BP(**params["system"])
    paths = {}
    for name, key in (("departure orbit", "initial_state"), ("arrival orbit", "final_state")):
        with contextlib.suppress(ocp.InputError, ocp.SolveError):
            orbit = system.periodic_orbit(params["transfer"][key])
            if np.allclose(orbit.state, params["transfer"][key], atol=_ON_ORBIT):
                paths[name] = orbit.at(np.linspace(0.0, orbit.period, 400))
    return functools.partial(ocp.report.plot_trajectory, problem, design, result, paths=paths)
