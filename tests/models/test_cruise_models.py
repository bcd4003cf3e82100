"""Stations, flattening and delivery measures, against ERFA's own rotation and against conics."""

import functools

import erfa
import numpy as np
import pytest

import ocp
from ocp.models import Ephemeris, GroundStation, b_plane, entry_angle

GM = 398600.4418
MADRID = GroundStation("Madrid", latitude_deg=40.4256, longitude_deg=-4.2541, height_m=837)


@pytest.fixture(scope="module")
def april():
    return Ephemeris(epoch="2026-04-06", time_system="UTC", span=(0, 86400), centre="earth", bodies=["moon"])


@functools.cache
def iers_table():
    from astropy.utils import iers

    return iers.IERS_A.open(iers.IERS_A_FILE)


def madrid(julian, seconds, tt_less_utc):
    """By ERFA, with Astropy's reading of the IERS table."""
    table, utc = iers_table(), (julian, seconds / 86400)
    ut1 = julian, (seconds + table.ut1_utc(*utc).value) / 86400
    pole = (angle.to_value("rad") for angle in table.pm_xy(*utc))
    rotation = erfa.c2t06a(julian, (seconds + tt_less_utc) / 86400, *ut1, *pole)
    return rotation.T @ erfa.gd2gc(1, *np.radians([-4.2541, 40.4256]), 837) / 1e3


def test_a_station_is_where_erfa_puts_it(april):
    def place(t):
        return madrid(2461136.5, t, 69.184)

    state = MADRID.state(april, 50e3)
    assert state[:3] == pytest.approx(place(50e3), abs=1e-4)
    assert state[3:] == pytest.approx((place(50e3 + 1) - place(50e3 - 1)) / 2, abs=5e-8)  # the rate of precession


def test_a_station_sees_neither_below_its_mask_nor_behind_the_moon(april):
    times = np.linspace(0, 86400, 289)
    site = MADRID.state(april, times)[:, :3]
    sight = april.position("moon", times) - site
    sines = np.sum(sight * site, axis=1) / np.linalg.norm(sight, axis=1) / np.linalg.norm(site, axis=1)
    elevations = np.degrees(np.arcsin(sines))
    clear = np.abs(elevations - 10) > 0.3  # the geodetic vertical is 0.2 degrees from the radius
    seen = MADRID.sees(april, times, site + 0.9 * sight, least_elevation_deg=10)
    assert seen.any() and np.array_equal(seen[clear], elevations[clear] > 10)
    assert not MADRID.sees(april, times, site + 1.1 * sight).any()


def test_flattening_turns_the_node_of_a_sun_synchronous_orbit():
    ephemeris = Ephemeris(epoch="2000-01-01T12:00:00", span=(0, 864000), centre="earth", bodies=[])
    radius, inclination = 7078.137, np.radians(98.19)
    velocity = (GM / radius) ** 0.5 * np.array([0, np.cos(inclination), np.sin(inclination)])
    end = ocp.propagate(ephemeris.dynamics(j2=True), [radius, 0, 0, *velocity], [0, 864000])[-1]
    momentum = np.cross(end[:3], end[3:])
    assert np.degrees(np.arctan2(momentum[0], -momentum[1])) == pytest.approx(9.856, rel=0.01)


def test_the_entry_angle_is_that_at_the_radius_from_anywhere_on_the_conic():
    entry = [6500.0, 0, 0, 11 * np.sin(-0.1), 11 * np.cos(-0.1), 0]
    earlier = ocp.propagate(ocp.models.two_body(GM), entry, [0, -20e3])[-1]
    assert entry_angle(earlier, gm=GM, radius=6500.0) == pytest.approx(-0.1, abs=1e-8)
    assert entry_angle(earlier, gm=GM, radius=6000.0) > 0


def test_the_b_plane_holds_the_offset_of_the_far_approach():
    far = [-1e12, -9000.0, -4000.0, 3.0, 0, 0]  # S is x, so T is -y and R is -z
    assert b_plane(far, gm=GM) == pytest.approx([9000, 4000], rel=1e-6)
    near = [-1e5, -9000.0, -4000.0, 4.0, 0, 0]
    after = ocp.propagate(ocp.models.two_body(GM), near, [0, 40e3])[-1]
    assert b_plane(after, gm=GM) == pytest.approx(b_plane(near, gm=GM), rel=1e-7)


def test_a_lander_below_the_mean_radius_is_seen_on_the_near_side_only(april):
    times = np.linspace(0, 86400, 25)
    moon = april.position("moon", times)
    outward = moon / np.linalg.norm(moon, axis=1, keepdims=True)
    in_view = MADRID.sees(april, times, moon - 1800 * outward)
    assert in_view.any() and np.array_equal(MADRID.sees(april, times, moon - 1732 * outward), in_view)
    assert not MADRID.sees(april, times, moon + 1732 * outward).any()
    assert not MADRID.sees(april, times, moon).any()


@pytest.mark.parametrize("epoch", ["2015-05-01", "2015-07-01", "2015-09-01"])
def test_a_station_is_at_one_place_on_one_date_across_a_leap_second(epoch):
    ephemeris = Ephemeris(epoch=epoch, time_system="UTC", span=(-70 * 86400, 70 * 86400), bodies=[])
    for date, julian, tt_less_utc in (("2015-06-30", 2457203.5, 67.184), ("2015-07-01", 2457204.5, 68.184)):
        place = madrid(julian, 0.0, tt_less_utc)
        assert MADRID.state(ephemeris, ephemeris.time_of(date))[:3] == pytest.approx(place, abs=1e-4)


def test_a_planet_has_the_same_flattening_by_its_own_code():
    def end(centre):
        ephemeris = Ephemeris(epoch="2027-01-01", span=(0, 6000), centre=centre, bodies=[], gm={centre: 324858.6})
        return ocp.propagate(ephemeris.dynamics(j2=True), [6500.0, 0, 0, 0, 5, 5], [0, 6000])[-1]

    assert end(299) == pytest.approx(end("venus"), abs=1e-6)
