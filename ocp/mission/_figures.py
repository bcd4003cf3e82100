"""The figures of a mission's report."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np

from ocp._support.arguments import Array
from ocp.files import DAY
from ocp.mission._choice_report import choice_panels
from ocp.mission._delivery import Arrival
from ocp.mission._delivery_figures import delivery_panels, outlook_panels
from ocp.mission._errors import KM_IN_M
from ocp.mission._review import Review
from ocp.report import BOUND, NOMINAL, PREDICTED, SAMPLED, Figures, finish
from ocp.validation import MonteCarlo

_BODY_COLORS = SAMPLED, BOUND, "#CC79A7", "#E69F00"
_PATH_POINTS = 3000
_NEAR = 3.0  # times the trajectory's reach: a body further away would shrink the trajectory to a dot
_APPROACH = 8.0  # times its distance at a delivery, within which the path about a body is drawn


def figures_of(review: Review, result: MonteCarlo | None) -> Figures:
    baseline = review.baseline
    history = partial(_history, review, result)
    figures: dict[str, Any] = {
        "Trajectory": [partial(_trajectory, review)],
        "Tracking passes": [partial(_passes, review)] * bool(baseline.tracks),
        "When to correct": choice_panels(review),
        "Knowledge and dispersion": [
            partial(history, slice(0, 3), "position [km]", 1.0),
            partial(history, slice(3, 6), "velocity [m/s]", 1 / KM_IN_M),
        ],
    }
    for arrival in baseline.arrivals:
        title = "Delivery" if len(baseline.arrivals) == 1 else f"Delivery: {arrival.name}"
        about_body = [partial(_approach, review, arrival)] * bool(arrival.table.body or arrival.table.entry_radius_km)
        figures[title] = [*about_body, *delivery_panels(review, arrival, result)]
    return figures | {
        "If no later correction is made": outlook_panels(review),
        "Distance from the file": [partial(_departure, review)] * bool(len(review.departures)),
        **dict.fromkeys(["Control", "Dispersion", "Final ellipses"], ()),
    }


def _mark_burns(review: Review, ax: Any) -> None:
    for style, label, is_listed in ((":", "TCM", True), ("-", "planned burn", False)):
        for order, burn in enumerate(burn for burn in review.plan.burns if bool(burn.number) == is_listed):
            ax.axvline(burn.time / DAY, color="black", linestyle=style, linewidth=0.8, label=None if order else label)


def _plane_of(path: Array) -> Array:
    """Two axes (3, 2) of the plane through the origin that fits a path best."""
    return np.linalg.svd(path, full_matrices=False).Vh[:2].T


def _trajectory(review: Review, *, ax: Any) -> None:
    """With each nearby body where the spacecraft comes closest."""
    ephemeris = review.baseline.ephemeris
    times = np.linspace(0.0, review.baseline.clock.duration, _PATH_POINTS)
    path = review.course.states_at(times)[:, :3]
    plane = _plane_of(path)
    reach = np.linalg.norm(path, axis=1).max()
    unit = 1e3 ** np.floor(np.log10(reach / 10) / 3)

    def draw(positions: Array, style: str, **settings: Any) -> None:
        ax.plot(*(np.atleast_2d(positions) @ plane / unit).T, style, **settings)

    draw(np.zeros(3), "o", color="black", markersize=8, label=str(ephemeris.centre).capitalize())
    colors = itertools.cycle(_BODY_COLORS)
    for body in ephemeris.bodies:
        track = ephemeris.position(body, times)
        if np.linalg.norm(track, axis=1).min() < _NEAR * reach:
            color = next(colors)
            closest = track[np.linalg.norm(track - path, axis=1).argmin()]
            draw(closest, "o", color=color, markersize=7, label=str(body).capitalize())
            scene = ax.dataLim.frozen()  # the rest of its track may run out of the picture
            draw(track, "--", color=color, linewidth=0.8)
            ax.dataLim.set(scene)
    draw(path, "-", color=NOMINAL, linewidth=1.3)
    draw(path[0], "s", color=NOMINAL, markersize=4, label="start")

    for marker, color, label, is_listed in (("^", PREDICTED, "TCM", True), ("*", "black", "planned burn", False)):
        burns = [burn for burn in review.plan.burns if bool(burn.number) == is_listed]
        if burns:
            draw(review.design.states[review.plan.nodes(burns), :3], marker, color=color, label=label)
    for burn in (burn for burn in review.plan.burns if burn.number):
        point = review.design.states[review.plan.node(burn.time), :3] @ plane / unit
        offset = (0, 7) if burn.number % 2 else (0, -14)
        ax.annotate(burn.number, point, xytext=offset, textcoords="offset points", ha="center", fontsize="small")
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
    label = "[km]" if unit == 1 else f"[{unit:,.0f} km]"
    finish(ax, f"in the trajectory's plane {label}", label)


def _approach(review: Review, arrival: Arrival, *, ax: Any) -> None:
    """The path about the body of a delivery."""
    ephemeris, duration = review.baseline.ephemeris, review.baseline.clock.duration

    def relative(times: Array) -> Array:
        return review.course.states_at(times) - ephemeris.state(arrival.body, times)

    (state,) = relative(np.array([arrival.time]))
    reach = _APPROACH * np.linalg.norm(state[:3])
    span = reach / np.linalg.norm(state[3:])
    path = relative(np.linspace(max(arrival.time - span, 0.0), min(arrival.time + span, duration), _PATH_POINTS))[:, :3]
    plane = _plane_of(path)
    angles = np.linspace(0, 2 * np.pi, 200)
    disc = arrival.surface_radius * np.array([np.cos(angles), np.sin(angles)])
    ax.fill(*disc, color=SAMPLED, alpha=0.5, label=arrival.body.capitalize())
    ax.plot(*(path @ plane).T, color=NOMINAL)
    ax.plot(*(path[0] @ plane), "s", color=NOMINAL, markersize=4, label="from")
    ax.plot(*(state[:3] @ plane), "o", color=PREDICTED, label="delivery")
    ax.set_aspect("equal", adjustable="datalim")
    ax.locator_params(nbins=5)
    finish(ax, f"about {arrival.body.capitalize()}, in the path's plane [km]", "[km]")


def _passes(review: Review, *, ax: Any) -> None:
    tracks = review.baseline.tracks
    height = min(16, 120 / len(tracks))
    for row, track in enumerate(tracks):
        ax.plot(track.times / DAY, np.full(len(track.times), row), "|", color=NOMINAL, markersize=height)
    for order, burn in enumerate(review.plan.guided):
        span = np.array([burn.time - burn.cutoff, burn.time]) / DAY
        ax.axvspan(*span, color=PREDICTED, alpha=0.25, linewidth=0, label=None if order else "after the cut-off")
    _mark_burns(review, ax)
    labels = [f"{track.name}, {len(track.times):,}" for track in tracks]
    ax.set_yticks(range(len(labels)), labels, parse_math=False, fontsize="small")
    ax.set_ylim(len(labels) - 0.5, -0.5)
    finish(ax, "time [d]", "source, and its number of epochs")


def _history(review: Review, result: MonteCarlo | None, part: slice, label: str, factor: float, *, ax: Any) -> None:
    def sizes(covariances: Array) -> Array:
        variances = np.trace(covariances[:, part, part], axis1=1, axis2=2)
        return np.sqrt(np.where(variances > 0, variances, np.nan)) * factor

    assessment = review.assessment
    days = assessment.times / DAY
    if result is not None:
        ax.plot(days, sizes(result.covariances), ".", color=SAMPLED, markersize=4, label="sampled dispersion")
    ax.plot(days, sizes(assessment.covariances), color=PREDICTED, label="dispersion")
    ax.plot(days, sizes(assessment.error_covariances), color=NOMINAL, label="knowledge")
    _mark_burns(review, ax)
    if assessment.covariances[:, part, part].any():
        ax.set_yscale("log")
    finish(ax, "time [d]", f"root-sum-square of {label}")


def _departure(review: Review, *, ax: Any) -> None:
    assert review.baseline.file is not None
    ax.plot(review.baseline.file.rows[0] / DAY, review.departures, color=NOMINAL)
    _mark_burns(review, ax)
    if times := [event.t / DAY for event in review.left_out]:
        ax.plot(times, np.zeros(len(times)), "|", color=PREDICTED, markersize=10, label="smoothed over")
    finish(ax, "time [d]", "nominal to file [km]")
