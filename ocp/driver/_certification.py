"""Close the loop between the optimiser and the Monte Carlo."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp._support import SolveError, TimeLimitError, UnsupportedError, is_out_of_time, limited_to
from ocp._support.arguments import count, instance
from ocp.analysis import checks_of, sampled_quantile
from ocp.design import Aspect, Breach, Design
from ocp.driver._loop import Attempt, OuterLoop, Plan, Rule, cheapest, with_last_goal
from ocp.driver._restatement import Restatement
from ocp.driver._solve import BreachWarning, checked_limit, solved, warn_of_breaches
from ocp.formulation import Problem, Statement
from ocp.problem import ConstraintTerm, Guess, SpreadTerm
from ocp.transcriptions import Method
from ocp.uncertainty import normal_margin
from ocp.validation import (
    MAX_SAMPLES,
    Finding,
    MonteCarlo,
    check_executor,
    flights_for_small_risk,
    plain_monte_carlo,
    terms_with_risk,
    with_operation_costs,
    with_small_risks,
)

SAMPLE_CAP = 200_000
_MAX_SAMPLINGS = 8
_EXPECTED_BREACHES = 20  # of the smallest risk, which exceeds its `samples_needed`
_SHARP_BREACHES = 100  # with fewer among the plain samples, the estimator of rare events takes over
_AGREEMENT = 0.015  # in standard deviation
_RISK_AGREEMENT = 0.1  # relative, in risk
_SHARE_OF_INTERVAL = 0.2  # of its upper half, by which a sampled risk may exceed its limit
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
        samples, max_samples: Each Monte Carlo has `samples`, or more if a risk needs them, up to this cap.
            It also caps the flights that estimate a small risk.
        seed, executor: As for `monte_carlo`.
        time_limit: Seconds, for all the solves and Monte Carlos together.

    Returns:
        The design, and a Monte Carlo of samples that did not shape it, with the back-offs as its `margins` and their
        `margin_cost`. The design's checks are of the requirements with those back-offs.

    Raises:
        SolveError: No design was found, no back-off was enough, or a risk could not be resolved.
    """
    instance(problem, "certify problem", Problem)
    certifier = Certifier(problem, samples, max_samples, seed, executor, progress)
    with limited_to(checked_limit(time_limit, "certify")):
        return certifier.finish(*solved(problem, method, guess, progress))


class _Sampled(NamedTuple):
    design: Design  # with a budget that the samples keep
    restatement: Restatement
    is_safe: bool  # the samples ask for no larger back-off


class Certifier:
    """The rule that samples each verified design, and the last Monte Carlo that judges the best of them."""

    def __init__(
        self, problem: Problem, samples: int, max_samples: int, seed: int, executor: Executor | None, progress: bool
    ) -> None:
        check_executor(executor, "certify")
        self._problem = problem
        self._statement = problem._statement
        self._samples = _enough_samples(problem._statement, samples, max_samples)
        self._rare_flights = flights_for_small_risk(max_samples)
        self._seed = count(seed, "certify seed", 0)
        self._executor = executor
        self._progress = progress
        self._can_hold_always = True
        self._sampled: list[_Sampled] = []

    def finish(self, loop: OuterLoop, rules: list[Rule]) -> tuple[Design, MonteCarlo]:
        """Goes on with a loop that has a verified design."""
        first = cheapest(loop.attempts)
        assert first is not None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BreachWarning)
                self._run(loop, rules)
            design, restatement, is_safe = self._best()
            design = loop.result(design)
            result = self._fly(design, restatement, self._seed, is_last=True)
            if loop.obstacle and is_out_of_time():
                raise TimeLimitError(loop.obstacle)
        except TimeLimitError:
            design = replace(loop.with_record(self._best().design if self._sampled else first.design), converged=False)
            raise TimeLimitError(
                "certify reached the time limit, so its best design is not certified", design
            ) from None

        margins = {term.name: restatement.sampled.get(term.source, 1.0) for term in self._statement.requirements}
        result = replace(result, margins=margins, margin_cost=design.cost - first.design.cost)
        if result.passed and all(finding.is_resolved for finding in result.findings):
            warn_of_breaches(result.breaches)
            return design, result
        lines = _objections(result)
        if not (result.passed or is_safe or design.unchecked):
            lines.append(loop.obstacle or _why_it_stopped(loop.attempts[-1]))
        raise SolveError("\n  ".join(lines), replace(design, converged=False))

    def _run(self, loop: OuterLoop, rules: list[Rule]) -> None:
        """Until at least one design has been sampled."""
        try:
            loop.run([*rules, self._hold_always, self._follow_samples])
        except UnsupportedError:  # the method knows only the nodes, and the verdict will say so
            self._can_hold_always = False
            loop.run([*rules, self._follow_samples])
        if not self._sampled:  # the other rules took all the rounds, or found no design
            self._can_hold_always = False
            self._follow_samples(loop.attempts)
        if not self._sampled:
            last = loop.attempts[-1]
            broken = "; ".join(map(str, (cheapest(loop.attempts) or last).design.breaches))
            reason = loop.obstacle or last.outcome.failure or last.design.violations[0]
            raise SolveError(f"no design was found that holds at all times: {reason}\n  {broken}", last.design)

    def _best(self) -> _Sampled:
        safe = [each for each in self._sampled if each.is_safe]
        return min(safe, key=lambda each: each.design.cost, default=self._sampled[-1])

    def _fly(self, design: Design, restatement: Restatement, seed: int, *, is_last: bool = False) -> MonteCarlo:
        """In the stated problem, with no back-off. Every risk is estimated well enough to set one by."""
        problem = Restatement(always=restatement.always).goal(self._problem)
        result, scenario = plain_monte_carlo(problem, design, self._samples, seed, None, self._executor, self._progress)

        def is_open(finding: Finding) -> bool:
            return result.samples * max(finding.sampled, finding.promised) < _SHARP_BREACHES

        result = with_small_risks(result, scenario, is_open, self._rare_flights, self._executor)
        return with_operation_costs(result, scenario, self._executor) if is_last else result

    def _hold_always(self, attempts: list[Attempt]) -> Plan | None:
        """A constraint that the analysis finds broken between the nodes is held at all times."""
        best = cheapest(with_last_goal(attempts))
        return None if best is None else self._with_always(best, best.design.breaches)

    def _with_always(self, attempt: Attempt, breaches: Iterable[Breach]) -> Plan | None:
        restatement = attempt.plan.restatement
        terms = [self._statement.constraints[breach._term] for breach in breaches if breach._term is not None]
        broken = {term.source for term in terms if not (isinstance(term, SpreadTerm) or term.always or term.drift)}
        if not self._can_hold_always or broken <= restatement.always:
            return None
        self._sampled.clear()
        return Plan(
            "constraints at all times", replace(restatement, always=restatement.always | broken), attempt.design
        )

    def _follow_samples(self, attempts: list[Attempt]) -> Plan | None:
        best = cheapest(with_last_goal(attempts))
        if best is None:
            return None
        restatement = best.plan.restatement
        tuning = self._fly(best.design, restatement, self._seed + 1)  # the same draws each time
        if plan := self._with_always(best, tuning.breaches):
            return plan

        wanted: dict[int, float] = {}
        findings = {finding._term: finding for finding in tuning.findings}
        for term in self._statement.requirements:
            present = restatement.sampled.get(term.source, 1.0)
            back_off = _next_back_off(present, findings[term.index], _is_active(term, best.design))
            wanted[term.source] = max(back_off, wanted.get(term.source, 0.0))
        changes = np.array([wanted[source] - restatement.sampled.get(source, 1.0) for source in wanted])

        design = _with_sampled_budget(self._statement, best.design, tuning)
        self._sampled.append(_Sampled(design, restatement, is_safe=not (changes > 0).any()))
        if not changes.any() or design.unchecked or len(self._sampled) == _MAX_SAMPLINGS:
            return None
        return Plan("the back-offs that the samples ask for", replace(restatement, sampled=wanted), design)


def _objections(result: MonteCarlo) -> list[str]:
    if result.passed:
        unresolved = [finding for finding in result.findings if not finding.is_resolved]
        return [
            f"{result.samples:,} samples cannot resolve {', '.join(finding.name for finding in unresolved)}",
            *(f"{each.name} may be as much as {each.interval[1]:.2g}, for {each.promised:g}" for each in unresolved),
        ]
    violated = ", ".join(finding.name for finding in result.findings if finding.verdict == "violated")
    if result._culprits:
        return [f"no back-off can help {violated} against {result.cause}"]
    return [f"no margin was enough{' for ' + violated if violated else ''}", f"likely cause: {result.cause}"]


def _why_it_stopped(last: Attempt) -> str:
    if last.design.converged:
        return f"{_MAX_SAMPLINGS} Monte Carlos were not enough"
    return f"with larger back-offs, {last.outcome.failure or last.design.violations[0]}"


def _enough_samples(statement: Statement, samples: int, max_samples: int) -> int:
    samples = count(samples, "certify samples", 2, MAX_SAMPLES)
    max_samples = count(max_samples, "certify max_samples", 2, MAX_SAMPLES)
    risks = [term.risk or 1.0 for term in terms_with_risk(statement)] + [1 - (statement.quantile or 0.0)]
    needs = [math.ceil(_EXPECTED_BREACHES / risk) for risk in risks]
    needs = [need for need in needs if need <= max(max_samples, SAMPLE_CAP)]  # the others are left to the estimator
    return max(samples, min(max(needs, default=0), max_samples))


def _is_active(term: ConstraintTerm, design: Design) -> bool:
    checks = checks_of(design.checks, [term], Aspect.DISPERSION, Aspect.CURVATURE, Aspect.END_OF_STEP, Aspect.BETWEEN)
    return any(check.violation > _ACTIVE for check in checks)


def _next_back_off(present: float, finding: Finding, is_active: bool) -> float:
    """Larger if the samples miss the requirement. For an active one it falls, as far as its interval allows."""
    needed, allowed = (_ratio(finding, value) for value in (finding.sampled, finding.interval[1]))
    agreement = excess = _AGREEMENT
    if finding.kind == "risk":
        # A small risk changes fast with its quantile, and a sharp estimate would convict a slight excess.
        agreement = min(agreement, _RISK_AGREEMENT / _quantile(finding.promised) ** 2)
        excess = min(agreement, _SHARE_OF_INTERVAL * (allowed - needed))

    if needed > 1 + excess:
        factor = (needed * allowed) ** 0.5  # with some room, so that fresh samples agree
    elif present < 1 and allowed > 1 + agreement / 2:
        factor = min(allowed * (1 + agreement / 2), 1 / present)
    elif is_active and allowed < 1 - agreement:
        factor = allowed
    else:
        return present
    return max(present * float(np.clip(factor, *_STEPS)), _LEAST_BACK_OFF)


def _ratio(finding: Finding, value: float) -> float:
    """The factor on its standard deviations that would bring this value of the requirement to its limit."""
    return value**0.5 if finding.kind == "dispersion" else _quantile(finding.promised) / _quantile(value)


def _quantile(risk: float) -> float:
    return max(normal_margin(float(np.clip(risk, np.finfo(float).tiny, 0.5))), _LEAST_QUANTILE)


def _with_sampled_budget(statement: Statement, design: Design, result: MonteCarlo) -> Design:
    """A budget that the samples exceed rises to their quantile, with a standard error to spare."""
    if statement.quantile is None or design.delta_v_bound is None or result.lost:
        return design
    sampled = sampled_quantile(result.delta_v, 1 - statement.quantile, standard_errors=1.0)
    return replace(design, delta_v_bound=max(design.delta_v_bound, sampled))
