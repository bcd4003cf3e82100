import numpy as np
import pytest
from scipy.stats import ncx2, norm

from ocp.uncertainty import log_ball_probability


@pytest.mark.parametrize("sigma", [1e-3, 0.1, 1.0, 1e3])
@pytest.mark.parametrize("sigmas_outside", [-0.5, 2.0, 9.0])
def test_a_round_distribution_is_noncentral_chi_squared(sigma, sigmas_outside):
    distance = 1 + sigma * sigmas_outside
    found = log_ball_probability(distance * np.array([0.6, -0.8]), sigma**2 * np.eye(2), 1.0)
    assert found == pytest.approx(ncx2.logcdf(sigma**-2, 2, (distance / sigma) ** 2), abs=1e-6)


def test_a_flat_distribution_meets_one_chord():
    found = log_ball_probability([[3.0, 0.6]] * 2, np.diag([4.0, 0.0]), 1.0)
    assert np.exp(found) == pytest.approx([norm.cdf(0.8, 3, 2) - norm.cdf(-0.8, 3, 2)] * 2, rel=1e-5)
