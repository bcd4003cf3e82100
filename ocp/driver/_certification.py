"""Close the loop between the optimiser and the Monte Carlo."""

from __future__ import annotations

import functools
import math
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp._support import SolveError, TimeLimitError, is_out_of_time, limited_to
from ocp._support.arguments import count, instance
from ocp.analysis import checks_of, sampled_quantile
from ocp.design import Aspect, Design
from ocp.driver._loop import Attempt, OuterLoop, Plan, Rule, cheapest, with_last_goal
from ocp.driver._restatement import BackOffs
from ocp.driver._solve import checked_limit, solved
from ocp.formulation import Problem, Statement
from ocp.problem import ConstraintTerm, Guess
from ocp.transcriptions import Method
from ocp.uncertainty import normal_margin
from ocp.validation import MAX_SAMPLES, Finding, MonteCarlo, check_executor, monte_carlo, terms_with_risk

SAMPLE_CAP = 200_000
_MAX_SAMPLINGS = 8
_EXPECTED_BREACHES = 20  # of the smallest risk. That sets its back-off to about 2 %, and exceeds `samples_needed`.
_AGREEMENT = 0.015  # in standard deviation
_STEPS = 0.8, 2.0  # the least and the most by which one round changes a back-off
_LEAST_BACK_OFF = 0.5
_LEAST_QUANTILE = 0.3
_ACTIVE = -0.1  # the violation above which a constraint is active


def certify(
    problem: Problem,
    method: Method | None = None,
    *,
    guess: Guess | Design | None = None,
    samples: int = 10_000,
    max_samples: int = SAMPLE_CAP,
    seed: int = 0,
    executor: Executor | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> tuple[Design, MonteCarlo]:
    """Solve, sample, and set each requirement's back-off to what the samples show, until the two agree.

    Args:
        method, guess, progress: As for `solve`.
        samples, max_samples: Each Monte Carlo has `samples`, or more if the smallest risk needs them, up to this cap.
        seed, executor: As for `monte_carlo`.
        time_limit: Seconds, for all the solves and Monte Carlos together.

    Returns:
        The design, and a Monte Carlo of samples that did not shape it, with the back-offs as its `margins` and their
        `margin_cost`. The design's checks are of the requirements with those back-offs.

    Raises:
        SolveError: No design was found, or no back-off was enough. The message gives the cause.
    """
    instance(problem, "certify problem", Problem)
    certifier = Certifier(problem, samples, max_samples, seed, executor, progress)
    with limited_to(checked_limit(time_limit, "certify")):
        return certifier.finish(*solved(problem, method, guess, progress))


class _Sampled(NamedTuple):
    design: Design  # with a budget that the samples keep
    back_offs: BackOffs
    is_safe: bool  # the samples ask for no larger back-off


class Certifier:
    """The rule that samples each verified design, and the last Monte Carlo that judges the best of them."""

    def __init__(
        self, problem: Problem, samples: int, max_samples: int, seed: int, executor: Executor | None, progress: bool
    ) -> None:
        check_executor(executor, "certify")
        samples = _enough_samples(problem._statement, samples, max_samples)
        self._statement = problem._statement
        self._seed = count(seed, "certify seed", 0)
        self._fly = functools.partial(monte_carlo, problem, samples=samples, executor=executor, progress=progress)
        self._sampled: list[_Sampled] = []

    def finish(self, loop: OuterLoop, rules: list[Rule]) -> tuple[Design, MonteCarlo]:
        """Goes on with a loop that has a verified design."""
        first = cheapest(loop.attempts)
        assert first is not None
        try:
            loop.run([*rules, self._follow_samples])
            if not self._sampled:  # the other rules took all the rounds
                self._follow_samples(loop.attempts)
            design, back_offs, is_safe = self._best()
            design = loop.with_record(design)
            result = self._fly(design, seed=self._seed)
            if loop.obstacle and is_out_of_time():
                raise TimeLimitError(loop.obstacle)
        except TimeLimitError:
            design = replace(loop.with_record(self._best().design if self._sampled else first.design), converged=False)
            raise TimeLimitError(
                "certify reached the time limit, so its best design is not certified", design
            ) from None

        margins = {term.name: back_offs.get(term.source, 1.0) for term in self._statement.requirements}
        result = replace(result, margins=margins, margin_cost=design.cost - first.design.cost)
        if result.passed:
            return design, result
        violated = ", ".join(finding.name for finding in result.findings if finding.verdict == "violated")
        lines = [f"no margin was enough{' for ' + violated if violated else ''}", f"likely cause: {result.cause}"]
        if not (is_safe or design.unchecked):
            lines.append(loop.obstacle or _why_it_stopped(loop.attempts[-1]))
        raise SolveError("\n  ".join(lines), replace(design, converged=False))

    def _best(self) -> _Sampled:
        safe = [each for each in self._sampled if each.is_safe]
        return min(safe, key=lambda each: each.design.cost, default=self._sampled[-1])

    def _follow_samples(self, attempts: list[Attempt]) -> Plan | None:
        best = cheapest(with_last_goal(attempts))
        if best is None:
            return None
        restatement = best.plan.restatement
        tuning = self._fly(best.design, seed=self._seed + 1)  # the same draws each time, so only the design changes

        wanted: dict[int, float] = {}
        findings = {finding._term: finding for finding in tuning.findings}
        for term in self._statement.requirements:
            present = restatement.sampled.get(term.source, 1.0)
            back_off = _next_back_off(present, findings[term.index], _is_active(term, best.design))
            wanted[term.source] = max(back_off, wanted.get(term.source, 0.0))
        changes = np.log([wanted[source] / restatement.sampled.get(source, 1.0) for source in wanted])

        design = _with_sampled_budget(self._statement, best.design, tuning)
        self._sampled.append(_Sampled(design, restatement.sampled, changes.max(initial=0.0) <= _AGREEMENT))
        has_settled = np.abs(changes).max(initial=0.0) <= _AGREEMENT
        if has_settled or design.unchecked or len(self._sampled) == _MAX_SAMPLINGS:
            return None
        return Plan("the back-offs that the samples ask for", replace(restatement, sampled=wanted), design)


def _why_it_stopped(last: Attempt) -> str:
    if last.design.converged:
        return f"{_MAX_SAMPLINGS} Monte Carlos were not enough"
    return f"with larger back-offs, {last.outcome.failure or last.design.violations[0]}"


def _enough_samples(statement: Statement, samples: int, max_samples: int) -> int:
    samples = count(samples, "certify samples", 2, MAX_SAMPLES)
    max_samples = count(max_samples, "certify max_samples", 2, MAX_SAMPLES)
    risks = [term.risk or 1.0 for term in terms_with_risk(statement)] + [1 - (statement.quantile or 0.0)]
    return max(samples, min(math.ceil(_EXPECTED_BREACHES / min(risks)), max_samples))


def _is_active(term: ConstraintTerm, design: Design) -> bool:
    checks = checks_of(design.checks, [term], Aspect.DISPERSION, Aspect.CURVATURE, Aspect.END_OF_STEP)
    return any(check.violation > _ACTIVE for check in checks)


def _next_back_off(present: float, finding: Finding, is_active: bool) -> float:
    """Larger if the samples miss the requirement. It is reduced only for an active constraint that they beat."""
    if finding.kind == "dispersion":
        factor = finding.sampled**0.5
    else:
        # With few breaches or none, the interval's upper end is all that is known.
        risk = max(finding.sampled, finding.interval[1] / 2)
        if finding.sampled <= finding.promised < risk:
            return present
        required, found = (max(normal_margin(each), _LEAST_QUANTILE) for each in (finding.promised, min(risk, 0.5)))
        factor = required / found
    if factor < 1 and not is_active:
        return present
    return max(present * float(np.clip(factor, *_STEPS)), _LEAST_BACK_OFF)


def _with_sampled_budget(statement: Statement, design: Design, result: MonteCarlo) -> Design:
    """A budget that the samples exceed rises to their quantile, with a standard error to spare."""
    if statement.quantile is None or design.delta_v_bound is None or result.lost:
        return design
    sampled = sampled_quantile(result.delta_v, 1 - statement.quantile, standard_errors=1.0)
    return replace(design, delta_v_bound=max(design.delta_v_bound, sampled))
