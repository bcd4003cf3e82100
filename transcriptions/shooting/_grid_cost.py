"""How much less the cost would be if the control could change within each segment."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Mask
from ocp.formulation import Statement
from ocp.kernels import Batch
from ocp.problem import Model
from ocp.propagation import integrated_model
from ocp.solvers import NlpResult
from ocp.transcriptions.common import Mesh, interval_end
from ocp.transcriptions.shooting._program import ShootingProgram


def divisible_segments(statement: Statement) -> Mask:
    """Those that hold a control, and that can be cut without adding an impulse, (N,)."""
    divisible = statement.burns & (not statement.model.discrete) & (statement.horizon.hold == 1)
    for leg in statement.legs(statement.segments):
        divisible[leg.segments] &= not leg.jumps
    return divisible


def segment_losses(statement: Statement, program: ShootingProgram, result: NlpResult) -> Array:
    """By segment, in the cost's units; zero for one that is not divisible, and NaN where there is no telling.

    Tilting a held control by b (t - t_mid) changes the cost by b' m to first order, m being the first moment of the
    Hamiltonian's slope in u over the segment. The best tilt is about the slope of the control itself, and saves half of
    that, since the cost is about quadratic in it. A constraint that is held through a segment also gives up its
    multiplier times its mean slack.
    """
    if statement.model.ramps:
        return np.where(divisible_segments(statement), np.nan, 0.0)
    mesh = program.decode(result.solution)
    moments = _first_moments(integrated_model(statement), mesh, program.costates(result.multipliers))
    divisible = divisible_segments(statement)
    losses = np.abs(np.sum(moments * _control_slopes(statement, mesh, divisible), axis=1)) / 2
    if program.limits.held:
        scaled = program.builder.program()
        rows = scaled.constraints(result.solution).full().ravel()
        slacks = np.minimum(scaled.row_upper - rows, rows - scaled.row_lower)
        for places, segments in program.limits.held:
            total = functools.partial(np.bincount, segments, minlength=statement.segments)
            mean_slack = total(slacks[places]) / np.maximum(total(), 1)
            losses += program.builder.cost_scale * total(np.abs(result.multipliers[places])) * mean_slack
    return np.where(divisible, losses, 0.0)


def _first_moments(model: Model, mesh: Mesh, costates: Array) -> Array:
    """Shape (N, nu). Each interval is halved, and the slope taken to be linear across it."""
    lengths = np.diff(mesh.times)
    extra = model.nx - mesh.states.shape[1]  # the running cost, whose costate is one
    states = np.pad(mesh.states[:-1], [(0, 0), (0, extra)])
    costates = np.pad(costates, [(0, 0), (0, extra)], constant_values=1.0)
    early, late = _halves(model)(states, mesh.controls[mesh.segment], mesh.times[:-1], lengths, mesh.opens, costates)
    nodes = mesh.times[mesh.nodes]
    offsets = mesh.times[:-1] + lengths / 2 - ((nodes[:-1] + nodes[1:]) / 2)[mesh.segment]
    moments = (late - early) * lengths[:, None] / 3 + (early + late) * offsets[:, None]
    return np.add.reduceat(moments, mesh.nodes[:-1])


@functools.lru_cache(maxsize=8)
def _halves(model: Model) -> Batch:
    """The slopes of costate' (the interval's end) in the control over its first half, and over its second."""
    x, u, t = model.symbols()
    h, opens, costate = ca.SX.sym("h"), ca.SX.sym("opens"), ca.SX.sym("costate", model.nx)
    end = interval_end(model, x, u, t, h, opens)
    half = ca.Function("half", [x, u, t, h, opens], [end])
    pulled = ca.gradient(ca.dot(costate, end), ca.vertcat(x, u))
    back = ca.Function("back", [x, u, t, h, opens, costate], [pulled[: model.nx], pulled[model.nx :]])
    at_middle, late = back(half(x, u, t, h / 2, opens), u, t + h / 2, h / 2, 0, costate)
    _, early = back(x, u, t, h / 2, opens, at_middle)
    return Batch([x, u, t, h, opens, costate], [early, late])


def _control_slopes(statement: Statement, mesh: Mesh, divisible: Mask) -> Array:
    """From the neighbours within the same leg and burn, (N, nu); NaN for a segment that has none."""
    times = mesh.times[mesh.nodes]
    middles = (times[:-1] + times[1:]) / 2
    joined = divisible[:-1] & divisible[1:]
    joined[[leg.last - 1 for leg in statement.layout.legs[:-1]]] = False
    own = np.arange(len(middles))
    before, after = own - np.append(False, joined), own + np.append(joined, False)
    with np.errstate(invalid="ignore"):
        return (mesh.controls[after] - mesh.controls[before]) / (middles[after] - middles[before])[:, None]
