"""Where the parts that the user stated lie in a design's arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

from ocp._support.arguments import Indices
from ocp.problem import Entries

_Value = TypeVar("_Value")


class PhasePlace(NamedTuple):
    first: int  # node
    last: int
    entries: Entries  # of the control


@dataclass(frozen=True)
class Legend:
    """It is all that a reader of a design needs to know of the rewrites.

    Attributes:
        states: The names of the dynamics' own, which are the first columns.
        controls: The names of the control's entries.
        parameters, integrals: The column of each free parameter and of each integral.
        phases: Empty for a single phase.
        lag: With branches, the column of how far each phase's own time lies behind the grid's.
    """

    states: tuple[str, ...]
    controls: tuple[str, ...]
    parameters: Mapping[str, int] = field(default_factory=dict)
    integrals: Mapping[str, int] = field(default_factory=dict)
    phases: Mapping[str, PhasePlace] = field(default_factory=dict)
    lag: int | None = None

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Legend:
        """Of its fields as JSON gives them back."""
        phases = {
            name: PhasePlace(first, last, tuple(entries)) for name, (first, last, entries) in record["phases"].items()
        }
        return cls(
            tuple(record["states"]),
            tuple(record["controls"]),
            record["parameters"],
            record["integrals"],
            phases,
            record.get("lag"),
        )

    @property
    def columns(self) -> list[int]:
        """Of everything that the user stated: the states, the free parameters and the integrals."""
        return [*range(len(self.states)), *self.parameters.values(), *self.integrals.values()]

    def regridded(self, nodes: Indices) -> Legend:
        """`nodes` are the places of the old ones on the new grid."""
        phases = {
            name: PhasePlace(int(nodes[first]), int(nodes[last]), entries)
            for name, (first, last, entries) in self.phases.items()
        }
        return replace(self, phases=phases)


def with_entry(entries: Mapping[str, _Value], name: str, value: _Value) -> dict[str, _Value]:
    """A name that is taken gets a number."""
    key = name
    number = 1
    while key in entries:
        number += 1
        key = f"{name} ({number})"
    return {**entries, key: value}
