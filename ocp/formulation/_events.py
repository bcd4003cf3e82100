"""What can happen in a flight. A `Timeline` lists these in order."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias


class Arc(NamedTuple):
    """The motion from one epoch to the next, within the segment that starts at `node`.

    Attributes:
        row: Its place among the arcs.
        opens, closes: It is the first of its segment, and so begins with any impulse; it is the last.
        share: Of the segment's length.
    """

    row: int
    node: int
    start: float
    end: float
    opens: bool
    closes: bool
    share: float


class Measurement(NamedTuple):
    """Attributes:
    sensor: Its place among the statement's sensors.
    row: Its place among that sensor's measurements.
    """

    sensor: int
    row: int
    time: float


class OrbitSolution(NamedTuple):
    """The estimate of the state is replaced, for the command at `node`. With no navigation it becomes exact."""

    node: int
    time: float


class CutOff(NamedTuple):
    """Later measurements come too late for the correction at `node`."""

    node: int


class Checkpoint(NamedTuple):
    """The node's measurements are in. Its command is formed, and the requirements are judged."""

    node: int


class Manoeuvre(NamedTuple):
    """The node's command is carried out, with its execution error."""

    node: int


Event: TypeAlias = Arc | Measurement | OrbitSolution | CutOff | Checkpoint | Manoeuvre
