"""A summary's keys in words, for the report."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ocp.cli._cases import Case
from ocp.formulation import Problem

_UNITS = "cm/s", "m/s", "km", "kg", "deg", "days", "s"
_SAMPLED = "mc_"
_AT_QUANTILE = re.compile(r"(?P<sampled>mc_)?dv(?P<percent>\d+(_\d+)?)(_m_s)?")  # as `quantile_key` writes it
# These keys hold the figure at the mission's own quantile, 99 % or not. Beside each is a name that is always true.
_ANY_QUANTILE = {"dv99_m_s": "dv_budget_m_s", "mc_dv99_m_s": "mc_dv_quantile_m_s"}
_WORDS = {
    "converged": "design verified",
    "iterations": "solver's iterations",
    "solve_seconds": "time to solve [s]",
    "omitted_forces": "forces left out",
    "unchecked": "requirements left unchecked",
    "mc_passed": "nothing shown violated by the Monte Carlo",
    "mc_verdict": "verdict of the Monte Carlo",
    "margin_cost": "cost of the certified margins",
    "grid_cost": "part of the cost that is due to the grid",
    "dv_deterministic": "delta-v without uncertainty",
    "dv_nominal": "nominal delta-v",
    "dv_budget": "delta-v budget",
    "mc_dv_quantile": "sampled delta-v at the budget's quantile",
    "dv_sum": "delta-v as a sum of quantiles",
    "dv_tight": "delta-v as the quantile of the total",
    "dv_tight_error": "error of that quantile",
}


def has_other_quantile(summary: Mapping[str, Any]) -> bool:
    return any(_AT_QUANTILE.fullmatch(key) and key not in _ANY_QUANTILE for key in summary)


def without_misnamed(summary: Mapping[str, Any]) -> dict[str, Any]:
    """For people to read: with no key that says 99 % of a figure at another quantile."""
    misnamed = _ANY_QUANTILE if has_other_quantile(summary) else {}
    return {key: value for key, value in summary.items() if key not in misnamed}


def without_quantiles(summary: Mapping[str, Any]) -> dict[str, Any]:
    """With keys that name no quantile, so that runs at different ones share a column."""
    renamed = {_ANY_QUANTILE.get(key, key): value for key, value in summary.items()}
    return {key: value for key, value in renamed.items() if not _AT_QUANTILE.fullmatch(key)}


def in_words(case: Case, problem: Problem, summary: Mapping[str, Any]) -> dict[str, Any]:
    """A key is a stem and perhaps a unit. A stem that neither the case's `LABELS` nor ours name reads as it is.

    A label whose key starts with an underscore is for the end of a stem, after a name.
    """
    words = _WORDS | getattr(case.module, "LABELS", {})
    own = problem._statement.model.units
    units = [unit for unit in (own.delta_v.label, *_UNITS, own.time.label) if unit]

    def phrase(stem: str) -> str:
        if match := _AT_QUANTILE.fullmatch(stem):
            figure = "sampled delta-v" if match["sampled"] else "delta-v budget"
            return f"{figure} at {match['percent'].replace('_', '.')} %"
        if stem not in words and stem.startswith(_SAMPLED):
            return f"sampled {phrase(stem.removeprefix(_SAMPLED))}"
        ending = next((end for end in words if stem.endswith(end) and end.startswith("_")), "")
        name = stem.removesuffix(ending).replace("_", " ")
        return words.get(stem, f"{name}: {words[ending]}" if ending else name)

    def label(key: str) -> str:
        for unit in () if key in words else units:
            suffix = re.sub(r"\W+", "_", f" {unit}")
            if key.endswith(suffix):
                return f"{phrase(key.removesuffix(suffix))} [{unit}]"
        return phrase(key)

    labels: dict[str, Any] = {}
    for key, value in summary.items():
        text = label(key)
        text = text[:1].upper() + text[1:]
        labels[key if text in labels else text] = value
    return labels
