"""Minimum-fuel steering of the mean as a second-order cone program (Acikmese and Ploen).

With z = log m and a slack s >= |u| for the size of the acceleration, the dynamics are linear and the thrust
bounds read least exp(-z) <= s <= greatest exp(-z), which is expanded about a reference mass. The problem is
eq. 30 of Ridderhof and Tsiotras.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Trajectory
from ocp.kernels import Batch
from ocp.problem import ConeTerm, NominalTerm
from ocp.solvers import PyomoSolver
from ocp.solvers.conic import Affine, ConicModel, ConicResult, ConicSettings, chain, join, solve_conic
from ocp.transcriptions.descent._feedback import step_matrices
from ocp.transcriptions.descent._landing import Landing

_SHORTFALL_PRICE = 100.0  # far above what thrust is worth in fuel, so none is bought if a landing exists


class Mean(NamedTuple):
    trajectory: Trajectory  # its mass follows from |u|, not from the slack
    slacks: Array  # (N,): s
    masses: Array  # (N + 1,): those that the slack burns
    shortfall: float  # the share by which the greatest thrust would have to rise for a landing
    gaps: Array  # (N,): s - |u| over the greatest acceleration; zero where the relaxation is tight


def steer_mean(
    landing: Landing,
    times: Array,
    bounds: Array,
    reference: Array,
    directions: Array | None,
    solver: str | PyomoSolver,
    settings: ConicSettings,
) -> Mean | ConicResult:
    """The optimum, or the solver's word on why there is none.

    Args:
        bounds: The least and the greatest thrust of each step, (N, 2).
        reference: The masses to expand about, (N + 1,).
        directions: (N, 3). Where a row is not zero, the thrust's component along it must reach the least
            thrust. That closes a gap that the relaxation has left.
    """
    statement = landing.statement
    vehicle = landing.vehicle
    steps = len(times) - 1
    h = np.diff(times)[:, None]
    duration = times[-1] - times[0]
    start = statement.initial_mean[vehicle.motion]
    goal = statement.target_mean[vehicle.motion]
    acceleration = landing.throttle.maximum / vehicle.wet_mass
    speed = acceleration * duration / 4
    sizes = np.repeat([speed * duration / 4, speed], 3)
    burn = vehicle.fuel_rate * speed

    model = ConicModel()
    # Offsets from the start, so that a distant origin costs no accuracy.
    x = chain(Affine.of_constant(np.zeros((1, 6))), model.variables("motion", (steps, 6)) * sizes) + start
    z = chain(Affine.of_constant(np.zeros((1, 1))), model.variables("log_mass", (steps, 1)) * burn)
    u, s = (model.variables(name, (steps, n)) * acceleration for name, n in (("acceleration", 3), ("slack", 1)))
    shortfall = model.variables("shortfall", (1, 1), lower=0.0)

    A, B = step_matrices(times)
    fixed = np.flatnonzero(~np.isnan(goal))
    model.zero("dynamics.motion", (x[1:] - A @ x[:-1] - B @ (u + vehicle.gravity)) / sizes)
    model.zero("dynamics.mass", (z[1:] - z[:-1] + s * (vehicle.fuel_rate * h)) / burn)
    model.zero("target", (x[-1:, fixed] - goal[fixed]) / sizes[fixed])
    model.norm_at_most("thrust.relaxation", u / acceleration, s / acceleration)

    # The thrust m |u| falls through a step, so it is greatest at the start and least at the end.
    per_mass = (1 + np.log(reference / vehicle.wet_mass)[:, None] - z) / reference[:, None]
    least = per_mass[1:] * bounds[:, :1]
    greatest = per_mass[:-1] * bounds[:, 1:]
    bought = shortfall[np.zeros(steps, dtype=np.intp)] * (bounds[:, 1:] / reference[:-1, None])
    model.nonpositive("thrust.least", (least - s) / acceleration)
    model.nonpositive("thrust.greatest", (s - greatest - bought) / acceleration)
    if directions is not None:
        held = np.flatnonzero(directions.any(axis=1))
        model.nonpositive("thrust.direction", (least[held] - directions[held, None] @ u[held]) / acceleration)
    for i, cone in enumerate(landing.pointing):
        nodes = cone.nodes(steps)
        model.nonpositive(f"pointing.cone_{i}", (s[nodes] * cone.cosine - cone.axis[None] @ u[nodes]) / acceleration)
    variables = join(x, chain(u, u[-1:]))
    for i, term in enumerate(landing.path):
        _constrain(model, f"path.term_{i}", landing, term, times, variables, np.append(sizes, [acceleration] * 3))
    model.minimize(s * (h / speed), shortfall * _SHORTFALL_PRICE)

    result = solve_conic(solver, model, settings)
    if not result.status.usable:
        return result
    controls = u.value(result.solution)
    slacks = s.value(result.solution)[:, 0]
    magnitudes = np.linalg.norm(controls, axis=1)

    def masses(accelerations: Array) -> Array:
        return vehicle.wet_mass * np.exp(-vehicle.fuel_rate * np.append(0.0, np.cumsum(h[:, 0] * accelerations)))

    states = np.empty((steps + 1, 7))
    states[:, vehicle.motion] = x.value(result.solution)
    states[:, vehicle.mass] = masses(magnitudes)
    states[-1, vehicle.motion[fixed]] = goal[fixed]
    lacking = float(shortfall.value(result.solution)[0, 0])
    gaps = (slacks - magnitudes) / acceleration
    return Mean(Trajectory(times, states, controls), slacks, masses(slacks), lacking, gaps)


def _constrain(
    model: ConicModel, name: str, landing: Landing, term: NominalTerm, times: Array, variables: Affine, sizes: Array
) -> None:
    """`variables` are (r, v, u) at every node, and `sizes` their typical sizes."""
    nodes = term.nodes(len(times) - 1)
    offsets, slopes = _affine_form(term)(np.zeros(7), np.zeros(3), times[nodes])
    slopes = slopes[:, :, np.append(landing.vehicle.motion, [7, 8, 9])]
    value = slopes @ variables[nodes] + offsets
    reach = np.abs(slopes) @ sizes
    reach = np.where(reach > 0, reach, 1.0)
    if isinstance(term, ConeTerm):
        # A cone that the boundary values pin to its apex has no interior, which stalls the solver.
        free = np.flatnonzero(~np.isin(nodes, pinned_nodes(landing, term, len(times) - 1)))
        if len(free):
            inside = value[free] / reach.max()
            across = np.linalg.svd(term.axis[None])[2][1:] * max(term.cosine, 0.0)
            model.norm_at_most(name, across @ inside, term.axis[None] * (1 - term.cosine**2) ** 0.5 @ inside)
    else:
        model.zero(f"{name}.equal", (value / reach)[:, np.flatnonzero(term.equality)])
        model.nonpositive(f"{name}.below", (value / reach)[:, np.flatnonzero(~term.equality)])


def pinned_nodes(landing: Landing, term: NominalTerm, steps: int) -> Indices:
    """The term's nodes at which the boundary values alone decide it."""
    used = np.array(term.function.jac_sparsity(0, 0).get_col(), dtype=np.intp)
    ends = [0] if np.isnan(landing.statement.target_mean[used]).any() else [0, steps]
    return np.intersect1d(term.nodes(steps), np.array([] if term.on_control else ends, dtype=np.intp))


@functools.lru_cache(maxsize=64)
def _affine_form(term: NominalTerm) -> Batch:
    function = term.vector if isinstance(term, ConeTerm) else term.function
    x, u, t = function.sx_in()
    value = function(x, u, t)
    return Batch([x, u, t], [value], [ca.jacobian(value, ca.vertcat(x, u))])


def gap_closing_directions(landing: Landing, mean: Mean, loose: Indices) -> Array:
    """For the `loose` steps, thrust directions that spend the unused slack sideways; shape (len(loose), 3).

    Each run of such steps leans one way, back, and the first way again, so that the detour cancels.
    """
    controls = mean.trajectory.controls[loose]
    slacks = mean.slacks[loose, None]
    axis = landing.pointing[0].axis if landing.pointing else landing.vehicle.gravity
    directions = np.empty_like(controls)
    for run in np.split(np.arange(len(loose)), np.flatnonzero(np.diff(loose) > 1) + 1):
        spanned = np.vstack([controls[run] / slacks[run], axis / (np.linalg.norm(axis) or 1.0)])
        sideways = np.linalg.svd(spanned)[2][-1]
        signs = np.where(np.abs((np.arange(len(run)) + 0.5) / len(run) - 0.5) < 0.25, 1.0, -1.0)
        spare = np.sqrt(np.maximum(slacks[run, 0] ** 2 - np.sum(controls[run] ** 2, axis=1), 0.0))
        directions[run] = controls[run] + np.outer(signs * spare, sideways)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)
