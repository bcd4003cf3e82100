"""What the gallery shows of each case and each example. Its figures come from running them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple


class Variants(NamedTuple):
    """A table of runs with other parameters."""

    keys: tuple[str, ...]  # of the summary
    settings: Mapping[str, Mapping[str, Any]]  # by the row's label


class Exhibit(NamedTuple):
    name: str
    subject: str
    key: str  # of the headline figure in the summary
    result: str  # that figure in words, as a format of its size
    fitted: str = "none"
    figures: tuple[str, ...] = ("Trajectory",)
    published: tuple[float, str] | None = None  # for an example, that figure and its source; a case has `PUBLISHED`
    variants: Variants | None = None


_TARGETING = {"corrections.guidance": "targeting"}
_ARTEMIS = Variants(
    ("entry_angle_sigma_deg", "final_position_km"),
    {
        "No corrections": {"corrections.guidance": "none"},
        "Targeting": _TARGETING,
        "Targeting, biases considered": _TARGETING | {"tracking.range_bias_role": "considered"},
        "Targeting, biases ignored": _TARGETING | {"tracking.range_bias_role": "ignored"},
        "Optimal": {},
    },
)
_SOUND = {f"formulation.{key}": True for key in ("thrust_at_every_epoch", "conservative_bound", "correction_noise")}
_EARTH_MARS = Variants(
    ("terminal_ratio", "mc_terminal_ratio", "mc_thrust_violation"),
    {
        "The paper's form": {},
        "All three switches": _SOUND,
        "Those, and the underweighted filter": _SOUND | {"navigation.filter": "underweighted"},
    },
)
_PAPERS_FORMS = {"navigation_error": "shared", "cost": "paper"}
_LUMIO = Variants(
    ("dv_total_m_s", "mc_dv_total_m_s", "mc_final_position_km", "mc_final_velocity_cm_s"),
    {
        "Defaults": {},
        "With process noise": {"process_noise": True},
        "The paper's forms, differential guidance": _PAPERS_FORMS | {"guidance": "differential"},
        "The paper's forms, optimal guidance": _PAPERS_FORMS,
    },
)

_GATEWAY = Variants(
    ("mc_crossing_dv_year_m_s", "crossing_apolune_km", "crossing_verdict", "steering_apolune_km"), {"Both laws": {}}
)

CASES = (
    Exhibit(
        "artemis-2",
        "Corrections on a lunar return",
        "dv99_m_s",
        "{:.2f} m/s covers 99 % of flights",
        figures=("Trajectory", "Knowledge and dispersion"),
        variants=_ARTEMIS,
    ),
    Exhibit(
        "msl",
        "The cruise to Mars",
        "dv99_m_s",
        "{:.2f} m/s covers 99 % of flights",
        figures=("If no later correction is made", "Knowledge and dispersion"),
    ),
    Exhibit(
        "close-approach",
        "A close approach",
        "dv_m_s",
        "A burn of {:.4f} m/s clears it",
        figures=("Encounter plane", "Delta-v against lead time"),
    ),
    Exhibit(
        "gateway",
        "A year on the Gateway's orbit",
        "mc_steering_dv_year_m_s",
        "{:.2f} m/s a year, on average",
        figures=("Trajectory", "Station keeping"),
        variants=_GATEWAY,
    ),
    Exhibit(
        "dro-dro", "Low thrust between two distant retrograde orbits", "dv99_m_s", "{:.1f} m/s covers 99 % of flights"
    ),
    Exhibit("nrho-halo", "Low thrust from an NRHO to a halo", "dv99_m_s", "{:.1f} m/s covers 99 % of flights"),
    Exhibit(
        "descent", "A Mars landing", "fuel_kg", "It burns {:.1f} kg", "noise, state weight", ("Trajectory", "Throttle")
    ),
    Exhibit(
        "asteroid",
        "One burn into a box",
        "mc_satisfaction",
        "{:.1%} of flights arrive inside",
        "one part of the burn",
        ("Arrival in the box",),
    ),
    Exhibit(
        "free-return",
        "An entry corridor",
        "burn1_dv_m_s",
        "The first burn is {:.2f} m/s",
        "the flyby state",
        ("Burn 1 against the half-planes",),
    ),
    Exhibit(
        "lumio",
        "A low-energy transfer",
        "dv_total_m_s",
        "{:.1f} m/s with its corrections",
        figures=("Trajectory", "Dispersion"),
        variants=_LUMIO,
    ),
    Exhibit(
        "light-dark",
        "A detour for better navigation",
        "dv_nominal",
        "A nondimensional delta-v of {:.2f}",
        "duration, thrust limit, noise slope",
    ),
    Exhibit(
        "earth-mars",
        "Low thrust to Mars",
        "dv_nominal_m_s",
        "The nominal takes {:,.0f} m/s",
        "thrust limit",
        variants=_EARTH_MARS,
    ),
    Exhibit(
        "halo-halo",
        "Low thrust between two halos",
        "dv_nominal_m_s",
        "The nominal takes {:.0f} m/s",
        "duration, thrust limit",
    ),
)
EXAMPLES = (
    Exhibit(
        "delta_3",
        "A launch in four stages",
        "cost",
        "{:,.1f} kg reach the transfer orbit",
        figures=("Trajectory", "Control"),
        published=(7529.71, "yapss"),
    ),
    Exhibit(
        "burn_coast_burn",
        "Three phases of free duration",
        "cost",
        "A nondimensional delta-v of {:.4f}",
        figures=("Control",),
        published=(0.3995, "Dymos"),
    ),
    Exhibit(
        "dynamic_soaring",
        "A periodic flight with a free parameter",
        "cost",
        "It needs a wind shear of {:.4f} m/s per metre",
        published=(0.06359, "yapss"),
    ),
    Exhibit("gravity_assists", "A tour with gravity assists", "cost", "{:.2f} km/s, with the arrival speed"),
    Exhibit(
        "kick_and_ion",
        "An impulse and a thrust under uncertainty",
        "dv_budget_m_s",
        "{:,.0f} m/s covers 99 % of flights",
    ),
    Exhibit(
        "safe_rendezvous", "Passive safety on an eccentric orbit", "dv_budget_m_s", "{:.2f} m/s covers 99 % of flights"
    ),
    Exhibit(
        "geo_box",
        "A geostationary box",
        "dv_budget_m_s",
        "{:.2f} m/s covers 99 % of fortnights",
        figures=("Box", "Control"),
    ),
)
IN_README = "artemis-2", "dro-dro", "descent", "asteroid", "lumio", "light-dark"
# These pass as they are, and certifying them takes many minutes or has nothing to adjust.
_UNCERTIFIED = "artemis-2", "msl", "close-approach", "gateway", "lumio", "halo-halo"
CERTIFIED = tuple(exhibit for exhibit in CASES if exhibit.name not in _UNCERTIFIED)
