"""What the report says of a design and its Monte Carlo."""

from __future__ import annotations

import numpy as np

from ocp._support import Html, badge, joined, note, table, tag
from ocp.analysis import Budget
from ocp.design import GRID_COST, Design, check_table
from ocp.formulation import Statement
from ocp.problem import SpreadTerm
from ocp.uncertainty import standard_deviations
from ocp.validation import BUDGET, Finding, MonteCarlo, cell, cost_unit, terms_with_risk

_TONES = {"met": "good", "consistent": "open", "violated": "bad"}


def verdict(design: Design, result: MonteCarlo | None) -> Html:
    tone, headline = "good", "Verified, and passed its Monte Carlo"
    if not design.converged:
        tone, headline = "bad", "Not a valid design"
    elif result is None and design.unchecked:
        tone, headline = "open", "Only the nominal is verified"
    elif result is None and design.breaches:
        tone, headline = "bad", "Verified at the nodes only, and not flown in a Monte Carlo"
    elif result is None:
        tone, headline = "open", "Verified, but not flown in a Monte Carlo"
    elif not result.passed:
        tone, headline = "bad", "Failed its Monte Carlo"
    elif result.verdict == "nodes only":
        tone, headline = "bad", "Nodes only: a constraint is broken between them"
    elif result.verdict == "inconclusive":
        tone, headline = "open", "Verified, but its Monte Carlo is inconclusive"
    elif design.omitted_forces:
        tone, headline = "open", "Passed its Monte Carlo, but under forces that lack one that matters"
    elif not result.findings:
        tone, headline = "open", "Verified and flown, with no requirement to judge"
    lines = [
        _on_the_checks(design),
        *(f"{breach}." for breach in design.breaches if result is None),
        *_on_the_samples(result),
        *(f"{sentence[0].upper()}{sentence[1:]}." for sentence in design.omitted_forces),
    ]
    return tag("div", tag("strong", headline), *(tag("p", line) for line in lines), kind=f"verdict {tone}")


def _on_the_checks(design: Design) -> str:
    if design.converged:
        scope = "nominal" if design.covariances is None else "nominal and the predicted dispersion"
        unchecked = f" Left unchecked by this method: {', '.join(design.unchecked)}." if design.unchecked else ""
        return f"The solver converged, and an independent propagation of the {scope} passes every check.{unchecked}"
    faults = "; ".join(map(str, design.violations[:5])) or "the solver did not converge"
    return f"This page shows what the method ended with: {faults}."


def _on_the_samples(result: MonteCarlo | None) -> list[str]:
    if result is None:
        return ["No samples were flown, so nothing here tests the risks or the dispersion on the nonlinear dynamics."]
    names = {word: [f.name for f in result.findings if f.verdict == word] for word in _TONES}
    phrases = {"violated": "Violated", "consistent": "Within sampling error of the limit", "met": "Met"}
    judged = " ".join(f"{phrase}: {', '.join(names[word])}." for word, phrase in phrases.items() if names[word])
    lost = f" {result.lost:,} could not be integrated, and count as breaking every constraint." if result.lost else ""
    flown = f"{result.samples:,} samples were flown.{lost} {judged or 'The problem states no risk and no bound.'}"
    return [flown, *result._remarks()]


def budget(statement: Statement, design: Design, result: MonteCarlo | None, linear: Budget | None) -> Html:
    if not statement.spends_delta_v and design.gains is None:
        return Html()
    unit, quantile, bound = statement.model.units.delta_v, statement.quantile or 0.99, design.delta_v_bound
    amounts, percent = {"Nominal": design.delta_v}, f"{100 * quantile:g} %"
    if "reference_delta_v" in design.details:
        reference = float(design.details["reference_delta_v"])
        amounts = {"Deterministic reference": reference, "Robust nominal": design.delta_v}
    if bound is not None:
        amounts |= {
            "Allowance for corrections": bound - design.delta_v,
            f"Budget at {percent}{', as executed' * statement.counts_executed}": bound,
        }
    if linear is not None:
        amounts |= {f"Predicted {percent} of the total": linear.tight, f"Sum of each command's {percent}": linear.sum}
    if result is not None and result.delta_v.min() == result.delta_v.max():
        amounts["Every sample"] = float(result.delta_v[0])
    elif result is not None:
        amounts |= {"Sampled mean": float(result.delta_v.mean()), "Sampled median": result.delta_v_quantile(0.5)}
        for kind, totals in result._totals.items():
            amounts[f"Sampled {percent}{kind}"] = float(np.quantile(totals, quantile, method="inverted_cdf"))
        amounts |= {"Sampled largest": float(result.delta_v.max())}
        if bound is not None:
            amounts[f"Margin: budget less sampled {percent}"] = bound - result.delta_v_quantile(quantile)
    rows = [
        [tag("strong", text) if name.startswith("Budget") else text for text in (name, cell(value * unit.factor))]
        for name, value in amounts.items()
    ]
    remarks = [note("This design states no budget at a quantile.")] * (bound is None)
    if linear is not None:
        error = f"{cell(linear.error * unit.factor, 2)} {unit.label}".strip()
        method = "The predicted figure and the sum are by linear covariance analysis with all the problem's errors."
        remarks.append(note(f"{method} The first comes from fixed draws, and is within {error} of that model's own."))
    return joined([table([["", unit._labelled("delta-v")], *rows]), *remarks])


def requirements(statement: Statement, design: Design, result: MonteCarlo | None) -> Html:
    if result is None:
        risks = {term.name: term.risk or 0.0 for term in terms_with_risk(statement)}
        if statement.quantile is not None and design.delta_v_bound is not None:
            risks[BUDGET] = 1 - statement.quantile
        stated = {name: f"{100 * risk:.3g} %" for name, risk in risks.items()}
        stated |= {term.name: "1 x" for term in statement.terms(SpreadTerm)}
        rows = [[name, requirement, badge("not sampled", "open")] for name, requirement in stated.items()]
        return table([["requirement", "required", "verdict"], *rows], left=(0, 2)) if rows else Html()
    if not result.findings:
        return Html()
    header, *lines = result._finding_rows()
    rows = [
        [*line[:-1], _gauge(finding), badge(finding.verdict, _TONES[finding.verdict])]
        for line, finding in zip(lines, result.findings, strict=True)
    ]
    legend = (
        "A percentage is the share of samples that break the constraint where it fares worst. A multiple (x) is the "
        "mean square miss over its bound. The target's figure is the final mean's miss in standard deviations. "
        "The bar shows the sampled value and its interval, with the requirement at the "
        "line. A requirement is met or violated when the whole interval says so, and otherwise consistent."
    )
    if result.joint_violation:
        legend += f" {100 * result.joint_violation:.3g} % of the samples break a chance constraint at some node."
    return joined(
        [table([[*header[:-1], "", header[-1]], *rows], left=(0, len(header) - 1, len(header))), note(legend)]
    )


def _gauge(finding: Finding) -> Html:
    """From zero to twice the requirement."""
    shares = np.array([finding.sampled, *finding.interval]) / finding.promised
    sampled, low, high = np.clip(np.nan_to_num(50 * shares, nan=100), 0, 100)
    marks = tag("i", style=f"left:{low:.1f}%;width:{high - low:.1f}%"), tag("b", style=f"left:{sampled:.1f}%")
    return tag("span", *marks, kind=f"gauge {_TONES[finding.verdict]}")


def phases(statement: Statement, design: Design) -> Html:
    model = statement.model
    time, delta_v = model.units.time, model.units.delta_v
    spent = sum(
        (each.weights(design.times) * each.sizes(design.controls) for each in model.actuators), 0 * design.times[1:]
    )
    rows = []
    for name, (first, last, entries) in statement.legend.phases.items():
        span = np.array([design.times[first], design.times[last] - design.times[first]]) * time.factor
        control = ", ".join(model.control_names[entry] for entry in entries) or "none"
        priced = [cell(spent[first:last].sum() * delta_v.factor)] * (statement.quantile is not None)
        rows.append([name, f"{first} to {last}", control, *map(cell, span), *priced])
    header = ["phase", "nodes", "control", time._labelled("start"), time._labelled("duration")]
    header += [delta_v._labelled("nominal delta-v")] * (statement.quantile is not None)
    return table([header, *rows], left=(0, 1, 2)) if rows else Html()


def arrival(statement: Statement, design: Design, result: MonteCarlo | None) -> Html:
    model, columns = statement.model, {"nominal": design.states[-1]}
    if design.covariances is not None:
        columns["predicted sigma"] = standard_deviations(design.covariances[-1])
    if result is not None:
        columns["sampled sigma"] = standard_deviations(result.covariances[-1])
        columns["sampled mean - nominal"] = result.means[-1] - design.states[-1]
    rows = [
        [unit._labelled(name), *(cell(column[i] * unit.factor) for column in columns.values())]
        for i, (name, unit) in enumerate(zip(model.state_names, model.units.state, strict=True))
        if i in statement.legend.columns
    ]
    return table([["", *columns], *rows])


def verification(design: Design) -> Html:
    legend = (
        "Worked out from the problem, apart from the solver. A violation is relative, and negative if there is room."
    )
    return joined([check_table(design.checks), note(legend)]) if design.checks else Html()


def description(statement: Statement, design: Design, result: MonteCarlo | None) -> Html:
    model, cost = statement.model, cost_unit(statement)
    rows = [
        ["method", design.method],
        *(["choice", sentence] for sentence in design.choice),
        ["policy", "open loop" if design.gains is None else "linear feedback about the nominal"],
        ["states", ", ".join(model.state_names)],
        ["controls", ", ".join(model.control_names) if model.actuators else "none"],
        [model.units.time._labelled("duration"), cell(np.ptp(design.times) * model.units.time.factor)],
        ["segments", str(len(design.controls))],
        ["features", "; ".join(map(str, statement.features()))],
        [cost._labelled("cost"), cell(design.cost * cost.factor, 6)],
        *(
            [cost._labelled("of which due to the grid, about"), cell(float(loss) * cost.factor, 2)]
            for name, loss in design.details.items()
            if name == GRID_COST
        ),
        ["solve", f"{len(design.history)} steps in {design.solve_seconds:.3g} s"],
        ["Monte Carlo", "none" if result is None else f"{result.samples:,} samples, seed {result.seed}"],
    ]
    return table(rows, left=(0, 1), header=False)
