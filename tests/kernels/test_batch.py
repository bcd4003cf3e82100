"""Compiled kernels read NumPy arrays where they lie, whatever their layout."""

import casadi as ca
import numpy as np
import pytest

from ocp.kernels._batch import Batch

LAYOUTS = {
    "by rows": np.ascontiguousarray,
    "by columns": np.asfortranarray,
    "reversed": lambda array: array[::-1].copy()[::-1],
    "every other entry": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "integers": lambda array: array.astype(int),
}


def affine_map():
    M, x, c = ca.SX.sym("M", 2, 3), ca.SX.sym("x", 3), ca.SX.sym("c", 2)
    return Batch([M, x, c], [M @ x + c], [M.T])


@pytest.mark.parametrize("rows", [0, 1, 7, 2048, 2051])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_and_number_of_rows_gives_numpys_result(layout, rows):
    random = np.random.default_rng(0)
    M, x = (random.integers(-9, 9, shape).astype(float) for shape in ((rows, 2, 3), (rows, 3)))
    product, transposed = affine_map()(LAYOUTS[layout](M), LAYOUTS[layout](x), [1, 2])
    np.testing.assert_array_equal(product, np.matmul(M, x[:, :, None])[:, :, 0] + [1, 2])
    np.testing.assert_array_equal(transposed, M.mT)


def test_arguments_of_different_lengths_are_refused_before_a_kernel_reads_them():
    with pytest.raises(ValueError, match="same number of rows"):
        affine_map()(np.ones((2048, 2, 3)), np.ones((2000, 3)), [1, 2])
