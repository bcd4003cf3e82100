"""Write docs/features.md from each method's `features`."""

from __future__ import annotations

from pathlib import Path

import ocp

PAGE = Path(__file__).with_name("features.md")
METHODS: dict[str, type[ocp.Method]] = {
    "Steering": ocp.CovarianceSteering,
    "Belief": ocp.BeliefSpace,
    "Unscented": ocp.UnscentedGuidance,
    "Banana": ocp.ManeuverTargeting,
    "Descent": ocp.PoweredDescent,
    "Targeting": ocp.LinearTargeting,
    "Shooting": ocp.MultipleShooting,
}
HEAD = """# What each method takes

This page is generated from the methods, and the tests try every cell. A
tick gives a verified design that passes its Monte Carlo, and a blank an `UnsupportedError` that names the feature.
`MultipleShooting` sets every error to zero, and lists the requirements that it ignored.

A method may refuse more than this, as its page says: `PoweredDescent` takes only a lander's dynamics.
[Choosing a method](choosing-a-method.md) says which suits which problem.
"""


def page() -> str:
    rows = [["`Feature`", "Meaning", *METHODS], ["---", "---", *[":-:"] * len(METHODS)]]
    for feature in ocp.Feature:
        ticks = ["\N{CHECK MARK}" * (feature in method.features) for method in METHODS.values()]
        rows.append([f"`{feature.name}`", str(feature).replace("|", r"\|"), *ticks])
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    key = ", ".join(f"`{method.__name__}`" for method in METHODS.values())
    return f"{HEAD}\n{table}\nThe columns are {key}.\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
