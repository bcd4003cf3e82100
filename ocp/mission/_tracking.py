"""From a mission's tracking tables to observations at their epochs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, suggestion
from ocp.mission._clock import Clock, blamed_on
from ocp.mission._errors import KM_IN_M
from ocp.mission._schema import keyed
from ocp.mission._tables import Station, Tracking
from ocp.models.forces import Ephemeris
from ocp.models.measurements import DeltaDor, GroundStation, OpticalAngles, Range, RangeRate, TrackingModel
from ocp.problem import Dynamics, Observation, Uncertain

MOST_STATIONS = 100
_MOST_EPOCHS = 100_000  # of one entry
_KM_IN_MM = 1e-6
_RADIANS_IN_ARCSEC = math.radians(1 / 3600)


class Bias(NamedTuple):
    """Entries that state the same one for the same source share it."""

    kind: str
    sigma: float
    role: str
    source: str
    size: int


class Track(NamedTuple):
    """What one source measures under one entry: some kinds together, each with its bias, at the epochs when it can."""

    key: str
    models: list[tuple[TrackingModel, Bias]]
    times: Array
    interval: float  # seconds
    gate: float | None

    @property
    def source(self) -> str:
        return self.models[0][0].source

    @property
    def name(self) -> str:
        (first, _), *others = self.models
        return first.source if others else f"{first.source} {first.kind}"

    @property
    def caution(self) -> str:
        """For one with no epochs."""
        seen = "its body" if isinstance(self.models[0][0], OpticalAngles) else "the spacecraft"
        return f"{self.key}: {self.name} never sees {seen}, so it adds no measurement"


def dates_of(entry: Tracking, key: str, clock: Clock) -> list[datetime]:
    """Those within the flight. None is at its end."""
    windows = entry.windows or [(entry.start or clock.start, entry.end or clock.end)]
    dates: list[datetime] = []
    for index, window in enumerate(windows):
        keys = [f"{key}.windows[{index}]"] * 2 if entry.windows else [f"{key}.start", f"{key}.end"]
        start, end = map(clock.plain, window, keys)
        if not max(start, clock.start) < min(end, clock.end):
            raise InputError(
                f"{keys[0]}: expected a span that overlaps the flight, {clock.start} to {clock.end}, "
                f"got {start} to {end}"
            )
        first, last = ((date - start) / timedelta(minutes=1) for date in (max(start, clock.start), min(end, clock.end)))
        steps = range(math.ceil(first / entry.every_minutes), math.ceil(last / entry.every_minutes))
        if len(dates) + steps.stop - steps.start > _MOST_EPOCHS:
            raise InputError(
                f"{key}.every_minutes: expected at least {(last - first) / _MOST_EPOCHS:.3g}, for at most "
                f"{_MOST_EPOCHS:,} epochs, got {entry.every_minutes:g}"
            )
        regular = (start + timedelta(minutes=step * entry.every_minutes) for step in steps)
        dates += [date for date in regular if date < min(end, clock.end)]
    return sorted(set(dates))


def stations_of(named: Sequence[Station], entries: Sequence[Tracking]) -> dict[str, GroundStation]:
    """By name, whether they are listed apart or written in place."""
    lists: list[tuple[str, Sequence[Station | str]]] = [("stations", named)]
    lists += [
        (f"{key}.stations", entry.stations) for key, entry in zip(keyed("tracking", entries), entries, strict=True)
    ]
    lists += [("tracking.baselines", pair) for entry in entries for pair in entry.baselines]
    found: dict[str, Station] = {}
    for key, stations in lists:
        if len(stations) > MOST_STATIONS:
            raise InputError(f"{key}: expected at most {MOST_STATIONS}, got {len(stations)}")
        names = [station if isinstance(station, str) else station.name for station in stations]
        if len(set(names)) < len(names):
            raise InputError(f"{key}: expected distinct names, got {names}")
        for station in (each for each in stations if isinstance(each, Station)):
            if found.setdefault(station.name, station) != station:
                raise InputError(f"{key}: expected one place for {station.name}, got two")
    for key, stations in lists:
        for name in (each for each in stations if isinstance(each, str) and each not in found):
            advice = suggestion(name, found) if found else "; list it under `stations`"
            raise InputError(f"{key}: no station is called {name!r}{advice}")
    return {name: GroundStation(**asdict(station)) for name, station in found.items()}


def tracks_of(
    entries: Sequence[Tracking],
    stations: dict[str, GroundStation],
    clock: Clock,
    ephemeris: Ephemeris,
    states_at: Callable[[Array], Array],
    also_at: Sequence[datetime] = (),
) -> list[Track]:
    """Also those that never see the spacecraft. An entry with no window measures `also_at` these dates."""
    tracks = []
    for key, entry in zip(keyed("tracking", entries), entries, strict=True):
        extra = () if entry.windows or entry.start or entry.end else also_at
        times = clock.times_of(sorted({*dates_of(entry, key, clock), *extra}))
        positions = states_at(times)[:, :3] if len(times) else np.zeros((0, 3))
        for place, models in _sources(entry, stations):
            with blamed_on(f"{key}.{place}"):
                seen = models[0][0].sees(ephemeris, times, positions, least_elevation_deg=entry.least_elevation_deg)
            tracks.append(Track(f"{key}.{place}", models, times[seen], 60 * entry.every_minutes, entry.gate_sigmas))
    if tracks and not any(len(track.times) for track in tracks):
        mask = entries[0].least_elevation_deg
        raise InputError(f"{tracks[0].key}: expected one that sees the spacecraft {mask:g} degrees up, got none")
    return tracks


def _sources(
    entry: Tracking, stations: dict[str, GroundStation]
) -> Iterator[tuple[str, list[tuple[TrackingModel, Bias]]]]:
    def biased(model: TrackingModel, sigma: float, role: str) -> tuple[TrackingModel, Bias]:
        return model, Bias(model.kind, sigma, role, model.source, model.biases)

    def placed(station: Station | str) -> GroundStation:
        return stations[station if isinstance(station, str) else station.name]

    for station in map(placed, entry.stations):
        models = []
        if entry.range_m is not None:
            ranging = Range(station, noise=entry.range_m * KM_IN_M)
            models.append(biased(ranging, entry.range_bias_m * KM_IN_M, entry.range_bias_role))
        if entry.range_rate_mm_s is not None:
            doppler = RangeRate(station, noise=entry.range_rate_mm_s * _KM_IN_MM)
            models.append(biased(doppler, entry.range_rate_bias_mm_s * _KM_IN_MM, entry.range_rate_bias_role))
        yield "stations", models
    for first, second in entry.baselines:
        difference = DeltaDor(placed(first), placed(second), noise=(entry.delta_dor_m or 0.0) * KM_IN_M)
        yield "baselines", [biased(difference, entry.delta_dor_bias_m * KM_IN_M, entry.delta_dor_bias_role)]
    if entry.body:
        camera = OpticalAngles(entry.body, noise=(entry.optical_arcsec or 0.0) * _RADIANS_IN_ARCSEC)
        yield "body", [biased(camera, entry.optical_bias_arcsec * _RADIANS_IN_ARCSEC, entry.optical_bias_role)]


def with_tracking(
    dynamics: Dynamics, ephemeris: Ephemeris, tracks: Sequence[Track]
) -> tuple[Dynamics, list[Observation], list[Uncertain]]:
    """The dynamics with the biases among their parameters, the observations, and the biases."""
    tracks = [track for track in tracks if len(track.times)]
    alike: dict[tuple[str, float, str], list[Bias]] = defaultdict(list)
    for bias in dict.fromkeys(bias for track in tracks for _, bias in track.models if bias.sigma):
        alike[bias[:3]].append(bias)

    symbols: dict[Bias, ca.SX] = {}
    uncertain = []
    for (kind, sigma, role), biases in alike.items():
        column = ca.SX.sym(f"{kind}_bias".replace(" ", "_"), len(biases) * biases[0].size)
        symbols |= dict(zip(biases, ca.vertsplit(column, biases[0].size), strict=True))
        dynamics = dynamics.with_parameters(column, np.zeros(column.numel()))
        uncertain.append(Uncertain(column, sigma, role=role, name=f"{kind} biases"))

    observations = []
    for track in tracks:
        rows = [model.expression(ephemeris, dynamics, symbols.get(bias, 0.0)) for model, bias in track.models]
        noise = np.repeat([model.noise for model, _ in track.models], [row.numel() for row in rows])
        settings: dict[str, Any] = {"times": track.times, "name": track.name, "gate": track.gate}
        observations.append(Observation(ca.vertcat(*rows), np.diag(noise), **settings))
    return dynamics, observations, uncertain
