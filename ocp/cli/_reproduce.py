"""`ocp reproduce`: each case's `PUBLISHED` rows beside what this release computes."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ocp._support import InputError, OcpError
from ocp.cli._cases import Case, case_names
from ocp.cli._jobs import case_job
from ocp.cli._parameters import merged_parameters, suggestion
from ocp.cli._results import check_writable
from ocp.cli._workers import add_sampling_options, chosen_executor, sampling_overrides
from ocp.studies import Trial, fingerprint, reason, run_jobs
from ocp.validation import cell, checked_sampling, text_table

HEADER = ["case", "figure", "paper", "reference", "ours", "ours - paper", "ours - reference", "note"]
_TEXT_COLUMNS = (0, 1, 7)
_VERDICTS = {
    "passed": "passes its Monte Carlo",
    "nodes only": "passes its Monte Carlo at the nodes only",
    "inconclusive": "its Monte Carlo is inconclusive",
    "failed": "this design fails its Monte Carlo",
    None: "not flown",
}
_STORED_VERDICTS = {True: "inconclusive", False: "failed", None: None}  # of a kept run that has only `mc_passed`


def register(commands: Any) -> None:
    parser = commands.add_parser("reproduce", help="set the papers' figures beside ours", allow_abbrev=False)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="names from `ocp list` (default: all)")
    parser.add_argument("--markdown", action="store_true", help="print the table as Markdown")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep each run here, and reuse those already there")
    add_sampling_options(parser)
    parser.set_defaults(handler=_reproduce)


def _reproduce(options: argparse.Namespace) -> int:
    """1 if a run failed. A difference from the paper is for the reader to judge."""
    checked_sampling(options.samples or 0, options.seed or 0, "reproduce")
    flags = sampling_overrides(options)
    if options.out:
        check_writable(options.out, ())
    runs: dict[str, tuple[Case, dict[str, Any]]] = {}
    rows: list[tuple[str, Mapping[str, Any], str | Trial]] = []  # with the key of its run, or why it has none
    for case in _chosen_cases(options.cases):
        try:
            published = getattr(case.module, "PUBLISHED", [])
            sets = [merged_parameters(case, row.get("set", {}) | flags, case.name) for row in published]
        except (ImportError, OcpError) as error:
            rows.append((case.name, {"figure": "all"}, Trial(settings={}, failure=reason(error))))
            continue
        if not published:
            rows.append((case.name, {"figure": "", "origin": "no published figures"}, Trial(settings={})))
        for row, parameters in zip(published, sets, strict=True):
            key = fingerprint(parameters)
            runs[key] = case, parameters
            rows.append((case.name, row, key))
    jobs = [case_job(case, parameters, {}) for case, parameters in runs.values()]
    with chosen_executor(options) as executor:
        trials = dict(zip(runs, run_jobs(jobs, folder=options.out, executor=executor, progress=True), strict=True))
    outcomes = [(name, row, trials[run] if isinstance(run, str) else run) for name, row, run in rows]
    table = [HEADER, *(cells(*outcome) for outcome in outcomes)]
    print(*(_markdown(table) if options.markdown else text_table(table, left=_TEXT_COLUMNS)), sep="\n")
    return int(any(trial.failure for _, _, trial in outcomes))


def _chosen_cases(asked: list[str]) -> list[Case]:
    names = case_names()
    for name in asked:
        if name not in names:
            raise InputError(f"no case is called {name!r}{suggestion(name, names)}")
    return [Case(name) for name in dict.fromkeys(asked or names)]


def cells(case: str, row: Mapping[str, Any], trial: Trial) -> list[str]:
    paper, reference, ours = row.get("paper"), row.get("reference"), trial.figures.get(row.get("key", ""))
    notes = [row.get("origin")]
    if trial.figures:
        verdict = _VERDICTS[trial.figures.get("mc_verdict") or _STORED_VERDICTS[trial.figures.get("mc_passed")]]
        notes.append(f"{row['verdict_of']}: {verdict}" if "verdict_of" in row else verdict)
    if trial.failure:
        notes.append(f"FAILED: {trial.failure}")
    elif ours is None and "key" in row:
        notes.append("not finite" if row["key"] in trial.figures else "not computed")
    values = [cell(value) for value in (paper, reference, ours)]
    differences = _difference(ours, paper), _difference(ours, reference)
    return [case, row["figure"], *values, *differences, "; ".join(filter(None, notes))]


def _difference(ours: Any, theirs: Any) -> str:
    """For vectors, the length of the difference."""
    if ours is None or theirs is None:
        return ""
    gap, size = np.array(ours, dtype=float) - theirs, np.linalg.norm(theirs)
    amount, sign = (float(np.linalg.norm(gap)), "") if gap.ndim else (float(gap), "+")
    return f"{amount:{sign}.3g}" + (f" ({100 * amount / size:{sign}z.2f} %)" if size else "")


def _markdown(table: list[list[str]]) -> list[str]:
    rule = ["---" if i in _TEXT_COLUMNS else "---:" for i in range(len(HEADER))]
    escaped = [[text.replace("|", r"\|").replace("<", r"\<") for text in row] for row in table]
    return [f"| {' | '.join(row)} |" for row in (escaped[0], rule, *escaped[1:])]
