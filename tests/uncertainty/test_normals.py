import numpy as np
import pytest
from scipy import stats

from ocp.uncertainty import even_normals, quick_normals


def test_quick_draws_are_independent_and_normal_into_the_tail():
    draws = quick_normals(np.random.default_rng(0), (3, 999_999))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.mean(np.abs(draws) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.1)
    halves = draws.ravel()[:-1].reshape(2, -1)  # which share their radii and angles
    assert abs(np.corrcoef(halves**2)[0, 1]) < 0.005


@pytest.mark.parametrize("dimensions", [1, 2, 3, 6])
def test_even_points_give_the_chi_quantile(dimensions):
    sizes = np.linalg.norm(even_normals(dimensions), axis=1)
    assert np.quantile(sizes, 0.99) == pytest.approx(stats.chi(dimensions).ppf(0.99), rel=1.5e-3)
