"""Gains to start from, by Riccati sweeps that cost next to nothing beside one semidefinite program.

For fixed multipliers the covariance problem is a linear-quadratic regulator. Each sweep solves that, then
raises the weight on every bound that is broken and lowers it on the others, and reweights the corrections
so that their quadratic cost matches their delta-v.
"""

from __future__ import annotations

import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.analysis import Plant, bound_whitening
from ocp.problem import Actuator, ChanceTerm, SpreadTerm
from ocp.propagation import spread_rows
from ocp.transcriptions.common._chain import Chain, ClosedLoop, analyse, bare_chain
from ocp.transcriptions.common._propellant import correction_prices
from ocp.transcriptions.common._scaling import Setting
from ocp.uncertainty import largest_deviation, matrix_power, normal_margin, sandwich, standard_deviations

_SWEEPS = 50
_SWEEPS_PER_ANALYSIS = 10  # the corrections' own errors change with the gains
_FIRST_MULTIPLIER = 1e-3
_MULTIPLIER_FACTORS = 0.2, 10.0  # the least and the most by which a sweep changes a variance's multiplier
_EFFORT = 1e-3  # a weight on the typical control, which keeps every regulator defined
_FADING = 0.7  # by which the least correction shrinks at each sweep, until it is...
_LEAST_CORRECTION = 1e-2  # ...this share of the largest
_ABOVE_FLOOR = 1.05  # in standard deviation
_CHANCE_ROOM = 3.0  # likewise for a chance constraint, for which the nominal can make room
_LEAST_DEVIATION = 1e-6  # of its row's scale
_LEAST_QUANTILE = 0.1


def gentle_policy(setting: Setting, plant: Plant) -> Array:
    """Gains (M, nu, nf) that only keep the covariances from growing without bound."""
    chain = bare_chain(plant)
    on_parameters = np.zeros(len(plant.statement.augmented.terms))
    weights = np.diag(np.concatenate([setting.scales.state**-2, on_parameters, setting.scales.control**-2]))
    return _regulator(chain, np.broadcast_to(weights, chain.rest.shape), 0.0, plant.statement.horizon.hold)


def first_policy(setting: Setting, plant: Plant, closed: ClosedLoop, over_floor: float = _ABOVE_FLOOR) -> ClosedLoop:
    """`closed` is one under any gains.

    A bound that the filter cannot meet on this path is eased to `over_floor` times the least deviation that it can.
    """
    statement = setting.statement
    control = setting.steps.control
    nodes = closed.chain.nodes
    nz = statement.augmented.size
    if not len(nodes):
        return closed
    stated = setting.quadratic_weights(plant.trajectory.times) / setting.cost_scale
    effort = np.diag(_EFFORT / control**2) / len(nodes)
    prices = correction_prices(plant)[nodes] / setting.cost_scale
    reweightings = [_Reweighting(*pair, control) for pair in zip(statement.model.actuators, prices.T, strict=True)]
    bounds = _state_bounds(setting, plant, closed, over_floor)
    multipliers = [np.tile(_FIRST_MULTIPLIER / len(at) * np.eye(W.shape[1]), (len(at), 1, 1)) for at, W in bounds]

    for sweep in range(1, _SWEEPS + 1):
        node_weights = stated.copy()
        for (at, W), multiplier in zip(bounds, multipliers, strict=True):
            node_weights[at] += sandwich(W.mT, multiplier)
        control_weights = effort + sum(each.weights() for each in reweightings)
        gains = _regulator(closed.chain, node_weights, control_weights, statement.horizon.hold)
        if sweep % _SWEEPS_PER_ANALYSIS == 0 and (setting.has_gain_noise or sweep == _SWEEPS):
            closed = analyse(plant, gains, setting.correction_noise)
            bounds = _state_bounds(setting, plant, closed, over_floor)
        joint = closed.chain.joint(closed.chain.blocks(gains))

        for i, (at, W) in enumerate(bounds):
            factor = matrix_power(sandwich(W, joint[at]), 0.5, *_MULTIPLIER_FACTORS)
            multipliers[i] = sandwich(factor, multipliers[i])
        for reweighting in reweightings:
            reweighting.update(joint[nodes, nz:, nz:], sweep)
    return closed


class _Reweighting:
    """Quadratic weights on one actuator's corrections, which come to match their delta-v."""

    def __init__(self, actuator: Actuator, prices: Array, control: Array) -> None:
        self._actuator = actuator
        self._mean_of_axes = np.diag(np.isin(np.arange(len(control)), actuator.entries)) / len(actuator.entries)
        self._unit = control[list(actuator.entries)].max()
        self._prices = prices[:, None, None]
        self._deviations = np.full_like(self._prices, _LEAST_CORRECTION * self._unit)

    def weights(self) -> Array:
        return self._prices / (2 * self._deviations) * self._mean_of_axes

    def update(self, covariances: Array, sweep: int) -> None:
        spreads = self._actuator.block(covariances)
        found = largest_deviation(spreads)[:, None, None] + np.finfo(float).eps * self._unit
        # Early sweeps keep every correction alive, since one that has died out is slow to return.
        self._deviations = np.maximum(found, found.max() * max(_FADING ** (sweep - 1), _LEAST_CORRECTION))


def _state_bounds(setting: Setting, plant: Plant, closed: ClosedLoop, over_floor: float) -> list[tuple[Indices, Array]]:
    """Nodes and matrices W for which Cov[W (z, u)] <= I is wanted, eased to what the filter makes possible."""
    nz = setting.statement.augmented.size
    bounds = []
    for term in setting.statement.constraints:
        nodes, value, slope = rows = spread_rows(term, plant.trajectory)
        floor = (closed.dispersion.augmented_error if term.on_control else closed.unforeseen)[nodes]
        on_state = slope[..., :nz]
        if isinstance(term, SpreadTerm):
            whitened = bound_whitening(term, rows, setting.scales) @ slope
            whitened *= term.size**0.5 if term.total else 1.0
            least = largest_deviation(sandwich(whitened[..., :nz], floor))
            bounds.append((nodes, whitened / np.maximum(over_floor * least, 1.0)[:, None, None]))
        elif isinstance(term, ChanceTerm) and not term.on_control:
            least = standard_deviations(sandwich(on_state, floor)) + _LEAST_DEVIATION * setting.row_scales[term]
            allowed = np.maximum(-value / max(normal_margin(term.row_risk), _LEAST_QUANTILE), _CHANCE_ROOM * least)
            bounds += [(nodes, (slope / allowed[..., None])[:, [i]]) for i in range(term.size)]
    return bounds


def _regulator(chain: Chain, node_weights: Array, control_weights: Array | float, hold: int) -> Array:
    """The gains that minimise the sum of E[(z, u)' W (z, u)] over the nodes and E[u' R u] over the corrections."""
    count = len(chain.nodes)
    nf = len(chain.entries)
    after = chain.stage >= 0
    weights = np.zeros((count, *[chain.view.shape[-1]] * 2))
    np.add.at(weights, chain.stage[after], sandwich(chain.view[after].mT, node_weights[after]))
    weights[:, nf:, nf:] += control_weights
    gains = np.empty_like(weights[:, nf:, :nf])
    for held in reversed(chain.holds(hold)):
        # The gain that would be best if its first command stayed on through the hold.
        total = weights[held[-1]]
        for i in reversed(held[:-1]):
            onward = np.vstack([chain.step[i], np.eye(len(total))[nf:]])
            total = weights[i] + onward.T @ total @ onward
        gains[held.start : held.stop] = gain = -np.linalg.solve(total[nf:, nf:], total[nf:, :nf])
        for i in reversed(held):
            if i:
                onward = np.concatenate([chain.step[i - 1], gain @ chain.step[i - 1]])
                weights[i - 1] += onward.T @ weights[i] @ onward
    return gains
