"""The gradient of a series of solid harmonics, as one call whose cost in compiling does not grow with the degree.

The series is U = Re sum K_nm E_nm, with K_nm = C_nm - i S_nm and E_nm = P_nm(z / r) exp(i m lambda) / r^(n + 1), P_nm
being the fully normalised Legendre functions. Each derivative of such a series is another, one degree higher
(Cunningham, 1970). So a single pass of the recursion for E_nm gives the gradient and its Jacobian together.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.kernels._calls import HARMONIC_SUMS, WHOLE

_LATTICE = 2.0**40  # points in a unit of length
_JACOBIAN = (0, 0), (0, 1), (0, 2), (1, 1), (1, 2)  # Laplace's equation gives the last entry


def harmonic_gradient(coefficients: np.ndarray) -> ca.Function:
    """Position (3,) -> grad U (3,), for complex K_nm in a lower triangular array.

    The series is summed at the nearest point of a fine lattice, and expanded to first order about it. So the result
    and its first derivatives are exact to rounding, and its second derivatives are zero.
    """
    first = _derivatives(coefficients)
    second = [_derivatives(each) for each in first]
    series = [np.pad(each, (0, 1)) for each in first] + [second[i][j] for i, j in _JACOBIAN]
    orders = np.flatnonzero(np.any(series, axis=(0, 1))).max(initial=0) + 1

    position = ca.SX.sym("position", 3)
    point = ca.floor(position * _LATTICE) * (1 / _LATTICE)
    sums = ca.floor(_summation(_rows(WHOLE * np.array(series), orders))(point)) * (1 / WHOLE)
    xx, xy, xz, yy, yz = sums[3:].elements()
    jacobian = ca.blockcat([[xx, xy, xz], [xy, yy, yz], [xz, yz, -xx - yy]])
    return ca.Function("gradient", [position], [sums[:3] + jacobian @ (position - point)])


def _derivatives(K: np.ndarray) -> list[np.ndarray]:
    """The coefficients of dU/dx, dU/dy and dU/dz (Montenbruck and Gill, eq. 3.33, normalised)."""
    n, m = np.indices(K.shape)
    K = np.where(m == 0, K.real, K) * np.sqrt((2 * n + 1) / (2 * n + 3))
    gap = np.maximum(n - m + 1, 0)
    to_higher_order = K * np.sqrt((n + m + 1) * (n + m + 2) * (1 + (m == 0))) / 2
    to_lower_order = K * np.sqrt(gap * (gap + 1) * (1 + (m == 1))) / 2
    to_same_order = K * np.sqrt(gap * (n + m + 1))

    higher = np.pad(to_higher_order, [(1, 0), (1, 0)])
    lower = np.pad(to_lower_order[:, 1:], [(1, 0), (0, 2)])
    return [lower - higher, 1j * (lower + higher), -np.pad(to_same_order, [(1, 0), (0, 1)])]


def _rows(series: np.ndarray, orders: int) -> Array:
    """One for each term after E_00, order by order: f, a and b of the recursion, and each series' C and then its S.

    E_mm = f (x + i y) E_(m-1)(m-1) / r^2 starts an order.
    Elsewhere f = 0, and E_nm = (a z E_(n-1)m - b E_(n-2)m) / r^2.
    """
    m, n = (index[1:] for index in np.triu_indices(orders, m=series.shape[1]))
    is_sectoral = n == m
    squares = np.where(is_sectoral, np.inf, n**2 - m**2)
    f = is_sectoral * np.sqrt((2 * n + 1) / (2 * n) * (1 + (n == 1)))
    a = np.sqrt((4 * n**2 - 1) / squares)
    b = np.sqrt(np.abs((2 * n + 1) * ((n - 1) ** 2 - m**2) / (2 * n - 3)) / squares)
    terms = series[:, n, m].T
    return np.column_stack([f, a, b, terms.real, -terms.imag])


def _summation(rows: Array) -> ca.Function:
    """As `sum_harmonics` of tape.c, for CasADi's interpreter and for exported C."""
    inverted, sums = ca.SX.sym("inverted", 4), ca.SX.sym("sums", HARMONIC_SUMS)
    sectoral, last, before = (ca.SX.sym(name, 2) for name in ("sectoral", "last", "before"))
    row = ca.SX.sym("row", rows.shape[1])
    x, y, z, one = inverted.elements()  # each over r^2
    f, a, b = row[:3].elements()

    turned = ca.vertcat(x * sectoral[0] - y * sectoral[1], x * sectoral[1] + y * sectoral[0])
    term = f * turned + a * z * last - b * one * before
    added = ca.reshape(row[3:], HARMONIC_SUMS, 2) @ term
    carried = ca.vertcat(inverted, sectoral, last, before, sums)
    advanced = ca.vertcat(inverted, ca.if_else(f, term, sectoral), term, last, sums + added)
    step = ca.Function("term", [carried, row], [advanced])

    point = ca.MX.sym("point", 3)
    square = ca.sumsqr(point)
    first_term = ca.vertcat(1 / ca.sqrt(square), 0)
    start = ca.vertcat(point / square, 1 / square, first_term, first_term, ca.DM.zeros(2 + HARMONIC_SUMS))
    end = step.fold(len(rows))(start, ca.DM(rows.T))
    return ca.Function(f"harmonics_of_{len(rows)}_rows", [point], [end[-HARMONIC_SUMS:]], {"never_inline": True})
