"""A problem as a flight with no feedback, whose errors are all drawn at the start or at the burns."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.formulation import Augmented, Statement, timeline_of
from ocp.problem import ChanceTerm, ConeTerm, ConstraintTerm, FinalTerm, FlightTerm, QuadraticTerm
from ocp.uncertainty import OpenLoop


@functools.lru_cache(maxsize=8)
def open_loop_of(statement: Statement) -> OpenLoop:
    # Merging the first burn's error into the initial one would lose the dispersion before that burn.
    merge = all(term.nodes(statement.segments)[0] > 0 for term in statement.terms(ChanceTerm))
    return OpenLoop(
        statement.model,
        statement.initial_mean,
        statement.initial_covariance,
        statement.execution,
        statement.times,
        merge=merge,
        inexact=timeline_of(statement, statement.times).inexact,
    )


@functools.lru_cache(maxsize=8)
def errors_as_states(statement: Statement) -> Statement:
    """With each uncertain parameter as one more state, and no navigation. Without feedback, a role means nothing."""
    augmented = statement.augmented
    nx = statement.model.nx
    extra = len(augmented.terms)
    if not extra:
        return statement

    def widened(function: ca.Function, argument: int = 0) -> ca.Function:
        """With the parameters after the state in that argument, where it has no use for them."""
        own = function.sx_in()
        symbols = [*own[:argument], ca.vertcat(own[argument], ca.SX.sym("q", extra)), *own[argument + 1 :]]
        return ca.Function(function.name(), symbols, function.call(own))

    def rebound(term: Any) -> Any:
        if isinstance(term, QuadraticTerm):
            return replace(term, state=np.pad(term.state, (0, extra)), final=np.pad(term.final, (0, extra)))
        if isinstance(term, FlightTerm):
            z, u, t, _ = term.in_flight.sx_in()
            function = ca.Function("bound", [z, u, t], [term.in_flight(z, u, t, z[:nx])[0]])
            return replace(term, function=function, in_flight=widened(term.in_flight, 3), means=np.zeros(0))
        names = ["function"] * isinstance(term, ConstraintTerm | FinalTerm) + ["vector"] * isinstance(term, ConeTerm)
        return replace(term, **{name: widened(getattr(term, name)) for name in names})

    return replace(
        statement,
        model=augmented.truth,
        augmented=Augmented(augmented.truth, ()),
        initial_mean=augmented.states(statement.initial_mean),
        target_mean=np.append(statement.target_mean, np.full(extra, np.nan)),
        costs=tuple(map(rebound, statement.costs)),
        constraints=tuple(map(rebound, statement.constraints)),
        navigation=(),
        unmodelled=(),
        operations=(),
    )
