"""The outcome of a Monte Carlo, and its text."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.design import Design
from ocp.problem._arrays import Array, probability
from ocp.problem._costs import DeltaVTerm
from ocp.problem._model import Model
from ocp.problem._statement import Statement
from ocp.problem._units import Unit
from ocp.uncertainty._matrices import standard_deviations
from ocp.validation._verdicts import Finding


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarlo:
    """What became of the samples. Print it for a table.

    Attributes:
        design: The one that was flown; its `covariances` are the prediction.
        lost: Samples that could not be integrated. They break every constraint from then on, cost
            infinite delta-v, and are left out of means and covariances.
        findings: One for each risk, each dispersion bound and the delta-v budget.
        joint_violation: The share of samples that break any `Chance` constraint at any node.
        delta_v, final_states: Of every sample; shapes (samples,) and (samples, nx).
        means, covariances: Of the true state; shapes (N + 1, nx) and (N + 1, nx, nx).
        paths, commands: Of the first hundred samples; shapes (m, N + 1, nx) and (m, N, nu).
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
    _model: Model = field(repr=False)

    @property
    def passed(self) -> bool:
        """The design is verified, no sample was lost, and no promise is shown to be violated."""
        return self.design.converged and not self.lost and all(f.verdict != "violated" for f in self.findings)

    def finding(self, name: str) -> Finding:
        """The finding on the constraint of that name."""
        for finding in self.findings:
            if finding.name == name:
                return finding
        raise KeyError(f"no finding is called {name!r}; there are {[finding.name for finding in self.findings]}")

    def delta_v_quantile(self, quantile: float) -> float:
        return float(np.quantile(self.delta_v, probability(quantile, "quantile"), method="inverted_cdf"))

    def __repr__(self) -> str:
        return f"<MonteCarlo of {self.samples:,} samples, {'passed' if self.passed else 'FAILED'}>"

    def __str__(self) -> str:
        lines = [f"Monte Carlo of {self.samples:,} samples, seed {self.seed}: {'passed' if self.passed else 'FAILED'}"]
        if not self.design.converged:
            lines.append("The design itself did not converge or verify.")
        if self.lost:
            lines.append(f"{self.lost:,} samples were lost: their paths could not be integrated.")
        if self.findings:
            lines += ["", *text_table(self._finding_rows())]
        return "\n".join([*lines, "", *text_table(self._delta_v_rows()), "", *text_table(self._final_state_rows())])

    def _finding_rows(self) -> list[list[str]]:
        rows = [["promise", "promised", "sampled", "99 % interval", "node", "verdict"]]
        for finding in self.findings:
            factor, unit = (100, "%") if finding.kind == "risk" else (1, "x")
            values = finding.promised, finding.sampled, *finding.interval
            promised, sampled, low, high = (f"{factor * value:.3g}" for value in values)
            node = "" if finding.node is None else str(finding.node)
            rows.append(
                [
                    finding.name,
                    f"{promised} {unit}",
                    f"{sampled} {unit}",
                    f"{low} to {high} {unit}",
                    node,
                    finding.verdict,
                ]
            )
        return rows

    def _delta_v_rows(self) -> list[list[str]]:
        unit = self._model.units.delta_v
        figures = {"nominal": self.design.delta_v, "mean": float(self.delta_v.mean())}
        figures |= {f"{100 * q:g} %": self.delta_v_quantile(q) for q in (0.5, 0.9, 0.99)}
        if self.design.delta_v_bound is not None:
            figures["budget"] = self.design.delta_v_bound
        return [["", *figures], [unit._labelled("delta-v"), *(f"{v * unit.factor:.5g}" for v in figures.values())]]

    def _final_state_rows(self) -> list[list[str]]:
        predicted = self.design.covariances
        columns = {} if predicted is None else {"predicted sigma": standard_deviations(predicted[-1])}
        columns["sampled sigma"] = standard_deviations(self.covariances[-1])
        columns["mean - nominal"] = self.means[-1] - self.design.states[-1]
        return [["final state", *columns]] + [
            [unit._labelled(name), *(f"{column[i] * unit.factor:.4g}" for column in columns.values())]
            for i, (name, unit) in enumerate(zip(self._model.state_names, self._model.units.state, strict=True))
        ]


def text_table(rows: list[list[str]], left: Container[int] = (0,)) -> list[str]:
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
