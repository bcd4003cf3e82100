from types import SimpleNamespace

import numpy as np
import pytest

import ocp
from ocp.files._spk import SpkFile
from ocp.files._time import J2000


def segment(target, centre, start, end, x):
    def compute(day, fractions):
        return np.outer([x, 0, 0], np.ones(len(fractions)))

    return SimpleNamespace(
        target=target, center=centre, start_second=start, end_second=end, data_type=2, frame=1, compute=compute
    )


def test_a_body_may_change_its_centre():
    kernel = SpkFile([segment(399, 10, 0, 99, 1000), segment(-5, 399, 0, 10, 7), segment(-5, 10, 10, 20, 1500)], J2000)
    assert kernel.position(-5, 399, np.array([5.0, 10.0, 15.0]))[:, 0].tolist() == [7, 500, 500]
    assert kernel.position(10, -5, np.array([15.0, 5.0]))[:, 0].tolist() == [-1500, -1007]
    with pytest.raises(ocp.InputError, match="dates at which the kernel has body -5"):
        kernel.position(-5, 399, np.array([25.0]))
