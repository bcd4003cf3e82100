"""A mission's ephemeris, its dynamics, and their uncertain parameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp.files import DAY
from ocp.mission._clock import HOUR, Clock, blamed_on
from ocp.mission._errors import KM_IN_M
from ocp.mission._force_tables import SurfaceForce, Uncertainty
from ocp.mission._schema import keyed
from ocp.models.forces import Ephemeris, body_code, offset_names
from ocp.models.orbits import TrajectoryFile
from ocp.problem import Dynamics, Kick, Uncertain

if TYPE_CHECKING:
    from ocp.mission._mission import Mission

_MARGIN = 1.0  # seconds, on either side of the span


def ephemeris_of(mission: Mission, clock: Clock, file: TrajectoryFile | None) -> Ephemeris:
    """Its span takes in the reference's epoch, and the file's rows on either side of the flight."""
    times = [0.0, clock.duration]
    if mission.reference.epoch:
        with blamed_on("reference.epoch"):
            times.append(clock.time_of(clock.plain(mission.reference.epoch, "epoch")))
    if file is not None:
        with blamed_on("reference"):
            rows = file.times(Ephemeris(epoch=clock.origin, span=(0.0, 1.0), bodies=[]))
        if rows[0] <= max(times) and rows[-1] >= min(times):
            times += [*rows[rows < min(times)][-1:], *rows[rows > max(times)][:1]]
    with blamed_on("forces"):
        span = min(times) - _MARGIN, max(times) + _MARGIN
        return mission.forces._ephemeris(clock.origin, span)


def dynamics_of(mission: Mission, ephemeris: Ephemeris) -> tuple[Dynamics, list[Uncertain]]:
    offsets = []
    for index, errors in enumerate(mission.uncertain_bodies):
        with blamed_on(f"uncertain_bodies[{index}].body"):
            ephemeris.gm_of(errors.body)
        if errors.position_km and body_code(errors.body, "body") == body_code(ephemeris.centre, "centre"):
            raise InputError(
                f"uncertain_bodies[{index}].position_km: expected none for the centre, which is the origin"
            )
        offsets += [errors.body] * bool(errors.position_km)

    with blamed_on("forces"):
        dynamics = ephemeris.dynamics(
            forces=[*mission.forces._field(), *(table._force() for table in _surface_forces(mission))],
            noise=mission.noise.acceleration_km_s1p5 if mission.noise else 0.0,
            impulsive=True,
            j2=mission.forces.j2,
            offsets=offsets,
        )
    return dynamics, list(_uncertain(mission, dynamics))


def kicks_of(mission: Mission, clock: Clock, dynamics: Dynamics) -> Iterator[Kick]:
    position, velocity = ca.vertsplit(dynamics.state, 3)
    normal = ca.cross(position, velocity)
    rtn = ca.horzcat(*(axis / ca.norm_2(axis) for axis in (position, ca.cross(normal, position), normal)))
    for key, table in zip(keyed("desaturations", mission.desaturations), mission.desaturations, strict=True):
        if table.every_hours:
            times = np.arange(0.0, clock.duration, table.every_hours * HOUR)[1:]
        else:
            times = clock.times_of([clock.in_flight(epoch, f"{key}.epochs") for epoch in table.epochs])
        sigmas = np.diag(np.full(3, table.velocity_m_s)) * KM_IN_M
        if len(times):
            yield Kick(ca.vertcat(np.zeros((3, 3)), rtn @ sigmas if table.axes == "RTN" else sigmas), times, name=key)


def _surface_forces(mission: Mission) -> list[SurfaceForce]:
    return [table for table in (mission.solar_pressure, mission.drag) if table]


def _uncertain(mission: Mission, dynamics: Dynamics) -> Iterator[Uncertain]:
    def in_percent(table: Uncertainty, parameter: str, name: str) -> Uncertain:
        symbol = dynamics.parameter(parameter)
        value = dynamics.parameter_values[dynamics._parameter_names.index(parameter)]
        correlation_time = table.correlation_days and table.correlation_days * DAY
        sigma = abs(value) * table.sigma_percent / 100
        return Uncertain(symbol, sigma, role=table.role, correlation_time=correlation_time, name=name)

    yield from (in_percent(each, each.parameter, each.label) for each in _surface_forces(mission) if each.sigma_percent)
    for key, table in zip(keyed("uncertain", mission.uncertain), mission.uncertain, strict=True):
        with blamed_on(f"{key}.parameter"):
            yield in_percent(table, table.parameter, table.parameter)
    for errors in mission.uncertain_bodies:
        code, name = body_code(errors.body, "body"), str(errors.body).capitalize()
        if errors.position_km:
            offset = ca.vertcat(*map(dynamics.parameter, offset_names(code)))
            yield Uncertain(offset, errors.position_km, role=errors.role, name=f"{name} ephemeris")
        if errors.gm_km3_s2:
            yield Uncertain(dynamics.parameter(f"gm_{code}"), errors.gm_km3_s2, role=errors.role, name=f"{name} GM")
