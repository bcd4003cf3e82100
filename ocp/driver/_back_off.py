"""A problem whose requirements are tighter or looser than stated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from ocp.formulation import Problem
from ocp.problem import Chance, ConstraintSpec, ControlLimit, CovarianceBound, DispersionBound, Gaussian, last_node_name

_RISKS = 1e-300, 0.499  # the least and the most that a margin may make of a risk


def with_margins(problem: Problem, margins: Mapping[str, float]) -> Problem:
    """By a requirement's name, a factor on the standard deviations that it allows for. Above 1 is tighter.

    A bound shrinks by that factor, and the normal quantile of a risk grows by it.
    """
    if all(margin == 1 for margin in margins.values()):
        return problem
    problem = problem._flat
    specs = [
        _tightened(spec, max(margins.get(term.name, 1.0), margins.get(last_node_name(term.name), 0.0)))
        for spec, term in problem._bound_constraints
    ]
    target = problem.target
    if isinstance(target, Gaussian):  # its bound follows the stated constraints
        margin = margins.get(problem._statement.constraints[len(specs)].name, 1.0)
        target = Gaussian(target.mean, target.covariance / margin**2)
    return replace(problem, constraints=specs, target=target)


def _tightened(spec: ConstraintSpec, factor: float) -> ConstraintSpec:
    if factor == 1:
        return spec
    if isinstance(spec, CovarianceBound):
        return replace(spec, bound=spec.bound / factor**2)
    if isinstance(spec, DispersionBound):
        return replace(spec, maximum=spec.maximum / factor)
    if isinstance(spec, Chance | ControlLimit) and spec.risk is not None and spec.risk < 0.5:
        normal = NormalDist()
        return replace(spec, risk=float(np.clip(normal.cdf(factor * normal.inv_cdf(spec.risk)), *_RISKS)))
    return spec
