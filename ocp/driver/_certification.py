"""Close the loop between the optimiser and the Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from ocp._support import SolveError
from ocp._support.arguments import count, instance
from ocp.design import Design
from ocp.driver._back_off import with_margins
from ocp.driver._solve import solve
from ocp.formulation import Problem, Statement
from ocp.problem import Guess
from ocp.transcriptions import Method
from ocp.uncertainty import normal_margin
from ocp.validation import BUDGET, MAX_SAMPLES, Finding, MonteCarlo, check_executor, monte_carlo, terms_with_risk

SAMPLE_CAP = 200_000
_MAX_ROUNDS = 8
_EXPECTED_BREACHES = 20  # of the smallest risk. That sets its margin to about 2 %, and exceeds `samples_needed`.
_AGREEMENT = 0.015  # in standard deviation
_STEPS = 0.8, 2.0  # the least and the most by which one round changes a margin
_LEAST_MARGIN = 0.5
_LEAST_QUANTILE = 0.3
_ACTIVE = -0.1  # the violation of a check that the design sits on


def certify(
    problem: Problem,
    method: Method | None = None,
    *,
    guess: Guess | Design | None = None,
    samples: int = 10_000,
    max_samples: int = SAMPLE_CAP,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
) -> tuple[Design, MonteCarlo]:
    """Solve, fly, and set each requirement's margin to what the samples show, until the two agree.

    Args:
        method, guess, progress: As for `solve`.
        samples, max_samples: Each Monte Carlo has `samples`, or more if the smallest risk needs them, up to this cap.
        seed, executor: As for `monte_carlo`.

    Returns:
        The design, and a Monte Carlo of samples that did not shape it, with its `margins` and their `margin_cost`.
        The design's checks are of the requirements with those margins.

    Raises:
        SolveError: No design was found, or no margin was enough. The message gives the cause.
    """
    instance(problem, "certify problem", Problem)

    def designed(posed: Problem, last: Design | None) -> Design:
        return solve(posed, method, guess=last or guess, progress=progress)

    return certified(problem, designed, samples, max_samples, seed, executor, progress)


def certified(
    problem: Problem,
    designed: Callable[[Problem, Design | None], Design],
    samples: int,
    max_samples: int,
    seed: int,
    executor: Executor | None,
    progress: bool,
) -> tuple[Design, MonteCarlo]:
    """As `certify`. `designed` solves the problem with some margins, from the last design if there is one."""
    check_executor(executor, "certify")
    statement = problem._statement
    samples = _enough_samples(statement, samples, max_samples)
    seed = count(seed, "certify seed", 0)

    def flown(design: Design, seed: int) -> MonteCarlo:
        return monte_carlo(problem, design, samples, seed, executor=executor, progress=progress)

    design = first = designed(problem, None)
    margins = {term.name: 1.0 for term in statement.requirements}
    passing: list[tuple[Design, dict[str, float]]] = []
    obstacle = f"{_MAX_ROUNDS} rounds were not enough"
    for round in range(_MAX_ROUNDS):
        tuning = flown(design, seed + 1)  # the same draws in every round, so that only the design changes
        design = _with_sampled_budget(statement, design, tuning)
        wanted = {name: _next_margin(design, tuning.finding(name), margin) for name, margin in margins.items()}
        changes = np.log([wanted[name] / margins[name] for name in margins])
        if changes.max(initial=0.0) <= _AGREEMENT:
            passing.append((design, margins))
        if np.abs(changes).max(initial=0.0) <= _AGREEMENT or round == _MAX_ROUNDS - 1 or design.unchecked:
            break
        try:
            design = designed(with_margins(problem, wanted), design)
        except SolveError as error:
            obstacle = f"with larger margins, {str(error).splitlines()[0]}"
            break
        margins = wanted

    design, margins = min(passing, key=lambda pair: pair[0].cost, default=(design, margins))
    result = replace(flown(design, seed), margins=margins, margin_cost=design.cost - first.cost)
    if result.passed:
        return design, result
    violated = ", ".join(finding.name for finding in result.findings if finding.verdict == "violated")
    lines = [f"no margin was enough{' for ' + violated if violated else ''}", f"likely cause: {result.cause}"]
    raise SolveError(
        "\n  ".join(lines + [obstacle] * (not passing and not design.unchecked)), replace(design, converged=False)
    )


def _enough_samples(statement: Statement, samples: int, max_samples: int) -> int:
    samples = count(samples, "certify samples", 2, MAX_SAMPLES)
    max_samples = count(max_samples, "certify max_samples", 2, MAX_SAMPLES)
    risks = [term.risk or 1.0 for term in terms_with_risk(statement)] + [1 - (statement.quantile or 0.0)]
    return max(samples, min(math.ceil(_EXPECTED_BREACHES / min(risks)), max_samples))


def _next_margin(design: Design, finding: Finding, margin: float) -> float:
    """Tighter if the samples miss the requirement, and looser if they beat one that holds the design back."""
    if finding.kind == "dispersion":
        factor = finding.sampled**0.5
    else:
        # With few breaches or none, the interval's upper end is all that is known.
        sampled = max(finding.sampled, finding.interval[1] / 2)
        if finding.sampled <= finding.promised < sampled:
            return margin
        factor = max(normal_margin(finding.promised), _LEAST_QUANTILE) / max(
            normal_margin(min(sampled, 0.5)), _LEAST_QUANTILE
        )
    own = [check for check in design.checks if check.name.startswith(f"{finding.name} (")]
    if finding.kind == "dispersion":
        own += [check for check in design.checks if check.name == finding.name]
    if factor < 1 and not any(check.violation > _ACTIVE for check in own):
        return margin
    return max(margin * float(np.clip(factor, *_STEPS)), _LEAST_MARGIN)


def _with_sampled_budget(statement: Statement, design: Design, result: MonteCarlo) -> Design:
    """A budget that the samples exceed rises to their quantile, with a standard error to spare."""
    if statement.quantile is None or design.delta_v_bound is None or result.lost:
        return design
    risk = result.finding(BUDGET).promised
    quantile = 1 - max(risk - (risk / result.samples) ** 0.5, risk / 2)
    return replace(design, delta_v_bound=max(design.delta_v_bound, result.delta_v_quantile(quantile)))
