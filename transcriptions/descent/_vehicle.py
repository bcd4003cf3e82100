"""Recognise a lander in a model's equations, whatever the order, names and units of its states."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Statement
from ocp.kernels import Batch

_PROBES = 16
_LEAST_SHARE = 0.3  # of the initial state, at a probe
_AGREEMENT = 1e-10
_ROUNDING = 1e-13  # of the largest value


class Misfit(Exception):
    """A part of the problem that lacks the structure the method needs; the message is a noun phrase."""


class Vehicle(NamedTuple):
    """dr = v dt, dv = (u + gravity) dt + force_noise / m dw, dm = -fuel_rate m |u| dt."""

    motion: Indices  # (6,): where r and v are in the state, axis by axis as in the control
    mass: int  # where m is
    wet_mass: float
    gravity: Array
    fuel_rate: float
    force_noise: float


def recognise_vehicle(statement: Statement) -> Vehicle:
    model = statement.model
    if (model.nx, model.nu) != (7, 3):
        raise Misfit(
            f"dynamics with {model.nx} states and {model.nu} controls "
            "(expected position, velocity and mass, driven by a thrust acceleration in three dimensions)"
        )
    x, u, t = model.symbols()
    magnitude = ca.SX.sym("magnitude")
    rate, noise, _ = model.equations(x, u, t, magnitude=magnitude)
    mass = _driven_by(rate, magnitude, "a mass flow that is not proportional to the thrust's magnitude")
    velocity = [_driven_by(rate, u[j], "a control that is not the thrust acceleration") for j in range(3)]
    position = [_driven_by(rate, x[i], "a force that depends on the velocity, such as drag") for i in velocity]
    if len({*position, *velocity, mass}) < 7:
        raise Misfit("states that are not a position, a velocity and a mass")
    wet_mass = float(statement.initial_mean[mass])
    if not wet_mass > 0:
        raise Misfit(f"an initial mass of {wet_mass:g} (expected a positive number)")

    if ca.depends_on(rate[velocity], x[mass]):
        raise Misfit("an acceleration that depends on the mass (the control must be thrust over mass, not thrust)")
    if ca.depends_on(rate[velocity], ca.vertcat(x, t)):
        raise Misfit("gravity that is not constant")
    states, controls, times = probes(statement)
    sizes = np.linalg.norm(controls, axis=1)
    masses = states[:, mass]
    batch = Batch([x, u, t, magnitude], [rate], [noise @ noise.T, ca.jacobian(rate[velocity], u)])
    rates, diffusions, responses = batch(states, controls, times, sizes)
    if not agree(rates[:, position], states[:, velocity]):
        raise Misfit("a position whose rate is not the velocity")
    if not agree(responses, np.eye(3)):
        raise Misfit("a control that is not the thrust acceleration")
    flows = -rates[:, mass] / (masses * sizes)
    if not (flows[0] > 0 and agree(flows, flows[0])):
        raise Misfit("a mass flow that is not proportional to the thrust, mass * |control|")
    forces = diffusions * masses[:, None, None] ** 2
    isotropic = np.diag(np.isin(np.arange(7), velocity))
    intensity = forces[0, velocity[0], velocity[0]]
    if not agree(forces, intensity * isotropic):
        raise Misfit("process noise that is not a force of one constant intensity on every axis, divided by the mass")
    gravity = batch(states[0], np.zeros(3), times[0], 0.0)[0][0, velocity]
    return Vehicle(np.array(position + velocity), mass, wet_mass, gravity, float(flows[0]), float(intensity) ** 0.5)


def probes(statement: Statement) -> tuple[Array, Array, Array]:
    """States, controls and times at which to compare an expression with its expected form."""
    random = np.random.default_rng(0)
    start = statement.initial_mean
    states = np.where(start != 0, start, 1.0) * random.uniform(_LEAST_SHARE, 1.0, (_PROBES, len(start)))
    controls = random.normal(size=(_PROBES, 3)) * np.logspace(-4, 2, _PROBES)[:, None]
    return states, controls, np.linspace(statement.times[0], statement.times[-1], _PROBES)


def agree(values: Array, expected: Array) -> bool:
    return bool(np.allclose(values, expected, rtol=_AGREEMENT, atol=_ROUNDING * np.abs(expected).max()))


def _driven_by(rate: ca.SX, symbol: ca.SX, misfit: str) -> int:
    """The one state whose rate depends on `symbol`."""
    rows = [i for i in range(rate.numel()) if ca.depends_on(rate[i], symbol)]
    if len(rows) != 1:
        raise Misfit(misfit)
    return rows[0]
