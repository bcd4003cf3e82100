"""The bodies and the other paths around a trajectory."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, finite_array, instance
from ocp.formulation import Problem
from ocp.report._style import BOUND

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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


def draw_paths(ax: Axes, paths: Mapping[str, Any] | None, pair: list[int], factors: Array) -> None:
    instance(paths, "plot_trajectory paths", Mapping, type(None))
    for (name, given), (colour, style) in zip((paths or {}).items(), itertools.cycle(_PATH_STYLES)):
        states = finite_array(given, f"plot_trajectory paths {name!r}")
        if states.ndim != 2 or states.shape[1] <= max(pair):
            raise InputError(f"plot_trajectory paths {name!r}: expected rows of states, got shape {states.shape}")
        ax.plot(*(states[:, pair] * factors).T, style, color=colour, linewidth=0.9, label=name)
