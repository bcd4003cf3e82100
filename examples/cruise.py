"""A coast with a few trajectory correction manoeuvres, tracked from the ground, with a delivery requirement.

This is a form: it has no mission of its own. `artemis-2.toml` fills it in, and docs/cruise.md explains each key.
"""

from __future__ import annotations

import warnings
import weakref
from datetime import datetime

import numpy as np

import ocp
from ocp.examples import _cruise_figures, _cruise_tables
from ocp.examples._cruise_mission import Mission, Params, mission_of
from ocp.examples._summary import quantile_key

_DATE, _TEXT, _NUMBER = datetime.min, "", 0.0
_SIGMAS = {"position_km": _NUMBER, "velocity_m_s": _NUMBER}
_STATION = {"name": _TEXT, "latitude_deg": _NUMBER, "longitude_deg": _NUMBER, "height_m": _NUMBER}
_GATES = ("fixed_magnitude_m_s", "fixed_pointing_m_s", "proportional_magnitude_percent", "proportional_pointing_deg")

FORM: Params = {
    "title": _TEXT,
    "reference": {
        **dict.fromkeys(["start", "end", "epoch"], _DATE),
        **dict.fromkeys(["file", "time_system", "axes"], _TEXT),
        **dict.fromkeys(["position_km", "velocity_km_s"], [_NUMBER] * 3),
        "tolerance_km": _NUMBER,
    },
    "forces": {"centre": _TEXT, "bodies": (_TEXT,), "j2": False},
    "solar_pressure": {
        **dict.fromkeys(["area_m2", "mass_kg", "reflectivity", "sigma_percent", "correlation_days"], _NUMBER),
        "role": _TEXT,
    },
    "noise": {"acceleration_km_s1p5": _NUMBER},
    "initial_knowledge": _SIGMAS,
    "initial_estimate_spread": _SIGMAS,
    "tracking": {
        **dict.fromkeys(["every_minutes", "least_elevation_deg", "range_m", "range_rate_mm_s"], _NUMBER),
        **dict.fromkeys(["range_bias_m", "range_rate_bias_mm_s"], _NUMBER),
        **dict.fromkeys(["range_bias_role", "range_rate_bias_role"], _TEXT),
        "stations": (_STATION,),
    },
    "corrections": {
        "epochs": (_DATE,),
        "cutoff_hours": {_NUMBER},
        **dict.fromkeys(["guidance", "budget"], _TEXT),
        "quantile": _NUMBER,
    },
    "execution": dict.fromkeys(_GATES, _NUMBER),
    "delivery": {
        **dict.fromkeys(["position_km", "entry_radius_km", "entry_angle_deg", "b_plane_angle_deg"], _NUMBER),
        **dict.fromkeys(["body", "b_plane_pole"], _TEXT),
        "b_plane_km": [_NUMBER] * 2,
    },
}

REQUIRED = {
    "": ["reference", "forces"],
    "reference": ["start", "end"],
    "forces": ["centre"],
    "solar_pressure": ["area_m2", "mass_kg"],
    "noise": ["acceleration_km_s1p5"],
    "initial_knowledge": list(_SIGMAS),
    "initial_estimate_spread": list(_SIGMAS),
    "tracking": ["every_minutes", "range_m", "range_rate_mm_s", "stations"],
    "corrections": ["epochs"],
}

_ROLES = ("estimated", "considered", "ignored")
LABELS = {
    "entry_angle_sigma": "standard deviation of the entry angle",
    "final_position": "final position dispersion",
    "b_plane_sigma": "standard deviations in the B-plane",
    "final_knowledge": "final estimation error",
    "burn_rms": "root mean square of each burn",
    "file_departure": "largest distance from the file",
    "file_unscheduled": "burns and jumps in the file that the schedule lacks",
}
RANGES = {
    "*role": _ROLES,
    "corrections.guidance": ("optimal", "targeting", "none"),
    "corrections.budget": ("sum", "tight"),
    "corrections.quantile": "(0, 1)",
    "delivery.b_plane_pole": ("equator", "ecliptic"),
    "delivery.b_plane_angle_deg": "[-360, 360]",
    "tracking.stations*.latitude_deg": "[-90, 90]",
    "tracking.stations*.longitude_deg": "[-360, 360]",
    "tracking.stations*.height_m": "[-1000, 10000]",
    "tracking.least_elevation_deg": "[-90, 90)",
    "reference.tolerance_km": "(0, inf)",
    **dict.fromkeys(["title", "reference.*", "forces.*", "delivery.body", "tracking.stations*.name"]),
    **dict.fromkeys(["tracking.every_minutes", "solar_pressure.mass_kg", "*.correlation_days"], "(0, inf)"),
    "delivery.*": "(0, inf)",
    "*.*": "[0, inf)",
}

_M_S = 1e3  # in a km/s
# By the dynamics, which stay the same when `--certify` restates the problem.
_missions: weakref.WeakKeyDictionary[ocp.Dynamics, Mission] = weakref.WeakKeyDictionary()


def problem(params: Params) -> ocp.Problem:
    stated, mission = mission_of(params)
    _missions[stated.dynamics] = mission
    return stated


def design(params: Params, problem: ocp.Problem, progress: bool = False) -> ocp.Design:
    mission = _missions[problem.dynamics]
    reference = params["reference"]
    for event in mission.unscheduled:
        warnings.warn(f"{reference['file']} has {mission.describe(event)} that the schedule lacks", stacklevel=1)
    for caution in mission.cautions:
        warnings.warn(caution, stacklevel=1)
    found = _solved(mission, problem, progress)
    mission.check_departure(reference, problem, found)
    return found


def _solved(mission: Mission, problem: ocp.Problem, progress: bool) -> ocp.Design:
    if mission.guidance == "optimal":
        return ocp.solve(problem, ocp.CovarianceSteering(), guess=mission.guess, progress=progress)
    try:
        law = ocp.LinearTargeting(of=problem.dynamics.state[:3])
        return ocp.solve(problem, law, guess=mission.guess, progress=progress)
    except ocp.SolveError as error:
        # By how much a fixed law misses the delivery is what the analyst asked, so that design is reported as it is.
        missed = {check.name for check in error.design.violations} if error.design else set()
        if error.design and missed and missed <= {measure.label for measure in mission.measures.values()}:
            return error.design
        raise


def summary(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    mission, assessment = _missions[problem.dynamics], ocp.assess(problem, design)
    figures: Params = {}
    for name, measure in mission.measures.items():
        figures[name] = measure.spread(assessment.covariance(measure.expression))
    figures["final_knowledge_km"] = np.trace(assessment.error_covariances[-1, :3, :3]) ** 0.5
    variances = np.trace(assessment.control_covariances, axis1=1, axis2=2).clip(min=0.0)
    mean_squares = np.sum(design.controls**2, axis=1) + variances
    figures["burn_rms_m_s"] = np.sqrt(mean_squares[mission.burn_nodes]) * _M_S
    figures["dv_nominal_m_s"] = design.delta_v * _M_S
    # `dv99_m_s` holds the budget at any quantile, as it always has. The second key says which quantile that is.
    budget_key = quantile_key(mission.quantile)
    figures["dv99_m_s"] = figures[budget_key] = design.cost * _M_S
    if mission.file_rows is not None:
        figures["file_departure_km"] = mission.departures(problem, design)[1].max()
        figures["file_unscheduled"] = [mission.describe(event) for event in mission.unscheduled]
    if result is not None:
        figures["mc_dv99_m_s"] = figures[f"mc_{budget_key}"] = result.delta_v_quantile(mission.quantile) * _M_S
        for name, measure in mission.measures.items():
            figures[f"mc_{name}"] = measure.spread(np.atleast_2d(np.cov(measure.at(result.final_states).T)))
    return figures


def figures(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    return _cruise_figures.figures(_missions[problem.dynamics], problem, design, result)


def tables(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    return _cruise_tables.tables(_missions[problem.dynamics], problem, design, result)
