"""About a given nominal, every risk and bound is a limit on a covariance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis._checks import NOMINAL_TOLERANCE, TINY, bound_whitening
from ocp.analysis._loop import Dispersion
from ocp.analysis._plant import Plant
from ocp.problem import ChanceTerm, FlightTerm, NormTerm, SpreadTerm
from ocp.propagation import spread_rows
from ocp.uncertainty import largest_deviation, norm_margin, normal_margin, standard_deviations


class VarianceBound(NamedTuple):
    """At each of m `nodes`, Cov[rows (z, u)] is at most the identity; or if `total`, its trace is at most one."""

    term: FlightTerm
    nodes: Indices
    rows: Array  # (m, size, nz + nu)
    total: bool

    def measured(self, covariances: Array) -> Array:
        """What must be at most the identity: these covariances of the rows, or their traces as 1 by 1 matrices."""
        return np.trace(covariances, axis1=-2, axis2=-1)[..., None, None] if self.total else covariances

    def weights(self, multipliers: Array) -> Array:
        """On the rows' covariances, from the multipliers of what is `measured`."""
        return multipliers * np.eye(self.rows.shape[-2]) if self.total else multipliers


def variance_bounds(plant: Plant, accepted: Dispersion | None) -> Iterator[VarianceBound]:
    """A risk allows at least the `accepted` dispersion, since a verified design may lie on its tolerance."""
    for term in plant.statement.terms(FlightTerm):
        if not term.is_requirement:
            continue
        nodes, value, slope = rows = spread_rows(term, plant.trajectory)
        present = accepted.of(rows) if accepted else np.zeros((len(nodes), term.size, term.size))
        least = NOMINAL_TOLERANCE * rows.reach(plant.scales) + TINY
        if isinstance(term, SpreadTerm):
            yield VarianceBound(term, nodes, bound_whitening(term, rows, plant.scales) @ slope, term.total)
        elif isinstance(term, ChanceTerm) and (margin := normal_margin(term.row_risk)) > 0:
            allowed = np.maximum(np.maximum(-value / margin, standard_deviations(present)), least)
            for row in range(term.size):
                yield VarianceBound(term, nodes, (slope / allowed[..., None])[:, [row]], True)
        elif isinstance(term, NormTerm) and term.risk:
            size = np.linalg.norm(value, axis=1)
            room = np.minimum(term.maximum - size, size - term.minimum if term.minimum else np.inf)
            allowed = np.maximum(room / norm_margin(term.risk, term.size), largest_deviation(present))
            yield VarianceBound(term, nodes, slope / np.maximum(allowed, least.max(axis=1))[:, None, None], False)
