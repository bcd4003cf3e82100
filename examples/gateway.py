"""A year on the Gateway's orbit, with a burn at each apolune: by x-axis crossing control and by covariance steering."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import ocp
from ocp.models import CR3BP, Ephemeris, GravityField, RotoPulsatingFrame, SolarPressure

Params = dict[str, Any]

RANGES = {
    "guidance": ("steering", "crossing"),
    "orbit.revolutions": "[2, 300]",
    "spacecraft.mass_kg": "(0, inf)",
    "spacecraft.*": "[0, inf)",
    "orbit_solutions.cutoff_hours": "[0, 72]",
    "orbit_solutions.*": "[0, inf)",
    "desaturations.per_revolution": "[0, 100]",
    "desaturations.*": "[0, inf)",
    "execution.*": "[0, inf)",
    "crossing.ahead": "[1, 20]",
    "bound.*": "(0, inf)",
}
LABELS = {
    "_dv_year": "mean delta-v in a year",
    "_apolune": "largest position dispersion at an apolune",
    "_perilune": "largest position dispersion at a perilune",
    "_verdict": "verdict",
}

DAY = 86400.0
YEAR = 365.25 * DAY
PERIOD = 29.530589 * DAY * 2 / 9  # nine revolutions in two synodic months
APOLUNE = [1.0221, 0, -0.1821, 0, -0.1033, 0]  # a guess in the CR3BP
KM_IN_MM = 1e-6
_PATCH_POINTS = 8  # in a revolution
_SEARCH = np.arange(-4, 4, 1 / 6) * 3600.0  # about when a perilune is due


class Reference(NamedTuple):
    frame: RotoPulsatingFrame
    dynamics: ocp.Dynamics
    guess: ocp.Guess  # whose nodes are the apolunes and the perilunes in turn


def reference(params: Params) -> Reference:
    return _reference(**params["orbit"], **params["spacecraft"])


@functools.lru_cache(maxsize=2)
def _reference(epoch: str, revolutions: int, area_m2: float, mass_kg: float) -> Reference:
    end = revolutions * PERIOD
    sky = Ephemeris(epoch=epoch, span=(-PERIOD, end + PERIOD), centre="moon", bodies=["earth", "sun", "jupiter"])
    forces = [GravityField(), SolarPressure(area_m2=area_m2, mass_kg=mass_kg, reflectivity=1.3)]
    frame = RotoPulsatingFrame(sky, primary="earth", secondary="moon")
    orbit = CR3BP(frame.mass_ratio).periodic_orbit(APOLUNE, period=PERIOD * frame.mean_motion, keep="period")
    # The ends of a continued orbit stray furthest, so it has a revolution to spare at each.
    patch_times = np.linspace(*sky.span, _PATCH_POINTS * (revolutions + 2) + 1)
    arc = frame.continue_orbit(orbit, patch_times, forces=forces)

    times = np.linspace(0, end, 2 * revolutions + 1)
    candidates = times[1::2, None] + _SEARCH
    nearest = np.linalg.norm(arc.at(candidates)[..., :3], axis=2).argmin(axis=1)
    times[1::2] = candidates[np.arange(revolutions), nearest]
    return Reference(frame, sky.dynamics(forces=forces, impulsive=True), ocp.Guess(arc.at(times), times=times))


def problem(params: Params) -> ocp.Problem:
    _, dynamics, guess = reference(params)
    solutions, wheels, execution = params["orbit_solutions"], params["desaturations"], params["execution"]
    errors = np.diag([solutions["position_km"]] * 3 + [solutions["velocity_mm_s"] * KM_IN_MM] * 3) ** 2
    apolunes = range(0, len(guess.times) - 1, 2)
    count = wheels["per_revolution"] * len(apolunes)
    epochs = (np.arange(count) + 0.25) * guess.times[-1] / max(count, 1)
    desaturations = ocp.Kick(np.eye(6, 3, -3) * wheels["velocity_mm_s"] * KM_IN_MM, epochs, name="desaturations")
    return ocp.Problem(
        dynamics,
        ocp.Horizon(times=guess.times),
        initial=ocp.Gaussian(guess.states[0], errors),
        cost=ocp.DeltaV(0.99),
        constraints=ocp.DispersionBound(
            params["bound"]["position_km"], of=dynamics.state[:3], at=range(0, len(guess.times), 2), name="position"
        ),
        navigation=ocp.NavigationError(errors, cutoff=solutions["cutoff_hours"] * 3600, at=apolunes),
        schedule=ocp.Schedule(burns=[], corrections=apolunes),
        kicks=[desaturations] if count else [],
        execution=ocp.Gates(
            fixed_magnitude=execution["fixed_mm_s"] * KM_IN_MM,
            fixed_pointing=execution["fixed_mm_s"] * KM_IN_MM,
            proportional_magnitude=execution["magnitude_percent"] / 100,
            proportional_pointing=np.radians(execution["pointing_deg"]),
        ),
    )


def method(params: Params) -> ocp.Method:
    if params["guidance"] == "steering":
        return ocp.CovarianceSteering()
    frame, dynamics, guess = reference(params)
    _, y, _, vx, _, _ = ca.vertsplit(frame.from_inertial(dynamics.state, dynamics.time))
    # With vx alone the orbit stays, but its phase wanders.
    miss = ca.vertcat(vx, dynamics.time) if params["crossing"]["hold_phase"] else vx
    perilunes = range(1, len(guess.times), 2)
    return ocp.LinearTargeting(of=ocp.Aim(miss, at=perilunes, ahead=params["crossing"]["ahead"], crossing=y))


def design(params: Params, problem: ocp.Problem, progress: bool = False) -> ocp.Design:
    return ocp.solve(problem, method(params), guess=reference(params).guess, progress=progress)


def summary(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    """Of both laws. The other one is designed here, and flown on the same draws."""
    figures = _figures_of(params["guidance"], problem, design, result)
    (other,) = set(RANGES["guidance"]) - {params["guidance"]}
    try:
        rival = ocp.solve(problem, method(params | {"guidance": other}), guess=reference(params).guess)
    except ocp.SolveError as error:
        return figures | {f"{other}_verdict": f"no valid design: {'; '.join(map(str, error.violations)) or error}"}
    flown = result and ocp.monte_carlo(problem, rival, result.samples, params["monte_carlo"]["seed"])
    return figures | _figures_of(other, problem, rival, flown)


def _figures_of(law: str, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    m_s_a_year = 1e3 * YEAR / design.times[-1]
    dispersions = _dispersions(design)
    figures: Params = {
        f"{law}_dv_year_m_s": ocp.assess(problem, design).budget().mean * m_s_a_year,
        f"{law}_apolune_km": dispersions[::2].max(),
        f"{law}_perilune_km": dispersions[1::2].max(),
        f"{law}_verdict": result.verdict if result else "not flown",
    }
    return figures | ({f"mc_{law}_dv_year_m_s": np.nanmean(result.delta_v) * m_s_a_year} if result else {})


def _dispersions(design: ocp.Design) -> np.ndarray:
    assert design.covariances is not None
    return np.sqrt(np.trace(design.covariances[:, :3, :3], axis1=1, axis2=2))


def figures(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    frame, dynamics, guess = reference(params)
    days = design.times / DAY

    def orbit(across: int, label: str, ax: Any) -> None:
        for start, end, state in zip(guess.times[:-1], guess.times[1:], guess.states, strict=False):
            times = start + (end - start) * (1 - np.cos(np.linspace(0, np.pi, 40))) / 2  # closer at the apsides
            inertial = ocp.propagate(dynamics, state, times, tolerance=1e-9)
            from_moon = frame.from_inertial(inertial, times)[:, :3] - [1 - frame.mass_ratio, 0, 0]
            from_moon *= np.linalg.norm(frame.ephemeris.position("earth", times), axis=1, keepdims=True)
            ax.plot(from_moon[:, across], from_moon[:, 2], color="C0", linewidth=0.3)
        ax.plot(0, 0, "o", color="grey")
        ax.set(xlabel=f"{label} [km]", ylabel="z, north [km]", xlim=(-40e3, 40e3), aspect="equal")
        ax.locator_params(axis="x", nbins=4)

    def dispersion(ax: Any) -> None:
        ax.semilogy(days[::2], _dispersions(design)[::2], label="at apolune")
        ax.semilogy(days[1::2], _dispersions(design)[1::2], label="at perilune")
        ax.axhline(params["bound"]["position_km"], color="black", linestyle="--", label="bound at apolune")
        ax.set(xlabel="time [d]", ylabel="position dispersion [km]")
        ax.legend()

    def burns(ax: Any) -> None:
        assert design.control_covariances is not None
        sizes = np.sqrt(np.trace(design.control_covariances, axis1=1, axis2=2)) / KM_IN_MM
        ax.bar(days[:-1:2], sizes[::2], width=4)
        ax.set(xlabel="time [d]", ylabel="root mean square of the burn [mm/s]")

    views = [functools.partial(orbit, 0, "x, away from the Earth"), functools.partial(orbit, 1, "y")]
    return {"Trajectory": views, "Station keeping": [dispersion, burns], "Control": [], "Dispersion": []}
