"""A planar low-thrust transfer to Mars, tracked in range and range rate from Earth (Fujiwara and Ozaki)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

import ocp
from ocp.examples import _belief
from ocp.examples._belief import Params, covariance, published
from ocp.models import range_and_rate, two_body

# The units are 1e8 km and 1e7 s, which make 1 mm/s^2 the unit of acceleration.
KM, SECOND = 1e-8, 1e-7
KM_S, DAY = KM / SECOND, 86400 * SECOND
M_S = 1e-3 * KM_S
GM_SUN = 1.32712440018e11 * KM * KM_S**2

LABELS = _belief.LABELS
RANGES = _belief.RANGES | {
    "navigation.filter": ("extended", "linearised", "underweighted"),
    "shutoff_percent": "[0, 100]",
    "transfer.epochs_per_stage": "[1, 20]",
    "transfer.*_km": "(-inf, inf)",
    "transfer.*_km_s": "(-inf, inf)",
    "transfer.*": "(0, inf)",
    "final_bound.*": "(0, inf)",
    "navigation.*": "(0, inf)",
    "initial_dispersion.*": "[0, inf)",
    "execution.*": "[0, inf)",
}

_FITTED = "fitted: thrust limit"
CERTIFIED = {
    "navigation.filter": "underweighted",
    "formulation.thrust_at_every_epoch": True,
    "formulation.conservative_bound": True,
    "formulation.correction_noise": True,
}
PUBLISHED = [
    published("nominal delta-v, 1 % shutoff (m/s)", "dv_nominal_m_s", 10300, 10209.7, _FITTED),
    published("objective, 1 % shutoff", "objective", None, 1.026328),
    published("nominal delta-v, 3 % shutoff (m/s)", "dv_nominal_m_s", 10500, 10498.2, _FITTED, shutoff_percent=3.0),
    published("objective, 3 % shutoff", "objective", None, 1.063320, shutoff_percent=3.0),
    published("nominal delta-v, 4 % shutoff (m/s)", "dv_nominal_m_s", 10900, 10830.1, _FITTED, shutoff_percent=4.0),
    published("objective, 4 % shutoff", "objective", None, 1.103693, shutoff_percent=4.0),
]


def problem(params: Params) -> ocp.Problem:
    transfer, navigation = params["transfer"], params["navigation"]
    hold = transfer["epochs_per_stage"]
    segments = hold * transfer["stages"]
    speed = ocp.Unit("m/s", 1 / M_S)
    units = ocp.Units(
        state=[ocp.Unit("km", 1 / KM)] * 2 + [speed] * 2,
        control=ocp.Unit("mm/s²"),
        time=ocp.Unit("d", 1 / DAY),
        delta_v=speed,
    )
    dynamics = replace(two_body(GM_SUN, dimensions=2, units=units), bodies=ocp.Body("Sun", [0, 0]))
    dynamics = _belief.with_thrust_noise(dynamics, params["execution"], params["shutoff_percent"], mm_s2=1.0)

    def state(name: str) -> np.ndarray:
        position, velocity = transfer[f"{name}_position_km"], transfer[f"{name}_velocity_km_s"]
        return np.append(np.multiply(position, KM), np.multiply(velocity, KM_S))

    def dispersion(table: str) -> np.ndarray:
        return covariance(params[table]["position_km"] * KM, params[table]["velocity_m_s"] * M_S, 2)

    departure = state("earth") + np.append(transfer["departure_offset_km"], [0, 0]) * KM
    limited = range(0, segments, 1 if params["formulation"]["thrust_at_every_epoch"] else hold)
    return ocp.Problem(
        dynamics,
        ocp.Horizon(duration=transfer["duration_days"] * DAY, segments=segments, hold=hold),
        initial=ocp.Estimate(
            departure, error=dispersion("initial_dispersion"), spread=dispersion("initial_dispersion")
        ),
        target=ocp.Gaussian(state("final"), dispersion("final_bound")),
        cost=[ocp.DeltaV(), ocp.Quadratic(control=1.0, about="nominal")],
        constraints=_thrust_limit(transfer, limited),
        navigation=range_and_rate(
            dynamics,
            _on_ellipse(state("earth"), dynamics.time),
            range_noise=navigation["range_km"] * KM,
            rate_noise=navigation["range_rate_m_s"] * M_S,
            at=range(1, segments + 1),
        ),
        filter=navigation["filter"],
    )


def _thrust_limit(transfer: Params, at: range | str) -> ocp.ControlLimit:
    return ocp.ControlLimit(transfer["max_acceleration_mm_s2"], risk=transfer["thrust_risk"], at=at, name="thrust")


def _on_ellipse(start: np.ndarray, t: ca.SX) -> ca.SX:
    """The state at time t on a nearly circular orbit, by Lagrange's f and g."""
    r, v, radius = start[:2], start[2:], np.linalg.norm(start[:2])
    if radius == 0:
        raise ocp.InputError("transfer.earth_position_km: expected a point away from the Sun, got the origin")
    axis = 1 / (2 / radius - v @ v / GM_SUN)
    cosine, sine = 1 - radius / axis, r @ v / np.sqrt(GM_SUN * abs(axis))  # e cos E and e sin E at the start
    if axis <= 0 or np.hypot(cosine, sine) > 0.5:
        raise ocp.InputError("transfer.earth_velocity_km_s: expected an orbit with an eccentricity below 0.5")
    rate = np.sqrt(GM_SUN / axis**3)
    swept = rate * t
    for _ in range(6):  # Newton's method on Kepler's equation, in the change of the eccentric anomaly
        residual = swept - cosine * ca.sin(swept) + sine * (1 - ca.cos(swept)) - rate * t
        swept -= residual / (1 - cosine * ca.cos(swept) + sine * ca.sin(swept))
    f, g = 1 - axis / radius * (1 - ca.cos(swept)), t - (swept - ca.sin(swept)) / rate
    position = f * ca.DM(r) + g * ca.DM(v)
    return ca.vertcat(position, ca.jacobian(position, t))


def method(params: Params) -> ocp.BeliefSpace:
    return _belief.paper_method(params, params["transfer"]["max_acceleration_mm_s2"])


def design(params: Params, problem: ocp.Problem, progress: bool = False) -> ocp.Design:
    """The first guess is a coast."""
    transfer = params["transfer"]
    times = np.linspace(0.0, transfer["duration_days"] * DAY, transfer["stages"] * transfer["epochs_per_stage"] + 1)
    guess = ocp.Guess(ocp.propagate(problem.dynamics, problem.initial.mean, times))
    return ocp.solve(problem, method(params), guess=guess, progress=progress)


def redesign(params: Params, problem: ocp.Problem, last: ocp.Design, progress: bool = False) -> ocp.Design:
    return ocp.solve(problem, method(params), guess=last, progress=progress)


def summary(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    figures = {"dv_nominal_m_s": design.delta_v / M_S} | _belief.shared_summary(problem, design, result)
    if result is not None:
        if not params["formulation"]["thrust_at_every_epoch"]:
            # The paper guarantees nothing between manoeuvre epochs, but the engine has its limit there too.
            limited = replace(problem, constraints=_thrust_limit(params["transfer"], "all"))
            result = ocp.monte_carlo(limited, design, result.samples, result.seed)
        figures["mc_thrust_violation"] = result.finding("thrust").sampled
    return figures


def figures(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    def orbit(state: np.ndarray) -> np.ndarray:
        energy = state[2:] @ state[2:] / 2 - GM_SUN / np.linalg.norm(state[:2])
        period = 2 * np.pi * GM_SUN / abs(2 * energy) ** 1.5
        return ocp.propagate(problem.dynamics, state, np.linspace(0.0, period, 200))

    paths = {"departure orbit": orbit(design.states[0]), "arrival orbit": orbit(design.states[-1])}
    return {"Trajectory": [partial(ocp.report.plot_trajectory, problem, design, result, paths=paths)]}
