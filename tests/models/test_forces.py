"""Drag, shadow, further kernels, and the warning about what a model leaves out."""

import warnings
from dataclasses import replace

import casadi as ca
import erfa
import numpy as np
import pymsis
import pytest
from forces_support import write_spk

import ocp
from ocp.models import Drag, Ephemeris, GravityField, SolarPressure, TrajectoryFile, to_icrf

DAY, EPOCH, SECONDS = 86400.0, "2025-03-20", 795700800.0
LOW = np.array([6778.137, 0, 0, 0, 4.763307851, 6.009798822])
SPHERE = {"area_m2": 1.0, "mass_kg": 100.0}


@pytest.fixture(scope="module")
def sky():
    return Ephemeris(epoch=EPOCH, span=(0, 40 * DAY))


def added(sky, force):
    """(state, t) -> the force's own acceleration."""
    functions = [
        ca.Function("f", [d.state, d.time], [ca.substitute(d.rhs[3:], d.parameters, d.parameter_values)])
        for d in (sky.dynamics(forces=force, impulsive=True), sky.dynamics(impulsive=True))
    ]
    return lambda state, t: (functions[0](state, t) - functions[1](state, t)).full().ravel()


@pytest.mark.parametrize(("height", "scatter"), [(120, 0.08), (250, 0.08), (400, 0.08), (800, 0.15)])
def test_the_density_is_that_of_nrlmsise(sky, height, scatter):
    drag, random = (
        added(sky, Drag(area_m2=1e3, mass_kg=1.0, coefficient=2.0, f107=180, ap=20)),
        np.random.default_rng(0),
    )
    ratios = []
    for longitude, sine, t in random.uniform([0, -1, 0], [360, 1, 40 * DAY], (100, 3)):
        latitude = np.degrees(np.arcsin(sine))
        place = erfa.gd2gc(1, np.radians(longitude), np.radians(latitude), height * 1e3) / 1e3
        date = np.datetime64(EPOCH) + np.timedelta64(int(t), "s")
        density = pymsis.calculate(date, longitude, latitude, height, 180, 180, [[20] * 7], version=0).flat[0]
        # At 1 km/s through the air, the drag in km/s^2 is 1e6 times the density.
        ratios.append(np.linalg.norm(drag(sky.from_fixed([*place, 0, 0, 1.0], t), t)) / 1e6 / density)
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)
    assert np.std(ratios) < scatter


def test_a_day_of_drag_agrees_with_orekit(sky):
    """Orekit has that day's own indices, and these are near them. The effect is 39 km."""
    forces = [Drag(**SPHERE, f107=170, ap=7), SolarPressure(**SPHERE, reflectivity=1.3)]
    end = ocp.propagate(sky.dynamics(j2=True, forces=forces), LOW, [0, DAY])[-1]
    assert np.linalg.norm(end[:3] - [-5861.034602, -1777.129690, -2875.884801]) < 0.2 * 39


def test_the_shadow_has_an_umbra_a_penumbra_and_a_ring(sky):
    shaded, lit = (added(sky, SolarPressure(area_m2=1e4, mass_kg=1.0, shadow=each)) for each in (True, False))
    away = -sky.position("sun", 0.0) / np.linalg.norm(sky.position("sun", 0.0))
    across = np.cross(away, [0, 0, 1.0]) / np.linalg.norm(np.cross(away, [0, 0, 1.0]))

    def share(behind, aside):
        state = [*(behind * away + aside * across), 0, 0, 0]
        return np.linalg.norm(shaded(state, 0.0)) / np.linalg.norm(lit(state, 0.0))

    assert [share(-4e4, 0), share(4e4, 6600), share(4e4, 6150), share(4e4, 0)] == pytest.approx([1, 1, 0, 0], abs=1e-9)
    assert share(4e4, 6378.1) == pytest.approx(0.5, abs=0.01)
    assert share(3e6, 0) == pytest.approx(1 - (6378.1 / 3e6 / (696000 / 1.52e8)) ** 2, abs=0.005)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda sky: Drag(**SPHERE, f107=15), "f107"),
        (lambda sky: replace(sky, centre="mars", bodies=[]).dynamics(forces=Drag(**SPHERE)), "the Earth as the centre"),
        (lambda sky: sky.dynamics(pressure=SolarPressure(**SPHERE), forces=SolarPressure(**SPHERE)), "twice"),
        (lambda sky: sky.dynamics(forces=["drag"]), "a GravityField, Drag or SolarPressure"),
    ],
)
def test_a_bad_force_is_named(sky, build, words):
    with pytest.raises(ocp.InputError, match=words):
        build(sky)


def circle(radius, seconds):
    angle = 1e-5 * (seconds - SECONDS)
    return radius * np.column_stack(
        [np.cos(angle), np.sin(angle), 0 * angle, -1e-5 * np.sin(angle), 1e-5 * np.cos(angle), 0 * angle]
    )


def test_kernels_lie_on_de440_and_on_each_other(tmp_path):
    seconds = SECONDS + np.linspace(-DAY, 2 * DAY, 60)
    first = write_spk(tmp_path / "a.bsp", (20162173, 301, "J2000", seconds, circle(1e4, seconds)))
    second = write_spk(tmp_path / "b.bsp", (20162173, 301, "ECLIPJ2000", seconds, circle(2e4, seconds)))
    for kernels, state in (
        ([second, first], circle(1e4, seconds[20:21])[0]),
        ([first, second], to_icrf(circle(2e4, seconds[20:21])[0], "ecliptic")),
    ):
        sky = Ephemeris(epoch=EPOCH, span=(0, DAY), bodies=["moon", "ryugu"], gm={"ryugu": 3e-8}, kernel=kernels)
        t = seconds[20] - SECONDS
        assert sky.state("ryugu", t) - sky.state("moon", t) == pytest.approx(state, abs=1e-4)


def test_a_kernel_is_a_trajectory_file(sky, tmp_path):
    dynamics, times = sky.dynamics(impulsive=True), np.arange(0, 250) * 240.0
    before = ocp.propagate(dynamics, [2e4, 0, 0, 0, 4, 2], times)
    after = ocp.propagate(dynamics, before[120] + [0, 0, 0, 0.01, 0, 0], times[120:])
    # The later segment takes precedence where they overlap.
    segments = (-7, 399, "J2000", SECONDS + times, before), (-7, 399, "J2000", SECONDS + times[120:], after)
    file = TrajectoryFile(write_spk(tmp_path / "one.bsp", *segments))
    assert file.states(sky, dynamics, times[[60, 200]]) == pytest.approx(np.array([before[60], after[80]]), abs=1e-6)
    (burn,) = file.discontinuities(sky, dynamics)
    assert (burn.t, burn.velocity_km_s) == pytest.approx((times[120], 0.01))

    both = write_spk(tmp_path / "two.bsp", segments[0], (-8, *segments[1][1:]))
    with pytest.raises(ocp.InputError, match=r"naif_id among its bodies \[-8, -7\]"):
        TrajectoryFile(both)
    assert TrajectoryFile(both, naif_id=-8).times(sky) == pytest.approx(times[120:])


def omissions(dynamics, start, sigma_km):
    times = np.linspace(0, DAY / 2, 13)
    initial = ocp.Gaussian(start, np.diag([sigma_km] * 3 + [sigma_km / 1e3] * 3) ** 2)
    problem = ocp.Problem(dynamics, ocp.Horizon(times=times), initial=initial, cost=ocp.DeltaV())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ocp.assess(problem, ocp.Guess(ocp.propagate(dynamics, start, times), times=times))
    return [str(each.message) for each in caught if "leave out" in str(each.message)]


def test_the_largest_omitted_force_is_named_with_its_effect_and_its_key(sky):
    plain, fuller = (sky.dynamics(j2=True, impulsive=True, forces=forces) for forces in ([], Drag(**SPHERE)))
    effect = np.linalg.norm(np.subtract(*(ocp.propagate(d, LOW, [0, DAY / 2])[-1, :3] for d in (plain, fuller))))
    first, second = omissions(plain, LOW, 0.01)
    assert f"about {effect:.2g} km" in first and "Add [drag]" in first
    assert "beyond J2" in second and "gravity_file" in second
    assert not omissions(plain, LOW, 1.0)


def test_a_low_lunar_orbit_lacks_the_earth_and_the_field():
    moon = Ephemeris(epoch=EPOCH, span=(0, DAY), centre="moon", bodies=["sun"])
    found = " ".join(
        omissions(moon.dynamics(forces=GravityField(), impulsive=True), [0, -1837.4, 0, 0, 0, 1.6335], 1e-3)
    )
    assert "beyond degree 4" in found and 'Add "earth"' in found


def test_a_force_that_the_user_has_written_out_is_not_missed(sky):
    plain = sky.dynamics(impulsive=True, pressure=SolarPressure(**SPHERE, shadow=True))
    x, start = plain.state, [2e4, 0, 0, 0, 4, 2]
    r = ca.norm_2(x[:3])
    flattening = ca.gradient(398600.4 * 1.0826e-3 * 6378.136**2 * (1 - 3 * (x[2] / r) ** 2) / (2 * r**3), x[:3])
    assert "the centre's J2" in omissions(plain, start, 0.1)[0]
    assert not omissions(replace(plain, rhs=plain.rhs + ca.vertcat(0, 0, 0, flattening)), start, 0.1)
