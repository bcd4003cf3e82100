"""A mission file as a case of the command. `examples/__init__.py` says what one provides."""

from __future__ import annotations

import json
from typing import Any

from ocp._support import InputError
from ocp.design import Design
from ocp.formulation import Problem
from ocp.mission import SUMMARY_LABELS, Mission
from ocp.report import Figures, Tables
from ocp.validation import MonteCarlo

Params = dict[str, Any]

LABELS = SUMMARY_LABELS
IN_TABLES = ("file_unscheduled",)  # keys of the summary that a table shows better

_last: list[tuple[Params, Mission]] = []  # a run asks many times with the same parameters

check = Mission.from_tables


def problem(params: Params) -> Problem:
    return _mission(params).problem()


def design(params: Params, problem: Problem, progress: bool = False) -> Design:
    return _mission(params)._solved(problem, progress)


def as_designed(params: Params, summary: str) -> Params:
    """With any epochs that the run chose, from its `summary.json`, so that the search is not made again."""
    if not params.get("corrections", {}).get("choose"):
        return params
    try:
        dates = json.loads(summary)["correction_epochs"]
    except (ValueError, KeyError, TypeError):
        raise InputError("summary.json: expected the run's correction_epochs, but it is damaged") from None
    return params | {"corrections": _mission(params)._chosen_at(dates)._as_dict()}


def summary(params: Params, problem: Problem, design: Design, result: MonteCarlo | None) -> Params:
    return _mission(params).summary(design, result)


def printed(params: Params, problem: Problem, design: Design) -> list[str]:
    return _mission(params)._printed(design)


def figures(params: Params, problem: Problem, design: Design, result: MonteCarlo | None) -> Figures:
    return _mission(params)._figures(design, result)


def tables(params: Params, problem: Problem, design: Design, result: MonteCarlo | None) -> Tables:
    return _mission(params)._tables(design, result)


def _mission(params: Params) -> Mission:
    mission = next((mission for known, mission in _last if known is params), None) or Mission.from_tables(params)
    _last[:] = [(params, mission)]
    return mission
