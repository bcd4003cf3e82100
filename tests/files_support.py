"""Trajectory files as other tools write them, made from rows of states."""

from datetime import timedelta

import numpy as np

OBLIQUITY = np.radians(23.4392911)
TO_ECLIPTIC = np.array(
    [[1, 0, 0], [0, np.cos(OBLIQUITY), np.sin(OBLIQUITY)], [0, -np.sin(OBLIQUITY), np.cos(OBLIQUITY)]]
)
COLUMNS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


def on_ecliptic_axes(states):
    return (np.reshape(states, (-1, 3)) @ TO_ECLIPTIC.T).reshape(np.shape(states))


def dated(start, times):
    return [start + timedelta(seconds=float(t)) for t in times]


def metadata(dates, changes):
    usual = {"OBJECT_NAME": "PROBE", "OBJECT_ID": "1", "CENTER_NAME": "EARTH", "REF_FRAME": "EME2000"}
    span = {"TIME_SYSTEM": "UTC", "START_TIME": dates[0].isoformat(), "STOP_TIME": dates[-1].isoformat()}
    return usual | span | changes


def oem_text(*segments, version="2.0", **changes):
    """Each segment is a pair of dates and states."""
    lines = [f"CCSDS_OEM_VERS = {version}", "CREATION_DATE = 2026-01-01T00:00:00", "ORIGINATOR = TESTS"]
    for dates, states in segments:
        lines += ["META_START", *(f"{key} = {value}" for key, value in metadata(dates, changes).items()), "META_STOP"]
        lines += [" ".join([date.isoformat(), *map(str, state)]) for date, state in zip(dates, states, strict=True)]
    return "\n".join(lines) + "\n"


def oem_xml(dates, states, **changes):
    def elements(pairs):
        return "".join(f"<{key}>{value}</{key}>" for key, value in pairs)

    vectors = [
        ("stateVector", elements([("EPOCH", date.isoformat()), *zip(COLUMNS, state, strict=True)]))
        for date, state in zip(dates, states, strict=True)
    ]
    segment = elements([("metadata", elements(metadata(dates, changes).items())), ("data", elements(vectors))])
    header = elements([("CREATION_DATE", "2026-01-01T00:00:00"), ("ORIGINATOR", "TESTS")])
    body = elements([("header", header), ("body", elements([("segment", segment)]))])
    return f'<?xml version="1.0"?>\n<oem id="CCSDS_OEM_VERS" version="3.0">{body}</oem>\n'


def horizons(dates, states, *, csv=False, frame="ICRF", units="KM-S", kind="GEOMETRIC cartesian states"):
    """The dates are in TDB."""
    names, stars = ("X ", "Y ", "Z ", "VX", "VY", "VZ"), "*" * 79
    lines = [stars, "Center body name: Earth (399)    {source: DE441}", "Center-site name: BODY CENTER"]
    lines += [f"Output units    : {units}", f"Output type     : {kind}", f"Reference frame : {frame}", stars]
    lines += ["JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ," if csv else "JDTDB\n X Y Z\n VX VY VZ", stars, "$$SOE"]
    for date, state in zip(dates, states, strict=True):
        julian = date.toordinal() + 1721424.5 + (date.hour * 60 + date.minute) / 1440
        words = f"A.D. {date:%Y-%b-%d %H:%M:%S.%f}"[:-2]
        entries = [f" {name}={value: .15E}" for name, value in zip(names, state, strict=True)]
        labelled = f"{julian:.9f} = {words} TDB \n{''.join(entries[:3])}\n{''.join(entries[3:])}"
        lines.append(", ".join([f"{julian:.9f}", words, *map(str, state)]) + "," if csv else labelled)
    return "\n".join([*lines, "$$EOE", stars, ""])


def covariance_text(date, matrix, axes=None):
    """The section that follows a segment's states."""
    lines = ["COVARIANCE_START", f"EPOCH = {date.isoformat()}", *[f"COV_REF_FRAME = {axes}"] * (axes is not None)]
    lines += [" ".join(map(str, row[: i + 1])) for i, row in enumerate(matrix)]
    return "\n".join([*lines, "COVARIANCE_STOP", ""])
