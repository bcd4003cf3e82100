import re
from datetime import datetime

import erfa
import numpy as np
import pytest
from conjunction_support import as_xml, cdm_text, objects, written

import ocp

TEXT = cdm_text()


def assessed(folder, text, name="event.cdm", **keys):
    return ocp.Conjunction(file=written(folder, text, name), **keys).assess()[0]


def with_value(key, value, text=TEXT):
    return re.sub(rf"^{key} = .*$", f"{key} = {value}", text, count=1, flags=re.MULTILINE)


@pytest.mark.parametrize(
    "text",
    [
        as_xml(TEXT),
        "\ufeff" + TEXT.replace("\n", "\r\n\r\n").replace(" = ", "\t=  "),
        re.sub(r" \[.*\]", "", TEXT),
        TEXT.replace("2027-05-04T", "2027-124T"),
        TEXT.replace("COMMENT HBR = 10 [m]\n", "").replace("CATALOG_NAME", "COMMENT HBR = 5 [m]\nCATALOG_NAME"),
    ],
    ids=["XML", "from an editor", "no units", "day of the year", "a radius for each"],
)
def test_other_spellings_read_the_same(tmp_path, text):
    assert ocp.Conjunction.load(written(tmp_path, text, "event.txt")).assess()[0] == assessed(tmp_path, TEXT)


def test_earth_fixed_states_give_the_same_probability(tmp_path):
    date = datetime(2027, 5, 4, 10, 20, 30, 400_000)
    utc = erfa.dtf2d("UTC", *date.timetuple()[:5], 30.4)
    rotation = erfa.c2t06a(*erfa.taitt(*erfa.utctai(*utc)), *utc, 0, 0)
    pair = []
    for state, covariance in objects():
        position = rotation @ state[:3]
        pair.append((np.r_[position, rotation @ state[3:] - np.cross([0, 0, 7.292115e-5], position)], covariance))
    with pytest.warns(UserWarning, match="Earth-fixed states are turned"):
        found = assessed(tmp_path, cdm_text(pair, frame="ITRF"))
    assert found.pc_2d == pytest.approx(assessed(tmp_path, TEXT).pc_2d, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        (TEXT.replace("REF_FRAME", "SEDR = NaN [W/kg]\nREF_FRAME"), "NaN in SEDR, which the probability does not use"),
        (TEXT.replace("TCA =", "RELATIVE_VELOCITY_R = 1 [m]\nTCA ="), "a wrong unit in RELATIVE_VELOCITY_R"),
        (with_value("X", f"{1e3 * objects()[0][0][0]:.9f} [m]"), "values in m where the standard has km"),
        (with_value("CRDOT_RDOT", f"{0.999e6 * objects()[0][1][3, 3]} [m**2/s**2]"), "indefinite, and is repaired"),
        (with_value("MISS_DISTANCE", "900 [m]"), "MISS_DISTANCE is 900 m; the states are used"),
    ],
    ids=["NaN", "unit", "metres", "indefinite", "miss"],
)
def test_what_is_repaired_is_said(tmp_path, text, remark):
    with pytest.warns(UserWarning, match=remark):
        assert assessed(tmp_path, text).pc_2d == pytest.approx(assessed(tmp_path, TEXT).pc_2d, rel=1e-2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_value("CT_T", "NaN [m**2]"), "OBJECT1 CT_T: expected a finite number"),
        (with_value("X_DOT", "1.0 [km]"), "OBJECT1 X_DOT: expected the unit km/s"),
        (with_value("X_DOT", "7000.0 [km/s]"), "in km and km/s"),
        (with_value("CR_R", "-1 [m**2]"), "CR_R: expected a variance"),
        (with_value("CT_R", "1e5 [m**2]"), "expected a positive semidefinite covariance"),
        (with_value("CT_T", "4e15 [m**2]"), "placeholder"),
        (with_value("REF_FRAME", "ITRF"), "one of each"),
        (with_value("REF_FRAME", "LVLH"), "OBJECT1 REF_FRAME"),
        (TEXT.replace("COMMENT HBR = 10 [m]\n", ""), "hard_body_m: expected the sum of the two radii"),
        (TEXT[:-22], "cut short"),
        (TEXT[: len(TEXT) // 2].rpartition("\n")[0], "expected"),
        (TEXT + TEXT, "expected it once"),
        (as_xml(TEXT)[:-40], "cut short"),
        ("", "CCSDS_CDM_VERS"),
    ],
    ids=lambda value: value[:30] if len(value) < 60 else "",
)
def test_what_cannot_be_used_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(ocp.InputError, match=message):
        assessed(tmp_path, text)


def test_a_stated_radius_takes_the_place_of_the_messages(tmp_path):
    small, large = (assessed(tmp_path, TEXT, hard_body_m=radius).pc_2d for radius in (0.1, 0.2))
    assert large == pytest.approx(4 * small, rel=1e-3)
