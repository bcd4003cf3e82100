"""The nominal and its covariance as a CCSDS Orbit Ephemeris Message (502.0-B-2, keyword = value form)."""

from __future__ import annotations

import functools
import re
import warnings
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

import numpy as np

from ocp._support import UnsupportedError
from ocp._support.arguments import Array, choice
from ocp._version import __version__
from ocp.design import Design
from ocp.export._ephemeris import DEGREE, SmoothStretch, arcs, dates, microseconds, physical_factors
from ocp.export._writing import SIGNATURE, Location, as_path, exportable_statement, write_files
from ocp.files import EQUATORIAL, OF_EPOCH, TIME_SYSTEMS, centre_name, checked_time_system
from ocp.formulation import Leg, Problem
from ocp.problem import InertialFrame, ccsds_name

VERSIONS = "1.0", "2.0", "3.0"


def export_oem(
    problem: Problem,
    design: Design,
    path: Location,
    *,
    object_name: str = "SPACECRAFT",
    object_id: str = "UNKNOWN",
    version: str = "2.0",
    time_system: str | None = None,
    centre: str | None = None,
) -> None:
    """Write the nominal position and velocity, and their predicted covariance, as a CCSDS OEM.

    Args:
        object_name, object_id: The spacecraft's name, and its designator, such as "2030-001A".
        version: "1.0", "2.0" or "3.0". The first has no covariance, and calls the ICRF's axes EME2000, for GMAT.
        time_system: That of the dates: "UTC", "TDB", "TT", "TAI" or "GPS". By default the frame's.
        centre: The name to write for the frame's centre, if a reader knows it by another. No state is moved.

    Raises:
        SolveError: The design has not converged.
        UnsupportedError: The dynamics have no `InertialFrame`.
    """
    text = oem_text(problem, design, object_name, object_id, version=version, time_system=time_system, centre=centre)
    write_files({as_path(path, "export_oem path"): text})


def oem_text(
    problem: Problem,
    design: Design,
    object_name: str,
    object_id: str = "UNKNOWN",
    *,
    version: str = "2.0",
    time_system: str | None = None,
    centre: str | None = None,
) -> str:
    version = choice(f"{version}.0" if str(version) in "123" else str(version), "export_oem version", VERSIONS)
    statement = exportable_statement(problem, design, "export_oem")
    frame = statement.model.frame
    if frame is None:
        raise UnsupportedError(
            "export_oem: an OEM needs an inertial frame and an epoch, and these dynamics have neither. Rotating and "
            "relative frames have no OEM; for inertial dynamics, give Dynamics(frame=ocp.InertialFrame(...))"
        )
    system = frame.time_system if time_system is None else _time_system(time_system, frame)
    dated = functools.partial(dates, frame, system=system)
    has_covariance = design.covariances is not None and version != "1.0"
    identity = [
        f"OBJECT_NAME = {ccsds_name(object_name, 'export_oem object_name')}",
        f"OBJECT_ID = {ccsds_name(object_id, 'export_oem object_id')}",
        f"CENTER_NAME = {_centre(frame.centre if centre is None else centre)}",
        *_axes(frame, version, dated(np.zeros(1, dtype=np.int64))[0]),
        f"TIME_SYSTEM = {system}",
    ]
    lines = [
        f"CCSDS_OEM_VERS = {version}",
        f"COMMENT {SIGNATURE} {__version__}. States are in km and km/s.",
        *["COMMENT Version 1.0 has no place for the covariance."]
        * (design.covariances is not None and not has_covariance),
        *_end_burns(frame, design, statement.legs(len(design.controls))),
        f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = OCP",
    ]
    ticks = microseconds(frame, design.times)
    unwritten = np.unique(ticks, return_index=True)[1]
    for arc in arcs(statement, design, frame):
        lines += _segment(frame, identity, arc, dated(arc.ticks))
        nodes, unwritten = np.split(unwritten, [np.sum(ticks[unwritten] <= arc.ticks[-1])])
        if design.covariances is not None and has_covariance:
            lines += _covariances(frame, dated(ticks[nodes]), design.covariances[nodes], statement.model.impulsive)
    return "\n".join(lines) + "\n"


def _time_system(name: str, frame: InertialFrame) -> str:
    if isinstance(name, str) and name.strip().upper() == frame.time_system:
        return frame.time_system
    system = checked_time_system(name, "export_oem time_system")
    if frame.time_system not in TIME_SYSTEMS:
        raise UnsupportedError(
            f"export_oem time_system: expected {frame.time_system} like the frame, whose lengths have its own scale"
        )
    return system


def _axes(frame: InertialFrame, version: str, epoch: str) -> list[str]:
    name = frame.axes.upper()
    if version == "1.0":  # GMAT reads only this version, and knows these axes by only this name
        return [f"REF_FRAME = {'EME2000' if name in EQUATORIAL else name}"]
    return [f"REF_FRAME = {name}", *[f"REF_FRAME_EPOCH = {epoch}"] * (name in OF_EPOCH)]


def _centre(given: str) -> str:
    name = ccsds_name(given, "export_oem centre").upper()
    if re.fullmatch(r"-?\d+", name) and (name := centre_name(int(name))).lstrip("-").isdigit():
        warnings.warn(f"the centre {name} has no standard name, so readers may refuse it; give its name", stacklevel=4)
    return name


def _numbers(values: Array) -> str:
    return " ".join(f"{value: .15e}" for value in values)


def _end_burns(frame: InertialFrame, design: Design, legs: Sequence[Leg]) -> Iterator[str]:
    """These states would each need a segment of one line, which readers cannot interpolate."""
    states = design.states[:, :6] * physical_factors(frame)
    if legs[0].jumps and (design.controls[0].any() or not legs[0].entries):
        yield f"COMMENT Before the burn at the first epoch: {_numbers(states[0])}"
    if legs[-1].jumps and design.times[-1] == design.times[-2]:
        yield f"COMMENT After the burn at the last epoch: {_numbers(states[-1])}"


def _segment(frame: InertialFrame, identity: list[str], arc: SmoothStretch, epochs: list[str]) -> Iterator[str]:
    yield from ("", "META_START", *identity, f"START_TIME = {epochs[0]}", f"STOP_TIME = {epochs[-1]}")
    yield from ("INTERPOLATION = LAGRANGE", f"INTERPOLATION_DEGREE = {min(DEGREE, len(epochs) - 1)}", "META_STOP", "")
    for epoch, state in zip(epochs, arc.states * physical_factors(frame), strict=True):
        yield f"{epoch} {_numbers(state)}"


def _covariances(frame: InertialFrame, epochs: list[str], covariances: Array, impulsive: bool) -> Iterator[str]:
    factors = physical_factors(frame)
    yield from ("", "COVARIANCE_START")
    yield "COMMENT Dispersion of the true state about the nominal" + (", before any burn." if impulsive else ".")
    for epoch, covariance in zip(epochs, covariances[:, :6, :6] * np.outer(factors, factors), strict=True):
        yield f"EPOCH = {epoch}"
        yield from (_numbers(row[: i + 1]) for i, row in enumerate(covariance))
    yield "COVARIANCE_STOP"
