"""A mission or a conjunction file as a case of the command. `examples/__init__.py` says what one provides."""

from __future__ import annotations

import json
from typing import Any

from ocp._support import InputError
from ocp.conjunction import SUMMARY_LABELS as CONJUNCTION_LABELS
from ocp.conjunction import Conjunction
from ocp.design import Design
from ocp.formulation import Problem
from ocp.mission import SUMMARY_LABELS, Mission
from ocp.report import Figures, Tables
from ocp.validation import MonteCarlo, monte_carlo

Params = dict[str, Any]

LABELS = SUMMARY_LABELS | CONJUNCTION_LABELS
IN_TABLES = ("file_unscheduled",)  # keys of the summary that a table shows better

_last: list[tuple[Params, Mission | Conjunction]] = []  # a run asks many times with the same parameters


def check(params: Params) -> Mission | Conjunction:
    return (Conjunction if params.get("case") == "conjunction" else Mission).from_tables(params)


def problem(params: Params) -> Problem:
    return _form(params).problem()


def design(params: Params, problem: Problem, progress: bool = False) -> Design:
    return _form(params)._solved(problem, progress)


def fly(params: Params, problem: Problem, design: Design, samples: int, seed: int, **settings: Any) -> MonteCarlo:
    if isinstance(form := _form(params), Conjunction):
        return form.fly(design, samples, seed, **settings)
    return monte_carlo(problem, design, samples, seed, **settings)


def as_designed(params: Params, summary: str) -> Params:
    """With any epochs that the run chose, from its `summary.json`, so that the search is not made again."""
    if not params.get("corrections", {}).get("choose"):
        return params
    try:
        dates = json.loads(summary)["correction_epochs"]
    except (ValueError, KeyError, TypeError):
        raise InputError("summary.json: expected the run's correction_epochs, but it is damaged") from None
    return params | {"corrections": _form(params)._chosen_at(dates)._as_dict()}


def summary(params: Params, problem: Problem, design: Design, result: MonteCarlo | None) -> Params:
    return _form(params).summary(design, result)


def printed(params: Params, problem: Problem, design: Design) -> list[str]:
    return _form(params)._printed(design)


def figures(params: Params, problem: Problem, design: Design, result: MonteCarlo | None) -> Figures:
    return _form(params)._figures(design, result)


def tables(params: Params, problem: Problem, design: Design, result: MonteCarlo | None) -> Tables:
    return _form(params)._tables(design, result)


def _form(params: Params) -> Any:
    form = next((form for known, form in _last if known is params), None) or check(params)
    _last[:] = [(params, form)]
    return form
