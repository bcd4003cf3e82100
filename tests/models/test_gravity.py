"""Gravity fields against SciPy's Legendre functions, and against states from Orekit 13.1.9."""

import gzip
import math
import pickle

import casadi as ca
import numpy as np
import pytest
from forces_support import GM, RADIUS, gmat, icgem, random_field
from scipy.special import lpmv

import ocp
from ocp.kernels import harmonic_gradient
from ocp.models import Ephemeris, GravityField, SolarPressure

DAY = 86400.0
LOW = [6778.137, 0, 0, 0, 4.763307851, 6.009798822]
GEOSTATIONARY = [36515.242349, 21082.076973, 18.397587, -1.537330031, 2.662732707, 0.002323673]


@pytest.fixture(scope="module")
def sky():
    return Ephemeris(epoch="2025-03-20", span=(0, DAY))


def normaliser(n, m):
    n, m = int(n), int(m)
    return math.sqrt((2 - (m == 0)) * (2 * n + 1) * math.factorial(n - m) / math.factorial(n + m))


def potential(C, S, point):
    r, longitude = np.linalg.norm(point), np.arctan2(point[1], point[0])
    return sum(
        (-1) ** m
        * normaliser(n, m)
        * lpmv(m, n, point[2] / r)
        / r ** (n + 1)
        * (C[n, m] * np.cos(m * longitude) + S[n, m] * np.sin(m * longitude))
        for n, m in zip(*np.tril_indices(len(C)), strict=True)
    )


def slope(function, point, step):
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))]).T


def end(sky, tmp_path, text, **options):
    (tmp_path / "field").write_bytes(text if isinstance(text, bytes) else text.encode())
    return ocp.propagate(sky.dynamics(forces=GravityField(tmp_path / "field", **options)), LOW, [0, 3000])[-1]


@pytest.mark.parametrize("point", [[0.7, -0.5, 0.6], [1e-3, 0.0, -1.05]], ids=["anywhere", "at a pole"])
def test_the_series_and_its_jacobian_are_derivatives_of_the_potential(point):
    C, S = random_field(12)
    C[2, 0] = 0
    gradient = pickle.loads(pickle.dumps(harmonic_gradient(C - 1j * S)))
    x, point = ca.SX.sym("x", 3), np.array(point)
    jacobian = ca.Function("jacobian", [x], [ca.jacobian(gradient(x), x)])(point).full()
    assert gradient(point).full().ravel() == pytest.approx(slope(lambda p: potential(C, S, p), point, 1e-5), abs=2e-12)
    assert jacobian == pytest.approx(slope(lambda p: gradient(p).full().ravel(), point, 1e-5), abs=1e-11)


def test_a_field_of_degree_70_keeps_the_jacobi_integral_and_has_exact_transition_matrices(sky, tmp_path):
    C, S = random_field(70)
    (tmp_path / "field.gfc").write_text(icgem(C, S))
    alone = Ephemeris(epoch=sky.epoch, span=sky.span, bodies=[], gm={"earth": GM})
    dynamics, times = alone.dynamics(forces=GravityField(tmp_path / "field.gfc"), impulsive=True), [0.0, 2000.0]
    states = ocp.propagate(dynamics, LOW, times, tolerance=1e-13)

    def jacobi(state):
        r, v = np.split(state, 2)
        spin = 7.292115146706979e-5
        field = GM / np.linalg.norm(r) + GM / RADIUS * potential(C, S, r / RADIUS)
        return v @ v / 2 - spin**2 * (r[:2] @ r[:2]) / 2 - field

    first, last = map(jacobi, alone.to_fixed(states, np.array(times)))
    assert last == pytest.approx(first, abs=2e-6)  # the terms beyond J2 change it by 3e-4 km^2/s^2

    problem = ocp.Problem(dynamics, ocp.Horizon(times=times), initial=LOW, cost=ocp.DeltaV())
    (A,) = ocp.assess(problem, ocp.Guess(states)).state_transitions
    units = np.repeat([1.0, 1e-3], 3)
    differences = slope(lambda x: ocp.propagate(dynamics, x * units, times, tolerance=1e-14)[-1], LOW / units, 0.02)
    assert A * units / units[:, None] == pytest.approx(differences / units[:, None], abs=1e-6)


def test_every_form_of_one_field_gives_one_orbit(sky, tmp_path):
    C, S = random_field(6)
    expected = end(sky, tmp_path, icgem(C, S))
    factors = np.array([[normaliser(n, m) if m <= n else 0 for m in range(7)] for n in range(7)])
    larger = [np.pad(part, (0, 2)) + np.tril(np.full((9, 9), 1e-6)) * (np.arange(9)[:, None] > 6) for part in (C, S)]
    for text, options in [
        (gmat(C, S), {}),
        (gmat(C, S).replace("\n", "\r\n").replace("e-", "D-"), {}),
        (gzip.compress(icgem(C, S).encode()), {}),
        (icgem(C * factors, S * factors, "norm unnormalized"), {}),
        (icgem(*larger), {"degree": 6}),
    ]:
        assert end(sky, tmp_path, text, **options) == pytest.approx(expected, abs=1e-8)
    zonal = end(sky, tmp_path, icgem(C * (np.arange(7) == 0), 0 * S))
    assert end(sky, tmp_path, icgem(C, S), order=0) == pytest.approx(zonal, abs=1e-8)
    assert np.abs(zonal - expected).max() > 0.01


@pytest.mark.parametrize(
    ("head", "lines"),
    [
        ("", "gfct 3 1 1e-6 0 0 0 20150320\ntrnd 3 1 1e-7 0 0 0\nacos 3 1 5e-7 0 0 0 20.0\n"),
        (
            "format icgem2.0",
            "gfct 3 1 9e-6 0 0 0 19900101.0000 20150320.0000\ngfct 3 1 1e-6 0 0 0 20150320.0000 20500101.0000\n"
            "trnd 3 1 1e-7 0 0 0 20150320.0000 20500101.0000\nacos 3 1 5e-7 0 0 0 20150320.0000 20500101.0000 20.0\n",
        ),
    ],
    ids=["version 1", "version 2"],
)
def test_terms_that_change_with_time_are_taken_at_the_epoch(sky, tmp_path, head, lines):
    C, S = random_field(4)
    varying = end(sky, tmp_path, icgem(C, S, head, lines))
    C[3, 1] += 1e-6 + 10 * 1e-7 - 5e-7  # ten years on
    assert varying == pytest.approx(end(sky, tmp_path, icgem(C, S)), abs=1e-4)


@pytest.mark.parametrize(
    ("spoil", "options", "words"),
    [
        (lambda text: text[: len(text) // 2].rpartition("\n")[0], {}, "to degree 6, as its head says"),
        (lambda text: text.replace("gfc 3 1 ", "gfc 3 1 x"), {}, "expected a line of a gravity field, got 'gfc 3 1 x"),
        (lambda text: text.replace("radius", "size"), {}, "a number for radius"),
        (lambda text: text.replace("3.986", "0.049"), {}, "expected a field of 'earth'"),
        (lambda text: "1 2 3", {}, "ICGEM .* or of GMAT"),
        (str, {"degree": 8}, "degree: expected at most 6"),
        (str, {"order": 7}, "order: expected 0 to 6"),
    ],
)
def test_a_bad_field_is_named(sky, tmp_path, spoil, options, words):
    with pytest.raises(ocp.InputError, match=words):
        end(sky, tmp_path, spoil(icgem(*random_field(6))), **options)


def test_a_body_with_no_field_of_its_own_needs_a_file():
    with pytest.raises(ocp.InputError, match="expected a file for 'venus'"):
        Ephemeris(epoch="2025-03-20", span=(0, DAY), centre="venus", bodies=[]).dynamics(forces=GravityField())


@pytest.mark.parametrize(
    ("shadow", "orekit"),
    [(False, [36135.727191, 21726.172767, 17.665431]), (True, [36135.722139, 21726.184644, 17.665445])],
)
def test_a_geostationary_day_agrees_with_orekit(sky, shadow, orekit):
    """Orekit has degree 8. The shadow moves the end by 13 m, and the terms beyond J2 by 580 m."""
    sunlight = SolarPressure(area_m2=1, mass_kg=100, reflectivity=1.3, shadow=shadow)
    states = ocp.propagate(sky.dynamics(forces=[GravityField(), sunlight]), GEOSTATIONARY, [0, DAY])
    assert np.linalg.norm(states[-1, :3] - orekit) < 2e-3


@pytest.mark.parametrize("centre", ["moon", "mars"])
def test_a_body_s_axes_are_those_of_spice(centre):
    """From CSPICE's formula, with the elements loaded as text."""
    import spiceypy

    from ocp.models.forces._bodies import FIGURES, LUNAR_TERMS, body_code

    figure = FIGURES[body_code(centre, "centre")]
    code, terms = (301, np.array(LUNAR_TERMS)) if centre == "moon" else (499, None)
    elements = {
        "POLE_RA": [figure.pole_deg[0], figure.pole_drift_deg[0], 0],
        "PM": [figure.meridian_deg, figure.spin_deg, 0],
    }
    elements["POLE_DEC"] = [figure.pole_deg[1], figure.pole_drift_deg[1], 0]
    if terms is not None:
        elements |= {f"NUT_PREC_{name}": terms[:, i] for i, name in enumerate(("RA", "DEC", "PM"), 2)}
        spiceypy.pdpool("BODY3_NUT_PREC_ANGLES", (terms[:, :2] * [1, 36525]).ravel())
    for name, values in elements.items():
        spiceypy.pdpool(f"BODY{code}_{name}", np.array(values, dtype=float))
    expected = spiceypy.sxform("J2000", f"IAU_{centre.upper()}", 9e8 + 5000) @ LOW
    spiceypy.clpool()

    sky = Ephemeris(epoch="2028-07-09T04:00:00", span=(0, DAY), centre=centre, bodies=[])
    assert sky.to_fixed(LOW, 5000.0) == pytest.approx(expected, abs=1e-4)
    assert sky.from_fixed(expected, 5000.0) == pytest.approx(LOW, abs=1e-4)


def test_the_pole_does_not_depend_on_the_span():
    def flown(days):
        moon = Ephemeris(epoch="2025-03-20", span=(0, days * DAY), centre="moon", bodies=[])
        return ocp.propagate(moon.dynamics(j2=True), [0, -1837.4, 0, 0, 0, 1.6335], [0, DAY])[-1]

    assert flown(2000) == pytest.approx(flown(1), abs=1e-5)
