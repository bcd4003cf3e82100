"""The one judge of every method's designs."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from ocp._support import InputError, TimeLimitError, is_out_of_time
from ocp._support.arguments import count
from ocp.analysis import INTEGRATION_TOLERANCE, Plant, nominal_breaches
from ocp.design import Breach, Design, trajectory_of
from ocp.formulation import Problem, Statement
from ocp.problem import DeltaV
from ocp.propagation import matching_statement, refuse_unscheduled_burns, typical_scales
from ocp.validation._findings import breaches_of, findings_of
from ocp.validation._parallel import BLOCK, check_executor, in_order, progress_bar
from ocp.validation._probes import with_probes
from ocp.validation._result import MonteCarlo, OperationCost
from ocp.validation._scenario import Scenario, scenario_of
from ocp.validation._small_risks import estimated
from ocp.validation._tally import Tally, tally_block
from ocp.validation._verdicts import Finding

MAX_SAMPLES = 100_000_000
_LEAST_FOR_RARE = 5000  # samples. Who asks for fewer wants a quick look.
_RARE_PER_SAMPLE = 4
_RARE_FLIGHTS = 2000, 40_000  # the fewest that can serve, and the most that are spent by default
_NEAR_ENOUGH = 1.5  # times the stated risk, below which the plain samples have shown it to be

_RARE_STREAM = 2**32 - 1  # apart from those of the blocks


def monte_carlo(
    problem: Problem,
    design: Design,
    samples: int = 10_000,
    seed: int = 0,
    *,
    truth: Problem | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    rare_flights: int | None = None,
) -> MonteCarlo:
    """Fly the design through the problem's nonlinear dynamics and all its errors.

    Each sample has its own initial state, process noise, execution error on the commanded control,
    measurements and Kalman filter. The same seed gives the same result, to the bit, on any number of cores.

    Args:
        truth: The problem that the samples really fly: its dynamics, initial state, errors and sensors. The spacecraft
            still believes `problem`, whose schedule it follows and whose requirements are judged.
        executor: Takes the samples in blocks of 1,024. With none, they are shared among all the cores that the process
            may use, or among as many as the environment variable `OCP_CORES` says.
        progress: Show a bar on standard error, if that is a terminal.
        rare_flights: The most further flights for each risk that is too small for the plain samples to judge. By
            default 4 times `samples`, up to 40,000, and none with fewer than 5,000 samples.
    """
    result, scenario = plain_monte_carlo(problem, design, samples, seed, truth, executor, progress)
    if rare_flights is None:
        rare_flights = flights_for_small_risk(_RARE_PER_SAMPLE * result.samples * (result.samples >= _LEAST_FOR_RARE))
    elif 0 < count(rare_flights, "monte_carlo rare_flights", 0, MAX_SAMPLES) < _RARE_FLIGHTS[0]:
        raise InputError(f"monte_carlo rare_flights: expected 0, or at least {_RARE_FLIGHTS[0]}, got {rare_flights}")

    def is_open(finding: Finding) -> bool:
        return finding.verdict == "consistent" and (finding._at_most or 0.0) > _NEAR_ENOUGH * finding.promised

    result = with_small_risks(result, scenario, is_open, rare_flights, executor)
    return with_operation_costs(result, scenario, executor)


def flights_for_small_risk(flights: int) -> int:
    """How many of them an estimate of a small risk is to take."""
    return min(flights, _RARE_FLIGHTS[1]) if flights >= _RARE_FLIGHTS[0] else 0


def with_small_risks(
    result: MonteCarlo, scenario: Scenario, is_open: Callable[[Finding], bool], flights: int, executor: Executor | None
) -> MonteCarlo:
    """Estimate each risk that `is_open` afresh. Nothing is gained if the design has failed in another way."""
    if not (flights and result.design.converged and scenario.is_random) or result.lost:
        return result
    findings = list(result.findings)
    for index, finding in enumerate(findings):
        if finding.kind == "risk" and is_open(finding):
            findings[index] = estimated(finding, scenario, flights, _rare_seed(result, index), executor)
    return replace(result, findings=tuple(findings))


def _rare_seed(result: MonteCarlo, index: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(result.seed, spawn_key=(_RARE_STREAM, index))


def plain_monte_carlo(
    problem: Problem,
    design: Design,
    samples: int,
    seed: int,
    truth: Problem | None,
    executor: Executor | None,
    progress: bool,
) -> tuple[MonteCarlo, Scenario]:
    statement = matching_statement(problem, design, "monte_carlo")
    refuse_unscheduled_burns(statement, design, "monte_carlo")
    samples, seed = count(samples, "monte_carlo samples", 2, MAX_SAMPLES), count(seed, "monte_carlo seed", 0)
    check_executor(executor, "monte_carlo")
    scenario = with_probes(scenario_of(statement, design, truth))
    total = _tally(scenario, samples, seed, executor, progress)
    findings = tuple(findings_of(scenario, total))
    commanded, executed = total.delta_v.T
    result = MonteCarlo(
        design=design,
        samples=samples,
        seed=seed,
        lost=int(np.isinf(commanded).sum()),
        findings=findings,
        joint_violation=total.joint_breaches / samples,
        breaches=(*_nominal_breaches(statement, design), *breaches_of(design, findings)),
        delta_v=executed if statement.counts_executed else commanded,
        commanded_delta_v=commanded,
        executed_delta_v=executed,
        final_states=total.final_states,
        outputs=total.outputs,
        means=design.states + total.states.means(),
        covariances=total.states.covariances(),
        paths=total.paths,
        commands=total.commands,
        saturated=total.saturated / samples,
        rejected=total.rejections[0] / total.rejections[1] if total.rejections[1] else None,
        _operations_met=total.operations / samples,
        filter_errors=np.where(total.filter_errors.counts > 0, total.filter_errors.means()[:, 0], np.nan),
        _has_other_truth=truth is not None or bool(statement.unmodelled),
        _model=statement.model,
        _legend=statement.legend,
        _quantile=statement.quantile,
    )
    return result, scenario


def with_operation_costs(result: MonteCarlo, scenario: Scenario, executor: Executor | None) -> MonteCarlo:
    """The same flights are made again without each operation in turn."""
    quantile = scenario.statement.quantile or DeltaV.quantile
    costs = []
    for operation, share in zip(scenario.truth.operations, result._operations_met, strict=True):
        without = replace(scenario, idle=operation)
        tally = _tally(without, result.samples, result.seed, executor, progress=False)
        totals = tally.delta_v[:, int(scenario.statement.counts_executed)]
        with np.errstate(invalid="ignore"):  # a lost flight costs infinity
            on_mean = result.delta_v.mean() - totals.mean()
            on_quantile = result.delta_v_quantile(quantile) - np.quantile(totals, quantile, method="inverted_cdf")
        findings = list(findings_of(without, tally))
        for index, judged in enumerate(result.findings):
            if judged.rare_flights and judged.verdict == "violated":  # which plain samples would not show again
                flights = max(judged.rare_flights, _RARE_FLIGHTS[0])
                findings[index] = estimated(findings[index], without, flights, _rare_seed(result, index), executor)
        changes = float(share), float(on_mean), float(on_quantile)
        costs.append(OperationCost(operation._name, *changes, tuple(findings), int(np.isinf(totals).sum())))
    return replace(result, operations=tuple(costs))


def _tally(scenario: Scenario, samples: int, seed: int, executor: Executor | None, progress: bool) -> Tally:
    flight = functools.partial(tally_block, scenario, seed)
    blocks = enumerate(min(BLOCK, samples - first) for first in range(0, samples, BLOCK))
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
    return total


def _nominal_breaches(statement: Statement, design: Design) -> tuple[Breach, ...]:
    """Found afresh, since the design may have been made for another problem."""
    if not design.converged:
        return ()
    nominal = trajectory_of(design)
    return nominal_breaches(Plant(statement, nominal, typical_scales(statement, nominal), INTEGRATION_TOLERANCE))


def checked_sampling(samples: int, seed: int, caller: str) -> tuple[int, int]:
    """For callers that take no samples to mean no Monte Carlo."""
    samples = count(samples, f"{caller} samples", 0, MAX_SAMPLES)
    if samples == 1:
        raise InputError(f"{caller} samples: expected 0, or at least 2, got 1")
    return samples, count(seed, f"{caller} seed", 0)
