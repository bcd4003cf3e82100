"""Figures of the control and of what it costs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, count, instance
from ocp.design import Design
from ocp.formulation import Problem, timeline_of
from ocp.problem import NormTerm
from ocp.propagation import matching_statement
from ocp.report._style import BOUND, NOMINAL, PREDICTED, SAMPLED, axes, finish
from ocp.uncertainty import largest_deviation, norm_margin
from ocp.validation import MonteCarlo

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_control(
    problem: Problem, design: Design, result: MonteCarlo | None = None, *, actuator: int = 0, ax: Axes | None = None
) -> Axes:
    """|u| over time: the nominal, its bound at the control limit's risk (or 99 %), the limit and samples.

    Args:
        actuator: Which to show, if the problem has several.
    """
    statement = matching_statement(problem, design, "plot_control")
    model = statement.model
    if not model.actuators:
        raise InputError("plot_control problem: expected dynamics with a control")
    shown = model.actuators[count(actuator, "plot_control actuator", 0, len(model.actuators) - 1)]
    ax = axes(ax)
    times, unit = design.times * model.units.time.factor, model.control_unit(shown)
    factor = unit.factor
    timeline = timeline_of(statement, design.times)
    acts = statement.available(len(design.controls))[:, shown.entries[0]]
    commanded = np.flatnonzero((timeline.burns | timeline.corrections) & acts)

    changes = model.changes(design.times, design.controls)
    growth = shown.sizes(design.controls + changes) - shown.sizes(design.controls)

    def draw(sizes: Array, marker: str, **style: Any) -> None:
        """One line for all rows of `sizes`, (rows, N). Over a segment each grows as a linear nominal does."""
        rows = np.where(acts, np.atleast_2d(sizes) * factor, np.nan)
        if shown.impulsive:
            ax.plot(np.tile(times[commanded], len(rows)), rows[:, commanded].ravel(), marker, **style)
        else:
            ends = np.stack([rows, rows + growth * factor], axis=2).reshape(len(rows), -1)
            steps = np.pad(ends, [(0, 0), (0, 1)], constant_values=np.nan)
            ax.plot(np.tile(times.repeat(2)[1:], len(rows)), steps.ravel(), **style)

    limits = [term for term in statement.terms(NormTerm) if term.entries == shown.entries]
    nominal = shown.sizes(design.controls)
    if result is not None:
        draw(shown.sizes(result.commands), ".", color=SAMPLED, linewidth=0.4, alpha=0.5, label="samples")
    if design.control_covariances is not None:
        risk = next((term.risk for term in limits if term.risk), 0.01)
        bound = nominal + norm_margin(risk, len(shown.entries)) * largest_deviation(
            shown.block(design.control_covariances)
        )
        draw(bound, "v", color=PREDICTED, linewidth=1.2, label=f"{100 * (1 - risk):g} % bound")
    draw(nominal, "o", color=NOMINAL, linewidth=1.2, label="nominal")
    for i, level in enumerate(level for term in limits for level in (term.maximum, term.minimum) if level):
        ax.axhline(level * factor, color=BOUND, linestyle="--", linewidth=1, label=None if i else "limit")
    name = "impulse" if shown.impulsive else "control magnitude"
    phases = [phase for phase, place in statement.legend.phases.items() if shown.entries[0] in place.entries]
    if len(model.actuators) > 1 and phases:
        name += f" in {phases[0]}"
    if len(commanded) == 1:  # one burn has no range of its own
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return finish(ax, model.units.time._labelled("time"), unit._labelled(name))


def plot_control_entries(problem: Problem, design: Design, *, ax: Axes | None = None) -> Axes:
    """Each entry of the nominal control over time, for a control whose norm means nothing."""
    statement = matching_statement(problem, design, "plot_control")
    model, ax = statement.model, axes(ax)
    values = np.where(statement.available(len(design.controls)), design.controls * model.units.control.factor, np.nan)
    for name, entry in zip(model.control_names, values.T, strict=True):
        ax.plot(design.times.repeat(2)[1:-1] * model.units.time.factor, entry.repeat(2), linewidth=1.2, label=name)
    return finish(ax, model.units.time._labelled("time"), model.units.control._labelled("control"))


def plot_delta_v(problem: Problem, design: Design, result: MonteCarlo, *, ax: Axes | None = None) -> Axes:
    """The histogram of sampled delta-v, with the nominal, the sampled quantile and the design's budget."""
    statement = matching_statement(problem, design, "plot_delta_v")
    instance(result, "plot_delta_v result", MonteCarlo)
    ax, unit, quantile = axes(ax), statement.model.units.delta_v, statement.quantile or 0.99
    flown = result.delta_v[np.isfinite(result.delta_v)] * unit.factor
    if len(flown):
        pad = 1e-6 * flown.max() or 1.0
        ax.stairs(*np.histogram(flown, 60, (flown.min() - pad, flown.max() + pad)), fill=True, color=SAMPLED, alpha=0.6)
    marks = [
        ("nominal", design.delta_v, NOMINAL),
        (f"sampled {100 * quantile:g} %", result.delta_v_quantile(quantile), "black"),
        ("budget", design.delta_v_bound, PREDICTED),
    ]
    for name, value, color in marks:
        if value is not None and np.isfinite(value):
            ax.axvline(value * unit.factor, color=color, label=f"{name}: {value * unit.factor:.4g}")
    return finish(ax, unit._labelled("delta-v"), "samples")
