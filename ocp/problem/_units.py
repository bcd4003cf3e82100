"""Units for figures and reports. They never change a design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ocp._support.arguments import assign, instance, positive


@dataclass(frozen=True)
class Unit:
    """How to show a quantity: its value in the problem times `factor` is in `label`, such as "km"."""

    label: str = ""
    factor: float = 1.0

    def __post_init__(self) -> None:
        instance(self.label, "Unit label", str)
        assign(self, factor=positive(self.factor, "Unit factor"))

    def _labelled(self, name: str) -> str:
        return f"{name} [{self.label}]" if self.label else name


@dataclass(frozen=True, kw_only=True)
class Units:
    """The display `Unit` of each state component, of the control, of time and of delta-v."""

    state: Sequence[Unit] = ()
    control: Unit = Unit()
    time: Unit = Unit()
    delta_v: Unit = Unit()

    def __post_init__(self) -> None:
        instance(self.state, "Units state", list, tuple)
        assign(self, state=tuple(self.state))
        for unit in (*self.state, self.control, self.time, self.delta_v):
            instance(unit, "Units", Unit)
