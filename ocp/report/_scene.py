"""The bodies and the other paths around a trajectory."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, finite_array, instance
from ocp.design import Design, trajectory_of
from ocp.formulation import Problem, Statement
from ocp.propagation import Flow, typical_scales
from ocp.report._style import BOUND

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRIFT_POINTS = 300
_BODY = "#4A4A4A"
_PATH_STYLES = (("#E69F00", "--"), (BOUND, "--"), ("#CC79A7", ":"))


def draw_bodies(ax: Axes, problem: Problem, times: Array, path: Array, pair: list[int], factors: Array) -> None:
    """A body that lies farther from the `path` (m, 2) than that is wide would shrink it, and is left out."""
    from matplotlib.patches import Ellipse

    stated = [phase.dynamics for phase in problem.phases] or [problem.dynamics]
    width = np.ptp(path, axis=0).max()
    for body in {body.name: body for dynamics in stated for body in dynamics.bodies}.values():
        track = body._track(times)
        if max(pair) >= track.shape[1]:
            continue
        track = track[:, pair]
        if np.maximum(path.min(axis=0) - track, track - path.max(axis=0)).max() > width + body.radius:
            continue
        place = track[-1] * factors
        ax.plot(*(track * factors).T, color=_BODY, linewidth=0.5)
        ax.plot(*place, "o", color=_BODY, markersize=4)
        ax.add_patch(Ellipse(place, *(2 * body.radius * factors), color=_BODY, alpha=0.3, linewidth=0))
        ax.annotate(
            body.name, place, (0, 5), textcoords="offset points", ha="center", fontsize="small", parse_math=False
        )


def draw_drifts(ax: Axes, statement: Statement, design: Design, pair: list[int], factors: Array) -> None:
    """Where the nominal goes if its thrust is lost. They are cut off at the limits that the rest has set."""
    flow = Flow(statement.model, typical_scales(statement, trajectory_of(design))).coasting
    drifts = []
    for term in (term for term in statement.constraints if term.drift):
        for node in term.nodes(len(design.controls)):
            times = design.times[node] + np.linspace(0, term.drift, _DRIFT_POINTS)
            states = flow.chain(design.states[node], times, np.zeros((_DRIFT_POINTS - 1, statement.model.nu)))
            drifts += [states[:, pair] * factors, np.full((1, 2), np.nan)]
    if drifts:
        from matplotlib.lines import Line2D

        x, y = np.vstack(drifts).T
        ax.add_artist(Line2D(x, y, color=_PATH_STYLES[0][0], linewidth=0.6, zorder=1, label="drift with no thrust"))


def draw_paths(ax: Axes, paths: Mapping[str, Any] | None, pair: list[int], factors: Array) -> None:
    instance(paths, "plot_trajectory paths", Mapping, type(None))
    for (name, given), (colour, style) in zip((paths or {}).items(), itertools.cycle(_PATH_STYLES)):
        states = finite_array(given, f"plot_trajectory paths {name!r}")
        if states.ndim != 2 or states.shape[1] <= max(pair):
            raise InputError(f"plot_trajectory paths {name!r}: expected rows of states, got shape {states.shape}")
        ax.plot(*(states[:, pair] * factors).T, style, color=colour, linewidth=0.9, label=name)
