"""A problem in the form that methods, the verifier and the Monte Carlo read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices, Mask
from ocp.formulation._augmented import Augmented
from ocp.formulation._layout import Layout, Leg
from ocp.formulation._legend import Legend
from ocp.formulation._prior import Prior
from ocp.problem import (
    ConstraintTerm,
    DeltaVTerm,
    Disturbance,
    Feature,
    FinalTerm,
    FlightTerm,
    Gates,
    Horizon,
    Model,
    NormTerm,
    Operation,
    OutputTerm,
    QuadraticTerm,
    Ramps,
    RunningTerm,
    Schedule,
    Sensor,
)

Term = TypeVar("Term")


@dataclass(frozen=True, eq=False)
class Statement:
    """Holds no symbols, so it can be sent to another process.

    NaN in `initial_mean` or `target_mean` marks a free component. The target's covariance is one of the
    constraints. No `navigation` means that the state is known exactly. What is `unmodelled`, and the
    `operations`, are no features, since only the Monte Carlo applies them.
    """

    model: Model
    horizon: Horizon
    initial_mean: Array
    prior: Prior
    target_mean: Array
    costs: tuple[Any, ...]
    constraints: tuple[ConstraintTerm, ...]
    navigation: tuple[Any, ...]
    execution: Gates
    schedule: Schedule
    augmented: Augmented
    layout: Layout
    unmodelled: tuple[Disturbance, ...] = ()
    filter: str = "extended"
    outputs: tuple[OutputTerm, ...] = ()
    operations: tuple[Operation, ...] = ()

    @property
    def times(self) -> Array:
        """The stated grid. A design's own `times` differ where they were free."""
        return self.horizon._grid

    @property
    def initial_covariance(self) -> Array:
        """Of the true state about its mean, (nx, nx)."""
        nx = self.model.nx
        return (self.prior.error + self.prior.spread)[:nx, :nx]

    @property
    def legend(self) -> Legend:
        return self.layout.legend

    @property
    def segments(self) -> int:
        return len(self.times) - 1

    @property
    def burns(self) -> Mask:
        """The segments whose nominal control may be non-zero, (N,). A held control needs all of its segments."""
        hold = self.horizon.hold
        return self.schedule._burn_mask(self.segments).reshape(-1, hold).all(axis=1).repeat(hold)

    def legs(self, segments: int) -> tuple[Leg, ...]:
        """Without phases, the whole flight is one."""
        entries = tuple(range(self.model.nu)) if self.model.actuators else ()
        whole = Leg(0, segments, self.horizon.duration_bounds, entries, self.model.impulsive)
        return self.layout.legs or (replace(whole, is_linear=self.horizon.control == "linear"),)

    def with_model(self, model: Model) -> Statement:
        return replace(self, model=model, augmented=replace(self.augmented, base=model))

    def with_ramps(self) -> Statement:
        """With those of its linear controls. A coast, or the end of a phase, ends a burn."""
        runs = np.full(self.segments, -1)
        for leg in self.legs(self.segments):
            if leg.is_linear:
                runs[leg.segments] = leg.first + np.cumsum(~self.burns[leg.segments])
        runs[~self.burns | (np.diff(self.times) == 0)] = -1
        thrusts = [entry for actuator in self.model.actuators if not actuator.impulsive for entry in actuator.entries]
        ramps = Ramps.over(runs, np.isin(np.arange(self.model.nu), thrusts))
        return self.with_model(replace(self.model, ramps=ramps)) if thrusts and ramps.is_ramped.any() else self

    def following(self, times: Array, controls: Array) -> Statement:
        """With the slopes of this trajectory's linear control, which everything that flies it then has."""
        ramps = self.model.ramps
        return self.with_model(replace(self.model, ramps=ramps.bound(times, controls))) if ramps else self

    def free_legs(self, segments: int) -> list[Leg]:
        """Those whose duration is free."""
        return [leg for leg in self.legs(segments) if leg.duration_bounds]

    def available(self, segments: int) -> Mask:
        """The entries of the control that act in each segment, (segments, nu)."""
        mask = np.zeros((segments, self.model.nu), dtype=bool)
        for leg in self.legs(segments):
            mask[leg.segments, list(leg.entries)] = True
        return mask

    @property
    def least_lengths(self) -> Array:
        """The shortest that each segment can become."""
        if self.horizon.min_spacing is not None:
            return self.horizon.min_spacing
        lengths = np.diff(self.times)
        for leg in self.legs(self.segments):
            if leg.duration_bounds:
                lengths[leg.segments] *= leg.duration_bounds[0] / leg.duration(self.times)
        return lengths

    @property
    def fed_back(self) -> Indices:
        """The entries of the augmented estimate that gains act on.

        They are the user's own states, and the estimated parameters that move them or that a requirement uses.
        """
        is_useful = self.augmented.is_moving.copy()
        is_useful[[place for term in self._on_parameters for place in term.parameters_used]] = True
        is_estimated = self.augmented.solved_for & bool(self.terms(Sensor))
        parameters = np.flatnonzero(is_useful & is_estimated)[self.model.nx :]
        return np.append(np.arange(self.layout.own), parameters)

    @property
    def _on_parameters(self) -> list[FlightTerm]:
        return [term for term in self.terms(FlightTerm) if term.is_requirement and term.parameters_used]

    def terms(self, kind: type[Term]) -> list[Term]:
        """The costs, constraints and navigation terms of one class."""
        return [term for term in (*self.costs, *self.constraints, *self.navigation) if isinstance(term, kind)]

    @property
    def quantile(self) -> float | None:
        """That of the delta-v cost, if there is one."""
        return next((term.quantile for term in self.terms(DeltaVTerm)), None)

    @property
    def spends_delta_v(self) -> bool:
        """Whether anything says that the norm of the control is a propulsion, and not an angle, say."""
        is_limited = any(isinstance(term, NormTerm) for term in self.constraints)
        return bool(self.quantile or is_limited or self.model.uses_magnitude or self.model.units.delta_v.label)

    @property
    def has_tight_budget(self) -> bool:
        return any(term.is_tight for term in self.terms(DeltaVTerm))

    @property
    def counts_executed(self) -> bool:
        """Whether the budget is of the burns as they are carried out."""
        return any(term.executed for term in self.terms(DeltaVTerm))

    def quadratic_weights(self, *, on_nominal: bool = False) -> tuple[Array, Array, Array]:
        """Q, R and F summed over the quadratic costs, or over those that weigh the nominal."""
        terms = [term for term in self.terms(QuadraticTerm) if term.on_nominal or not on_nominal]
        nx, nu = self.model.nx, self.model.nu
        return (
            sum((term.state for term in terms), np.zeros((nx, nx))),
            sum((term.control for term in terms), np.zeros((nu, nu))),
            sum((term.final for term in terms), np.zeros((nx, nx))),
        )

    def summed_cost(self, kind: type[RunningTerm] | type[FinalTerm]) -> ca.Function:
        """All running costs, or all final ones, as one function of (x, u, t)."""
        arguments = self.model.symbols()
        terms: list[Any] = self.terms(kind)
        return ca.Function("cost", arguments, [sum((term.function(*arguments) for term in terms), ca.SX(0))])

    @property
    def has_errors(self) -> bool:
        """Whether a flight with no feedback can leave the nominal."""
        is_dispersed = self.prior.error.any() or self.prior.spread.any() or self.augmented.sigmas.any()
        return bool(is_dispersed or self.model.noisy or not self.execution._is_exact)

    @property
    def requirements(self) -> list[FlightTerm]:
        """The risks and the bounds on dispersion. With no errors, the nominal's checks settle them all."""
        return [term for term in self.terms(FlightTerm) if term.is_requirement] if self.has_errors else []

    def features(self) -> dict[Feature, list[str]]:
        """Each thing that a method must honour, with the names of the terms that ask for it."""
        model, gates = self.model, self.execution
        has_burns = any(each.impulsive for each in model.actuators) if self.layout.legs else model.impulsive
        used = {
            Feature.DISCRETE_DYNAMICS: model.discrete,
            Feature.CONTINUOUS_CONTROL: not (model.discrete or has_burns),
            Feature.IMPULSIVE_BURNS: has_burns,
            Feature.LINEAR_CONTROL: model.ramps is not None,
            Feature.MASS_FLOW: model.uses_magnitude,
            Feature.PROCESS_NOISE: model.has_white_noise,
            Feature.KICKS: bool(model.kicks),
            Feature.EXECUTION_ERROR: gates.on_corrections and not gates._is_exact,
            Feature.NOMINAL_EXECUTION_ERROR: not gates.on_corrections,
            Feature.EXECUTION_BY_NODE: len(gates._models) > 1,
            Feature.EXECUTION_BY_THRUSTER: any(
                part.entries for each in gates._models for _, part in each._parts(model.nu)
            ),
            Feature.FREE_INITIAL_STATE: bool(np.isnan(self.initial_mean[: self.layout.own]).any()),
            Feature.TARGET: not np.isnan(self.target_mean).all(),
            Feature.INITIAL_SPREAD: bool(self.prior.spread.any()),
            Feature.PERFECT_KNOWLEDGE: not self.navigation,
            Feature.TIGHT_BUDGET: self.has_tight_budget,
            Feature.EXECUTED_BUDGET: self.counts_executed,
            Feature.SEVERAL_ACTUATORS: len(model.actuators) > 1 and self.quantile is not None,
            Feature.FREE_FINAL_TIME: bool(self.free_legs(self.segments)),
        }
        present = [feature for feature, is_used in used.items() if is_used] + self.horizon._features()
        features: dict[Feature, list[str]] = {feature: [] for feature in present}
        for term in (*self.costs, *self.constraints, *self.navigation):
            features.setdefault(term.feature, []).append(term.name)
        for term in (term for term in self.constraints if term.always or term.drift):
            features.setdefault(Feature.PASSIVE_SAFETY if term.drift else Feature.ALL_TIMES, []).append(term.name)
        if self.terms(Sensor):
            features.setdefault(Feature.OBSERVATIONS, [])
        if self._on_parameters:
            features[Feature.REQUIREMENT_ON_PARAMETERS] = [term.name for term in self._on_parameters]
        features |= {feature: ["Schedule"] for feature in self.schedule._features(self.segments)}
        for term in self.augmented.terms:
            is_process = term in self.augmented.processes
            names = features.setdefault(Feature.UNCERTAIN_PROCESSES if is_process else Feature.UNCERTAIN_CONSTANTS, [])
            names += [term.name] * (term.name not in names)
        return {**self.layout.features, **features}
