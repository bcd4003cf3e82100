"""The tables of a mission's report."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp.mission._choice_report import choice_table, passes_table
from ocp.mission._clock import HOUR
from ocp.mission._delivery import Arrival, Quantity
from ocp.mission._errors import KM_IN_M
from ocp.mission._review import Review
from ocp.report import Table, Tables
from ocp.validation import MonteCarlo


def tables_of(review: Review, result: MonteCarlo | None) -> Tables:
    arrivals = review.baseline.arrivals
    titles = ["Error budget"] if len(arrivals) == 1 else [f"Error budget: {arrival.name}" for arrival in arrivals]
    return {
        "Delivery": _delivery(review, result),
        "Corrections": _burns(review),
        "Choice of epochs": choice_table(review),
        "Without each tracking pass": passes_table(review),
        "If no later correction is made": _outlooks(review),
        **{title: _error_budget(review, arrival) for title, arrival in zip(titles, arrivals, strict=True)},
        "Reference file": reference_table(review),
    }


def _text(values: Any, digits: int = 4) -> str:
    return "" if values is None else ", ".join(f"{value:.{digits}g}" for value in np.atleast_1d(values))


def _delivery(review: Review, result: MonteCarlo | None) -> Table:
    file = review.baseline.file
    rows = [
        ["", "body", "epoch", "nominal", *["in the file"] * bool(file), "bound", "predicted sigma", "sampled sigma"]
    ]
    for arrival in review.baseline.arrivals:
        for measure in arrival.measures.values():
            is_ellipse = measure.quantity is Quantity.B_PLANE and measure.bound is not None
            values: list[Any] = [review.nominal(measure), *([file.value_of(measure)] if file else [])]
            if measure.quantity is Quantity.POSITION:
                values = [None if value is None else np.linalg.norm(value) for value in values]
            rows.append(
                [
                    f"{measure.label} [{measure.quantity.value.unit}]",
                    arrival.body.capitalize(),
                    review.baseline.clock.text(measure.time),
                    *(_text(value, 6) for value in values),
                    _text(measure.spread(measure.bound) if is_ellipse else measure.bound),
                    _text(review.predicted(measure)),
                    _text(result and review.sampled(measure, result)),
                ]
            )
    return rows, (
        "Each is relative to its body. A position is shown as a distance, and its sigma is the root-sum-square over "
        "the axes. A B-plane has T first, then R. The time of arrival is that left until the periapsis."
    )


def _burns(review: Review) -> Table | None:
    plan = review.plan
    sizes = ["planned", "mean", "sigma", f"{100 * plan.table.quantile:g} %"]
    rows = [["", "epoch", "cut-off [h]", "knowledge [km]", "knowledge [m/s]", *(f"{name} [m/s]" for name in sizes)]]
    for burn, node in zip(plan.burns, plan.nodes(plan.burns), strict=True):
        position, velocity = review.knowledge(burn.time - burn.cutoff)
        amounts = np.linalg.norm(review.design.controls[node]), *review.assessment.burn_size(node, plan.table.quantile)
        when = [review.name_of(burn), review.baseline.clock.text(burn.time), f"{burn.cutoff / HOUR:.3g}"]
        known = [_text(position, 3), _text(velocity / KM_IN_M, 3)]
        rows.append([*when, *known, *(f"{amount / KM_IN_M:.3f}" for amount in amounts)])
    note = (
        "The knowledge is the root-sum-square estimation error at the cut-off. The sizes are those of each commanded "
        "burn, with its planned part, by linear covariance analysis."
    )
    return (rows, note) if plan.burns else None


def _outlooks(review: Review) -> Table | None:
    rows = [["after", "of", "semi-axes, 1 sigma [km]", "probability of impact"]]
    for outlook in review.outlooks:
        impact = "" if outlook.impact is None else f"{outlook.impact:.3g}"
        rows.append([review.name_of(outlook.burn), outlook.measure.label, _text(outlook.semi_axes, 3), impact])
    note = (
        "For a normal dispersion, with the planned burns still made. An impact is a periapsis under the entry "
        "radius, if there is one, and otherwise under the mean surface."
    )
    return (rows, note) if review.outlooks else None


def _error_budget(review: Review, arrival: Arrival) -> Table | None:
    columns = {
        measure.label: review.assessment.shares(measure.expression, at=review.plan.node(measure.time))
        for measure in arrival.measures.values()
    }
    sources = dict.fromkeys(source for shares in columns.values() for source in shares)
    rows = [[source, *(f"{100 * shares.get(source, 0):.2f} %" for shares in columns.values())] for source in sources]
    note = "Each source's share of the variance. A station's is that of its measurement noise."
    return ([["source", *columns], *rows], note) if rows else None


def reference_table(review: Review) -> Table | None:
    """The file's burns and jumps."""
    file, clock = review.baseline.file, review.baseline.clock
    if not (file and len(review.departures)):
        return None
    furthest = clock.text(file.rows[0][review.departures.argmax()])
    note = f"The nominal is at most {review.departures.max():.4g} km from the file, at {furthest}."
    rows = [["in the file", "epoch", "velocity [m/s]", "position [km]", "lasts [s]", "in the nominal"]]
    for event in file.events:
        position = _text(event.position_km, 3) if event.kind == "jump" else ""
        lasts = f"{event.duration_s:.0f}" if event.duration_s >= 1 else ""
        fate = "smoothed over" if event in review.left_out else "planned"
        rows.append([event.kind, clock.text(event.t), _text(event.velocity_km_s / KM_IN_M), position, lasts, fate])
    if not file.events:
        return [["in the file"], ["no burn and no jump"]], note
    return rows, f"{note} A burn here is any change of velocity that the forces do not explain."
