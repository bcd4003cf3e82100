"""What is known at the time of a replan."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ocp._support import InputError, UnsupportedError
from ocp._support.arguments import Array, semidefinite, vector
from ocp.analysis import assessed
from ocp.design import Design
from ocp.problem import Dynamics
from ocp.replanning._window import Window
from ocp.uncertainty import factor_of, lower_factor


def error_covariance(window: Window, given: Any) -> Array:
    """Of the state and the uncertain parameters. One of the state alone keeps their predicted correlation."""
    statement = window.problem._statement
    nx, nz = statement.model.nx, statement.augmented.size
    if given is None:
        return _predicted(window)
    given = semidefinite(given, "replan covariance")
    _check_size(len(given), nx, nz, "covariance")
    if len(given) == nz:
        return given
    factor = _cholesky(_predicted(window))
    factor[:nx, :nx] = _cholesky(given)
    return factor @ factor.T


def _cholesky(covariance: Array) -> Array:
    """With no negative pivot, so that the columns of two factors stand for the same errors."""
    factor = lower_factor(factor_of(covariance))
    return np.where(np.diag(factor) < 0, -factor, factor)


def estimated(window: Window, given: Any) -> tuple[Array, Dynamics]:
    """The state, and the dynamics with the estimates of their uncertain parameters."""
    dynamics, augmented = window.problem.dynamics, window.problem._statement.augmented
    nx = augmented.base.nx
    estimate = window.nominal[0][0] if given is None else vector(given, "replan estimate")
    _check_size(len(estimate), nx, augmented.size, "estimate")
    values = np.array(augmented.base.parameter_values)
    for term, value in zip(augmented.terms, estimate[nx:], strict=False):
        if term in augmented.processes and value != values[term.index]:
            raise UnsupportedError(f"replan estimate: expected the stated mean of {term.name}, a Gauss-Markov process")
        values[term.index] = value
    has_changed = (values != augmented.base.parameter_values).any()
    return estimate[:nx], replace(dynamics, parameter_values=values) if has_changed else dynamics


def _check_size(size: int, nx: int, nz: int, name: str) -> None:
    if size not in (nx, nz):
        others = f", or {nz} with the uncertain parameters" * (nz > nx)
        raise InputError(f"replan {name}: expected {nx} rows like the state{others}, got {size}")


def _predicted(window: Window) -> Array:
    problem, design = window.problem, window.design
    if not window.starts_between:
        return assessed(problem, design)._total.dispersion.augmented_error[window.first]
    past = window.past
    return assessed(past.restated(target=None), design_on(past, *past.nominal))._total.dispersion.augmented_error[-1]


def design_on(window: Window, states: Array, controls: Array) -> Design:
    """A nominal with the flight's gains, which nothing has verified."""
    design = window.design
    return Design(
        method=design.method,
        converged=False,
        times=window.times,
        states=states,
        controls=controls,
        gains=window.rows(design.gains),
        parameter_gains=window.rows(design.parameter_gains),
        cost=np.nan,
        delta_v=np.nan,
    )
