"""A conjunction's summary, tables and figures."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ocp.conjunction._encounter import Encounter
from ocp.conjunction._event import Event
from ocp.conjunction._sampling import COLLISION
from ocp.conjunction._situation import Situation
from ocp.mission import KM_IN_M
from ocp.report import BOUND, NOMINAL, PREDICTED, SAMPLED, Figures, Table, Tables, finish
from ocp.uncertainty import gram
from ocp.validation import MonteCarlo

SUMMARY_LABELS = {
    "pc_2d": "probability of collision, 2-D",
    "pc_3d": "probability of collision, 3-D",
    "pc_2d_applies": "the 2-D probability applies",
    "pc_diluted": "low only because the covariance is wide",
    "pc_limit": "limit on the probability",
    "pc_after": "probability after the burn",
    "dv": "burn",
    "burn_rtn": "burn, radial, along the track and normal",
    "lead_orbits": "orbits from the burn to the closest approach",
}
_SIGMAS = 3.0
_CIRCLE = np.array([np.cos(np.linspace(0, 2 * np.pi, 200)), np.sin(np.linspace(0, 2 * np.pi, 200))])
_SHOWN_SIZES = 6.0  # times the least burn
_STANDARD_FIGURES = "Trajectory", "Control", "Delta-v", "Dispersion", "Final ellipses", "Convergence"


def summary_of(situation: Situation, result: MonteCarlo | None) -> dict[str, Any]:
    risks, burn = [event.risk for event in situation.events], situation.burn
    figures = {
        "pc_2d": sum(risk.pc_2d for risk in risks),
        "pc_3d": sum(risk.pc_3d for risk in risks),
        "pc_2d_applies": all(risk.applies_2d for risk in risks),
        "pc_diluted": any(risk.is_diluted(situation.limit) for risk in risks),
        "pc_limit": situation.limit,
        "pc_after": sum(_after(situation)),
        "dv_m_s": burn.size / KM_IN_M if burn else 0.0,
        "burn_rtn_m_s": (burn.rtn / KM_IN_M).tolist() if burn else [0.0] * 3,
        "burn_epoch": situation.text(burn.time) if burn else None,
        "lead_orbits": -burn.time / situation.period if burn else None,
    }
    return figures | ({"mc_pc_after": result.finding(COLLISION).sampled} if result else {})


def messages_table(situation: Situation) -> Table:
    rows = [["other object", "closest approach", "miss [m]", "speed [m/s]", "radius [m]", "2-D", "3-D", "after"]]
    for event, after in zip(situation.events, _after(situation), strict=True):
        message = event.message
        miss, speed = np.linalg.norm((message.primary.state - message.secondary.state).reshape(2, 3), axis=1)
        sizes = [f"{each / KM_IN_M:.5g}" for each in (miss, speed, event.encounter.radius)]
        probabilities = [f"{each:.3e}" for each in (event.risk.pc_2d, event.risk.pc_3d, after)]
        rows.append([message.secondary.name, situation.text(event.tca), *sizes, *probabilities])
    return rows, " ".join(_findings(situation))


def tables_of(situation: Situation) -> Tables:
    remarks = [["remark"], *([remark] for remark in situation.remarks)], "What was repaired, or passed over."
    return {
        "Probability of collision": messages_table(situation),
        "The messages": remarks if situation.remarks else None,
    }


def figures_of(situation: Situation) -> Figures:
    figures: dict[str, Any] = dict.fromkeys(_STANDARD_FIGURES, ())
    for index, event in enumerate(situation.events):
        panels = [partial(_plane, event.encounter, "with no burn")]
        if situation.plan:
            panels.append(partial(_plane, situation.plan.best.encounters[index][0], "after the burn"))
        which = f" {index + 1}: {event.message.secondary.name}" * (len(situation.events) > 1)
        figures[f"Encounter plane{which}"] = panels
    return figures | {"Delta-v against lead time": [partial(_lead, situation)] * bool(situation.plan)}


def _after(situation: Situation) -> list[float]:
    if situation.plan is None:
        return [event.risk.pc_3d for event in situation.events]
    return [sum(each.probability for each in parts) for parts in situation.plan.best.encounters]


def _findings(situation: Situation) -> Iterator[str]:
    limit = f"the limit of {situation.limit:g}"
    yield f"The 3-D probability is {'above' if situation.plan else 'within'} {limit}."
    if situation.plan and not situation.conjunction.execution:
        yield "The burn is taken as exact, since no [execution] table states its error."
    for event in situation.events:
        name = event.message.secondary.name
        if not event.risk.applies_2d:
            yield f"For {name} the 2-D value does not apply, since {_cause(event)}."
        if event.risk.is_diluted(situation.limit):
            yield (
                f"For {name} it is low only because the covariance is wide: with better tracking it could reach "
                f"{event.risk.pc_narrower:.1e}."
            )


def _cause(event: Event) -> str:
    if event.encounter.is_fast:
        return "the errors bend along the orbits, or change during the encounter"
    return "the encounter is too slow for straight paths"


def _plane(encounter: Encounter, title: str, *, ax: Any) -> None:
    """On the principal axes, which differ so much in length that they get a scale each."""
    mean, factor, _ = encounter.plane(at_peak=True)
    variances, axes = np.linalg.eigh(gram(factor))
    centre = np.abs(mean @ axes)[::-1, None] / KM_IN_M
    sigmas = np.sqrt(variances.clip(min=0.0))[::-1, None] / KM_IN_M
    ax.fill(*encounter.radius / KM_IN_M * _CIRCLE, color=PREDICTED, linewidth=1.5, label="hard body")
    ax.plot(*centre, "o", color=NOMINAL, markersize=4, label="mean")
    for count, style in ((1.0, "-"), (_SIGMAS, "--")):
        ax.plot(*(centre + count * sigmas * _CIRCLE), style, color=NOMINAL, linewidth=1, label=f"{count:g} sigma")
    finish(ax, "along the widest error [m]", "across it [m]", legend_columns=4)
    ax.set_title(f"{title}: {encounter.probability:.2e}", pad=24)


def _lead(situation: Situation, *, ax: Any) -> None:
    assert situation.plan is not None
    best, times, burns = situation.plan
    leads, sizes = -times / situation.period, np.linalg.norm(burns, axis=1) / KM_IN_M
    ax.plot(leads, sizes, color=SAMPLED, linewidth=1)
    for side, label, color in ((1, "forwards", NOMINAL), (-1, "backwards", BOUND)):
        ax.plot(leads, np.where(side * burns[:, 1] > 0, sizes, np.nan), ".", color=color, label=label)
    ax.plot(-best.burn.time / situation.period, best.burn.size / KM_IN_M, "o", color="black", label="chosen")
    ax.set_ylim(0.0, min(1.05 * ax.get_ylim()[1], _SHOWN_SIZES * best.burn.size / KM_IN_M))
    finish(ax, "lead before the closest approach [orbits]", "least burn [m/s]", legend_columns=4)
