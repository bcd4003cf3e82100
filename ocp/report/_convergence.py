"""The figure of a solve's history."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from ocp._support.arguments import instance
from ocp.design import Design
from ocp.report._style import NOMINAL, PREDICTED, SAMPLED, axes, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_convergence(design: Design, *, ax: Axes | None = None) -> Axes:
    """Each step's violation, and its cost's relative distance from the last cost of its phase."""
    instance(design, "plot_convergence design", Design)
    ax, first = axes(ax), 1
    for phase, group in itertools.groupby(design.history, key=lambda step: step.phase):
        steps = list(group)
        numbers = np.arange(first, first + len(steps))
        costs, violations = np.array([(step.cost, step.violation) for step in steps]).T
        gaps = np.abs(costs - costs[-1]) / (abs(costs[-1]) or 1.0)
        for values, color, label in ((gaps, NOMINAL, "cost error"), (violations, PREDICTED, "violation")):
            shown = np.where(values > 0, values, np.nan)
            ax.plot(numbers, shown, ".-", color=color, linewidth=1, label=label if first == 1 else None)
        ax.axvline(first - 0.5, color=SAMPLED, linewidth=0.8)
        ax.text(first - 0.2, 0.02, phase, transform=ax.get_xaxis_transform(), rotation=90, fontsize="small")
        first += len(steps)
    if any(step.violation > 0 for step in design.history):
        ax.set_yscale("log")
    return finish(ax, "iteration", "relative size")
