"""The figures of a cruise's report."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np

import ocp
from ocp.examples._cruise_delivery import B_PLANE, ENTRY_ANGLE, POSITION, DeliveryMeasure
from ocp.examples._cruise_mission import Mission

_NOMINAL, _PREDICTED, _BOUND, _SAMPLED = "#0072B2", "#D55E00", "#009E73", "#8A8A8A"
_BODY_COLORS = _SAMPLED, _BOUND, "#CC79A7", "#E69F00"
_DAY = 86400.0
_PATH_POINTS = 3000
_SHOWN_SAMPLES = 2000
_NEAR = 3.0  # times the trajectory's reach: a body further away would shrink the trajectory to a dot


def figures(
    mission: Mission, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None
) -> dict[str, Any]:
    assessment = ocp.assess(problem, design)
    delivery = {ENTRY_ANGLE: _entry_angle, POSITION: _position, B_PLANE: _b_plane}
    history = partial(_history, mission, assessment, result)
    return {
        "Trajectory": [partial(_trajectory, mission, problem, design)],
        "Tracking passes": [partial(_passes, mission, design)] * bool(mission.passes),
        "Knowledge and dispersion": [
            partial(history, slice(0, 3), "position [km]", 1.0),
            partial(history, slice(3, 6), "velocity [m/s]", 1e3),
        ],
        "Delivery": [partial(delivery[key], measure, assessment, result) for key, measure in mission.measures.items()],
        "Distance from the file": [partial(_departure, mission, problem, design)] * (mission.file_rows is not None),
        **dict.fromkeys(["Control", "Dispersion", "Final ellipses"], ()),
    }


def _finish(ax: Any, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small", frameon=False)


def _mark_corrections(mission: Mission, times: np.ndarray, ax: Any) -> None:
    for order, node in enumerate(mission.burn_nodes):
        ax.axvline(times[node] / _DAY, color="black", linestyle=":", linewidth=1, label=None if order else "TCM")


def _trajectory(mission: Mission, problem: ocp.Problem, design: ocp.Design, *, ax: Any) -> None:
    """In the plane that fits it best, with each nearby body where the spacecraft comes closest."""
    times = np.linspace(design.times[0], design.times[-1], _PATH_POINTS)
    path = ocp.sample(problem, design, problem.dynamics.state[:3], times)
    plane = np.linalg.svd(path, full_matrices=False).Vh[:2].T
    reach = np.linalg.norm(path, axis=1).max()
    unit = 1e3 ** np.floor(np.log10(reach / 10) / 3)

    def draw(positions: np.ndarray, style: str, **settings: Any) -> None:
        ax.plot(*(np.atleast_2d(positions) @ plane / unit).T, style, **settings)

    draw(np.zeros(3), "o", color="black", markersize=8, label=str(mission.ephemeris.centre).capitalize())
    colors = itertools.cycle(_BODY_COLORS)
    for body in mission.ephemeris.bodies:
        track = mission.ephemeris.position(body, times)
        if np.linalg.norm(track, axis=1).min() < _NEAR * reach:
            color = next(colors)
            closest = track[np.linalg.norm(track - path, axis=1).argmin()]
            draw(closest, "o", color=color, markersize=7, label=str(body).capitalize())
            scene = ax.dataLim.frozen()  # the rest of its track may run out of the picture
            draw(track, "--", color=color, linewidth=0.8)
            ax.dataLim.set(scene)
    draw(path, "-", color=_NOMINAL, linewidth=1.3)
    draw(path[0], "s", color=_NOMINAL, markersize=4, label="start")
    if mission.burn_nodes:
        draw(design.states[mission.burn_nodes, :3], "^", color=_PREDICTED, label="TCM")
    for number, node in enumerate(mission.burn_nodes, 1):
        offset = (0, 7) if number % 2 else (0, -14)
        point = design.states[node, :3] @ plane / unit
        ax.annotate(number, point, xytext=offset, textcoords="offset points", ha="center", fontsize="small")
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
    label = "[km]" if unit == 1 else f"[{unit:,.0f} km]"
    _finish(ax, f"in the trajectory's plane {label}", label)


def _passes(mission: Mission, design: ocp.Design, *, ax: Any) -> None:
    for row, nodes in enumerate(mission.passes.values()):
        ax.plot(design.times[nodes] / _DAY, np.full(len(nodes), row), "|", color=_NOMINAL, markersize=16)
    for order, (node, cutoff) in enumerate(zip(mission.burn_nodes, mission.cutoffs, strict=True)):
        span = np.array([design.times[node] - cutoff, design.times[node]]) / _DAY
        ax.axvspan(*span, color=_PREDICTED, alpha=0.25, linewidth=0, label=None if order else "after the cut-off")
    _mark_corrections(mission, design.times, ax)
    labels = [f"{name}\n{len(nodes)} measurements" for name, nodes in mission.passes.items()]
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    _finish(ax, "time [d]", "")


def _history(
    mission: Mission,
    assessment: ocp.Assessment,
    result: ocp.MonteCarlo | None,
    part: slice,
    label: str,
    factor: float,
    *,
    ax: Any,
) -> None:
    def sizes(covariances: np.ndarray) -> np.ndarray:
        variances = np.trace(covariances[:, part, part], axis1=1, axis2=2)
        return np.sqrt(np.where(variances > 0, variances, np.nan)) * factor

    days = assessment.times / _DAY
    if result is not None:
        ax.plot(days, sizes(result.covariances), ".", color=_SAMPLED, markersize=4, label="sampled dispersion")
    ax.plot(days, sizes(assessment.covariances), color=_PREDICTED, label="dispersion")
    ax.plot(days, sizes(assessment.error_covariances), color=_NOMINAL, label="knowledge")
    _mark_corrections(mission, assessment.times, ax)
    if assessment.covariances[:, part, part].any():
        ax.set_yscale("log")
    _finish(ax, "time [d]", f"root-sum-square of {label}")


def _entry_angle(
    measure: DeliveryMeasure, assessment: ocp.Assessment, result: ocp.MonteCarlo | None, *, ax: Any
) -> None:
    nominal = measure.at(assessment.states[-1]).item()
    sigma = measure.spread(assessment.covariance(measure.expression))
    if result is not None and sigma:
        counts, edges = np.histogram(measure.at(result.final_states), 60, density=True)
        ax.stairs(counts, edges, fill=True, color=_SAMPLED, alpha=0.6, label="samples")
    if sigma:
        scores = np.linspace(-4, 4, 200)
        density = np.exp(-(scores**2) / 2) / (sigma * np.sqrt(2 * np.pi))
        ax.plot(nominal + sigma * scores, density, color=_PREDICTED, label="predicted")
    for side in (-3, 3) if measure.bound else ():
        ax.axvline(nominal + side * measure.bound, color=_BOUND, label="3 x the bound" if side > 0 else None)
    ax.locator_params(nbins=5)
    _finish(ax, "entry angle [deg]", "density [1/deg]")


def _position(measure: DeliveryMeasure, assessment: ocp.Assessment, result: ocp.MonteCarlo | None, *, ax: Any) -> None:
    """Along the velocity, and across it in the orbit's plane."""
    position, velocity = np.split(assessment.states[-1], 2)
    directions = np.array([velocity, np.cross(velocity, np.cross(position, velocity))])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    view = directions / np.where(lengths > 0, lengths, 1.0)
    misses = None if result is None else (measure.at(result.final_states) - position) @ view.T
    _scatter(ax, np.zeros(2), misses, view @ assessment.covariances[-1, :3, :3] @ view.T, None)
    _finish(ax, "miss along the track [km]", "across the track, in plane [km]")


def _b_plane(measure: DeliveryMeasure, assessment: ocp.Assessment, result: ocp.MonteCarlo | None, *, ax: Any) -> None:
    aim = measure.at(assessment.states[-1])[0]
    points = None if result is None else measure.at(result.final_states)
    _scatter(ax, aim, points, assessment.covariance(measure.expression), measure.bound)
    ax.set_aspect("equal", adjustable="datalim")
    ax.invert_yaxis()  # R points south
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(nbins=5)
    _finish(ax, "B . T [km]", "B . R [km]")


def _scatter(ax: Any, centre: np.ndarray, points: np.ndarray | None, covariance: np.ndarray, bound: Any) -> None:
    if points is not None:
        ax.plot(*points[:_SHOWN_SAMPLES].T, ".", color=_SAMPLED, markersize=2, alpha=0.5, label="samples")
    angles = np.linspace(0, 2 * np.pi, 200)
    for matrix, style in (
        (bound, (_BOUND, "-", "3 x the bound")),
        (covariance, (_PREDICTED, "--", "predicted 3 sigma")),
    ):
        if matrix is not None:
            variances, axes = np.linalg.eigh(matrix)
            ring = 3 * axes * np.sqrt(variances.clip(min=0.0)) @ [np.cos(angles), np.sin(angles)]
            ax.plot(*(centre + ring.T).T, color=style[0], linestyle=style[1], label=style[2])


def _departure(mission: Mission, problem: ocp.Problem, design: ocp.Design, *, ax: Any) -> None:
    times, distances = mission.departures(problem, design)
    ax.plot(times / _DAY, distances, color=_NOMINAL)
    _mark_corrections(mission, design.times, ax)
    for order, event in enumerate(mission.unscheduled):
        ax.axvline(event.t / _DAY, color=_PREDICTED, linewidth=1, label=None if order else "not in the schedule")
    _finish(ax, "time [d]", "nominal to file [km]")
