"""Burns and jumps in files that SciPy's integrator makes."""

import functools
from datetime import datetime
from itertools import pairwise

import numpy as np
import pytest
from files_support import dated, oem_text
from scipy.integrate import solve_ivp

from ocp.models import Ephemeris, TrajectoryFile

START, HOUR, DAY = datetime(2000, 1, 1, 12), 3600.0, 86400.0
GM, J2, RADIUS = 398600.435507, 1.08262668e-3, 6378.1363
LOW, HIGH, TRANSFER = [6800.0, 0, 0, 0, 4.75, 6.0], [42164.0, 0, 0, 0, 3.0747, 0], [6700.0, 0, 0, 0, 9.0, 4.6]
HOURLY = np.arange(0, DAY + 1, HOUR)


@functools.cache
def model():
    ephemeris = Ephemeris(epoch=START, span=(0, DAY), bodies=[])
    return ephemeris, ephemeris.dynamics(impulsive=True)


def flight(start, times, burns=(), j2=0.0, drag=0.0):
    """Each burn is a middle, a duration and a delta-v along the velocity."""

    def rate(_, y, thrust):
        r, distance = y[:3], np.linalg.norm(y[:3])
        flattening = 1.5 * j2 * (RADIUS / distance) ** 2 * (np.array([1, 1, 3]) - 5 * (r[2] / distance) ** 2)
        return np.r_[y[3:], -GM * r / distance**3 * (1 + flattening) + (thrust - drag) * y[3:] / np.linalg.norm(y[3:])]

    edges = np.union1d(times, [t + side * duration / 2 for t, duration, _ in burns for side in (-1, 1)])
    states = [np.array(start)]
    for first, last in pairwise(edges):
        y = states[-1].copy()
        y[3:] *= 1 + sum(size for t, duration, size in burns if (t, duration) == (first, 0)) / np.linalg.norm(y[3:])
        thrust = sum(size / duration for t, duration, size in burns if abs((first + last) / 2 - t) < duration / 2)
        states.append(solve_ivp(rate, (first, last), y, "DOP853", args=(thrust,), rtol=1e-12, atol=1e-12).y[:, -1])
    return np.array(states)[np.isin(edges, times)]


@pytest.fixture
def opened(tmp_path):
    def opened(*segments):
        text = oem_text(*((dated(START, times), states) for times, states in segments), TIME_SYSTEM="TDB")
        (tmp_path / "flight.oem").write_text(text)
        return TrajectoryFile(tmp_path / "flight.oem")

    return opened


@pytest.mark.parametrize(
    ("start", "burns"),
    [
        (LOW, [(36400.0, 0, 0.015)]),
        (LOW, [(8000.0, 0, 2e-4), (50000.0, 0, 0.8)]),
        (LOW, [(9500.0, 0, 0.05), (12350.0, 0, 0.05)]),  # a Hohmann transfer, in adjacent intervals
        (HIGH, [(20000.0, 0, -3e-5)]),
        (TRANSFER, [(38000.0, 0, -0.1)]),  # near the perigee
    ],
)
def test_impulses_between_hourly_rows_are_timed_and_sized(opened, start, burns):
    events = opened((HOURLY, flight(start, HOURLY, burns))).discontinuities(*model())
    assert [(event.kind, event.t, event.duration_s, event.velocity_km_s) for event in events] == [
        ("burn", pytest.approx(t, abs=0.1), 0, pytest.approx(abs(size), rel=1e-4)) for t, _, size in burns
    ]


def test_a_burn_of_minutes_between_hourly_rows_is_no_jump(opened):
    (event,) = opened((HOURLY, flight(LOW, HOURLY, [(30000.0, 400, 0.02)]))).discontinuities(*model())
    assert (event.kind, event.t) == ("burn", pytest.approx(30000, abs=20))
    assert event.velocity_km_s == pytest.approx(0.02, rel=0.03)


@pytest.mark.parametrize("step", [2.0, 60.0, 240.0])
def test_a_reboost_is_found_among_drag_and_a_flattening_that_the_dynamics_lack(opened, step):
    times = np.union1d(np.arange(0, 6 * HOUR, 240), np.arange(9120, 10080, step))
    (event,) = opened((times, flight(LOW, times, [(9570.0, 700, 1e-3)], J2, 1e-9))).discontinuities(*model())
    assert (event.kind, event.t, event.duration_s) == ("burn", pytest.approx(9570, abs=3), pytest.approx(700, abs=6))
    assert event.velocity_km_s == pytest.approx(1e-3, rel=0.01)


def test_a_row_at_ignition_gives_the_duration_and_the_direction(opened):
    times = np.r_[0:2000:240, 2000, 2270:5000:240].astype(float)
    states = flight(HIGH, times, [(2015.0, 30, 0.035)])
    (event,) = opened((times, states)).discontinuities(*model())
    assert (event.t, event.duration_s) == pytest.approx((2015, 30), abs=0.1)
    assert event.delta_v_km_s == pytest.approx(0.035 * flight(HIGH, [0, 2015])[1, 3:] / 3.0747, abs=1e-5)


def test_a_jump_just_after_a_burn_is_an_event_of_its_own(opened):
    times = np.arange(0, 6000, 120.0)
    states = flight(HIGH, times, [(2400.0, 200, 0.1)])
    states[22:] = flight(states[22] + [0, 0, 5, 0, 0, 1e-4], times[22:])
    burn, jump = opened((times, states)).discontinuities(*model())
    assert (burn.kind, burn.duration_s) == ("burn", pytest.approx(200, abs=0.1))
    assert burn.velocity_km_s == pytest.approx(0.1, rel=1e-5)  # impulses miss the gravity gradient during the burn
    assert (jump.kind, jump.position_km, jump.between) == ("jump", pytest.approx(5), (2520, 2640))


def test_segments_that_meet_at_a_burn_give_an_impulse(opened):
    before = flight(LOW, HOURLY[:10])
    after = flight(before[-1] + [0, 0, 0, 0, 0.003, 0.004], HOURLY[9:])
    (event,) = opened((HOURLY[:10], before), (HOURLY[9:], after)).discontinuities(*model())
    assert (event.kind, event.t, event.duration_s) == ("burn", 9 * HOUR, 0)
    assert event.delta_v_km_s == pytest.approx([0, 0.003, 0.004])


@pytest.mark.parametrize("step", [5.0, 600.0])
def test_rounded_rows_hold_no_event(opened, step):
    times = np.arange(140) * step
    states = flight(LOW, times, j2=J2)
    assert opened((times, np.c_[states[:, :3].round(3), states[:, 3:].round(5)])).discontinuities(*model()) == []


def test_a_state_between_rows_is_on_the_right_side_of_a_burn(opened):
    burns, wanted = [(36400.0, 0, 0.015)], [0.0, 36300.0, 36500.0]
    file = opened((HOURLY, flight(LOW, HOURLY, burns)))
    assert file.states(*model(), wanted) == pytest.approx(flight(LOW, wanted, burns), abs=1e-4)
