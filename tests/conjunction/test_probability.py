import numpy as np
import pytest
from conjunction_support import GM, PERIOD, RADIUS, cdm_text, flown, objects, rtn_axes, written
from scipy import integrate, stats

import ocp
from ocp.conjunction._orbit import Orbit


def conjunction(folder, pair, **keys):
    return ocp.Conjunction(file=written(folder, cdm_text(pair)), **keys)


def inertial(state, covariance):
    rotation = np.kron(np.eye(2), rtn_axes(state))
    return rotation @ covariance @ rotation.T


def test_a_fast_encounter_has_the_integral_over_its_disc(tmp_path):
    pair = objects(miss_m=(3.0, 90.0))
    relative = pair[0][0] - pair[1][0]
    plane = np.linalg.svd(relative[None, 3:]).Vh[1:]
    normal = stats.multivariate_normal(
        plane @ relative[:3], plane @ sum(inertial(*each) for each in pair)[:3, :3] @ plane.T
    )
    exact = integrate.dblquad(lambda r, a: r * normal.pdf([r * np.cos(a), r * np.sin(a)]), 0, 2 * np.pi, 0, 0.01)[0]
    (risk,) = conjunction(tmp_path, pair).assess()
    assert risk.pc_2d == pytest.approx(exact, rel=1e-6)
    assert risk.pc_3d == pytest.approx(exact, rel=0.02) and risk.applies_2d


def test_a_slow_encounter_is_as_plain_samples_have_it(tmp_path):
    pair = objects(angle_deg=1e-4, miss_m=(5.0, 25.0), own=(1.0, 0.3), other=(2.0, 0.4))
    random = np.random.default_rng(0)
    states = np.array([random.multivariate_normal(each[0], inertial(*each), 6000, method="eigh") for each in pair])
    paths = (each for side in (1, -1) for each in flown(states, side * 0.33 * PERIOD, 100))
    least = np.min([np.linalg.norm(own[:, :3] - other[:, :3], axis=1) for own, other in paths], axis=0)
    (risk,) = conjunction(tmp_path, pair).assess()
    assert risk.pc_3d == pytest.approx(np.mean(least < 0.01), rel=0.07)
    assert not risk.applies_2d


@pytest.mark.parametrize("forces", [None, {"centre": "earth", "j2": True}], ids=["two-body", "J2"])
def test_errors_that_bend_along_the_orbit_are_followed(tmp_path, forces):
    """The other object is 60 km short of the crossing, or 1.5 sigma. Its tangent passes 250 m above."""
    own, (state, covariance) = objects(miss_m=(0.0, 0.0), other=(3.0, 300.0))
    pair = own, (next(flown(state, -8.0, 1)), covariance)
    case = conjunction(tmp_path, pair, avoidance={"risk": 0.01}, forces=forces)
    (risk,) = case.assess()
    finding = case.fly(case.solve(), 1000).finding("collision")
    assert finding.sampled == pytest.approx(risk.pc_3d, rel=0.1) and risk.pc_3d > 1e-9
    assert not risk.applies_2d


def test_a_probability_that_is_low_only_from_a_wide_covariance_is_named(tmp_path):
    (wide,) = conjunction(tmp_path, objects(other=(300.0, 4.6))).assess()
    (far,) = conjunction(tmp_path, objects(miss_m=(900.0, 90.0))).assess()
    assert wide.is_diluted(1e-4) and not far.is_diluted(1e-4) and max(wide.pc_3d, far.pc_3d) < 1e-4


@pytest.mark.parametrize("eccentricity", [0.0, 0.3, 0.96])
def test_the_elements_give_the_integrated_orbit(eccentricity):
    speed = (GM * (1 + eccentricity) / RADIUS) ** 0.5
    dynamics = ocp.models.two_body(GM)
    state = ocp.propagate(dynamics, [RADIUS, 0, 0, 0, -speed, 0], [0, 900.0])[-1]
    orbit = Orbit.through(state, 1e-4 * np.diag([1, 1, 1, 1e-3, 1e-3, 1e-3]), GM)
    times = np.append(np.linspace(0.0, -2000.0, 20), -0.4 * orbit.period - 2000)
    assert orbit.states(np.zeros((21, 6)), times) == pytest.approx(ocp.propagate(dynamics, state, times), abs=1e-4)
    assert orbit.states(np.eye(6), np.zeros(6))[:3, :3] - state[:3] == pytest.approx(1e-4 * np.eye(3), abs=1e-8)
