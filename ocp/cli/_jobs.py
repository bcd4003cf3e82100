"""Run a case with one set of parameters, at once or as a job among others."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from ocp._support import InputError, SolveError
from ocp.analysis import Outcome, feedback_budget
from ocp.cli._cases import Case
from ocp.cli._inputs import base_name, digest_of, named_files, relocated
from ocp.cli._results import in_unit, plain
from ocp.cli._script import ScriptCase
from ocp.design import Design
from ocp.driver import SAMPLE_CAP, Certifier, OuterLoop, Plan
from ocp.formulation import Problem
from ocp.studies import Evaluation, Job, fingerprint
from ocp.validation import MonteCarlo, monte_carlo


def solve_case(case: Case, parameters: dict[str, Any], *, progress: bool = False) -> tuple[Problem, Design]:
    problem = case.module.problem(parameters)
    return problem, case.module.design(parameters, problem, progress)


def fly_case(
    case: Case,
    parameters: dict[str, Any],
    problem: Problem,
    design: Design,
    *,
    executor: Executor | None = None,
    progress: bool = False,
) -> MonteCarlo | None:
    sampling = parameters["monte_carlo"]
    if not sampling["samples"]:
        return None
    fly = functools.partial(case.module.fly, parameters) if hasattr(case.module, "fly") else monte_carlo
    return fly(problem, design, sampling["samples"], sampling["seed"], executor=executor, progress=progress)


def certify_case(
    case: Case, parameters: dict[str, Any], *, executor: Executor | None = None, progress: bool = False
) -> tuple[Problem, Design, MonteCarlo]:
    sampling = parameters["monte_carlo"]
    if not sampling["samples"]:
        raise InputError("--certify: expected samples to certify with, got none")
    if parameters["case"] == "conjunction":  # which has no back-off to adjust
        problem, design = solve_case(case, parameters)
        result = fly_case(case, parameters, problem, design, executor=executor, progress=progress)
        if result is None or result.verdict != "passed":
            raise SolveError(f"--certify: the burn does not pass\n{result}", design)
        return problem, design, result
    problem = case.module.problem(parameters)

    def designed(goal: Problem, plan: Plan) -> tuple[Design, Outcome]:
        if plan.start is not None and hasattr(case.module, "redesign"):
            design = case.module.redesign(parameters, goal, plan.start, progress)
        else:
            design = case.module.design(parameters, goal, progress)
        return design, Outcome(design, design.gains)

    certifier = Certifier(problem, sampling["samples"], SAMPLE_CAP, sampling["seed"], executor, progress)
    return problem, *certifier.finish(OuterLoop(problem, designed, None), rules=[])


def summary_of(
    case: Case, parameters: dict[str, Any], problem: Problem, design: Design, result: MonteCarlo | None
) -> dict[str, Any]:
    summary = {
        "case": case.name,
        "converged": design.converged,
        "iterations": design.iterations,
        "solve_seconds": round(design.solve_seconds, 3),
        **({"unchecked": list(design.unchecked)} if design.unchecked else {}),
        **case.module.summary(parameters, problem, design, result),
        **_budgets(problem, design),
        **({} if result is None else {"mc_passed": result.passed, "mc_verdict": result.verdict}),
        **({"margin_cost": result.margin_cost} if result is not None and result.margins else {}),
        **({"omitted_forces": list(design.omitted_forces)} if design.omitted_forces else {}),
    }
    return {key: plain(value) for key, value in summary.items()}


def _budgets(problem: Problem, design: Design) -> dict[str, float]:
    budget = feedback_budget(problem, design)
    if budget is None:
        return {}
    unit = problem._statement.model.units.delta_v
    figures = {"dv_sum": budget.sum, "dv_tight": budget.tight, "dv_tight_error": budget.error}
    return in_unit(figures, unit)


def case_job(
    case: Case, parameters: dict[str, Any], settings: Mapping[str, Any], places: Mapping[str, Path] | None = None
) -> Job:
    """Its figures are the case's summary. `places` says where to read those inputs that are not at their own path."""
    paths = {name: (places or {}).get(name, Path(name)) for name in named_files(parameters).values()}
    files = {name: _content(path, path.stat().st_ctime_ns) for name, path in paths.items() if path.is_file()}
    script = [case.source, *case.module.files.values()] if isinstance(case, ScriptCase) else []
    key = fingerprint(parameters, [digest_of(content) for content in (*files.values(), *script)])
    return Job(settings, functools.partial(_evaluate_with_files, case, parameters, files), key)


@functools.lru_cache(maxsize=64)
def _content(path: Path, changed: int) -> bytes:
    """One copy for all the points of a sweep, until the file has `changed`."""
    return path.read_bytes()


def _evaluate_with_files(case: Case, parameters: dict[str, Any], files: Mapping[str, bytes]) -> Evaluation:
    """The input files travel with the job, since a worker may not share this disk."""
    absent = [name for name, content in files.items() if not Path(name).is_file() or Path(name).read_bytes() != content]
    if not absent:
        return _evaluate(case, parameters)
    with tempfile.TemporaryDirectory(prefix="ocp-job-") as folder:
        copies = {name: Path(folder) / f"{index}-{base_name(name)}" for index, name in enumerate(absent)}
        for name, copy in copies.items():
            copy.write_bytes(files[name])
        return _evaluate(case, relocated(parameters, copies))


def _evaluate(case: Case, parameters: dict[str, Any]) -> Evaluation:
    problem, design = solve_case(case, parameters)
    if not design.converged:
        raise SolveError("\n".join(["the design is not valid", *map(str, design.violations)]), design)
    summary = summary_of(case, parameters, problem, design, fly_case(case, parameters, problem, design))
    return design, {key: value for key, value in summary.items() if key not in ("case", "converged")}
