"""Write the tables of keys and of features, from the code."""

from __future__ import annotations

import dataclasses
from typing import Any

import tomli_w
from _blocks import DOCS, fill, table

import ocp
from ocp.mission import documented

METHODS: dict[str, type[ocp.Method]] = {
    "Steering": ocp.CovarianceSteering,
    "Belief": ocp.BeliefSpace,
    "Unscented": ocp.UnscentedGuidance,
    "Banana": ocp.ManeuverTargeting,
    "Descent": ocp.PoweredDescent,
    "Targeting": ocp.LinearTargeting,
    "Shooting": ocp.MultipleShooting,
}


def features() -> str:
    rows = [["`Feature`", *METHODS]]
    for feature in ocp.Feature:
        rows.append(
            [f"`{feature.name}`", *("\N{CHECK MARK}" * (feature in each.features) for each in METHODS.values())]
        )
    return table(rows)


def keys(form: Any, shared: tuple[str, ...] = ()) -> str:
    """A key that an earlier table has, with the same meaning, is named and not explained again.

    Another page has the keys of the `shared` tables.
    """
    rows = [["Key", "Meaning", "Default"]]
    first_uses: dict[Any, str] = {}
    for name, field, inner in documented(form):
        owner = name.rpartition(".")[0]
        if owner in shared:
            continue
        if first_uses.setdefault(field, owner) != owner and field.key.allowed != ocp.problem.ROLES:
            if not rows[-1][1].endswith(f"`{first_uses[field]}`.") and "Its keys" not in rows[-1][1]:
                rows[-1][1] += f". Its keys include those of `{first_uses[field]}`."
            continue
        words = field.key.allowed if isinstance(field.key.allowed, tuple) else ()
        meaning = field.key.meaning + (": " + ", ".join(f'`"{word}"`' for word in words) if words else "")
        shown = f"**`{name}`**" if inner and not owner else f"`{name.partition('.')[2] or name}`"
        rows.append([shown, meaning, _default(field.default)])
    return table(rows)


def _default(value: Any) -> str:
    if value is dataclasses.MISSING:
        return "required"
    is_shown = value and not dataclasses.is_dataclass(value)
    return f"`{tomli_w.dumps({'v': value})[4:].strip()}`" if is_shown else ""


def blocks() -> dict[tuple[str, str], str]:
    """By page and name."""
    return {
        ("features.md", "features"): features(),
        ("mission-file.md", "keys"): keys(ocp.Mission),
        ("conjunctions.md", "keys"): keys(ocp.Conjunction, ("forces", "execution", "monte_carlo")),
    }


if __name__ == "__main__":
    for (page, name), content in blocks().items():
        fill(DOCS / page, name, content)
