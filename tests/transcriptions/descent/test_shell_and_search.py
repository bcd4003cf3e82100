import numpy as np
import pytest
from scipy.stats import ncx2, norm

from ocp.transcriptions.descent._search import search_duration
from ocp.uncertainty._shell import admissible_sizes, shell_risk

ENGINE = 4971.816, 13258.177


@pytest.mark.parametrize("minimum", [0.0, 200.0, ENGINE[0]])
@pytest.mark.parametrize("sigma", [300.0, 5000.0])
def test_the_shell_probability_is_the_noncentral_chi_square_law(sigma, minimum):
    sizes = np.linspace(0, 15000, 31)
    law = ncx2(3, (sizes / sigma) ** 2)
    expected = law.cdf((minimum / sigma) ** 2) + law.sf((ENGINE[1] / sigma) ** 2)
    assert shell_risk(sizes, sigma, minimum, ENGINE[1]) == pytest.approx(expected, abs=1e-13)


def test_tightened_bounds():
    some, none, empty = admissible_sizes(np.array([300.0, 0.0, 2000.0]), *ENGINE, 0.001)
    assert some == pytest.approx([5882.2545, 12324.0675], abs=1e-3)
    assert none == pytest.approx(ENGINE)
    assert np.isnan(empty).all()
    assert admissible_sizes(np.array([300.0]), 0.0, ENGINE[1], 0.001)[0, 0] == 0


def test_scatter_along_the_thrust_alone_needs_the_wider_margin():
    round_, any_shape = (admissible_sizes(np.array([300.0]), *ENGINE, 0.001, any_shape=k)[0, 0] for k in (False, True))
    assert norm.cdf(ENGINE[0], round_, 300) == pytest.approx(0.0012, abs=1e-5)
    assert norm.cdf(ENGINE[0], any_shape, 300) == pytest.approx(0.001)


@pytest.mark.parametrize("first", [1.0, 50.0, 1000.0])
@pytest.mark.parametrize(
    ("rank", "best"),
    [
        (lambda t: (0, 1 + np.log(t / 80) ** 2) if t > 60 else (1, 60 / t), 80),
        (lambda t: (0, t) if t > 60 else (1, 60 / t), 60),
        (lambda t: (0, t) if 70 < t < 72 else (1, abs(t - 71)), 70),
        (lambda t: (0, t) if 100 < t < 200 else (2, 0.0), 100),
        (lambda t: (0, 1 / t), 1000),
    ],
    ids=["smooth", "on the edge", "narrow window", "failures alike", "at the bound"],
)
def test_the_search_gets_through_infeasible_times(rank, best, first):
    found, ended = search_duration(rank, first, (1.0, 1000.0), 1.25, 1e-5, 100)
    assert ended and rank(found)[0] == 0
    assert found == pytest.approx(best, rel=5e-3)
