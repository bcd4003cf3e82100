"""The outcome of a Monte Carlo, and its text."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp._support import captioned, note, table
from ocp._support.arguments import Array, probability
from ocp.design import Breach, Design
from ocp.formulation import Legend, Statement
from ocp.problem import DeltaVTerm, Model, Unit
from ocp.uncertainty import standard_deviations
from ocp.validation._verdicts import Finding

_OVERCONFIDENT = 1.5  # a normalised error, in variance
_STANDARD_ERRORS = 3.0
_SOME_SATURATION = 0.01  # of the samples
_SHOWN = {"risk": (100, "%"), "dispersion": (1, "x"), "offset": (1, "sigma")}


@dataclass(frozen=True)
class OperationCost:
    """What one of a problem's `operations` changes, from the same flights with it and without.

    Attributes:
        share: Of the flights that it changed.
        mean_delta_v, quantile_delta_v: What it adds to the mean, and to the budget's quantile.
        without, lost_without: The findings of the flights without it, and how many of those were lost.
    """

    name: str
    share: float
    mean_delta_v: float
    quantile_delta_v: float
    without: tuple[Finding, ...]
    lost_without: int = 0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarlo:
    """What became of the samples. Print it for a table.

    Attributes:
        design: The one that was flown; its `covariances` are the prediction.
        lost: Samples that could not be integrated. They break every constraint from then on, cost
            infinite delta-v, and are left out of means and covariances.
        findings: One for each risk, each dispersion bound, the delta-v budget and the target.
        joint_violation: The share of samples that break any `Chance` constraint at any node.
        breaches: The constraints that are stated at the nodes, and broken between them.
        delta_v, final_states: Of every sample; shapes (samples,) and (samples, nx). The delta-v is the one that the
            problem's budget counts, of `commanded_delta_v` and `executed_delta_v`.
        outputs: By name, each `Output` of the problem, (samples, entries).
        means, covariances: Of the true state; shapes (N + 1, nx) and (N + 1, nx, nx).
        paths, commands: Of the first hundred samples; shapes (m, N + 1, nx) and (m, N, nu).
        saturated: The share of samples that had a command clipped.
        rejected: The share of the gated measurements that were rejected, or None if there is no gate.
        operations: What each of the problem's costs.
        filter_errors: (N + 1,), the mean normalised estimation error squared over its degrees of freedom. It is 1
            for a consistent filter, and NaN where no filter ran.
        margins, margin_cost: From `certify`: the factor on each requirement's standard deviations, and what they added
            to the cost.
    """

    design: Design
    samples: int
    seed: int
    lost: int
    findings: tuple[Finding, ...]
    joint_violation: float
    delta_v: Array
    final_states: Array
    means: Array
    covariances: Array
    paths: Array
    commands: Array
    outputs: Mapping[str, Array] = field(default_factory=dict)
    breaches: tuple[Breach, ...] = ()
    commanded_delta_v: Array = field(default_factory=lambda: np.zeros(0))
    executed_delta_v: Array = field(default_factory=lambda: np.zeros(0))
    saturated: float = 0.0
    filter_errors: Array = field(default_factory=lambda: np.zeros(0))
    margins: Mapping[str, float] = field(default_factory=dict)
    margin_cost: float = 0.0
    rejected: float | None = None
    operations: tuple[OperationCost, ...] = ()
    _operations_met: Array = field(default_factory=lambda: np.zeros(0))
    _has_other_truth: bool = False
    _quantile: float | None = None
    _model: Model = field(repr=False)
    _legend: Legend = field(repr=False)

    @property
    def verdict(self) -> str:
        """What was shown, in the first of these words that applies.

        - "failed": the design is not verified, a sample was lost, or a requirement is violated.
        - "nodes only": a constraint that holds at the nodes is broken between them.
        - "inconclusive": there were too few samples to judge a requirement.
        - "passed".
        """
        if not self.passed:
            return "failed"
        if self.breaches:
            return "nodes only"
        return "passed" if all(finding.is_resolved for finding in self.findings) else "inconclusive"

    @property
    def passed(self) -> bool:
        """Nothing was shown to be wrong. That is less than a `verdict` of "passed"."""
        return self.design.converged and not self.lost and all(f.verdict != "violated" for f in self.findings)

    @property
    def filter_is_consistent(self) -> bool | None:
        """Its errors stay near the size that it believes in; None if no filter ran."""
        ran = self.filter_errors[~np.isnan(self.filter_errors)]
        sampling_error = _STANDARD_ERRORS * (2 / self.samples) ** 0.5
        return bool(ran.max() <= _OVERCONFIDENT + sampling_error) if len(ran) else None

    @property
    def cause(self) -> str | None:
        """The likely reason for a failure; None if it passed."""
        if self.passed:
            return None
        if not self.design.converged:
            return "the design itself did not converge or verify"
        if self._culprits:
            return f"the {' or the '.join(self._culprits)}, without which no requirement is violated"
        if self.lost:
            return "lost samples, whose paths met a singularity or left the equations' domain"
        if self.design.unchecked:
            return f"{self.design.method} ignored the errors"
        if self._has_other_truth:
            return "the truth has errors or forces that the design was not made for"
        if self.filter_is_consistent is False:
            return "the filter is overconfident; try another `filter`, or estimate what it ignores"
        if self.saturated > _SOME_SATURATION:
            return f"saturation, which clipped a command in {100 * self.saturated:.3g} % of the samples"
        if len(self.operations) > 1:
            return "several operations together, or nonlinearity across the dispersion"
        return "nonlinearity across the dispersion, or another error that the design's analysis left out"

    @property
    def _culprits(self) -> list[str]:
        """The operations without any one of which the design would pass."""
        return [
            each.name
            for each in self.operations
            if not each.lost_without and all(finding.verdict != "violated" for finding in each.without)
        ]

    def finding(self, name: str) -> Finding:
        """The finding on the constraint of that name."""
        for finding in self.findings:
            if finding.name == name:
                return finding
        raise KeyError(f"no finding is called {name!r}; there are {[finding.name for finding in self.findings]}")

    def delta_v_quantile(self, quantile: float) -> float:
        return float(np.quantile(self.delta_v, probability(quantile, "quantile"), method="inverted_cdf"))

    def __repr__(self) -> str:
        return f"<MonteCarlo of {self.samples:,} samples, {self._shown_verdict}>"

    def __str__(self) -> str:
        return "\n\n".join("\n".join(lines) for lines in (self._opening(), *map(text_table, self._tables())))

    def _repr_html_(self) -> str:
        headline, *remarks = self._opening()
        return captioned(headline, *map(note, remarks), *map(table, self._tables()))

    @property
    def _shown_verdict(self) -> str:
        return self.verdict if self.passed else "FAILED"

    def _opening(self) -> list[str]:
        lines = [f"Monte Carlo of {self.samples:,} samples, seed {self.seed}: {self._shown_verdict}"]
        if not self.design.converged:
            lines.append("The design itself did not converge or verify.")
        if self.lost:
            lines.append(f"{self.lost:,} samples were lost: their paths could not be integrated.")
        return lines + self._remarks()

    def _tables(self) -> list[list[list[str]]]:
        findings = [self._finding_rows()] if self.findings else []
        operations = [self._operation_rows()] if self.operations else []
        return [*findings, *operations, self._delta_v_rows(), self._final_state_rows()]

    def _remarks(self) -> list[str]:
        """What the table of findings cannot show."""
        remarks = [f"Likely cause: {self.cause}."] if self.cause and self.design.converged else []
        remarks += [f"{breach}." for breach in self.breaches]
        remarks += filter(None, map(self._remark_on, self.findings))
        if self.filter_is_consistent is not None:
            node = int(np.nanargmax(self.filter_errors))
            remarks.append(
                f"The filter is {'consistent' if self.filter_is_consistent else 'overconfident'}: its normalised "
                f"error peaks at {self.filter_errors[node]:.3g}, at node {node}."
            )
        if self.rejected is not None:
            remarks.append(f"The gates rejected {100 * self.rejected:.3g} % of the measurements.")
        if self.margins:
            factors = ", ".join(f"{name} {margin:.3g}" for name, margin in self.margins.items())
            remarks.append(f"Margins: {factors}. They change the cost by {self.margin_cost:+.4g}.")
        return remarks

    def _remark_on(self, finding: Finding) -> str | None:
        name = finding.name
        if finding.rare_flights:
            outcome = "" if finding.is_resolved else ", which were too few"
            return f"The risk of {name} is estimated from {finding.rare_flights:,} further flights{outcome}."
        if not finding.is_resolved and self.samples < (finding.samples_needed or 0):
            return (
                f"Too few samples for {name}: a risk of {finding.promised:g} needs at least {finding.samples_needed:,}."
            )
        if not finding.is_resolved:
            return f"Too few samples for {name}: it may be several times its limit."
        if finding.miss is not None and finding.verdict == "violated":
            misses = zip(self._model.state_names, self._model.units.state, finding.miss, strict=True)
            shown = [
                f"{entry} {miss * unit.factor:.5g} {unit.label}".strip()
                for entry, unit, miss in misses
                if not np.isnan(miss)
            ]
            return f"The final mean misses the target by {', '.join(shown)}."
        return None

    def _finding_rows(self) -> list[list[str]]:
        has_paths = any(finding.between is not None for finding in self.findings)
        rows = [
            ["requirement", "required", "sampled", *["between nodes"] * has_paths, "99 % interval", "node", "verdict"]
        ]
        for finding in self.findings:
            factor, unit = _SHOWN[finding.kind]
            figures = [finding.promised, finding.sampled, *[finding.between] * has_paths]
            shown = ["" if figure is None else f"{factor * figure:.3g} {unit}" for figure in figures]
            low, high = (f"{factor * end:.3g}" for end in finding.interval)
            rows.append([finding.name, *shown, f"{low} to {high} {unit}", cell(finding.node), finding.verdict])
        return rows

    def _operation_rows(self) -> list[list[str]]:
        unit = self._model.units.delta_v
        added = [unit._labelled(f"adds to {each}") for each in ("the mean", f"{100 * (self._quantile or 0.99):g} %")]
        rows = [["operation", "flights", *added, *(f"{finding.name} without it" for finding in self.findings)]]
        for cost in self.operations:
            sizes = (_figure(each * unit.factor, 3) for each in (cost.mean_delta_v, cost.quantile_delta_v))
            without = (f"{_SHOWN[each.kind][0] * each.sampled:.3g} {_SHOWN[each.kind][1]}" for each in cost.without)
            rows.append([cost.name, f"{100 * cost.share:.3g} %", *sizes, *without])
        return rows

    @property
    def _totals(self) -> dict[str, Array]:
        """The delta-v of each sample, by a label that is empty if the burns are carried out as commanded."""
        if np.array_equal(self.commanded_delta_v, self.executed_delta_v):
            return {"": self.delta_v}
        return {", as commanded": self.commanded_delta_v, ", as executed": self.executed_delta_v}

    def _delta_v_rows(self) -> list[list[str]]:
        unit = self._model.units.delta_v
        quantiles = sorted({0.5, 0.9, 0.99, self._quantile or 0.99})
        has_budget = self.design.delta_v_bound is not None
        rows = [["", "nominal", "mean", *(f"{100 * quantile:g} %" for quantile in quantiles), *["budget"] * has_budget]]
        for kind, totals in self._totals.items():
            figures = [self.design.delta_v, totals.mean(), *np.quantile(totals, quantiles, method="inverted_cdf")]
            if self.design.delta_v_bound is not None:
                figures.append(self.design.delta_v_bound if totals is self.delta_v else np.nan)
            rows.append([unit._labelled(f"delta-v{kind}"), *(_figure(each * unit.factor, 5) for each in figures)])
        return rows

    def _final_state_rows(self) -> list[list[str]]:
        predicted = self.design.covariances
        columns = {} if predicted is None else {"predicted sigma": standard_deviations(predicted[-1])}
        columns["sampled sigma"] = standard_deviations(self.covariances[-1])
        columns["mean - nominal"] = self.means[-1] - self.design.states[-1]
        if misses := [finding.miss for finding in self.findings if finding.miss is not None]:
            columns["mean - target"] = np.array(misses[0])
        return [["final state", *columns]] + [
            [unit._labelled(name), *(_figure(column[i] * unit.factor, 4) for column in columns.values())]
            for i, (name, unit) in enumerate(zip(self._model.state_names, self._model.units.state, strict=True))
            if i in self._legend.columns
        ]


def _figure(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}g}"


def text_table(rows: Sequence[Sequence[str]], left: Container[int] = (0,)) -> list[str]:
    """Lines with the cells in columns; those whose index is in `left` start together, and the rest end together."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(cell.ljust(widths[i]) if i in left else cell.rjust(widths[i]) for i, cell in enumerate(row)).rstrip()
        for row in rows
    ]


def cell(value: Any, digits: int = 5) -> str:
    """A figure or a setting as a table shows it."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return f"[{', '.join(cell(entry, digits) for entry in value)}]"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key} = {cell(entry, digits)}' for key, entry in value.items())}}}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def cost_unit(statement: Statement) -> Unit:
    """Known only for a cost that is all delta-v."""
    return statement.model.units.delta_v if len(statement.terms(DeltaVTerm)) == len(statement.costs) else Unit()
