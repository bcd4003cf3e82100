"""A run of states from a trajectory file, on one set of axes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array

_FASTEST_EXCESS_KM_S = 75.0  # a comet that meets the Earth head on has 72


class Covariance(NamedTuple):
    """As the file gives it. It is checked and rotated only when it is asked for."""

    seconds: float  # of TDB past J2000
    axes: str
    matrix: Array  # (6, 6), in km and km/s


class FileArc(NamedTuple):
    """States may be interpolated within an arc, and not from one to the next."""

    centre: int  # a NAIF code
    seconds: Array  # (m,), of TDB past J2000
    states: Array  # (m, 6), in km and km/s on ICRF axes
    usable: tuple[float, float]  # the first and last of those seconds at which it may be read
    covariances: Sequence[Covariance] = ()
    axes_epoch: float | None = None  # at which the file holds axes of date still


def check_rows(seconds: Array, states: Array, dates: list[str]) -> None:
    """`dates` are the rows' own words for their times."""
    broken = np.flatnonzero(~np.isfinite(states).all(axis=1))
    if len(broken):
        raise InputError(f"expected finite numbers in the state at {dates[broken[0]]}")
    backward = np.flatnonzero(np.diff(seconds) < 0)
    if len(backward):
        raise InputError(f"expected states in order of time, got {dates[backward[0] + 1]} after {dates[backward[0]]}")


def warn_of_speed(states: Array, gm: float, what: str) -> None:
    """Warn if a state (..., 6) would leave its centre faster than anything in the solar system does."""
    distances, speeds = np.linalg.norm(states.reshape(-1, 2, 3), axis=2).T
    # v^2 - 2 GM / r > limit^2, multiplied through by r.
    too_fast = (speeds**2 - _FASTEST_EXCESS_KM_S**2) * distances > 2 * gm
    if too_fast.any():
        warnings.warn(
            f"{what}: a speed of {speeds[too_fast].max():.4g} km/s suggests m/s in place of km/s", stacklevel=3
        )
