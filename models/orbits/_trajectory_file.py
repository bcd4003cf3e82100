"""A spacecraft's trajectory from another tool's file."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, finite_array, instance, number, vector
from ocp.files import (
    AT_BARYCENTRE,
    FROM_BARYCENTRE_KM,
    NAMES,
    ORBITAL,
    FileArc,
    date_of,
    orbital_rotation,
    read_arcs,
    rotated,
    to_icrf_rotation,
    warn_of_speed,
)
from ocp.kernels import Batch
from ocp.models.forces import FIGURES, SUN, Ephemeris
from ocp.models.orbits._discontinuities import Discontinuity, discontinuities
from ocp.models.orbits._file_check import check_motion
from ocp.problem import Dynamics, Model
from ocp.propagation import Flow, Scales

_SAME_TIME = 1e-3  # seconds; files round their dates
_SAME_END = _SAME_TIME + 3.4e-3  # and a span that was counted in UTC is up to 3.4 ms longer or shorter in TDB
_TOLERANCE = 1e-13
_ROUNDED_CORRELATION = 1e-3  # how far below zero a few printed digits can take an eigenvalue of the correlations


class TrajectoryFile:
    """A CCSDS OEM (versions 1 to 3) or OPM, as text or XML; a Horizons vector table; or an SPK kernel.

    Text may be gzipped. Its dates may be in UTC, TDB, TT, TAI or GPS time, and its axes any inertial ones of known
    orientation. The methods give times and states as an `Ephemeris` has them: seconds from its epoch, and km and km/s
    from its centre.

    Args:
        naif_id: Picks the body, if a kernel has several spacecraft.

    Raises:
        InputError: The file cannot be read, is above 250 MB, or uses another time scale, frame or centre.
    """

    def __init__(self, path: str | os.PathLike[str], *, naif_id: int | None = None) -> None:
        instance(path, "TrajectoryFile path", str, os.PathLike)
        instance(naif_id, "TrajectoryFile naif_id", int, type(None))
        self._path = path
        with self._named_in_errors():
            self._arcs = read_arcs(Path(path), naif_id)
        self._found: tuple[Ephemeris, Dynamics, list[Discontinuity]] | None = None  # the last that were asked for

    def times(self, ephemeris: Ephemeris) -> Array:
        """Those of all its rows, in order, also outside the ephemeris's span."""
        return np.sort(np.concatenate([arc.seconds for arc in self._arcs])) - ephemeris._seconds_past_j2000

    def rows(self, ephemeris: Ephemeris) -> tuple[Array, Array]:
        """The times (m,) and states (m, 6) of its usable rows within the ephemeris's span."""
        instance(ephemeris, "TrajectoryFile ephemeris", Ephemeris)
        followers = [arc.usable[0] for arc in self._arcs[1:]] + [np.inf]
        parts = [
            self._rows_of(arc, ephemeris, (arc.usable[0], min(arc.usable[1], following)))
            for arc, following in zip(self._arcs, followers, strict=True)
        ]
        return np.concatenate([times for times, _ in parts]), np.vstack([states for _, states in parts])

    def states(self, ephemeris: Ephemeris, dynamics: Dynamics, times: Any) -> Array:
        """Shape (*times.shape, 6): the nearest row on the same side of any burn, propagated by the `dynamics`.

        Where two segments of the file meet, the state is the later one's.
        """
        instants = finite_array(times, "TrajectoryFile times")
        flat = instants.ravel()
        burns = np.array([event.t for event in self.discontinuities(ephemeris, dynamics) if event.kind == "burn"])
        starts, departures = np.full((len(flat), 6), np.nan), flat.copy()
        seconds = flat + ephemeris._seconds_past_j2000
        for arc in self._arcs:
            covered = (seconds >= arc.usable[0] - _SAME_END) & (seconds <= arc.usable[1] + _SAME_END)
            if not covered.any():
                continue
            row_times, rows = self._rows_of(arc, ephemeris, (-np.inf, np.inf))
            if len(rows):
                nearest = np.searchsorted(_handovers(row_times, burns), flat[covered], side="right")
                starts[covered], departures[covered] = rows[nearest], row_times[nearest]
        missing = np.flatnonzero(np.isnan(starts[:, 0]))
        if len(missing):
            spans = ", ".join(" to ".join(map(_utc, arc.usable)) for arc in self._arcs[:5])
            raise InputError(
                f"{self._path}: expected a time that it covers, {spans} UTC, with a row inside the ephemeris's span, "
                f"got {_utc(seconds[missing[0]])} UTC"
            )
        warn_of_speed(starts, ephemeris.gm_of(ephemeris.centre), str(self._path))
        return _coast(dynamics, starts, departures, flat).reshape(*instants.shape, 6)

    def discontinuities(self, ephemeris: Ephemeris, dynamics: Dynamics) -> list[Discontinuity]:
        """Its burns and jumps: where it departs from a coast under the `dynamics` by far more than it usually does."""
        if self._found is None or self._found[:2] != (ephemeris, dynamics):
            self._found = ephemeris, dynamics, self._search(ephemeris, dynamics)
        return list(self._found[2])

    def _search(self, ephemeris: Ephemeris, dynamics: Dynamics) -> list[Discontinuity]:
        times, states = self.rows(ephemeris)
        if len(times) < 2:
            return []
        models = [dynamics]
        # In a low orbit the centre's flattening outweighs a thruster, so it is tried even if the dynamics lack it.
        has_j2 = "j2" in dynamics._parameter_names
        if not has_j2 and ephemeris._centre in FIGURES.keys() - {SUN}:
            models.append(ephemeris.dynamics(impulsive=True, j2=True))
        return discontinuities(times, states, ephemeris, [partial(_coast, model) for model in models])

    def check(self, ephemeris: Ephemeris, dynamics: Dynamics) -> None:
        """Raise `InputError`, with the likely cause, if its rows within the span are far from obeying the `dynamics`.

        That is so for a file in metres, or about another centre than it names.
        """
        times, states = self.rows(ephemeris)
        if len(times):
            middle = np.median(times) + ephemeris._seconds_past_j2000
            arc = next((arc for arc in self._arcs if arc.usable[1] >= middle), self._arcs[-1])
            centre = partial(self._centre_states, arc, ephemeris)
            with self._named_in_errors():
                check_motion(times, states, ephemeris, centre, partial(_coast, dynamics), partial(_pulls, dynamics))

    def covariance_times(self, ephemeris: Ephemeris) -> Array:
        """Those at which it gives a covariance, in order, also outside the ephemeris's span."""
        seconds = [covariance.seconds for arc in self._arcs for covariance in arc.covariances]
        return np.sort(seconds) - ephemeris._seconds_past_j2000

    def covariance(self, ephemeris: Ephemeris, dynamics: Dynamics, t: float) -> Array | None:
        """The covariance (6, 6) that it gives at time `t`, on the ephemeris's axes, or None if it gives none then.

        One on RTN or TNW axes is turned by the file's state at that time, with no term for the rate of those axes.
        Where two segments meet, it is the later one's.

        Raises:
            InputError: It is on other axes, or is not positive semidefinite.
        """
        seconds = number(t, "TrajectoryFile t") + ephemeris._seconds_past_j2000
        found = [(arc, c) for arc in self._arcs for c in arc.covariances if abs(c.seconds - seconds) <= _SAME_END]
        if not found:
            return None
        arc, given = found[-1]
        if given.axes in ORBITAL:
            about_centre = self.states(ephemeris, dynamics, t) - self._centre_states(arc, ephemeris, np.array(t))
        with self._named_in_errors():
            if given.axes in ORBITAL:
                rotation = orbital_rotation(given.axes, about_centre)
            else:
                rotation = to_icrf_rotation(given.axes, "COV_REF_FRAME", np.array(seconds), arc.axes_epoch)
            factor = np.kron(np.eye(2), rotation) @ _factor(given.matrix, f"the covariance at {_utc(seconds)} UTC")
        return factor @ factor.T

    @contextlib.contextmanager
    def _named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None

    def _rows_of(self, arc: FileArc, ephemeris: Ephemeris, within: tuple[float, float]) -> tuple[Array, Array]:
        times = arc.seconds - ephemeris._seconds_past_j2000
        in_span = times.clip(*ephemeris.span)
        kept = np.abs(in_span - times) <= _SAME_END
        kept &= (arc.seconds >= within[0] - _SAME_TIME) & (arc.seconds <= within[1] + _SAME_TIME)
        times, in_span, states = times[kept], in_span[kept], arc.states[kept]
        if not kept.any():
            return times, states
        # A row that falls just outside the span is carried to its end, where the ephemeris can be read.
        for k in np.flatnonzero(in_span != times):
            position, velocity = states[k, :3], states[k, 3:]
            pull = -ephemeris._gm.get(arc.centre, 0.0) * position / np.linalg.norm(position).clip(min=1.0) ** 3
            states[k] += (in_span[k] - times[k]) * np.concatenate([velocity, pull])
        return in_span, states + self._centre_states(arc, ephemeris, in_span)

    def _centre_states(self, arc: FileArc, ephemeris: Ephemeris, times: Array) -> Array:
        """Those of the arc's centre, from the ephemeris's."""
        origin, barycentre = ephemeris._centre, arc.centre // 100
        if arc.centre == origin or (arc.centre in AT_BARYCENTRE and barycentre == origin):
            return np.zeros((*times.shape, 6))
        try:
            return ephemeris.state(arc.centre, times)
        except InputError:
            # A planetary kernel has most planets only as the barycentres of their systems.
            if arc.centre in FROM_BARYCENTRE_KM and barycentre == origin:
                warnings.warn(
                    f"{self._path} is about {NAMES[arc.centre]}, which the kernel lacks, so it is taken to be about "
                    f"the barycentre. That is wrong by up to {FROM_BARYCENTRE_KM[arc.centre]:,} km, unless the file "
                    "means the barycentre; an Ephemeris with the planet's satellite kernel places it",
                    stacklevel=1,
                )
            elif arc.centre not in AT_BARYCENTRE:
                raise
        return ephemeris.state(barycentre, times)


def to_icrf(state: Any, axes: str) -> Array:
    """A position and velocity (6,) on fixed axes, such as "EME2000" or "ecliptic" (of J2000), on an `Ephemeris`'s."""
    instance(axes, "axes", str)
    return rotated(to_icrf_rotation(axes, "axes"), vector(state, "to_icrf state", 6))


def _handovers(row_times: Array, burns: Array) -> Array:
    """The times (m - 1,) at which each row gives way to the next: halfway, or at the burn between them."""
    handovers = (row_times[1:] + row_times[:-1]) / 2
    for t in burns:
        # A burn at a row's own time may lie in the interval on either side, and the row still stands for that time.
        k = np.searchsorted(row_times, t) - 1
        if 0 <= k < len(handovers) and row_times[k] + _SAME_END < t < row_times[k + 1] - _SAME_END:
            handovers[k] = t
    return handovers


def _factor(covariance: Array, what: str) -> Array:
    """S in P = S S', without the small negative eigenvalues that come of printing P."""
    variances = np.diag(covariance)
    if np.isfinite(covariance).all() and (variances >= 0).all():
        sigmas = np.sqrt(variances)
        scales = np.where(sigmas > 0, sigmas, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
        if values[0] >= -_ROUNDED_CORRELATION:
            return sigmas[:, None] * vectors * np.sqrt(values.clip(min=0.0))
    raise InputError(f"expected {what} to be positive semidefinite, got one that is not")


def _model(dynamics: Dynamics) -> Model:
    instance(dynamics, "TrajectoryFile dynamics", Dynamics)
    model = dynamics._model
    if (model.nx, model.nu) != (6, 3):
        raise InputError(f"TrajectoryFile dynamics: expected 6 states and 3 controls, got {model.nx} and {model.nu}")
    return model


def _coast(dynamics: Dynamics, states: Array, departures: Array, arrivals: Array) -> Array:
    sizes = np.abs(states).reshape(-1, 2, 3).max(axis=(0, 2)).repeat(3)
    return Flow(_model(dynamics), Scales(sizes, sizes[3:]), _TOLERANCE).advance(
        states, np.zeros(3), departures, arrivals
    )


def _pulls(dynamics: Dynamics, states: Array, times: Array) -> Array:
    """The accelerations of a coast, (m, 3)."""
    model = _model(dynamics)
    x, u, t = model.symbols()
    return Batch([x, u, t], [model.equations(x, u, t).motion[3:]])(states, np.zeros(3), times)[0]


def _utc(seconds: float) -> str:
    return date_of(seconds + _SAME_TIME / 2, "UTC").isoformat(timespec="milliseconds")
