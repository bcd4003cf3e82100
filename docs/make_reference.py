"""Write the tables of keys and of features, from the code."""

from __future__ import annotations

import dataclasses
from typing import Any

import tomli_w
from _blocks import DOCS, fill, table

import ocp
from ocp.mission import documented

METHODS = (
    ocp.CovarianceSteering,
    ocp.BeliefSpace,
    ocp.UnscentedGuidance,
    ocp.ManeuverTargeting,
    ocp.PoweredDescent,
    ocp.LinearTargeting,
    ocp.MultipleShooting,
)


def features() -> str:
    """For each method, the shorter of its two lists."""
    rows = [["Method", "Refuses"]]
    for method in METHODS:
        takes_most = 2 * len(method.features) > len(ocp.Feature)
        names = [each.name.lower().replace("_", " ") for each in ocp.Feature if (each in method.features) != takes_most]
        rows.append([f"`{method.__name__}`", ("" if takes_most else "Everything **but** ") + ", ".join(names)])
    return table(rows)


def keys(form: Any, shared: tuple[str, ...] = ()) -> str:
    """A section for each table. A key that an earlier table has, with the same meaning, is not explained again.

    Another page has the keys of the `shared` tables.
    """
    entries: dict[str, str] = {}
    first_uses: dict[Any, str] = {}
    repeats: dict[tuple[str, str], list[str]] = {}  # by the table, and the one that explains them
    for name, field, inner in documented(form):
        owner, _, key = name.rpartition(".")
        if owner in shared:
            continue
        if first_uses.setdefault(field, owner) != owner:
            repeats.setdefault((owner, first_uses[field]), []).append(f"`{key}`")
            continue
        words = field.key.allowed if isinstance(field.key.allowed, tuple) else ()
        meaning = field.key.meaning + (": " + ", ".join(f'`"{word}"`' for word in words) if words else "")
        label = f"\n### {name}\n\n" if inner and not owner else f"- `{name.partition('.')[2] or name}`: "
        entries[name] = f"{label}{meaning}. {_default(field.default)}".rstrip()
    for (owner, explained), names in repeats.items():
        if owner in entries:
            entries[owner] += f" It has {', '.join(names)} as in `{explained}`."
    return "\n".join(text + "\n" * text.startswith("\n") for text in entries.values()).replace("\n\n\n", "\n\n")


def _default(value: Any) -> str:
    if value is dataclasses.MISSING:
        return "Required."
    is_shown = value and not dataclasses.is_dataclass(value)
    return f"Default `{tomli_w.dumps({'v': value})[4:].strip()}`." if is_shown else ""


def blocks() -> dict[tuple[str, str], str]:
    """By page and name."""
    return {
        ("methods.md", "features"): features(),
        ("mission-file.md", "keys"): keys(ocp.Mission),
        ("collision-probability.md", "keys"): keys(ocp.Conjunction, ("forces", "execution", "monte_carlo")),
    }


if __name__ == "__main__":
    for (page, name), content in blocks().items():
        fill(DOCS / page, name, content)
