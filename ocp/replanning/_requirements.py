"""A flight's constraints, for the rest of it.

A bound on the dispersion limits the mean square of the miss from the first design's nominal. A replan moves the
nominal by a known m, so with its own covariance P the bound B becomes

    P + m m' <= B,   which holds if   P <= s B   and   m' B^-1 m <= 1 - s

The share s leaves each part what the old gains need for it, and half of any room that they do not.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import UnsupportedError
from ocp._support.arguments import Array
from ocp.analysis import Assessment
from ocp.formulation import Problem
from ocp.problem import (
    ChanceTerm,
    Constraint,
    ConstraintSpec,
    ConstraintTerm,
    DispersionBound,
    NominalTerm,
    Output,
    SpreadTerm,
)
from ocp.replanning._window import Window

_SHARES = 0.05, 0.99  # the least and the most of a bound that goes to the dispersion
_EXACT = 1e-12  # of a bound's largest variance: an axis that it allows no more has no room


def constraints_left(window: Window, flown: Assessment | None) -> Iterator[ConstraintSpec]:
    """`flown` is the old policy from the new estimate, or None if that is on the old nominal."""
    for spec, term in window.problem._bound_constraints:
        nodes = window.nodes(term.nodes(len(window.design.controls)), on_control=term.on_control)
        if not nodes:
            continue
        is_whole = term.always or (spec.at == "all" and term.on_control)
        kept = replace(spec, at=spec.at if is_whole else nodes, name=term.name)
        if flown is None:
            yield kept
        elif isinstance(term, SpreadTerm):
            yield from [kept] * term.always
            for node in nodes:
                name = term.name if len(nodes) == 1 else f"{term.name} at t = {window.times[node]:g}"
                yield from _shared(replace(spec, at=node, name=name), term, window, node, flown)
        elif isinstance(term, ChanceTerm) and term.is_relative:
            raise UnsupportedError(f"replan cannot honour {term.name}, which is relative to the nominal that it moves")
        elif _fixes_burns(term):
            yield from (_corrected_burn(window.problem, term, node, flown) for node in nodes)
        else:
            yield kept


def outputs_left(window: Window) -> Iterator[Output]:
    outputs: Any = window.problem.outputs
    for spec, term in zip(outputs, window.problem._statement.outputs, strict=True):
        for node in window.nodes(np.array([term.node(len(window.design.controls))])):
            yield replace(spec, at=node)


def _shared(spec: Any, term: SpreadTerm, window: Window, node: int, flown: Assessment) -> Iterator[ConstraintSpec]:
    """The bound at one node, as one on the new nominal and one on the dispersion about it."""
    of = window.problem.dynamics.state if spec.of is None else ca.vertcat(spec.of)
    rest = np.zeros(flown.controls.shape[1])
    aim = term.function(window.nominal[0][node], rest, window.times[node]).full().ravel()

    variances, axes = np.linalg.eigh(term.bound)
    whitening = (axes / np.sqrt(variances.clip(min=_EXACT * variances.max()))).T
    whitened = whitening @ flown.covariance(of, at=node) @ whitening.T
    dispersion = np.trace(whitened) if term.total else np.linalg.eigvalsh(whitened)[-1]
    function, _ = flown._bound(of, node)
    reached = function(flown._plant.statement.augmented.states(flown.states[node]), rest, window.times[node])
    miss = np.sum((whitening @ (reached.full().ravel() - aim)) ** 2)

    needed = miss if dispersion + miss < 1 else 0.0  # a miss that does not fit has to be flown out
    share = float(np.clip((1 + dispersion - needed) / 2, *_SHARES))
    yield Constraint(ca.sumsqr(ca.DM(whitening) @ (of - aim)) <= 1 - share, at=node, name=f"{spec.name}, its aim")
    if isinstance(spec, DispersionBound):
        yield replace(spec, maximum=spec.maximum * share**0.5)
    else:
        yield replace(spec, bound=spec.bound * share)


def _fixes_burns(term: ConstraintTerm) -> bool:
    if not (isinstance(term, NominalTerm) and term.on_control and term.equality.all()):
        return False
    x, u, t = term.function.sx_in()
    rows = term.function(x, u, t)
    return bool(ca.is_linear(rows, u) and not ca.depends_on(rows, ca.vertcat(x, t)))


def _corrected_burn(problem: Problem, term: ConstraintTerm, node: int, flown: Assessment) -> Constraint:
    """A planned burn stays fixed, with the correction that the old gains add to it."""
    state: Array = flown.states[node]
    rows, corrected = (term.function(state, u, 0.0) for u in (problem.dynamics.control, flown.controls[node]))
    return Constraint(rows == corrected, at=node, name=term.name)
