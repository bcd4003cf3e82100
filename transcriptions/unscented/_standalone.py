"""A round on the full map in CasADi functions alone, with loops over fixed steps, so that it can be written as C."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import UnsupportedError
from ocp._support.arguments import Array
from ocp.formulation import Trajectory
from ocp.problem import ChanceTerm, Model
from ocp.propagation import Flow
from ocp.solvers import NonlinearProgram
from ocp.transcriptions.common import Mesh, interval_end, variational
from ocp.transcriptions.unscented._legs import Shooting
from ocp.transcriptions.unscented._map import TINY
from ocp.transcriptions.unscented._requirements import FLOOR, POWER, Bound
from ocp.transcriptions.unscented._round import RoundProgram
from ocp.transcriptions.unscented._setup import Setup
from ocp.transcriptions.unscented._tangents import _execution_root
from ocp.transcriptions.unscented._transport import _jump

_STEP_ERROR = 1e-13  # the defects are measured against the corrections, which are small
_EVEN = np.linspace(0.0, 1.0, 5)  # the steps of a coast that has no length until a node moves
_RANK_TOLERANCE = 1e-15


def standalone_program(round: RoundProgram) -> NonlinearProgram:
    """The variables and rows of `program_of(round)`, with no pull. The bounds widen to hold the reference."""
    _refuse_what_it_lacks(round)
    variables = round.variables
    nominal = round.nominal
    w = ca.MX.sym("w", variables.count)
    flight = _SymbolicSweep(round, w)
    f = (nominal.objective(flight.nominal) + _statistic(flight.totals, round.shooting.setup)) / round.cost_scale
    rows = ca.densify(nominal.constraints(flight.nominal))
    spreads = ca.vertcat(ca.MX(0, 1), *(_spread(bound, *flight.nodes[bound.node]) for bound in round.bounds))
    g = ca.vertcat(rows, spreads)
    sigma = ca.MX.sym("sigma")
    multipliers = ca.MX.sym("multipliers", g.numel())
    # Apart, so that the nominal's rows do not fly the points.
    jacobian = ca.vertcat(ca.project(_jacobian(rows, w), ca.jacobian_sparsity(rows, w)), _jacobian(spreads, w))
    hessian = _jacobian(ca.gradient(sigma * f + ca.dot(multipliers, g), w), w, sigma, multipliers, forward=True)
    return NonlinearProgram(
        ca.Function("objective", [w], [f]),
        ca.Function("constraints", [w], [g]),
        ca.Function("gradient", [w], [ca.densify(ca.gradient(f, w))]),
        ca.Function("jacobian", [w], [jacobian]),
        ca.Function("hessian", [w, sigma, multipliers], [ca.triu(hessian)]),
        np.zeros(variables.count),
        np.minimum(variables.lower, 0.0),
        np.maximum(variables.upper, 0.0),
        np.append(nominal.row_lower, np.full(spreads.numel(), -np.inf)),
        np.append(nominal.row_upper, np.zeros(spreads.numel())),
    )


def _refuse_what_it_lacks(round: RoundProgram) -> None:
    setup = round.shooting.setup
    lacking = {
        "a correction with no orbit solution of its own": setup.carried.any(),
        "proportional execution error on corrections": setup.corrections_err and setup.corrections.any(),
        "a chance constraint": any(isinstance(bound.term, ChanceTerm) for bound in round.bounds),
    }
    if found := [text for text, is_used in lacking.items() if is_used]:
        raise UnsupportedError(f"export_c nlp: the program of UnscentedGuidance cannot hold {'; '.join(found)}")


class _SymbolicSweep:
    """`Shooting` and the `Nonlinear` sweep as expressions of w.

    Attributes:
        nominal: The argument of `RoundProgram.nominal`.
        nodes: For each node, the points (nx, m) before the burn, and the time.
        totals: Each point's summed corrections, (1, m).
    """

    def __init__(self, round: RoundProgram, w: ca.MX) -> None:
        shooting = round.shooting
        variables = round.variables
        setup = round.shooting.setup
        model = setup.statement.model
        points = setup.points
        times = shooting.reference.times
        nx = model.nx
        nu = model.nu
        m = points.initial.shape[1]
        burn = _burn(shooting)
        step = _step(model, tangent=False)
        slide = _coast(step, _EVEN)
        reference = shooting.split(shooting.values(shooting.origin))
        changes = np.zeros((variables.count, *variables.free.shape))
        changes[:, variables.free] = variables.to_legs
        offsets = variables.offsets(np.zeros(variables.count))
        columns = []
        deviations = ca.MX(points.initial)
        estimates = ca.MX(points.initial + points.navigation[0])
        self.nodes = []
        self.totals = ca.MX.zeros(1, m)
        for k, (early, late) in enumerate(_grids(shooting)):
            z = shooting.origin[k] + ca.sparsify(ca.DM(changes[:, k].T)) @ w
            anchor, control, start, end = ca.vertsplit(z, [0, nx, nx + nu, nx + nu + 1, nx + nu + 2])
            state = slide(anchor, times[k], start) if variables.free[k, -2] else anchor
            self.nodes.append((state + deviations, start))
            coasts = [(early, start, end - setup.delays[k + 1]), (late, end - setup.delays[k + 1], end)]

            after, in_state, in_control, root = burn(state, control, start)
            tangents = ca.vertcat(ca.repmat(after, 1, nx), ca.DM.eye(nx))
            for coast in coasts:
                tangents = _carried(_step(model, tangent=True), tangents, *coast)
            arrival = tangents[:nx, 0]
            transition = tangents[nx:, :]
            reach = slide(arrival, end, times[k + 1]) if variables.free[k, -1] else arrival
            columns.append(ca.vertcat(z, state, arrival, reach))

            pushes = root @ points.execution[k] if points.execution[k].any() else ca.MX.zeros(nu, m)
            if setup.corrections[k]:
                gain = _differential(
                    transition @ in_state, transition @ in_control, reference.B[k], shooting.miss_weights[k]
                )
                moved = ca.sparsify(ca.DM(variables.to_gains[:, k].T.reshape(nx * nu, -1))) @ w
                corrections = (gain + offsets[k] + ca.reshape(moved, nu, nx)) @ estimates
                pushes += corrections
                rounding = round.point_rounding
                self.totals += ca.sqrt(ca.sum1(corrections**2) + rounding**2 + TINY) - rounding

            # The columns are the points, then the estimates that differ from their points.
            errors = points.navigation[k + 1]
            inexact = np.flatnonzero(errors.any(axis=0))
            chosen = np.arange(m)
            chosen[inexact] = m + np.arange(len(inexact))
            sighted = _carried(step, burn.map(m)(state + deviations, control + pushes, start)[0], *coasts[0])
            if len(inexact):
                sighted = ca.horzcat(sighted, sighted[:, inexact.tolist()] + errors[:, inexact])
            arrived = _carried(step, sighted, *coasts[1]) - arrival
            deviations = arrived[:, :m]
            estimates = arrived[:, chosen.tolist()]
        self.nodes.append((arrival + deviations, end))
        self.nominal = ca.vertcat(*columns)


def _grids(shooting: Shooting) -> Iterator[tuple[Array | None, Array | None]]:
    """For each leg, where the steps before and after the cut-off end, as fractions. None stands for no coast."""
    times, states, controls = shooting.reference
    setup = shooting.setup
    scales = shooting.scales
    model = setup.statement.model
    cutoffs = times[1:] - setup.delays[1:]
    starts = np.column_stack([times[:-1], np.maximum(cutoffs, times[:-1])])
    idle = np.zeros_like(controls)
    after = _jump(model)(states[:-1], controls, times[:-1])[0]
    sighted = Flow(model.coasting, scales).advance(after, idle, *starts.T)
    path = np.vstack([np.hstack([after, sighted]).reshape(-1, model.nx), states[-1:]])
    mesh = Mesh.of(Trajectory(np.append(starts, times[-1]), path, np.vstack([idle, idle])))
    mesh = mesh.refined(model.coasting, scales, _STEP_ERROR)

    def grid(part: int) -> Array:
        ends = mesh.times[mesh.nodes[part] : mesh.nodes[part + 1] + 1]
        return (ends - ends[0]) / np.ptp(ends) if np.ptp(ends) else _EVEN

    for k, length in enumerate(np.diff(times)):
        yield grid(2 * k) if length else None, grid(2 * k + 1) if setup.delays[k + 1] else None


@functools.lru_cache(maxsize=16)
def _step(model: Model, *, tangent: bool) -> ca.Function:
    """(y, (t, h)) -> y after one Runge-Kutta step. y is the state, or the state above a tangent to it."""
    flown = variational(model.coasting, 1) if tangent else model.coasting
    x, u, t = flown.symbols()
    h = ca.SX.sym("h")
    end = interval_end(flown, x, ca.SX.zeros(u.shape), t, h, ca.SX(0))
    return ca.Function("step", [x, ca.vertcat(t, h)], [ca.densify(end)], {"cse": True})


def _coast(step: ca.Function, grid: Array) -> ca.Function:
    """(y, start, end) -> y at the end."""
    y = ca.MX.sym("y", step.numel_in(0))
    start = ca.MX.sym("start")
    end = ca.MX.sym("end")
    steps = ca.vertcat(start + (end - start) * grid[None, :-1], (end - start) * np.diff(grid)[None])
    return ca.Function("coast", [y, start, end], [step.fold(len(grid) - 1)(y, steps)])


def _carried(step: ca.Function, columns: ca.MX, grid: Array | None, start: ca.MX, end: ca.MX) -> ca.MX:
    return columns if grid is None else _coast(step, grid).map(columns.shape[1])(columns, start, end)


def _burn(shooting: Shooting) -> ca.Function:
    """(x, u, t) -> the state after the burn, its Jacobians in x and in u, and the root of the execution error."""
    statement = shooting.setup.statement
    x, u, t = statement.model.symbols()
    after = statement.model.equations(x, u, t).jump
    root = _execution_root(statement.execution, u, shooting.rounding)
    return ca.Function("burn", [x, u, t], [ca.densify(after), ca.jacobian(after, x), ca.jacobian(after, u), root])


def _differential(A: ca.MX, B: ca.MX, reference: Array, weights: Array) -> Any:
    """`differential_gain`, while N = B'WB keeps the rank that it has for the `reference` B.

    The pseudo-inverse of N is F (F'NF)^-1 F' for any basis F of its range.
    """
    values, vectors = np.linalg.eigh(reference.T @ weights @ reference)
    kept = values > _RANK_TOLERANCE * values.max()
    if not kept.any():
        return ca.MX(*reference.T.shape)
    a = ca.SX.sym("A", *A.shape)
    b = ca.SX.sym("B", *B.shape)
    weighted = b.T @ ca.sparsify(ca.DM(weights))
    basis = weighted @ b @ (vectors[:, kept] / values[kept] ** 1.5)
    gain = -basis @ ca.solve(basis.T @ weighted @ b @ basis, basis.T @ weighted @ a)
    return ca.Function("gain", [a, b], [gain])(A, B)


def _statistic(totals: ca.MX, setup: Setup) -> ca.MX:
    mean = ca.sum2(totals) / totals.numel() if setup.cost == "paper" else 0.0
    return mean + setup.sigmas * ca.sqrt(ca.sumsqr(totals - mean) / totals.numel() + TINY)


def _spread(bound: Bound, points: ca.MX, time: ca.MX) -> ca.MX:
    """log(trace P^p) / p, by powers of P over its trace, which cannot overflow."""
    function = bound.term.function
    m = points.shape[1]
    power = 1 if getattr(bound.term, "total", False) else POWER
    values = function.map(m)(points, 0, time)
    whitened = bound.whitening @ (values - ca.sum2(values) / m)
    covariance = whitened @ whitened.T / m + FLOOR * ca.DM.eye(whitened.shape[0])
    total = ca.trace(covariance)
    return ca.log(total) + ca.log(ca.trace(ca.mpower(covariance / total, power))) / power


def _jacobian(rows: ca.MX, w: ca.MX, *others: ca.MX, forward: bool = False) -> ca.MX:
    """In a loop over its rows, or its columns if `forward`. CasADi's own would write each step out many times."""
    if not rows.numel():
        return ca.MX(0, w.numel())
    others = tuple(other for other in others if other.numel())  # a loop over an empty input gives invalid C
    seed = ca.MX.sym("seed", (w if forward else rows).numel())
    product = ca.Function("product", [w, *others, seed], [ca.densify(ca.jtimes(rows, w, seed, not forward))])
    products = product.map(seed.numel())(w, *others, ca.DM.eye(seed.numel()))
    return products if forward else products.T
