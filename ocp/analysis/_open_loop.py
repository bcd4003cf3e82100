"""A problem as a flight with no feedback, whose errors are all drawn at the start or at the burns."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.formulation import Augmented, Statement, timeline_of
from ocp.problem import ChanceTerm, ConeTerm, ConstraintTerm, FinalTerm, QuadraticTerm
from ocp.uncertainty import OpenLoop


@functools.lru_cache(maxsize=8)
def open_loop_of(statement: Statement) -> OpenLoop:
    # Merging the first burn's error into the initial one would lose the dispersion before that burn.
    merge = all(term.nodes(statement.segments)[0] > 0 for term in statement.terms(ChanceTerm))
    return OpenLoop(
        statement.model,
        statement.initial_mean,
        statement.initial_error + statement.initial_spread,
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

    def widened(function: ca.Function) -> ca.Function:
        """Its first argument is a state, and so is a fourth."""
        symbols = [ca.SX.sym("v", function.numel_in(i) + extra * (i in (0, 3))) for i in range(function.n_in())]
        own = [symbol[:nx] if i in (0, 3) else symbol for i, symbol in enumerate(symbols)]
        return ca.Function(function.name(), symbols, function.call(own))

    def rebound(term: Any) -> Any:
        if isinstance(term, QuadraticTerm):
            return replace(term, state=np.pad(term.state, (0, extra)), final=np.pad(term.final, (0, extra)))
        names = ["function"] * isinstance(term, ConstraintTerm | FinalTerm)
        names += ["about_nominal"] * isinstance(term, ChanceTerm) + ["vector"] * isinstance(term, ConeTerm)
        return replace(term, **{name: widened(getattr(term, name)) for name in names})

    return replace(
        statement,
        model=augmented.truth,
        augmented=Augmented(augmented.truth, ()),
        initial_mean=augmented.states(statement.initial_mean),
        initial_error=augmented.covariance(statement.initial_error, augmented.terms),
        initial_spread=augmented.covariance(statement.initial_spread),
        target_mean=np.append(statement.target_mean, np.full(extra, np.nan)),
        costs=tuple(map(rebound, statement.costs)),
        constraints=tuple(map(rebound, statement.constraints)),
        navigation=(),
        unmodelled=(),
    )
