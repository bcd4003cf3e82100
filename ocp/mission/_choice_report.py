"""What a search for epochs found, and what each tracking pass is worth, for the report."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ocp.files import DAY
from ocp.mission._clock import HOUR
from ocp.mission._errors import KM_IN_M
from ocp.mission._review import Review
from ocp.mission._scheduling import spans_of
from ocp.report import BOUND, NOMINAL, Table, finish
from ocp.scheduling import WORTH_A_BURN, EpochChoice, Option

_SHOWN_COSTS = 2.5  # times the least
_PASS_ROWS = 0.18  # of the figure's height
_LABELLED_BURNS = 8


def choice_table(review: Review) -> Table | None:
    choice, clock = review.choice, review.baseline.clock
    if choice is None:
        return None

    def row(name: str, option: Option) -> list[str]:
        budget = "not valid" if option.cost is None else f"{option.cost / KM_IN_M:.3f}"
        dates = ", ".join(f"{clock.date_of(time):%m-%d %H:%M}" for time in option.times)
        return [name, str(len(option.times)), budget, dates]

    rows = [["", "corrections", "budget [m/s]", f"epochs [{clock.system}]"], row("first guess", choice.first_guess)]
    rows += [row("chosen" if option.times is choice.times else "best", option) for option in choice.by_number]
    note = "Each row is a solved design. Only the chosen one is flown in the Monte Carlo."
    if review.asked.most:
        tried = len(choice.by_number)
        if len(choice.times) < tried:
            note += f" More than {len(choice.times)} corrections save less than {100 * WORTH_A_BURN:g} %."
        else:
            note += f" The last still pays, {'and no more fit' if tried < review.asked.most else 'so more may too'}."
    return rows, note


def passes_table(review: Review) -> Table | None:
    asked, clock = review.asked, review.baseline.clock
    if not (bool(asked.choose) if asked.rank_passes is None else asked.rank_passes) or not review.passes:
        return None
    bounds = [f"{name} [% of its bound]" for name in review.passes[0].deliveries]
    rows = [["without", "from", "to [h later]", "passes", "budget [m/s]", *bounds, "bounds hold"]]
    for each in review.passes:
        when = [each.source, clock.text(each.start), f"{(each.end - each.start) / HOUR:.1f}", str(each.passes)]
        shares = [f"{100 * share:.1f}" for share in each.deliveries.values()]
        rows.append([*when, f"{each.budget / KM_IN_M:.3f}", *shares, "yes" if each.keeps_requirements else "no"])
    return rows, (
        "By linear analysis, with the gains kept. The rank is by the largest relative rise in the budget or in a "
        "delivery's sigma. Two passes that each stand in for the other both rank low, so they cannot both be dropped."
    )


def choice_panels(review: Review) -> list[Any]:
    return [partial(_profile, review, review.choice)] if review.choice else []


def _profile(review: Review, choice: EpochChoice, *, ax: Any) -> None:
    """The budget with one correction moved and the others held, above the passes."""
    epochs, costs = choice.profile()
    costs = costs / KM_IN_M
    at_choice = costs[np.arange(len(costs)), np.abs(choice.times[:, None] - epochs).argmin(axis=1)]
    for number, row in enumerate(costs, 1):
        ax.plot(epochs / DAY, row, ".-", markersize=2, label=f"TCM {number}" * (len(costs) <= _LABELLED_BURNS))
    ax.plot(choice.times / DAY, at_choice, "o", color="black", markersize=5, label="chosen")
    if choice.first_guess.cost is not None:
        first = choice.first_guess
        level = np.full(len(first.times), choice.first_guess.cost / KM_IN_M)
        ax.plot(first.times / DAY, level, "x", color=BOUND, label="first guess")
    for order, span in enumerate(spans_of(review.asked.blackouts, "blackouts", review.baseline.clock)):
        ax.axvspan(*span / DAY, color="grey", alpha=0.25, linewidth=0, label=None if order else "blackout")

    # The nominal's own delta-v would flatten the curves.
    nominal = choice.design.delta_v / KM_IN_M
    low, high = ax.get_ylim()
    least = float(np.nanmin(costs, initial=choice.design.cost / KM_IN_M))
    reach = min(high, nominal + _SHOWN_COSTS * max(least - nominal, least / 100)) - least
    ax.set_ylim(max(low, least - reach / 10) - reach * _PASS_ROWS * 2, least + reach)
    ax.set_xlim(0.0, review.baseline.clock.duration / DAY)
    sources = list(dict.fromkeys(track.source for track in review.baseline.tracks))
    for track in review.baseline.tracks:
        height = _PASS_ROWS * (1 - (sources.index(track.source) + 0.5) / len(sources))
        style = {"color": NOMINAL, "markersize": 3, "transform": ax.get_xaxis_transform()}
        ax.plot(track.times / DAY, np.full(len(track.times), height), "|", **style)
        ax.text(1.005, height, track.source, transform=ax.transAxes, va="center", size="x-small", parse_math=False)
    finish(ax, "epoch [d]", "budget, with one correction moved [m/s]", legend_columns=6)
