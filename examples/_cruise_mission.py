"""From the tables of a cruise file to a problem. Lengths are in km, and times in seconds from the start."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import casadi as ca
import numpy as np

import ocp
from ocp.examples._cruise_delivery import DeliveryMeasure, delivery
from ocp.files import warn_of_speed
from ocp.models import Ephemeris, GroundStation, SolarPressure, TrajectoryFile, to_icrf

Params = dict[str, Any]

_KM_IN_M, _KM_IN_MM = 1e-3, 1e-6
_DAY = 86400.0
_UNTRACKED_SEGMENTS = 50  # with no measurements to place them, nodes serve only the figures
_MOST_NODES = 100_000
_MOST_STATIONS = 100
_SAME_TIME = 1e-3  # seconds
_SAME_BURN = 60.0  # seconds by which a file's burn may miss the epoch of a correction

# Unless `tolerance_km` says otherwise, a nominal that is further than either of these from its file is another mission.
_MOST_DEPARTURE_SHARE = 0.05  # of the file's greatest distance from the centre
_MOST_DEPARTURE_KM = 1e5


@dataclass(frozen=True, eq=False)
class Mission:
    """What a cruise file says beyond its problem.

    Attributes:
        passes: By station, the nodes at which it reads.
        measures: By summary key, what the delivery is judged by.
        file_rows: The times and states of the reference file within the flight, or None.
        unscheduled: The burns and jumps of that file for which the nominal has no burn.
        cautions: What the file states, or leaves out, that is likely a slip.
    """

    ephemeris: Ephemeris
    time_system: str
    guess: ocp.Guess
    guidance: str
    quantile: float
    burn_nodes: list[int]
    cutoffs: list[float]
    passes: dict[str, np.ndarray]
    measures: dict[str, DeliveryMeasure]
    file_rows: tuple[np.ndarray, np.ndarray] | None
    unscheduled: list[Any]
    cautions: list[str]

    def date(self, t: float) -> str:
        moment = self.ephemeris.date_of(t + 0.5, self.time_system)
        return f"{moment.isoformat(timespec='seconds')} {self.time_system}"

    def describe(self, event: Any) -> str:
        size = f"{event.velocity_km_s / _KM_IN_M:.3g} m/s"
        if event.kind == "jump":
            size = f"{event.position_km:.3g} km and {size}"
        lasting = f", lasting {event.duration_s:.0f} s," if event.duration_s >= 1 else ""
        return f"a {event.kind} of {size}{lasting} near {self.date(event.t)}"

    def departures(self, problem: ocp.Problem, design: ocp.Design) -> tuple[np.ndarray, np.ndarray]:
        """The times of the file's rows, and how far the nominal is from each."""
        assert self.file_rows is not None
        times, states = self.file_rows
        positions = ocp.sample(problem, design, problem.dynamics.state[:3], times)
        return times, np.linalg.norm(positions - states[:, :3], axis=1)

    def check_departure(self, reference: Params, problem: ocp.Problem, design: ocp.Design) -> None:
        """Refuse a nominal that is not the trajectory of its file."""
        if self.file_rows is None:
            return
        reach = np.linalg.norm(self.file_rows[1][:, :3], axis=1).max()
        tolerance = reference.get("tolerance_km", min(_MOST_DEPARTURE_SHARE * reach, _MOST_DEPARTURE_KM))
        times, distances = self.departures(problem, design)
        if distances.max() <= tolerance:
            return
        cause = "Likely [forces] lacks something that the file has, such as a body or j2"
        if self.unscheduled:
            largest = max(self.unscheduled, key=lambda event: event.velocity_km_s)
            cause = f"Likely the schedule lacks the file's burns or jumps, the largest being {self.describe(largest)}"
        raise ocp.InputError(
            f"reference: expected a nominal within {tolerance:,.6g} km of {reference['file']}, got one "
            f"{distances.max():,.0f} km from it at {self.date(times[distances.argmax()])}. {cause}. "
            "Mend that or shorten the flight; reference.tolerance_km sets the limit"
        )


def mission_of(params: Params) -> tuple[ocp.Problem, Mission]:
    reference, corrections = params["reference"], params.get("corrections", {})
    system = reference.get("time_system", "UTC").upper()
    _check_reference(reference)
    if (count := len(params.get("tracking", {}).get("stations", []))) > _MOST_STATIONS:
        raise ocp.InputError(f"tracking.stations: expected at most {_MOST_STATIONS}, got {count}")
    dates, epochs, cutoff_dates = _dates(params, system)
    file = TrajectoryFile(reference["file"]) if "file" in reference else None
    ephemeris = _ephemeris(params, system, dates, file)
    times = np.array([0.0, *(ephemeris.time_of(date, system) for date in dates[1:])])
    nodes = [dates.index(epoch) for epoch in epochs]
    cutoffs = [times[node] - ephemeris.time_of(date, system) for node, date in zip(nodes, cutoff_dates, strict=True)]
    cutoffs = [max(cutoff, 0.0) for cutoff in cutoffs]

    dynamics, uncertain = _dynamics(params, ephemeris)
    states = _reference_states(reference, system, ephemeris, dynamics, times, file)
    burns = [] if "epoch" in reference else nodes
    dynamics, navigation, biases, passes = _tracking(params.get("tracking"), ephemeris, dynamics, times, states)
    with _blamed_on("delivery"):
        measures, constraints = delivery(params.get("delivery", {}), ephemeris, dynamics, times[-1], states[-1])

    guidance = corrections.get("guidance", "optimal") if nodes else "none"
    if guidance != "none" and "tracking" not in params:
        raise ocp.InputError("corrections: expected a [tracking] table, since a correction acts on what is tracked")
    if guidance == "optimal" and not constraints:
        raise ocp.InputError('corrections.guidance: "optimal" needs a bound to meet in a [delivery] table, got none')
    # With no guidance the burns keep their execution error, so that only the law differs from the other two.
    schedule = ocp.Schedule(burns=nodes, corrections=[])
    if guidance != "none":
        schedule = ocp.Schedule(burns=burns, corrections=nodes, cutoff=cutoffs)

    knowledge, cautions = _initial_knowledge(params, system, ephemeris, dynamics, file)
    cautions += _idle_stations(passes)
    if guidance != "none":
        cautions += _corrections_without_data(times, nodes, cutoffs, passes)

    quantile = corrections.get("quantile", 0.99)
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(times=times),
        initial=ocp.Estimate(
            states[0],
            error=knowledge,
            spread=_covariance(params.get("initial_estimate_spread")),
        ),
        target=[*states[-1, :3], None, None, None] if burns else None,
        cost=ocp.DeltaV(quantile, corrections.get("budget", "sum")),
        constraints=constraints,
        navigation=navigation,
        execution=_gates(params.get("execution", {})),
        schedule=schedule,
        uncertain=[*uncertain, *biases],
    )
    mission = Mission(
        ephemeris=ephemeris,
        time_system=system,
        guess=ocp.Guess(states, times=times),
        guidance=guidance,
        quantile=quantile,
        burn_nodes=nodes,
        cutoffs=cutoffs,
        passes=passes,
        measures=measures,
        file_rows=None if file is None else _rows_in_flight(file, ephemeris, dynamics, times),
        unscheduled=[] if file is None else _unscheduled(file, ephemeris, dynamics, times, burns),
        cautions=cautions,
    )
    return problem, mission


@contextlib.contextmanager
def _blamed_on(key: str) -> Iterator[None]:
    try:
        yield
    except (ocp.InputError, ocp.PropagationError) as error:
        raise ocp.InputError(f"{key}: {error}") from None


def _check_reference(reference: Params) -> None:
    given = [key for key in ("position_km", "velocity_km_s", "axes") if key in reference]
    if "file" in reference and given:
        raise ocp.InputError(f"reference: expected a file or a state, got both file and {given[0]}")
    if "file" not in reference and "tolerance_km" in reference:
        raise ocp.InputError("reference.tolerance_km: expected a file for the nominal to keep to, got none")
    missing = [key for key in ("position_km", "velocity_km_s", "epoch") if key not in reference]
    if "file" not in reference and missing:
        raise ocp.InputError(f"reference: expected a file, or a state with its epoch, but there is no {missing[0]}")


def _plain(date: datetime, system: str, key: str) -> datetime:
    """With no time zone, so that dates compare and add on the calendar of the file's time system."""
    if date.tzinfo is None:
        return date
    if system != "UTC":
        raise ocp.InputError(f"{key}: expected no time zone or Z on a date in {system}, got {date.isoformat()}")
    return date.astimezone(UTC).replace(tzinfo=None)


def _dates(params: Params, system: str) -> tuple[list[datetime], list[datetime], list[datetime]]:
    """Those of the nodes, of the corrections and of their cut-offs."""
    start, end = (_plain(params["reference"][key], system, f"reference.{key}") for key in ("start", "end"))
    if end <= start:
        raise ocp.InputError(f"reference.end: expected a date after the start, {start}, got {end}")
    corrections = params.get("corrections", {})
    epochs = [_plain(epoch, system, "corrections.epochs") for epoch in corrections.get("epochs", [])]
    if epochs != sorted(set(epochs)) or not all(start <= epoch < end for epoch in epochs):
        got = ", ".join(map(str, epochs))
        raise ocp.InputError(f"corrections.epochs: expected dates in order from {start} to before {end}, got {got}")
    hours = np.atleast_1d(corrections.get("cutoff_hours", 0.0))
    if len(hours) not in (1, len(epochs)):
        raise ocp.InputError(f"corrections.cutoff_hours: expected one number or {len(epochs)}, got {len(hours)}")
    # Any cut-off before the start leaves out every measurement, so a longer one changes nothing.
    hours = np.broadcast_to(np.minimum(hours, (end - start) / timedelta(hours=1)), len(epochs))
    cutoffs = [epoch - timedelta(hours=cutoff) for epoch, cutoff in zip(epochs, hours.tolist(), strict=True)]

    minutes = (end - start) / timedelta(minutes=1)
    every = min(params.get("tracking", {}).get("every_minutes", minutes / _UNTRACKED_SEGMENTS), minutes)
    if minutes / every > _MOST_NODES:
        raise ocp.InputError(f"tracking.every_minutes: expected at least {minutes / _MOST_NODES:.3g}, got {every:g}")
    regular = (start + timedelta(minutes=step * every) for step in range(int(np.ceil(minutes / every))))
    return sorted({*(date for date in regular if date < end), *epochs, end}), epochs, cutoffs


def _ephemeris(params: Params, system: str, dates: list[datetime], file: TrajectoryFile | None) -> Ephemeris:
    """Its span takes in the reference's epoch, and the file's rows on either side of the flight."""
    forces, reference = params["forces"], params["reference"]
    with _blamed_on("reference"):
        clock = Ephemeris(epoch=dates[0], time_system=system, span=(0.0, 1.0), bodies=[])
    needed = [dates[0], dates[-1], _plain(reference.get("epoch", dates[0]), system, "reference.epoch")]
    times = [0.0, *(clock.time_of(date, system) for date in needed)]
    if file is not None:
        rows = file.times(clock)
        if rows[0] <= max(times) and rows[-1] >= min(times):
            times += [*rows[rows < min(times)][-1:], *rows[rows > max(times)][:1]]
    with _blamed_on("forces"):
        return Ephemeris(
            epoch=clock.epoch,
            span=(min(times) - 1.0, max(times) + 1.0),
            centre=forces["centre"],
            bodies=forces.get("bodies", []),
        )


def _dynamics(params: Params, ephemeris: Ephemeris) -> tuple[ocp.Dynamics, list[ocp.Uncertain]]:
    sail = params.get("solar_pressure", {})
    shape = {key: sail[key] for key in ("area_m2", "mass_kg", "reflectivity") if key in sail}
    with _blamed_on("forces"):
        dynamics = ephemeris.dynamics(
            pressure=SolarPressure(**shape) if sail else None,
            noise=params.get("noise", {}).get("acceleration_km_s1p5", 0.0),
            impulsive=True,
            j2=params["forces"].get("j2", False),
        )
    if not sail.get("sigma_percent"):
        return dynamics, []
    index = [symbol.name() for symbol in dynamics.parameters.elements()].index("pressure")
    pressure = ocp.Uncertain(
        dynamics.parameters[index],
        dynamics.parameter_values[index] * sail["sigma_percent"] / 100,
        role=sail.get("role", "estimated"),
        correlation_time=sail["correlation_days"] * _DAY if "correlation_days" in sail else None,
        name="solar pressure",
    )
    return dynamics, [pressure]


def _reference_states(
    reference: Params,
    system: str,
    ephemeris: Ephemeris,
    dynamics: ocp.Dynamics,
    times: np.ndarray,
    file: TrajectoryFile | None,
) -> np.ndarray:
    """At the nodes: the coast through the state at the epoch, or with no epoch, the file itself."""
    with _blamed_on("reference"):
        if file is not None:
            file.check(ephemeris, dynamics)
        if "epoch" not in reference:
            assert file is not None
            return file.states(ephemeris, dynamics, times)
        epoch = ephemeris.time_of(_plain(reference["epoch"], system, "epoch"), system)
        if file is None:
            state = to_icrf([*reference["position_km"], *reference["velocity_km_s"]], reference.get("axes", "ICRF"))
            warn_of_speed(state, ephemeris.gm_of(ephemeris.centre), "reference.velocity_km_s")
        else:
            state = file.states(ephemeris, dynamics, epoch)
        start = ocp.propagate(dynamics, state, [epoch, 0.0], tolerance=1e-13)[-1] if epoch else state
        return ocp.propagate(dynamics, start, times, tolerance=1e-13)


def _tracking(
    tracking: Params | None, ephemeris: Ephemeris, dynamics: ocp.Dynamics, times: np.ndarray, states: np.ndarray
) -> tuple[ocp.Dynamics, list[ocp.Observation], list[ocp.Uncertain], dict[str, np.ndarray]]:
    """The dynamics with the stations' biases, the observations, those biases, and each station's nodes."""
    if tracking is None:
        # A problem with no navigation at all would know its state exactly.
        return dynamics, [ocp.Observation(0.0, 1.0, at="initial", name="no tracking")], [], {}
    stations = [GroundStation(**entry) for entry in tracking["stations"]]
    if len({station.name for station in stations}) < len(stations):
        raise ocp.InputError(f"tracking.stations: expected distinct names, got {[each.name for each in stations]}")
    mask = tracking.get("least_elevation_deg", 0.0)
    passes = {
        station.name: np.flatnonzero(station.sees(ephemeris, times[:-1], states[:-1, :3], least_elevation_deg=mask))
        for station in stations
    }
    stations = [station for station in stations if len(passes[station.name])]
    if not stations:
        raise ocp.InputError(f"tracking.stations: expected one that sees the spacecraft {mask:g} degrees up, got none")

    biases: dict[str, Any] = {}
    uncertain = []
    for kind, unit, factor in (("range", "m", _KM_IN_M), ("range_rate", "mm_s", _KM_IN_MM)):
        biases[kind] = np.zeros(len(stations))
        if sigma := tracking.get(f"{kind}_bias_{unit}", 0.0) * factor:
            biases[kind] = ca.SX.sym(f"{kind}_bias", len(stations))
            dynamics = dynamics.with_parameters(biases[kind], np.zeros(len(stations)))
            role = tracking.get(f"{kind}_bias_role", "estimated")
            uncertain.append(ocp.Uncertain(biases[kind], sigma, role=role, name=f"{kind} biases".replace("_", " ")))
    observations = [
        station.observation(
            ephemeris,
            dynamics,
            range_noise=tracking["range_m"] * _KM_IN_M,
            rate_noise=tracking["range_rate_mm_s"] * _KM_IN_MM,
            range_bias=biases["range"][i],
            rate_bias=biases["range_rate"][i],
            at=passes[station.name],
        )
        for i, station in enumerate(stations)
    ]
    return dynamics, observations, uncertain, passes


def _idle_stations(passes: dict[str, np.ndarray]) -> list[str]:
    return [
        f"tracking.stations: {name} never sees the spacecraft, so it adds no measurement"
        for name, nodes in passes.items()
        if not len(nodes)
    ]


def _corrections_without_data(
    times: np.ndarray, nodes: list[int], cutoffs: list[float], passes: dict[str, np.ndarray]
) -> list[str]:
    measured = times[np.concatenate(list(passes.values()))]
    counts = [
        np.sum(measured <= times[node] - cutoff + _SAME_TIME) for node, cutoff in zip(nodes, cutoffs, strict=True)
    ]
    cautions = []
    for number, (count, earlier) in enumerate(zip(counts, [0, *counts], strict=False), 1):
        if count <= earlier:
            since = f" that correction {number - 1} lacks" if count else ""
            cautions.append(
                f"corrections.cutoff_hours: correction {number} has no measurement before its cut-off{since}"
            )
    return cautions


def _initial_knowledge(
    params: Params, system: str, ephemeris: Ephemeris, dynamics: ocp.Dynamics, file: TrajectoryFile | None
) -> tuple[np.ndarray, list[str]]:
    """From the table, or else from the reference file; and a caution if that file has a covariance that is not used."""
    stated = _covariance(params.get("initial_knowledge"))
    if file is None or not len(times := file.covariance_times(ephemeris)):
        return stated, []
    unused = f"the covariance in {params['reference']['file']} is not used"
    if "initial_knowledge" in params:
        return stated, [f"{unused}, since [initial_knowledge] is given"]
    with _blamed_on("reference"):
        at_start = file.covariance(ephemeris, dynamics, 0.0)
    if at_start is not None:
        return at_start, []
    nearest = ephemeris.date_of(times[np.abs(times).argmin()] + _SAME_TIME / 2, system).isoformat("T", "milliseconds")
    return stated, [
        f"{unused}, since none is at reference.start, and so the initial state is taken as known exactly. "
        f"Start at the nearest one, {nearest} {system}, or give [initial_knowledge]"
    ]


def _covariance(sigmas: Params | None) -> np.ndarray:
    if sigmas is None:
        return np.zeros((6, 6))
    return np.diag(np.repeat([sigmas["position_km"], sigmas["velocity_m_s"] * _KM_IN_M], 3)) ** 2


def _gates(execution: Params) -> ocp.Gates:
    return ocp.Gates(
        fixed_magnitude=execution.get("fixed_magnitude_m_s", 0.0) * _KM_IN_M,
        fixed_pointing=execution.get("fixed_pointing_m_s", 0.0) * _KM_IN_M,
        proportional_magnitude=execution.get("proportional_magnitude_percent", 0.0) / 100,
        proportional_pointing=np.radians(execution.get("proportional_pointing_deg", 0.0)),
    )


def _rows_in_flight(
    file: TrajectoryFile, ephemeris: Ephemeris, dynamics: ocp.Dynamics, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """With its states at the two ends, where it covers them. None if it covers no part of the flight."""
    row_times, rows = file.rows(ephemeris)
    inside = (row_times > times[0]) & (row_times < times[-1])
    found = dict(zip(row_times[inside], rows[inside], strict=True))
    for end in times[[0, -1]]:
        with contextlib.suppress(ocp.InputError):
            found[end] = file.states(ephemeris, dynamics, end)
    return (np.array(sorted(found)), np.array([found[t] for t in sorted(found)])) if found else None


def _unscheduled(
    file: TrajectoryFile, ephemeris: Ephemeris, dynamics: ocp.Dynamics, times: np.ndarray, burns: list[int]
) -> list[Any]:
    def is_planned(event: Any) -> bool:
        return event.kind == "burn" and any(np.abs(times[burns] - event.t) <= event.duration_s / 2 + _SAME_BURN)

    events = file.discontinuities(ephemeris, dynamics)
    in_flight = [event for event in events if event.between[1] > times[0] and event.between[0] < times[-1]]
    return [event for event in in_flight if not is_planned(event)]
