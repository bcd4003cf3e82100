"""A mission's ephemeris, its dynamics, and their uncertain parameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import casadi as ca

from ocp._support import InputError
from ocp.files import DAY
from ocp.mission._clock import Clock, blamed_on
from ocp.models.forces import Ephemeris, SolarPressure, body_code, offset_names
from ocp.models.orbits import TrajectoryFile
from ocp.problem import Dynamics, Uncertain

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
        return Ephemeris(epoch=clock.origin, span=span, centre=mission.forces.centre, bodies=mission.forces.bodies)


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

    sail = mission.solar_pressure
    with blamed_on("forces"):
        dynamics = ephemeris.dynamics(
            pressure=SolarPressure(area_m2=sail.area_m2, mass_kg=sail.mass_kg, reflectivity=sail.reflectivity)
            if sail
            else None,
            noise=mission.noise.acceleration_km_s1p5 if mission.noise else 0.0,
            impulsive=True,
            j2=mission.forces.j2,
            offsets=offsets,
        )
    return dynamics, list(_uncertain(mission, dynamics))


def _uncertain(mission: Mission, dynamics: Dynamics) -> Iterator[Uncertain]:
    if (sail := mission.solar_pressure) and sail.sigma_percent:
        value = dynamics.parameter_values[dynamics._parameter_names.index("pressure")]
        yield Uncertain(
            dynamics.parameter("pressure"),
            value * sail.sigma_percent / 100,
            role=sail.role,
            correlation_time=sail.correlation_days and sail.correlation_days * DAY,
            name="solar pressure",
        )
    for errors in mission.uncertain_bodies:
        code, name = body_code(errors.body, "body"), errors.body.capitalize()
        if errors.position_km:
            offset = ca.vertcat(*map(dynamics.parameter, offset_names(code)))
            yield Uncertain(offset, errors.position_km, role=errors.role, name=f"{name} ephemeris")
        if errors.gm_km3_s2:
            yield Uncertain(dynamics.parameter(f"gm_{code}"), errors.gm_km3_s2, role=errors.role, name=f"{name} GM")
