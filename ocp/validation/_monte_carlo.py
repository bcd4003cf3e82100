"""The one judge of every method's designs."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from ocp._errors import InputError
from ocp._sampling import matching_statement, refuse_unscheduled_burns
from ocp.analysis._checks import bound_ratios
from ocp.design import Design, trajectory_of
from ocp.problem._arrays import count
from ocp.problem._problem import Problem
from ocp.problem._statement import Statement
from ocp.problem._terms import SpreadTerm
from ocp.propagation._nominal import constraint_rows
from ocp.propagation._scales import typical_scales
from ocp.validation._parallel import check_executor, in_order, progress_bar
from ocp.validation._result import MonteCarlo
from ocp.validation._tally import Tally, tally_block, terms_with_risk
from ocp.validation._verdicts import BUDGET, Finding, dispersion_finding, risk_finding

MAX_SAMPLES = 100_000_000
_BLOCK = 1024  # samples that share a random stream; changing it changes every seeded result


def monte_carlo(
    problem: Problem,
    design: Design,
    samples: int = 10_000,
    seed: int = 0,
    *,
    executor: Executor | None = None,
    progress: bool = False,
) -> MonteCarlo:
    """Fly the design through the problem's nonlinear dynamics and all its errors.

    Each sample has its own initial state, process noise, execution error on the commanded control,
    measurements and extended Kalman filter. The same seed gives the same result, with any executor or none.

    Args:
        executor: Takes the samples in blocks of 1,024.
        progress: Show a bar on standard error, if that is a terminal.
    """
    statement = matching_statement(problem, design, "monte_carlo")
    refuse_unscheduled_burns(statement, design, "monte_carlo")
    samples, seed = count(samples, "monte_carlo samples", 2, MAX_SAMPLES), count(seed, "monte_carlo seed", 0)
    check_executor(executor, "monte_carlo")
    flight = functools.partial(tally_block, statement, design, seed)
    blocks = enumerate(min(_BLOCK, samples - first) for first in range(0, samples, _BLOCK))
    with (
        progress_bar(progress, samples, "samples") as advance,
        contextlib.closing(in_order(executor, flight, blocks)) as tallies,
    ):
        total = next(tallies)
        advance(total.samples)
        total.reserve(samples)
        for tally in tallies:
            total.absorb(tally)
            advance(tally.samples)
    return MonteCarlo(
        design=design,
        samples=samples,
        seed=seed,
        lost=int(np.isinf(total.delta_v).sum()),
        findings=tuple(_findings(statement, design, total)),
        joint_violation=total.joint_breaches / samples,
        delta_v=total.delta_v,
        final_states=total.final_states,
        means=design.states + total.states.means(),
        covariances=total.states.covariances(),
        paths=total.paths,
        commands=total.commands,
        _model=statement.model,
    )


def checked_sampling(samples: int, seed: int, caller: str) -> tuple[int, int]:
    """For callers that take no samples to mean no Monte Carlo."""
    samples = count(samples, f"{caller} samples", 0, MAX_SAMPLES)
    if samples == 1:
        raise InputError(f"{caller} samples: expected 0, or at least 2, got 1")
    return samples, count(seed, f"{caller} seed", 0)


def _findings(statement: Statement, design: Design, tally: Tally) -> Iterator[Finding]:
    trajectory, samples = trajectory_of(design), tally.samples
    for term in terms_with_risk(statement):
        nodes = term.nodes(len(design.controls))
        yield risk_finding(term.name, term.risk or 0.0, tally.breaches[term.name][nodes], samples, nodes)
    scales = typical_scales(statement, trajectory)
    for bound in statement.terms(SpreadTerm):
        rows = constraint_rows(bound, trajectory)
        ratios = bound_ratios(bound, tally.spreads[bound.name].covariances()[rows.nodes], rows, scales)
        yield dispersion_finding(bound.name, ratios, samples, 1 if bound.total else bound.size, rows.nodes)
    if statement.quantile is not None and design.delta_v_bound is not None:
        over = np.array([np.sum(tally.delta_v > design.delta_v_bound * (1 + 1e-9))], dtype=float)
        yield risk_finding(BUDGET, 1 - statement.quantile, over, samples)
