"""Conjunction data messages of our own, and a plain sampling of them. All values are chosen."""

import re

import numpy as np
from scipy.linalg import expm

GM, RADIUS = 398600.435507, 7078.0
MOTION = (GM / RADIUS**3) ** 0.5
PERIOD = 2 * np.pi / MOTION
RTN = ("R", "T", "N", "RDOT", "TDOT", "NDOT")


def rtn_axes(state):
    normal = np.cross(state[:3], state[3:])
    axes = np.column_stack([state[:3], np.cross(normal, state[:3]), normal])
    return axes / np.linalg.norm(axes, axis=0)


def aged(metres, orbits):
    """An orbit solution that good on each axis, after so many orbits; in km, on RTN axes with inertial velocities."""
    hill = np.eye(6, k=3)
    hill[3, 0], hill[3, 4], hill[4, 3], hill[5, 2] = 3 * MOTION**2, 2 * MOTION, -2 * MOTION, -(MOTION**2)
    inertial = np.eye(6)
    inertial[3, 1], inertial[4, 0] = -MOTION, MOTION
    factor = inertial @ expm(hill * orbits * PERIOD) @ np.diag([1, 1, 1, MOTION, MOTION, MOTION]) * metres * 1e-3
    return factor @ factor.T


def objects(angle_deg=100.0, miss_m=(12.0, 90.0), own=(1.0, 3.3), other=(4.0, 4.6), inclination_deg=98.0):
    """Two circular orbits that cross at an angle, with a miss upwards and sideways; each a state and a covariance."""
    tilt, angle = np.radians([inclination_deg, angle_deg])
    up, ahead = np.array([0.6, 0.8, 0.0]), np.array([-0.8 * np.cos(tilt), 0.6 * np.cos(tilt), np.sin(tilt)])
    crossing = np.cos(angle) * ahead + np.sin(angle) * np.cross(up, ahead)
    sideways = (ahead + crossing) / np.linalg.norm(ahead + crossing)
    offset = 1e-3 * (miss_m[0] * up + miss_m[1] * sideways)
    speed = RADIUS * MOTION
    return (np.r_[RADIUS * up, speed * ahead], aged(*own)), (
        np.r_[RADIUS * up + offset, speed * crossing],
        aged(*other),
    )


def cdm_text(pair=None, tca="2027-05-04T10:20:30.400", name="FRAGMENT", frame="EME2000", created="2027-05-03T08:00:00"):
    pair = pair or objects()
    lines = [
        "CCSDS_CDM_VERS = 1.0",
        f"CREATION_DATE = {created}",
        "ORIGINATOR = EXAMPLE",
        f"MESSAGE_ID = {name}",
        "COMMENT HBR = 10 [m]",
        f"TCA = {tca}",
        f"MISS_DISTANCE = {1e3 * np.linalg.norm(pair[0][0][:3] - pair[1][0][:3]):.1f} [m]",
    ]
    for number, ((state, covariance), own) in enumerate(zip(pair, ("IMAGER", name), strict=True), 1):
        lines += [
            f"OBJECT = OBJECT{number}",
            f"OBJECT_DESIGNATOR = {own}",
            "CATALOG_NAME = NONE",
            f"OBJECT_NAME = {own}",
        ]
        lines += ["INTERNATIONAL_DESIGNATOR = UNKNOWN", "EPHEMERIS_NAME = NONE", "COVARIANCE_METHOD = CALCULATED"]
        lines += [f"MANEUVERABLE = {'YES' if number == 1 else 'NO'}", f"REF_FRAME = {frame}"]
        for key, value in zip(("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"), state, strict=True):
            lines.append(f"{key} = {value:.12f} [km{'/s' * ('DOT' in key)}]")
        for i, j in zip(*np.tril_indices(6), strict=True):
            key = f"C{RTN[i]}_{RTN[j]}"
            lines.append(f"{key} = {1e6 * covariance[i, j]:.14e} [m**2{('', '/s', '/s**2')[key.count('DOT')]}]")
    return "\n".join(lines) + "\n"


def as_xml(text):
    body = []
    for line in text.splitlines()[1:]:
        key, value, unit = re.fullmatch(r"(.+?) = (\S+)(?: \[(.*)\])?", line).groups()
        units = f' units="{unit}"' if unit else ""
        body.append(f"<COMMENT>{line[8:]}</COMMENT>" if "COMMENT" in key else f"<{key}{units}>{value}</{key}>")
    opening = '<cdm xmlns="urn:ccsds:schema:ndmxml" id="CCSDS_CDM_VERS" version="1.0">'
    return f'<?xml version="1.0"?>\n{opening}<body>{"".join(body)}</body></cdm>'


def written(folder, text, name="event.cdm"):
    (folder / name).write_text(text)
    return str(folder / name)


def flown(states, seconds, steps):
    """By the classical Runge-Kutta method; every step's states."""

    def rate(y):
        return np.concatenate(
            [y[..., 3:], -GM * y[..., :3] / np.linalg.norm(y[..., :3], axis=-1, keepdims=True) ** 3], -1
        )

    h = seconds / steps
    for _ in range(steps):
        a = rate(states)
        b = rate(states + h / 2 * a)
        c = rate(states + h / 2 * b)
        states = states + h / 6 * (a + 2 * b + 2 * c + rate(states + h * c))
        yield states
