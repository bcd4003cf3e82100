"""The part of the program that knows nothing of errors: defects, spacing, constraints and the nominal's cost."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ocp.problem import FinalTerm
from ocp.propagation import row_scales
from ocp.solvers import NonlinearProgram
from ocp.transcriptions.common import Row, nominal_rows
from ocp.transcriptions.unscented._legs import Shooting


def nominal_program(shooting: Shooting, free: np.ndarray, share: float, rounding: float) -> NonlinearProgram:
    """A program in the first `nominal_size` entries of all legs, with the cost in the problem's units.

    Args:
        free: Marks the entries of z that can change.
        share: Of the states' typical sizes, the defect that counts as one.
        rounding: Of the burns' norms.
    """
    statement = shooting.setup.statement
    times, _, _ = shooting.reference
    nx = statement.model.nx
    nu = statement.model.nu
    origin = shooting.origin
    y = ca.SX.sym("y", shooting.nominal_size, len(origin))
    # What is fixed enters as a number, so that rows which nothing can move show themselves.
    z = y[: origin.shape[1], :] * ca.DM(1.0 * free.T) + ca.DM(np.where(free, 0.0, origin).T)
    anchors, controls, spans = ca.vertsplit(z, [0, nx, nx + nu, nx + nu + 2])
    states, arrivals, reaches = ca.vertsplit(y[origin.shape[1] :, :], nx)
    x = ca.horzcat(anchors[:, 0], states[:, 1:], arrivals[:, -1])
    t = ca.horzcat(spans[0, :], spans[1, -1])
    u = ca.horzcat(controls, controls[:, -1])
    sizes = share * shooting.scales.state
    stated = np.flatnonzero(~np.isnan(statement.target_mean))
    defects = [(reaches[i, k] - anchors[i, k + 1]) / sizes[i] for k in range(len(times) - 2) for i in range(nx)]
    misses = [(x[i, -1] - statement.target_mean[i]) / sizes[i] for i in stated.tolist()]
    rows = [Row(row, lower=0.0) for row in defects + misses]
    rows += [*_schedule(shooting, t), *_constraints(shooting, x, u, t, share)]
    if shooting.setup.is_coast:
        rows = []
    # Rows with no variable would make the Jacobian singular. Verification still checks them.
    kept = [row for row in rows if not row.value.is_constant()]
    values, lower, upper = ([row[i] for row in kept] for i in range(3))
    cost = ca.sum2(ca.sqrt(ca.sum1(controls**2) + rounding**2) - rounding)
    cost += statement.summed_cost(FinalTerm)(x[:, -1], u[:, -1], t[-1])
    rows_column = ca.vertcat(ca.SX(0, 1), *values)
    return NonlinearProgram.from_expressions(ca.vec(y), cost, rows_column, 0.0, (-np.inf, np.inf), (lower, upper))


def _schedule(shooting: Shooting, t: ca.SX) -> Iterator[Row]:
    least = shooting.setup.statement.horizon.min_spacing
    unit = shooting.sizes[-1]
    for k in [] if least is None else np.flatnonzero(least).tolist():
        yield Row((t[k + 1] - t[k] - least[k]) / unit, 0.0, np.inf)


def _constraints(shooting: Shooting, x: ca.SX, u: ca.SX, t: ca.SX, share: float) -> Iterator[Row]:
    """The nominal must meet a chance constraint too, so the penalty on the sigma points pays for the back-off alone.

    That penalty starts at the price of a correction. Without these rows, dropping the burns would be cheaper.
    """
    statement = shooting.setup.statement
    for term in statement.constraints:
        units = row_scales(term, shooting.reference, shooting.scales) * (1.0 if term.on_control else share)
        for k in term.nodes(statement.segments).tolist():
            yield from (row.scaled() for row in nominal_rows(term, x[:, k], u[:, k], t[k], units))
