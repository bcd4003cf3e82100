"""A small mission of our own: two days on a return to the Earth. All values are chosen."""

import copy
from datetime import datetime, timedelta

import numpy as np
from files_support import dated, oem_text
from scipy.integrate import solve_ivp

import ocp

GM, RADIUS, HOUR = 398600.435507, 6500.0, 3600.0
START = datetime(2027, 3, 1)
STATIONS = [
    {"name": "West", "latitude_deg": 35.3, "longitude_deg": -116.9},
    {"name": "Middle", "latitude_deg": 40.4, "longitude_deg": -4.3},
    {"name": "East", "latitude_deg": -35.4, "longitude_deg": 149.0},
]


def date(hours):
    return START + timedelta(hours=hours)


def coast(state, start, end):
    def rate(_, y):
        return np.r_[y[3:], -GM * y[:3] / np.linalg.norm(y[:3]) ** 3]

    return solve_ivp(rate, (start * HOUR, end * HOUR), state, "DOP853", rtol=1e-13, atol=1e-12).y[:, -1]


def entry_state(angle_deg=-8.0):
    """Which the flight would reach two hours after its end."""
    slope, speed = np.radians(angle_deg), (2 * GM / RADIUS + 2.5**2) ** 0.5
    return np.r_[RADIUS, 0, 0, speed * np.sin(slope), speed * np.cos(slope) * np.array([np.cos(0.6), np.sin(0.6)])]


LAST = coast(entry_state(), 50, 48)
TABLES = {
    "stations": STATIONS,
    "reference": {
        "start": START,
        "end": date(48),
        "time_system": "TDB",
        "epoch": date(48),
        "position_km": LAST[:3].tolist(),
        "velocity_km_s": LAST[3:].tolist(),
    },
    "forces": {"centre": "earth"},
    "noise": {"acceleration_km_s1p5": 1e-7},
    "initial_knowledge": {"position_km": 2.0, "velocity_m_s": 0.05},
    "initial_estimate_spread": {"position_km": 10.0, "velocity_m_s": 0.3},
    "tracking": [
        {"stations": ["West", "Middle", "East"], "every_minutes": 120, "range_m": 30, "range_rate_mm_s": 3},
    ],
    "corrections": {"epochs": [date(16), date(40)], "cutoff_hours": 3, "guidance": "targeting"},
    "execution": {"fixed_magnitude_m_s": 0.002, "fixed_pointing_m_s": 0.002, "proportional_magnitude_percent": 1.0},
    "delivery": [{"name": "entry", "entry_radius_km": RADIUS, "entry_angle_deg": 0.1}],
}


def small_mission(changes=None):
    return ocp.Mission.from_tables(copy.deepcopy(TABLES)).changed(changes or {})


def with_file(path, events, changes=None):
    """The same flight from an OEM. `events` has, by hour, a change of the state in km and km/s."""
    segments, state, end = [], LAST, 48
    for hour, change in sorted({0: np.zeros(6), **events}.items(), reverse=True):
        hours = np.append(np.arange(hour, end, 0.5), end)
        rows = [state]
        for later, earlier in zip(hours[:0:-1], hours[-2::-1], strict=True):
            rows.append(coast(rows[-1], later, earlier))
        segments.append((dated(START, hours * HOUR), rows[::-1]))
        state, end = rows[-1] - change, hour
    path.write_text(oem_text(*segments[::-1], TIME_SYSTEM="TDB", REF_FRAME="ICRF"))
    no_state = dict.fromkeys(["reference.epoch", "reference.position_km", "reference.velocity_km_s"])
    return small_mission(no_state | {"reference.file": str(path)} | (changes or {}))
