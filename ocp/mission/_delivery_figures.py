"""The figures of a mission's deliveries."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ocp._support.arguments import Array
from ocp.mission._delivery import Arrival, Measure, Quantity
from ocp.mission._review import Outlook, Review
from ocp.report import BOUND, PREDICTED, SAMPLED, finish
from ocp.uncertainty import square_root
from ocp.validation import MonteCarlo

_SHOWN_SAMPLES = 2000
_SIGMAS = 3
_ANGLES = np.linspace(0, 2 * np.pi, 400)
_CIRCLE = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


def delivery_panels(review: Review, arrival: Arrival, result: MonteCarlo | None) -> list[Callable[..., Any]]:
    planes = {Quantity.POSITION: partial(_position, arrival), Quantity.B_PLANE: _b_plane}
    draw: Any = {quantity: planes.get(quantity, _histogram) for quantity in arrival.measures}
    return [partial(draw[quantity], review, measure, result) for quantity, measure in arrival.measures.items()]


def outlook_panels(review: Review) -> list[Callable[..., Any]]:
    """One for each delivery that has a B-plane."""
    panels: list[Callable[..., Any]] = []
    for arrival in review.baseline.arrivals:
        measure = arrival.measures.get(Quantity.B_PLANE)
        if outlooks := [outlook for outlook in review.outlooks if outlook.measure is measure]:
            panels.append(partial(_ellipses, review, arrival, outlooks))
    return panels


def _histogram(review: Review, measure: Measure, result: MonteCarlo | None, *, ax: Any) -> None:
    nominal = review.nominal(measure).item()
    sigma = review.predicted(measure)
    if result is not None and sigma:
        counts, edges = np.histogram(review.samples(measure, result), 60, density=True)
        ax.stairs(counts, edges, fill=True, color=SAMPLED, alpha=0.6, label="samples")
    if sigma:
        scores = np.linspace(-4, 4, 200)
        density = np.exp(-(scores**2) / 2) / (sigma * np.sqrt(2 * np.pi))
        ax.plot(nominal + sigma * scores, density, color=PREDICTED, label="predicted")
    for side in (-_SIGMAS, _SIGMAS) if measure.bound else ():
        ax.axvline(nominal + side * measure.bound, color=BOUND, label=f"{_SIGMAS} x the bound" if side > 0 else None)
    ax.locator_params(nbins=5)
    ax.ticklabel_format(useOffset=False, axis="x")
    words, unit, *_ = measure.quantity.value
    finish(
        ax, f"{'time to periapsis' if measure.quantity is Quantity.ARRIVAL else words} [{unit}]", f"density [1/{unit}]"
    )


def _position(arrival: Arrival, review: Review, measure: Measure, result: MonteCarlo | None, *, ax: Any) -> None:
    """Along the velocity about the body, and across it in the orbit's plane."""
    state = review.design.states[review.plan.node(measure.time)]
    position, velocity = np.split(state - review.baseline.ephemeris.state(arrival.body, measure.time), 2)
    directions = np.array([velocity, np.cross(velocity, np.cross(position, velocity))])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    view = directions / np.where(lengths > 0, lengths, 1.0)
    misses = None if result is None else (review.samples(measure, result) - position) @ view.T
    _scatter(ax, np.zeros(2), misses, view @ review.covariance(measure) @ view.T, None)
    finish(ax, "miss along the track [km]", "across the track, in plane [km]")


def _b_plane(review: Review, measure: Measure, result: MonteCarlo | None, *, ax: Any) -> None:
    points = None if result is None else review.samples(measure, result)
    _scatter(ax, review.nominal(measure), points, review.covariance(measure), measure.bound)
    _finish_b_plane(ax, "")


def _ellipses(review: Review, arrival: Arrival, outlooks: list[Outlook], *, ax: Any) -> None:
    aim = review.nominal(outlooks[0].measure)
    for outlook in outlooks:
        ax.plot(*_ring(aim, outlook.covariance), label=review.name_of(outlook.burn))
    scene = ax.dataLim.frozen()  # the body may be far larger than the ellipses
    ax.fill(*review.impact_parameter(arrival) * _CIRCLE, color=SAMPLED, alpha=0.25, label="impact")
    ax.dataLim.set(scene)
    _finish_b_plane(ax, f"{arrival.name}, {_SIGMAS} sigma: ")


def _finish_b_plane(ax: Any, prefix: str) -> None:
    ax.set_aspect("equal", adjustable="datalim")
    ax.invert_yaxis()  # R points south
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(nbins=5)
    finish(ax, f"{prefix}B . T [km]", "B . R [km]")


def _ring(centre: Array, covariance: Array) -> Array:
    return centre[:, None] + _SIGMAS * square_root(covariance) @ _CIRCLE


def _scatter(ax: Any, centre: Array, points: Array | None, covariance: Array, bound: Array | None) -> None:
    if points is not None:
        ax.plot(*points[:_SHOWN_SAMPLES].T, ".", color=SAMPLED, markersize=2, alpha=0.5, label="samples")
    if bound is not None:
        ax.plot(*_ring(centre, bound), color=BOUND, label=f"{_SIGMAS} x the bound")
    ax.plot(*_ring(centre, covariance), "--", color=PREDICTED, label=f"predicted {_SIGMAS} sigma")
