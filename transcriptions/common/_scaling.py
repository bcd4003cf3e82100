"""The units in which the optimiser sees its steps and its cost.

A transfer is scaled by its own states and burns. A coast says nothing about its corrections, which may be a
millionth of the orbital speed, so there the errors set the control's unit, and the control sets the state's.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import INTEGRATION_TOLERANCE, Plant, execution_covariances, quadratic_spread_cost
from ocp.formulation import Statement, Trajectory, has_fixed_nominal
from ocp.problem import ChanceTerm, ConstraintTerm, NominalTerm
from ocp.propagation import (
    Flow,
    Scales,
    completed_scales,
    control_weakness,
    cost_change,
    row_scales,
    spread_rows,
    typical_scales,
    without_offsets,
)
from ocp.transcriptions.common._chain import ClosedLoop
from ocp.transcriptions.common._propellant import correction_prices
from ocp.uncertainty import largest_deviation, sandwich, standard_deviations

_MAX_WEAKNESS = 300.0  # the most by which a step of the control may fall short of moving the state by a step
_FINE_WEAKNESS = 10.0
_RESOLVED = 1e-2  # the least fine step, over the coarse one, that the coarse solve is accurate enough for
_HEADROOM = 10.0  # standard deviations of a correction, by which the nominal may have to make room
_ROOM_TO_GROW = 100.0  # times the largest burn of the reference
_LEAST_ROW = 1e-3  # of a row's reach
_TOLERANCE = 1e-11  # of the integration, over the state's step


@dataclass(frozen=True, eq=False)
class Setting:
    """The problem, and the scales that stay fixed through a solve.

    Attributes:
        scales: Of the variables themselves, for integration and verification.
        steps: Of the changes that the optimiser makes to them. On a coast these are far smaller.
        corrections: (nu,), the size of a typical correction.
        spread_cost: What the dispersion and the corrections add to the cost under the first policy.
        weakness: Of the control; about what a unit of scaled defect is worth in scaled cost.
        tolerance: Of the integration.
        is_rough: The steps are too large to resolve the dispersion, so a solve with finer ones follows.
        tail_prices: (N, nu, nu), of each command's covariance, in place of the sum of quantiles; see `Tail`.
    """

    statement: Statement
    correction_noise: bool
    scales: Scales
    steps: Scales
    corrections: Array
    cost_scale: float
    spread_cost: float
    row_scales: Mapping[ConstraintTerm, Array]
    weakness: float
    tolerance: float
    is_rough: bool = False
    tail_prices: Array | None = None

    @property
    def has_gain_noise(self) -> bool:
        """Whether the gains change the errors."""
        gates = self.statement.execution
        corrections_err = gates.on_corrections and not gates._is_exact
        return self.correction_noise and (corrections_err or self.statement.model.noise_uses_control)

    def quadratic_weights(self, times: Array) -> Array:
        """W (N + 1, nz + nu, nz + nu): the covariances add the sum of trace(W Cov[(z, u)]) to the cost."""
        model = self.statement.model
        nz = self.statement.augmented.size
        Q, R, F = self.statement.quadratic_weights()
        weights = np.zeros((len(times), *[nz + model.nu] * 2))
        weights[:-1, : model.nx, : model.nx] = np.diff(times)[:, None, None] * Q
        if self.tail_prices is not None:
            R = R + self.tail_prices
        weights[:-1, nz:, nz:] = model.effort_weights(times) * R
        weights[-1, : model.nx, : model.nx] = F
        return weights


def first_setting(statement: Statement, reference: Trajectory, correction_noise: bool) -> Setting:
    """Before there are gains, a correction is taken to move the state by as much as its errors do."""
    scales = typical_scales(statement, reference)
    plant = Plant(statement, reference, scales, _TOLERANCE)
    nx = statement.model.nx
    transition = plant.whole.transition
    execution = execution_covariances(statement.execution, reference.controls) * plant.timeline.inexact[:, None, None]
    noise = (transition.Q + sandwich(transition.B, execution)).sum(axis=0)[:nx, :nx]
    drift = np.abs(transition.A[:, :nx, nx:]).sum(axis=0) @ statement.augmented.sigmas
    deviations = standard_deviations(statement.initial_covariance + noise) + drift
    corrections = np.zeros(statement.model.nu)
    if deviations.any():
        corrections = completed_scales(statement.model, reference, deviations, corrections).control
    return _setting(statement, reference, correction_noise, corrections, spread_cost=0.0, fine=False)


def settings_for(setting: Setting, reference: Trajectory, closed: ClosedLoop) -> tuple[Setting | None, Setting | None]:
    """A setting at the scale of the burns and one at that of this policy's corrections; None for one not needed."""
    statement = setting.statement
    corrections = found_corrections(setting, closed)
    build = functools.partial(
        _setting,
        statement,
        reference,
        setting.correction_noise,
        corrections,
        spread_cost(statement, reference, closed),
    )
    coarse, fine = (_with_chance_scales(build(fine=is_fine), reference, closed) for is_fine in (False, True))
    if not corrections.any():
        return coarse, None
    if has_fixed_nominal(statement) or (np.abs(reference.controls) <= fine.steps.control).all():
        return None, fine
    if (fine.steps.state > _RESOLVED * coarse.steps.state).all():
        return coarse, None
    return replace(coarse, is_rough=True), fine


def found_corrections(setting: Setting, closed: ClosedLoop) -> Array:
    """The size (nu,) of a typical correction under this policy, which may have next to none."""
    found = standard_deviations(closed.dispersion.control).max(axis=0)
    return np.maximum(found, setting.corrections / _ROOM_TO_GROW)


def _with_chance_scales(setting: Setting, reference: Trajectory, closed: ClosedLoop) -> Setting:
    return replace(setting, row_scales=chance_scales(setting.statement, setting.row_scales, reference, closed))


def chance_scales(
    statement: Statement, units: Mapping[ConstraintTerm, Array], reference: Trajectory, closed: ClosedLoop
) -> dict[ConstraintTerm, Array]:
    """A chance constraint is met or missed by standard deviations, however far the nominal could move its rows."""
    scales = dict(units)
    for term in statement.terms(ChanceTerm):
        deviations = standard_deviations(closed.dispersion.of(spread_rows(term, reference))).max(axis=0)
        narrowed = np.clip(_ROOM_TO_GROW * deviations, _LEAST_ROW * scales[term], scales[term])
        scales[term] = np.where(deviations > 0, narrowed, scales[term])
    return scales


def spread_cost(statement: Statement, reference: Trajectory, closed: ClosedLoop) -> float:
    state, control = closed.dispersion.state, closed.dispersion.control
    prices = correction_prices(Plant(statement, reference, typical_scales(statement, reference), _TOLERANCE))
    actuators = statement.model.actuators
    corrections = sum(
        price @ largest_deviation(each.block(control)) for price, each in zip(prices.T, actuators, strict=True)
    )
    return float(corrections) + quadratic_spread_cost(statement, reference, state, control)


def _setting(
    statement: Statement,
    reference: Trajectory,
    correction_noise: bool,
    corrections: Array,
    spread_cost: float,
    *,
    fine: bool,
) -> Setting:
    scales = typical_scales(statement, reference)
    control = _control_unit(statement, reference, scales, corrections, fine)
    most = _FINE_WEAKNESS if fine else _MAX_WEAKNESS
    changes = without_offsets(statement.model, reference, scales)._replace(control=control)
    weakness = control_weakness(statement.model, reference, changes).max()
    shrinking = min(most / weakness, 1.0)
    steps = Scales(changes.state * shrinking, control)
    if shrinking < 1:
        # A state that the reference hardly uses, as z on an equatorial orbit, must still be able to follow the control.
        times, states, controls = reference
        flow = Flow(statement.model, scales)
        responses = [
            flow.transition(states[:-1], controls, times[:-1], end, noise=False).B for end in (times[:-1], times[1:])
        ]
        reach = _FINE_WEAKNESS * np.nanmax(np.abs(responses) * control, axis=(0, 1, 3))
        steps = Scales(np.clip(reach, steps.state, changes.state), control)
    relations = [term for term in statement.constraints if isinstance(term, NominalTerm | ChanceTerm)]
    return Setting(
        statement=statement,
        correction_noise=correction_noise,
        scales=scales,
        steps=steps,
        corrections=corrections,
        cost_scale=max(cost_change(statement, reference, scales, steps), spread_cost) or 1.0,
        spread_cost=spread_cost,
        row_scales={term: row_scales(term, reference, steps) for term in relations},
        weakness=min(weakness, most),
        tolerance=max(_TOLERANCE * shrinking, INTEGRATION_TOLERANCE),
    )


def _control_unit(statement: Statement, reference: Trajectory, scales: Scales, corrections: Array, fine: bool) -> Array:
    if not corrections.any():
        # With no errors to go by, a weak control gets a unit that can move the state.
        weakness = control_weakness(statement.model, reference, scales)
        growth = np.maximum(weakness / _MAX_WEAKNESS, 1.0)
        return scales.control * (growth if statement.quantile is None else statement.model.shared(growth))
    burns = np.abs(reference.controls).max(axis=0) * (not fine)
    if statement.quantile is not None:  # delta-v is a norm, so the components share a unit
        burns = statement.model.shared(burns)
        corrections = statement.model.shared(corrections)
    return np.clip(scales.control, corrections, np.maximum(_ROOM_TO_GROW * burns, _HEADROOM * corrections))
