"""The figures by which designs are set side by side."""

from __future__ import annotations

from typing import Any

from ocp.design import Design
from ocp.formulation import Statement
from ocp.problem import SpreadTerm
from ocp.validation import BUDGET, MonteCarlo, cost_unit, terms_with_risk

_MEASURES = {"risk": "risk", "dispersion": "ratio", "offset": "offset"}


def figures_of(statement: Statement, design: Design, result: MonteCarlo | None) -> dict[str, Any]:
    """By label, in the problem's display units."""
    unit, quantile, cost = statement.model.units.delta_v, statement.quantile or 0.99, cost_unit(statement)
    amounts = {
        "nominal delta-v": design.delta_v,
        "delta-v budget": design.delta_v_bound,
        f"sampled {100 * quantile:g} % delta-v": None if result is None else result.delta_v_quantile(quantile),
    }
    figures: dict[str, Any] = {cost._labelled("cost"): float(design.cost * cost.factor)}
    figures |= {unit._labelled(name): float(v * unit.factor) for name, v in amounts.items() if v is not None}
    figures["solve time [s]"] = round(design.solve_seconds, 3)
    if result is not None:
        figures |= {f"{finding.name} {_MEASURES[finding.kind]}": finding.sampled for finding in result.findings}
        figures |= {"lost samples": result.lost} if result.lost else {}
        figures["Monte Carlo passed"] = result.passed
        figures["Monte Carlo verdict"] = result.verdict
    return figures


def promised_figures(statement: Statement) -> dict[str, float]:
    """What the problem asks of the sampled risks and ratios, under the labels of `figures_of`."""
    risks = {term.name: term.risk or 0.0 for term in terms_with_risk(statement)}
    risks |= {} if statement.quantile is None else {BUDGET: 1 - statement.quantile}
    ratios = {f"{term.name} {_MEASURES['dispersion']}": 1.0 for term in statement.terms(SpreadTerm)}
    return {f"{name} {_MEASURES['risk']}": risk for name, risk in risks.items()} | ratios
