"""Choose a design's figures, and draw them to PNG."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ocp._support import on_all_cores
from ocp.design import Design
from ocp.formulation import Problem
from ocp.report._controls import plot_control, plot_control_entries, plot_delta_v
from ocp.report._convergence import plot_convergence
from ocp.report._states import plot_dispersion, plot_final_ellipses, plot_trajectory
from ocp.validation import MonteCarlo

# By title, the panels of each figure from left to right. A panel is called as panel(ax=...).
Figures: TypeAlias = Mapping[str, Sequence[Callable[..., Any]]]


def standard_figures(problem: Problem, design: Design, result: MonteCarlo | None) -> Figures:
    arguments, model = (problem, design, result), problem._statement.model
    units = model.units.state[: len(problem._statement.legend.states)]
    by_unit = [[i for i, other in enumerate(units) if other == unit] for unit in dict.fromkeys(units)]
    groups = (by_unit if units[0].label else [[i] for i in range(len(units))])[:3]
    planes = [group[:2] for group in groups if len(group) > 1] or [[0, 1]] * (len(units) > 1)
    uncertain = design.covariances is not None or (
        result is not None and bool(np.ptp(result.final_states, axis=0).any())
    )
    controls = [partial(plot_control, *arguments, actuator=index) for index in range(len(model.actuators))]
    if not problem._statement.spends_delta_v and design.gains is None:
        controls = [partial(plot_control_entries, problem, design)] * bool(controls)
    return {
        "Trajectory": [partial(plot_trajectory, *arguments)] * (len(units) > 1),
        "Control": controls,
        "Delta-v": [] if result is None or design.gains is None else [partial(plot_delta_v, problem, design, result)],
        "Dispersion": [partial(plot_dispersion, *arguments, components=group) for group in groups] * uncertain,
        "Final ellipses": [partial(plot_final_ellipses, *arguments, components=pair) for pair in planes] * uncertain,
        "Convergence": [partial(plot_convergence, design)] * bool(design.history),
    }


def render(figures: Figures) -> dict[str, bytes]:
    """PNG images by title, for the figures that have panels. No window or pyplot state is involved."""
    from matplotlib.figure import Figure

    def drawn(title: str) -> bytes:
        panels = figures[title]
        columns = 2 if len(panels) == 4 else min(len(panels), 3)
        rows = math.ceil(len(panels) / columns)
        figure = Figure(figsize=(3.0 + 3.6 * columns, 0.6 + 3.8 * rows), layout="constrained")
        for i, panel in enumerate(panels):
            panel(ax=figure.add_subplot(rows, columns, i + 1))
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=110, metadata={"Software": "ocp", "Title": title})
        return image.getvalue()

    titles = [title for title, panels in figures.items() if panels]
    return dict(zip(titles, on_all_cores(drawn, [(title,) for title in titles]), strict=True))
