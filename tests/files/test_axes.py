"""The axes of a file's states and covariances."""

import re
from datetime import datetime

import numpy as np
import pytest
from files_support import COLUMNS, TO_ECLIPTIC, covariance_text, oem_text, oem_xml

import ocp
from ocp.models import Ephemeris, TrajectoryFile, to_icrf
from ocp.problem._frame import _INERTIAL_AXES

DATE = datetime(2004, 4, 6, 7, 51, 28, 386009)
STATE = np.array([0, 7000.0, 0, 0, 1.0, 7.5])  # radial is y, transverse is z, and normal is x
VARIANCES = np.array([1.0, 4, 9, 1e-6, 4e-6, 9e-6])


@pytest.fixture(scope="module")
def model():
    ephemeris = Ephemeris(epoch=DATE, time_system="UTC", span=(0, 600), bodies=[])
    return ephemeris, ephemeris.dynamics(impulsive=True)


@pytest.fixture
def opened(tmp_path):
    def opened(text):
        (tmp_path / "flight.oem").write_text(text)
        return TrajectoryFile(tmp_path / "flight.oem")

    return opened


def exported(path, axes, **options):
    frame = ocp.InertialFrame(centre="EARTH", epoch="2004-04-06T07:53:00", axes=axes)
    dynamics, times = ocp.models.two_body(398600.4418, impulsive=True, frame=frame), [0, 100.0, 200.0]
    states = ocp.propagate(dynamics, STATE, times)
    problem = ocp.Problem(dynamics, ocp.Horizon(times=times), initial=STATE, target=states[-1], cost=ocp.DeltaV())
    ocp.export_oem(problem, ocp.solve(problem, guess=ocp.Guess(states)), path, **options)
    return path


@pytest.mark.filterwarnings("ignore:REF_FRAME. .CI has no single definition")
def test_all_the_axes_that_are_written_are_read(tmp_path, opened, model):
    text = exported(tmp_path / "ours.oem", "TOE").read_text()
    for axes in _INERTIAL_AXES:
        first = opened(text.replace("= TOE", f"= {axes}")).rows(model[0])[1][0]
        assert np.linalg.norm(first[:3]) == pytest.approx(7000) and first[:3] @ first[3:] == pytest.approx(7000, 1e-4)


def test_version_1_has_the_only_name_that_gmat_takes(tmp_path):
    text = exported(tmp_path / "ours.oem", "ICRF", version="1.0").read_text()
    assert set(re.findall(r"REF_FRAME = (\S+)", text)) == {"EME2000"}


@pytest.mark.parametrize(
    ("axes", "position"),
    [
        ("TEME", [5094.18016210, 6127.64465950, 6380.34453270]),
        ("TOD", [5094.51478040, 6127.36646120, 6380.34453270]),
        ("MOD", [5094.02901670, 6127.87093630, 6380.24788850]),
    ],
)
def test_axes_of_date_agree_with_the_example_of_vallado(opened, model, axes, position):
    """Revisiting Spacetrack Report #3 (AIAA 2006-6753), appendix C."""
    rows = opened(oem_text(([DATE], [[*position, 0, 0, 0]]), REF_FRAME=axes)).rows(model[0])[1]
    assert rows[0, :3] == pytest.approx([5102.5096, 6123.01152, 6378.1363], abs=1e-4)


@pytest.mark.parametrize(
    ("axes", "direction", "ascension", "declination"),
    [
        ("EMO2000", [0, 0, 1], 270.0, 66.5607),
        ("MARSIAU", [0, 0, 1], 317.681, 52.886),
        ("B1950", [1, 0, 0], 0.6405, 0.2784),
        ("GALACTIC", [0, 0, 1], 192.8595, 27.1283),
        ("GALACTIC", [1, 0, 0], 266.4050, -28.9362),
    ],
)
def test_fixed_axes_point_where_the_catalogues_say(axes, direction, ascension, declination):
    x, y, z = to_icrf([*direction, 0, 0, 0], axes)[:3]
    assert np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arcsin(z)]) == pytest.approx(
        [ascension, declination], abs=3e-4
    )


@pytest.mark.parametrize(
    ("axes", "to_inertial"),
    [(None, np.eye(3)), ("RTN", np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])), ("ECLIPJ2000", TO_ECLIPTIC.T)],
)
def test_a_covariance_is_turned_to_the_models_axes(opened, model, axes, to_inertial):
    given = np.diag(VARIANCES)
    given[1, 3] = given[3, 1] = -1.8e-3
    file = opened(oem_text(([DATE], [STATE])) + covariance_text(DATE, given, axes))
    rotation = np.kron(np.eye(2), to_inertial)
    (t,) = file.covariance_times(model[0])  # the epoch is rounded to a microsecond, in which the axes turn
    assert file.covariance(*model, t) == pytest.approx(rotation @ given @ rotation.T, rel=1e-6, abs=1e-12)
    assert file.covariance_times(model[0]) == pytest.approx([0], abs=1e-5) and file.covariance(*model, 1.0) is None


def test_a_covariance_in_xml_keeps_its_units_and_its_axes(opened, model):
    entries = ""
    for i, j in zip(*np.tril_indices(6), strict=True):
        name, unit = f"C{COLUMNS[i]}_{COLUMNS[j]}", "m**2" + ["", "/s", "/s**2"][i // 3 + j // 3]
        entries += f'<{name} units="{unit}">{1e6 * VARIANCES[i] * (i == j)}</{name}>'
    block = f"<covarianceMatrix><EPOCH>{DATE.isoformat()}</EPOCH><COV_REF_FRAME>RTN</COV_REF_FRAME>{entries}"
    file = opened(oem_xml([DATE], [STATE]).replace("</data>", f"{block}</covarianceMatrix></data>"))
    assert np.diag(file.covariance(*model, 0.0)) == pytest.approx(VARIANCES[[2, 0, 1, 5, 3, 4]])


@pytest.mark.parametrize(
    ("matrix", "axes", "message"),
    [(np.eye(6), "ITRF-97", "COV_REF_FRAME: .* got 'ITRF-97'"), (2 - np.eye(6), None, "positive semidefinite")],
)
def test_a_bad_covariance_is_refused_only_when_it_is_asked_for(opened, model, matrix, axes, message):
    file = opened(oem_text(([DATE], [STATE])) + covariance_text(DATE, matrix, axes))
    with pytest.raises(ocp.InputError, match=message):
        file.covariance(*model, 0.0)
