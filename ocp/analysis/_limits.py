"""A control limit judged by the probability of its shell, at both ends of each step."""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis._checks import NOMINAL_TOLERANCE, SPREAD_TOLERANCE, term_check
from ocp.analysis._loop import Dispersion
from ocp.design import Aspect, Check
from ocp.formulation import Trajectory
from ocp.kernels import Batch
from ocp.problem import NormTerm
from ocp.propagation import constraint_rows, spread_rows
from ocp.uncertainty import largest_deviation, shell_risk


def shell_checks(
    term: NormTerm, trajectory: Trajectory, dispersion: Dispersion | None
) -> tuple[list[Check], dict[str, Array]]:
    """The checks, and the details. A thrust m u sags through a step as the mass falls."""
    times, states, controls = trajectory
    rows = constraint_rows(term, trajectory)
    (at_ends,) = Batch.of(term.function)(states[rows.nodes + 1], controls[rows.nodes], times[rows.nodes + 1])
    sizes = np.linalg.norm([rows.value, at_ends], axis=2).T
    sagging = (term.minimum - sizes[:, 1]) / term.maximum
    checks = [term_check(term, Aspect.END_OF_STEP, sagging, rows.nodes, NOMINAL_TOLERANCE)]
    if dispersion is None:
        return checks, {}
    sigma = largest_deviation(dispersion.of(spread_rows(term, trajectory)))
    risks = shell_risk(sizes, sigma[:, None], term.minimum, term.maximum, any_shape=True).max(axis=1)
    if term.risk is not None:
        checks.append(term_check(term, Aspect.DISPERSION, risks / term.risk - 1, rows.nodes, SPREAD_TOLERANCE))
    return checks, {"thrust_sigma": sigma, "thrust_risk": risks}
