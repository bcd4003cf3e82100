"""The result of a solve, and its file."""

from __future__ import annotations

import enum
import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ocp._support import Html, InputError, atomic_write, badge, captioned, note, table
from ocp._support.arguments import Array, assign, instance
from ocp.formulation import Legend, Trajectory

__all__ = ["Breach", "Check", "Design", "Iteration", "PhaseDesign", "Round", "load"]

GRID_COST = "grid_cost"  # in `Design.details`

_NOTABLE_GRID_COST = 1e-3  # of the cost
_FORMAT_VERSION = 1
_ARRAYS = ("times", "states", "controls", "gains", "covariances", "control_covariances", "parameter_gains")
# These lie outside the record, where every reader of this format can pass them by.
_TEXTS = ("unchecked", "choice", "added_states", "omitted_forces")
_DETAIL = "details_"


class Aspect(enum.Enum):
    """What a check of a constraint looks at."""

    NOMINAL = enum.auto()
    END_OF_STEP = enum.auto()  # the nominal, just before the next node
    DISPERSION = enum.auto()  # a bound, or a risk
    CURVATURE = enum.auto()  # the risk that a tangent plane leaves out
    BETWEEN = enum.auto()  # the nodes, or in a drift from one


class Subject(NamedTuple):
    term: int  # its index among the statement's constraints
    aspect: Aspect


@dataclass(frozen=True)
class Check:
    """One verified property at its worst `node`. `violation` is relative, and negative where there is room."""

    name: str
    violation: float
    tolerance: float
    node: int
    # For the driver, and not stored in a file.
    _subject: Subject | None = field(default=None, repr=False, compare=False)
    _risks: Array | None = field(default=None, repr=False, compare=False)  # of a joint risk, at each of its nodes

    @property
    def passed(self) -> bool:
        return bool(self.violation <= self.tolerance)

    def __str__(self) -> str:
        verdict = "holds" if self.passed else f"is violated by {self.violation:.3g} (allowed {self.tolerance:g})"
        return f"{self.name} {verdict}" + ("" if self.passed else f" at node {self.node}")


@dataclass(frozen=True)
class Breach:
    """A constraint on the nodes that is broken between them. `size` says how far, at its worst `time`."""

    name: str
    time: float
    size: str
    _term: int | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.name} holds only at the nodes: at t = {self.time:.6g}, {self.size}"


@dataclass(frozen=True)
class Iteration:
    """One step of a solver in one `phase` of a method. `violation` is the solver's own, scaled, measure."""

    phase: str
    cost: float
    violation: float
    accepted: bool = True


@dataclass(frozen=True)
class Round:
    """One call of the method by `solve` or `certify`, with the `reason` for it and what came of it."""

    reason: str
    cost: float
    converged: bool
    steps: int
    seconds: float


@dataclass(frozen=True, eq=False)
class PhaseDesign:
    """One phase of a design, in the states and the control of its own dynamics.

    Attributes:
        times, states, controls: Shapes (n + 1,), (n + 1, nx) and (n, nu), for a phase of n segments.
        nodes: Where it lies in the design's arrays.
    """

    times: Array
    states: Array
    controls: Array
    nodes: slice

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design:
    """A nominal trajectory and its policy, u = controls[k] + gains[k] (estimate - states[k]).

    `design["name"]` is the column of a state or of a control's entry.

    Attributes:
        method: The name of the method's class.
        converged: True only if the solver finished and every check passed.
        times, states, controls: Shapes (N + 1,), (N + 1, nx) and (N, nu). A state is the one before any
            impulse at its node.
        gains: (N, nu, nx), or None without feedback.
        parameter_gains: (N, nu, number of `Dynamics.parameters`), or None. The command gains these times the
            filter's estimate of the parameters, less their stated values.
        covariances, control_covariances: Predicted for the true state, (N + 1, nx, nx), and for the
            command, (N, nu, nu); None if the method predicts none.
        cost: The problem's cost, dispersion included.
        delta_v: That of the nominal.
        delta_v_bound: The budget for the `DeltaV` cost's quantile, or None.
        checks, history: The verification, and the solver's steps.
        breaches: The constraints that hold at their nodes, as stated, and not between them.
        rounds: Each call of the method that it took.
        unchecked: The names of the problem's risks and bounds that nothing checked, as by `MultipleShooting`.
        omitted_forces: A sentence on each force that an ephemeris's dynamics lack, and that rivals the dispersion.
        choice: If `solve` picked the method: a sentence on each one that it tried, and why.
        added_states: The names of the last columns of `states`, which follow the dynamics' own: free parameters,
            links' values, integrals and the phase counter. None for a file that does not record them.
        details: Further arrays, which each method's docstring lists.
    """

    method: str
    converged: bool
    times: Array
    states: Array
    controls: Array
    gains: Array | None = None
    parameter_gains: Array | None = None
    covariances: Array | None = None
    control_covariances: Array | None = None
    cost: float
    delta_v: float
    delta_v_bound: float | None = None
    checks: tuple[Check, ...] = ()
    history: tuple[Iteration, ...] = ()
    rounds: tuple[Round, ...] = ()
    breaches: tuple[Breach, ...] = ()
    solve_seconds: float = 0.0
    unchecked: tuple[str, ...] = ()
    omitted_forces: tuple[str, ...] = ()
    choice: tuple[str, ...] = ()
    added_states: tuple[str, ...] | None = None
    details: Mapping[str, Array] = field(default_factory=dict)
    _legend: Legend | None = None

    def __post_init__(self) -> None:
        assign(self, **{name: _frozen(getattr(self, name)) for name in _ARRAYS if getattr(self, name) is not None})
        assign(self, details=MappingProxyType({name: _frozen(value) for name, value in self.details.items()}))
        if self.times.ndim != 1 or self.states.ndim != 2 or self.controls.ndim != 2:
            raise InputError("Design: expected times as a vector, and states and controls as matrices")
        n, nx, nu = len(self.times) - 1, self.states.shape[1], self.controls.shape[1]
        parameters = 0 if self.parameter_gains is None else np.atleast_1d(self.parameter_gains).shape[-1]
        shapes = ((n + 1,), (n + 1, nx), (n, nu), (n, nu, nx), (n + 1, nx, nx), (n, nu, nu), (n, nu, parameters))
        for name, shape in zip(_ARRAYS, shapes, strict=True):
            array = getattr(self, name)
            if array is not None and array.shape != shape:
                raise InputError(f"Design {name}: expected shape {shape}, got {array.shape}")

    @property
    def own_states(self) -> Array:
        """The columns of `states` that are the dynamics' own, without the `added_states`."""
        added = self.added_states
        own = len(self._named().states) if added is None else self.states.shape[1] - len(added)
        return self.states[:, :own]

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each `Free` parameter, by its symbol's name."""
        return {name: float(self.states[0, column]) for name, column in self._named().parameters.items()}

    @property
    def integrals(self) -> dict[str, float]:
        """The value of each `Integral`, by its name."""
        return {name: float(self.states[-1, column]) for name, column in self._named().integrals.items()}

    @property
    def phases(self) -> dict[str, PhaseDesign]:
        """By name, in order. Empty for a problem without phases."""
        phases = {}
        lag = self._named().lag
        times = self.times if lag is None else self.times - self.states[:, lag]
        for name, (first, last, entries) in self._named().phases.items():
            nodes = slice(first, last + 1)
            controls = self.controls[first:last, list(entries)]
            phases[name] = PhaseDesign(times[nodes], self.own_states[nodes], controls, nodes)
        return phases

    def __getitem__(self, name: str) -> Array:
        legend = self._named()
        names = [*legend.states, *legend.controls]
        if names.count(name) != 1:
            raise InputError(f"Design: expected a name that occurs once among {', '.join(names)}, got {name!r}")
        columns = [*self.own_states.T, *self.controls.T]
        return columns[names.index(name)]

    __iter__ = None  # or Python would take a class with __getitem__ for a sequence

    def _named(self) -> Legend:
        if self._legend is None:
            raise InputError(
                "this design does not record the names of its parts, as one from an earlier release does not; "
                "read them with ocp.sample(problem, design, expression)"
            )
        return self._legend

    @property
    def iterations(self) -> int:
        """How many steps the last phase took."""
        return sum(step.phase == self.history[-1].phase for step in self.history)

    @property
    def violations(self) -> tuple[Check, ...]:
        """The failed checks, worst first."""
        failed = [check for check in self.checks if not check.passed]
        return tuple(sorted(failed, key=lambda check: check.tolerance / check.violation))

    @property
    def _status(self) -> str:
        if self.converged and self.unchecked:
            return f"nominal verified, UNCHECKED {', '.join(self.unchecked)}"
        if self.converged and self.breaches:
            return (
                f"verified at the nodes only, {', '.join(breach.name for breach in self.breaches)} BROKEN between them"
            )
        return "verified" if self.converged else "NOT CONVERGED"

    def _repr_html_(self) -> str:
        figures = {
            "cost": self.cost,
            "of which due to the grid, about": self.details.get(GRID_COST),
            "nominal delta-v": self.delta_v,
            "delta-v budget": self.delta_v_bound,
            "duration": np.ptp(self.times),
            "segments": len(self.controls),
        }
        remark = "Verification is a prediction. The design has not been flown here; ocp.monte_carlo does that."
        caption = f"Design by {self.method}: {self._status}"
        return captioned(caption, figure_table(figures), check_table(self.checks), note(remark))

    def __repr__(self) -> str:
        cost = f"cost {self.cost:.6g}"
        if (loss := float(self.details.get(GRID_COST, 0.0))) > _NOTABLE_GRID_COST * abs(self.cost) > 0:
            cost += f", about {loss:.2g} of it due to the grid"
        return f"<Design by {self.method}, {self._status}: {len(self.controls)} segments, {cost}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "details": dict(self.details)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        assign(self, **state)
        self.__post_init__()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write plain arrays in NumPy's npz format. An earlier file stays whole if this fails."""
        instance(path, "Design.save path", str, os.PathLike)
        if Path(path).is_dir():
            raise InputError(f"Design.save path: expected a file, got the folder {path}")
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        arrays: dict[str, Any] = {name: getattr(self, name) for name in _ARRAYS if getattr(self, name) is not None}
        arrays |= {_DETAIL + name: value for name, value in self.details.items()}
        record = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in _ARRAYS}
        del record["details"]
        arrays |= {name: json.dumps(record.pop(name), default=_plain) for name in ("rounds", "breaches")}
        if (legend := record.pop("_legend")) is not None:
            arrays["legend"] = json.dumps(legend, default=_plain)
        arrays |= {name: np.array(texts, dtype=str) for name in _TEXTS if (texts := record.pop(name)) is not None}
        with atomic_write(Path(path)) as file:
            np.savez(file, format_version=_FORMAT_VERSION, record=json.dumps(record, default=_plain), **arrays)


def figure_table(figures: Mapping[str, Any]) -> Html:
    rows = [[name, f"{float(value):.6g}"] for name, value in figures.items() if value is not None]
    return table([["figure", "in the problem's own units"], *rows])


def check_table(checks: Sequence[Check]) -> Html:
    rows = [
        [
            check.name,
            f"{check.violation:.3g}",
            f"{check.tolerance:.3g}",
            str(check.node),
            badge("holds", "good") if check.passed else badge("fails", "bad"),
        ]
        for check in checks
    ]
    return table([["check", "violation", "allowed", "worst node", ""], *rows], left=(0, 4)) if rows else Html()


def trajectory_of(design: Design) -> Trajectory:
    return Trajectory(design.times, design.states, design.controls)


def load(path: str | os.PathLike[str]) -> Design:
    """Read a file that `Design.save` wrote. Nothing in it is ever unpickled."""
    try:
        with Path(path).open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is truncated, or no npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return _from_arrays(dict(archive))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except KeyError as error:
        raise InputError(f"{path}: expected a design file, got an archive without {error}") from None
    except Exception as error:  # damage can surface from zipfile, zlib, NumPy or json
        raise InputError(f"{path}: cannot be loaded as a design: {error}") from None


def _from_arrays(arrays: dict[str, Any]) -> Design:
    version = int(arrays["format_version"])
    if version != _FORMAT_VERSION:
        raise ValueError(f"it has format {version} and this release reads format {_FORMAT_VERSION}; upgrade ocp")
    record = json.loads(str(arrays["record"]))
    record["checks"] = tuple(Check(**check) for check in record["checks"])
    record["history"] = tuple(Iteration(**step) for step in record["history"])
    record["rounds"] = tuple(Round(**each) for each in json.loads(str(arrays.get("rounds", "[]"))))
    record["breaches"] = tuple(Breach(**each) for each in json.loads(str(arrays.get("breaches", "[]"))))
    if "legend" in arrays:
        record["_legend"] = Legend.from_record(json.loads(str(arrays["legend"])))
    record |= {name: tuple(arrays[name].tolist()) for name in _TEXTS if name in arrays}
    details = {name.removeprefix(_DETAIL): value for name, value in arrays.items() if name.startswith(_DETAIL)}
    return Design(**record, **{name: arrays[name] for name in _ARRAYS if name in arrays}, details=details)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return {item.name: getattr(value, item.name) for item in fields(value) if item.compare}


def _frozen(value: Any) -> Array:
    array = np.array(value, dtype=float)
    array.setflags(write=False)
    return array
