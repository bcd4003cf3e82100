"""What every force offers. An `Ephemeris` sums them, and knows none of them."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import casadi as ca

from ocp._support import InputError
from ocp.models.forces._bodies import FIGURES, Figure

if TYPE_CHECKING:
    from ocp.models.forces._ephemeris import Ephemeris


class Instant(NamedTuple):
    """The spacecraft about the centre, in km and seconds, with a symbol for each parameter of all the forces."""

    r: ca.SX
    v: ca.SX
    t: ca.SX
    parameters: Mapping[str, ca.SX]


class Force(abc.ABC):
    @abc.abstractmethod
    def _parameters(self, ephemeris: Ephemeris) -> dict[str, float]:
        """By name. Any of them can be `Uncertain`, and new values compile nothing."""

    @abc.abstractmethod
    def _acceleration(self, ephemeris: Ephemeris, now: Instant) -> ca.SX:
        """In km/s^2."""


def parameters_of(forces: Sequence[Force], ephemeris: Ephemeris) -> dict[str, float]:
    return {name: value for force in forces for name, value in force._parameters(ephemeris).items()}


def acceleration_of(forces: Sequence[Force], ephemeris: Ephemeris, now: Instant) -> ca.SX:
    return sum(force._acceleration(ephemeris, now) for force in forces)


def offset_names(code: int) -> list[str]:
    return [f"offset_{code}_{axis}" for axis in "xyz"]


def place_of(body: int, ephemeris: Ephemeris, now: Instant) -> ca.SX:
    """With any offset that the parameters give it."""
    if body == ephemeris._centre:
        return ca.SX(3, 1)
    return ephemeris.position(body, now.t) + ca.vertcat(*(now.parameters.get(name, 0) for name in offset_names(body)))


def figure_of(ephemeris: Ephemeris, what: str) -> Figure:
    """The centre's."""
    if ephemeris._centre not in FIGURES:
        raise InputError(f"{what}: expected the Sun, a planet or the Moon as the centre, got {ephemeris.centre!r}")
    return FIGURES[ephemeris._centre]
