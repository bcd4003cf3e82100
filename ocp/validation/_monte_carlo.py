"""The one judge of every method's designs."""

from __future__ import annotations

import contextlib
import functools
from concurrent.futures import Executor

import numpy as np

from ocp._support import InputError, TimeLimitError, is_out_of_time
from ocp._support.arguments import count
from ocp.design import Design
from ocp.formulation import Problem
from ocp.propagation import matching_statement, refuse_unscheduled_burns
from ocp.validation._findings import findings_of
from ocp.validation._parallel import check_executor, in_order, progress_bar
from ocp.validation._result import MonteCarlo
from ocp.validation._scenario import scenario_of
from ocp.validation._tally import tally_block

MAX_SAMPLES = 100_000_000
_BLOCK = 1024  # samples that share a random stream; changing it changes every seeded result


def monte_carlo(
    problem: Problem,
    design: Design,
    samples: int = 10_000,
    seed: int = 0,
    *,
    truth: Problem | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> MonteCarlo:
    """Fly the design through the problem's nonlinear dynamics and all its errors.

    Each sample has its own initial state, process noise, execution error on the commanded control,
    measurements and Kalman filter. The same seed gives the same result, with any executor or none.

    Args:
        truth: The problem that the samples really fly: its dynamics, initial state, errors and sensors. The spacecraft
            still believes `problem`, whose schedule it follows and whose requirements are judged.
        executor: Takes the samples in blocks of 1,024.
        progress: Show a bar on standard error, if that is a terminal.
    """
    statement = matching_statement(problem, design, "monte_carlo")
    refuse_unscheduled_burns(statement, design, "monte_carlo")
    samples, seed = count(samples, "monte_carlo samples", 2, MAX_SAMPLES), count(seed, "monte_carlo seed", 0)
    check_executor(executor, "monte_carlo")
    scenario = scenario_of(statement, design, truth)
    flight = functools.partial(tally_block, scenario, seed)
    blocks = enumerate(min(_BLOCK, samples - first) for first in range(0, samples, _BLOCK))
    with (
        progress_bar(progress, samples, "samples") as advance,
        contextlib.closing(in_order(executor, flight, blocks)) as tallies,
    ):
        total = next(tallies)
        advance(total.samples)
        total.reserve(samples)
        for tally in tallies:
            if is_out_of_time():
                raise TimeLimitError("the time limit ended the Monte Carlo")
            total.absorb(tally)
            advance(tally.samples)
    return MonteCarlo(
        design=design,
        samples=samples,
        seed=seed,
        lost=int(np.isinf(total.delta_v).sum()),
        findings=tuple(findings_of(scenario, total)),
        joint_violation=total.joint_breaches / samples,
        delta_v=total.delta_v,
        final_states=total.final_states,
        outputs=total.outputs,
        means=design.states + total.states.means(),
        covariances=total.states.covariances(),
        paths=total.paths,
        commands=total.commands,
        saturated=total.saturated / samples,
        filter_errors=np.where(total.filter_errors.counts > 0, total.filter_errors.means()[:, 0], np.nan),
        _has_other_truth=truth is not None or bool(statement.unmodelled),
        _model=statement.model,
        _legend=statement.legend,
    )


def checked_sampling(samples: int, seed: int, caller: str) -> tuple[int, int]:
    """For callers that take no samples to mean no Monte Carlo."""
    samples = count(samples, f"{caller} samples", 0, MAX_SAMPLES)
    if samples == 1:
        raise InputError(f"{caller} samples: expected 0, or at least 2, got 1")
    return samples, count(seed, f"{caller} seed", 0)
