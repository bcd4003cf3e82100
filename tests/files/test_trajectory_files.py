import functools
import gzip
import json
import re
from datetime import datetime

import numpy as np
import pytest
from files_support import dated, horizons, oem_text, oem_xml, on_ecliptic_axes

import ocp
from ocp.files import _text
from ocp.models import Ephemeris, TrajectoryFile

START = datetime(2026, 4, 6)
TIMES = np.arange(0.0, 7201.0, 600.0)
TDB_LESS_UTC = 69.18566  # on that date: 37 leap seconds, 32.184 s, and the periodic term


@functools.cache
def flight():
    ephemeris = Ephemeris(epoch=START, time_system="UTC", span=(-100, 8000), centre="earth", bodies=["moon"])
    dynamics = ephemeris.dynamics(impulsive=True)
    return ephemeris, dynamics, ocp.propagate(dynamics, [40e3, 1e3, 5e3, 0.1, 3.0, 0.5], TIMES)


def opened(tmp_path, text, encoding="utf-8"):
    (tmp_path / "flight").write_bytes(text.encode(encoding))
    return TrajectoryFile(tmp_path / "flight")


def oem(offset=0.0, **changes):
    return oem_text((dated(START, TIMES + offset), flight()[2]), **changes)


def xml():
    return oem_xml(dated(START, TIMES), flight()[2])


def in_metres(states):
    text = re.sub("<([XYZ])>", r'<\1 units="m">', oem_xml(dated(START, TIMES), 1e3 * states))
    return re.sub("<([XYZ]_DOT)>", r'<\1 units="m/s">', text)


def in_tdb(write, states, **settings):
    return write(dated(START, TIMES + TDB_LESS_UTC), states, **settings)


FORMS = {
    "version 1": lambda states: oem(version="1.0"),
    "version 3, ICRF": lambda states: oem(version="3.0", REF_FRAME="ICRF"),
    "TAI": lambda states: oem(37.0, TIME_SYSTEM="TAI"),
    "TT": lambda states: oem(69.184, TIME_SYSTEM="TT"),
    "GPS": lambda states: oem(18.0, TIME_SYSTEM="GPS"),
    "TDB": lambda states: oem(TDB_LESS_UTC, TIME_SYSTEM="TDB"),
    "day of year": lambda states: oem().replace("2026-04-06", "2026-096"),
    "Windows": lambda states: "\ufeff" + oem().replace("\n", "\r\n"),
    "XML": lambda states: oem_xml(dated(START, TIMES), states),
    "XML in metres": in_metres,
    "XML with a namespace": lambda states: re.sub(r"<(/?)(\w)", r"<\1ndm:\2", xml()),
    "one acceleration": lambda states: oem().replace(" 3.0 0.5\n", " 3.0 0.5 0.0 0.0 0.0\n"),
    "segments": lambda states: oem_text(*((dated(START, TIMES[part]), states[part]) for part in np.s_[:6, 5:])),
    "about the Moon": lambda states: oem_text(
        (dated(START, TIMES), states - flight()[0].state("moon", TIMES)), CENTER_NAME="MOON"
    ),
    "Horizons": lambda states: in_tdb(horizons, states),
    "Horizons of 2015": lambda states: in_tdb(horizons, states).replace(" TDB \n", " (CT)\n").replace("JDTDB", "JDCT"),
    "Horizons CSV": lambda states: in_tdb(horizons, states, csv=True),
    "Horizons JSON": lambda states: json.dumps({"result": in_tdb(horizons, states)}),
    "Horizons ecliptic": lambda states: in_tdb(horizons, on_ecliptic_axes(states), frame="Ecliptic of J2000.0"),
    "Horizons au": lambda states: in_tdb(horizons, states * np.repeat([1, 86400], 3) / 149597870.7, units="AU-D"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_flight(form, tmp_path):
    ephemeris, dynamics, states = flight()
    file = opened(tmp_path, FORMS[form](states))
    between = ocp.propagate(dynamics, states[0], [0.0, 4000.0])[-1]
    assert file.states(ephemeris, dynamics, [1200.0, 4000.0]) == pytest.approx(np.array([states[2], between]), abs=5e-4)
    assert file.discontinuities(ephemeris, dynamics) == []


def test_utf_16_is_read(tmp_path):
    assert opened(tmp_path, oem(), "utf-16").times(flight()[0]) == pytest.approx(TIMES, abs=1e-5)


def test_a_leap_second_counts():
    ephemeris = Ephemeris(epoch="2016-12-31T23:59:00", time_system="UTC", span=(0, 100), bodies=[])
    assert ephemeris.time_of("2016-12-31T23:59:60.5") == pytest.approx(60.5, abs=1e-5)
    assert ephemeris.time_of("2017-01-01T00:00:00") == pytest.approx(61, abs=1e-5)
    assert ephemeris.date_of(71.5).second == 10


def test_a_burn_and_a_jump_are_found_and_timed(tmp_path):
    ephemeris, dynamics, states = flight()
    times = np.sort([*TIMES, 2000.0])
    burns = np.outer(times[:-1] == 2000.0, [0.0, 1e-3, 0.0])
    rows = ocp.propagate(dynamics, states[0], times, burns)[times != 2000.0]
    rows[9:] = ocp.propagate(dynamics, rows[9] + [50, 0, 0, 0, 0, 0], TIMES[9:])
    burn, jump = opened(tmp_path, oem_text((dated(START, TIMES), rows))).discontinuities(ephemeris, dynamics)
    assert (burn.kind, burn.t, burn.velocity_km_s) == ("burn", pytest.approx(2000, abs=2), pytest.approx(1e-3, 0.01))
    assert (jump.kind, jump.position_km) == ("jump", pytest.approx(50))
    assert jump.between == pytest.approx(TIMES[8:10], abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: oem(TIME_SYSTEM="UT1"), "TIME_SYSTEM: .* got 'UT1'"),
        (lambda: oem(REF_FRAME="ITRF2000"), "REF_FRAME: .* got 'ITRF2000'"),
        (lambda: oem(REF_FRAME="MOON_INERTIAL"), "of known orientation, .* got 'MOON_INERTIAL'"),
        (lambda: oem(REF_FRAME="TOE"), "expected a REF_FRAME_EPOCH"),
        (lambda: oem(CENTER_NAME="VULCAN"), "CENTER_NAME: .* got 'VULCAN'"),
        (lambda: oem(version="4.0"), "CCSDS_OEM_VERS"),
        (lambda: oem().replace("40000.0", "nan"), "finite"),
        (lambda: oem().replace("T00:10:00", "T03:10:00"), "in order of time"),
        (lambda: oem()[:-70], "not a valid OEM"),
        (lambda: in_tdb(horizons, flight()[2], frame="FK4/B1950.0"), "FK4"),
        (lambda: in_tdb(horizons, flight()[2], kind="ASTROMETRIC cartesian states"), "ASTROMETRIC"),
        (lambda: in_tdb(horizons, flight()[2])[:-200], "cut short"),
        (lambda: oem() + "COVARIANCE_START\nEPOCH = 2026-04-06T00:00:00\n1.0\n", "COVARIANCE_STOP, .* cut short"),
        (lambda: oem().replace("META_STOP", "REF_FRAME = TOD\nMETA_STOP"), "line 12: expected REF_FRAME once"),
        (lambda: xml().replace("<X>", '<X units="au">'), "line 2: .* <X> to be km or m, got 'au'"),
        (lambda: xml().replace("<X_DOT>", '<X_DOT units="km">'), "<X_DOT> to be km/s or m/s"),
        (lambda: xml().replace("<Y>1000.0</Y>", ""), "expected <Y> in <stateVector>"),
        (lambda: xml()[:-40], "cut short"),
        (lambda: xml().replace("<oem", '<!DOCTYPE oem [<!ENTITY a "1">]><oem').replace("1000.0", "&a;"), "entity"),
        (lambda: "time,x,y,z\n", "got none of them"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(text, message, tmp_path):
    with pytest.raises(ocp.InputError, match=message):
        opened(tmp_path, text())


def test_a_time_outside_the_file_is_refused(tmp_path):
    ephemeris, dynamics, _ = flight()
    with pytest.raises(ocp.InputError, match="a time that it covers, 2026-04-06T00:00:00"):
        opened(tmp_path, oem()).states(ephemeris, dynamics, 7500.0)


def test_a_gzipped_file_is_read_unless_it_is_cut(tmp_path):
    packed = gzip.compress(oem().encode())
    (tmp_path / "flight").write_bytes(packed)
    assert TrajectoryFile(tmp_path / "flight").rows(flight()[0])[1] == pytest.approx(flight()[2])
    (tmp_path / "flight").write_bytes(packed[:-20])
    with pytest.raises(ocp.InputError, match="a whole gzip file"):
        TrajectoryFile(tmp_path / "flight")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_above_the_limit_is_refused(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(_text, "LARGEST_FILE_MB", 1)
    (tmp_path / "flight").write_bytes(pack(oem().encode() + b"\n" * 1_000_000))
    with pytest.raises(ocp.InputError, match="at most 1 MB"):
        TrajectoryFile(tmp_path / "flight")


@pytest.mark.parametrize("style", [".9f", ".12e"])
def test_a_file_cut_anywhere_in_its_last_number_is_refused(style, tmp_path):
    ephemeris, _, states = flight()
    words = [[format(value, style) for value in state] for state in states]
    unended = oem_text((dated(START, TIMES), words)).rstrip()
    assert opened(tmp_path, unended).rows(ephemeris)[1] == pytest.approx(states)
    for lost in range(1, len(words[-1][-1]) + 1):
        with pytest.raises(ocp.InputError, match=r"cut short|not a valid OEM"):
            opened(tmp_path, unended[:-lost])


@pytest.mark.parametrize("month", range(1, 13))
def test_a_utc_file_keeps_its_first_and_last_rows(month, tmp_path):
    """In 90 days TDB gains or loses up to 2.4 ms on UTC."""
    start, times = datetime(2026, month, 22), np.array([0, 45, 90]) * 86400.0
    ephemeris = Ephemeris(epoch=start, time_system="UTC", span=(0, times[-1]), bodies=[])
    row_times, rows = opened(tmp_path, oem_text((dated(start, times), flight()[2][:3]))).rows(ephemeris)
    assert row_times == pytest.approx(times, abs=3e-3) and 0 <= row_times[0] < row_times[-1] <= times[-1]
    assert rows == pytest.approx(flight()[2][:3], abs=0.01)


def test_the_earth_is_not_taken_for_the_earth_moon_barycentre(tmp_path):
    ephemeris = Ephemeris(epoch=START, time_system="UTC", span=(0, 8000), centre=3, gm={3: 403503.2}, bodies=[])
    shift = opened(tmp_path, oem()).rows(ephemeris)[1] - flight()[2]
    assert shift == pytest.approx(-flight()[0].state("moon", TIMES) / 82.30057, abs=0.01)  # by the ratio of the masses


def test_a_planet_that_the_kernel_lacks_is_named_unless_it_is_at_its_barycentre(tmp_path, recwarn):
    def rows(planet):
        ephemeris = Ephemeris(epoch=START, time_system="UTC", span=(0, 8000), centre=planet, bodies=[])
        return opened(tmp_path, oem(CENTER_NAME=planet)).rows(ephemeris)[1]

    assert rows("mars") == pytest.approx(flight()[2]) and not recwarn
    with pytest.warns(UserWarning, match="about PLUTO, which the kernel lacks.* 2,130 km"):
        assert rows("pluto") == pytest.approx(flight()[2])


@pytest.mark.parametrize(
    ("factors", "centre", "cause"),
    [
        ([1e3, 1e3], "EARTH", "in metres and m/s"),
        ([1, 1e3], "EARTH", "in km and m/s"),
        ([1, 1], "MOON", "about EARTH, and not"),
        ([2, 2], "EARTH", "forces lack a body"),
    ],
)
def test_rows_that_do_not_follow_the_forces_are_refused_with_the_cause(factors, centre, cause, tmp_path):
    ephemeris, dynamics, states = flight()
    opened(tmp_path, oem()).check(ephemeris, dynamics)
    file = opened(tmp_path, oem_text((dated(START, TIMES), states * np.repeat(factors, 3)), CENTER_NAME=centre))
    with pytest.raises(ocp.InputError, match=cause):
        file.check(ephemeris, dynamics)


def test_a_speed_in_metres_a_second_is_named(tmp_path):
    ephemeris, dynamics, states = flight()
    file = opened(tmp_path, oem_text((dated(START, TIMES), 1e3 * states)))
    with pytest.warns(UserWarning, match="3043 km/s suggests m/s"):
        file.states(ephemeris, dynamics, 0.0)
