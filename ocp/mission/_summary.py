"""A mission's figures by key, as `summary.json` has them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp.mission._errors import KM_IN_M
from ocp.mission._review import Review
from ocp.report import quantile_key
from ocp.validation import MonteCarlo

_DELIVERY_LABELS = {
    "entry_angle": "the nominal's entry angle",
    "entry_angle_sigma": "standard deviation of the entry angle",
    "position": "position dispersion",
    "b_plane": "the nominal's B.T and B.R",
    "b_plane_sigma": "standard deviations in the B-plane",
    "arrival_sigma": "standard deviation of the time of arrival",
    "periapsis_altitude": "the nominal's periapsis altitude",
    "periapsis_altitude_sigma": "standard deviation of the periapsis altitude",
}
# By the key without its unit. One that starts with an underscore follows a delivery's name.
SUMMARY_LABELS = {
    **_DELIVERY_LABELS,
    **{f"_{key}": words for key, words in _DELIVERY_LABELS.items()},
    "final_position": "final position dispersion",
    "final_knowledge": "final estimation error",
    "planned_burns": "planned burns",
    "burn_rms": "root mean square of each burn",
    "file_departure": "largest distance from the file",
}


def summary_of(review: Review, result: MonteCarlo | None) -> dict[str, Any]:
    plan, design, baseline = review.plan, review.design, review.baseline
    figures: dict[str, Any] = {}
    for measure in baseline.measures:
        naming = measure.quantity.value
        if naming.nominal_key:
            figures[measure.key(naming.nominal_key)] = review.nominal(measure).squeeze()
        figures[measure.key(naming.sigma_key)] = review.predicted(measure)
    figures["final_knowledge_km"] = review.knowledge(baseline.clock.duration)[0]

    sizes = np.linalg.norm(design.controls, axis=1)
    variances = np.trace(review.assessment.control_covariances, axis1=1, axis2=2).clip(min=0.0)
    figures["planned_burns_m_s"] = sizes[plan.nodes(plan.planned)] / KM_IN_M
    figures["correction_epochs"] = [baseline.clock.iso(burn.time) for burn in plan.burns if burn.number]
    figures["burn_rms_m_s"] = np.sqrt(sizes**2 + variances)[plan.nodes(plan.burns)] / KM_IN_M
    figures["dv_nominal_m_s"] = design.delta_v / KM_IN_M
    # A cruise's `dv99_m_s` holds the budget at any quantile, as it always has. The other key says which that is.
    budget_keys = {quantile_key(plan.table.quantile), *["dv99_m_s"] * baseline.mission._is_cruise}
    figures |= dict.fromkeys(sorted(budget_keys), (design.delta_v_bound or design.cost) / KM_IN_M)
    if review.choice:
        figures["first_guess_budget_m_s"] = _in_m_s(review.choice.first_guess.cost)
        if review.asked.most:
            figures["budget_by_number_m_s"] = [_in_m_s(option.cost) for option in review.choice.by_number]
    if baseline.file and len(review.departures):
        figures["file_departure_km"] = review.departures.max()
        figures["file_unscheduled"] = [baseline.file.describe(event) for event in review.left_out]

    if result is not None:
        sampled = result.delta_v_quantile(plan.table.quantile) / KM_IN_M
        figures |= {f"mc_{key}": sampled for key in sorted(budget_keys)}
        for measure in baseline.measures:
            figures[f"mc_{measure.key(measure.quantity.value.sigma_key)}"] = review.sampled(measure, result)
    return {key: np.asarray(value).tolist() for key, value in figures.items()}


def _in_m_s(cost: float | None) -> float | None:
    return None if cost is None else cost / KM_IN_M
