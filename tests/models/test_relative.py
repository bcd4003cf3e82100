"""Linear relative motion against the difference of two Kepler orbits."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp


def local_axes(chief):
    """Rows: radial, along the track and normal. Also their angular velocity."""
    momentum = np.cross(chief[:3], chief[3:])
    radial, normal = chief[:3] / np.linalg.norm(chief[:3]), momentum / np.linalg.norm(momentum)
    return np.array([radial, np.cross(normal, radial), normal]), momentum / (chief[:3] @ chief[:3])


def kepler(state, duration):
    def rate(_, y):
        return np.r_[y[3:], -y[:3] / np.linalg.norm(y[:3]) ** 3]

    return solve_ivp(rate, (0, duration), state, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.mark.parametrize(("eccentricity", "anomaly"), [(0.0, 0.0), (0.3, 1.0), (0.8, -2.5)])
def test_an_elliptic_chief(eccentricity, anomaly):
    latus = 1 - eccentricity**2
    cosine, sine = np.cos(anomaly), np.sin(anomaly)
    position = latus / (1 + eccentricity * cosine) * np.array([cosine, sine, 0])
    chief = np.r_[position, np.array([-sine, eccentricity + cosine, 0]) / latus**0.5]
    relative = 1e-7 * np.array([1.0, -2.0, 0.5, 0.3, 0.2, -1.0])
    axes, spin = local_axes(chief)
    offset = axes.T @ relative[:3]
    deputy = chief + np.r_[offset, axes.T @ relative[3:] + np.cross(spin, offset)]

    chief, deputy = kepler(chief, 8.0), kepler(deputy, 8.0)
    axes, spin = local_axes(chief)
    offset = deputy - chief
    expected = np.r_[axes @ offset[:3], axes @ (offset[3:] - np.cross(spin, offset[:3]))]
    found = ocp.propagate(ocp.models.tschauner_hempel(1.0, 1.0, eccentricity, anomaly), relative, [0.0, 8.0])[-1]
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
