"""Linear targeting: each correction nulls the predicted miss."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, Mask, assign, count, finite_array, instance
from ocp.analysis import INTEGRATION_TOLERANCE, Outcome, Plant, design_gains
from ocp.design import Design
from ocp.formulation import Problem, timeline_of
from ocp.problem import Expression, Feature, Guess, Nodes, Symbols, column_function, resolve_nodes, uses_control
from ocp.propagation import typical_scales
from ocp.transcriptions import BY_THE_ANALYSIS, BY_THE_DRIVER, CLOSED_LOOP, REWRITES, Method, Report
from ocp.transcriptions.common import is_verified, reference_for, with_closed_defects
from ocp.transcriptions.shooting import MultipleShooting

_RANK_TOLERANCE = 1e-9  # the transition matrices are no more accurate than this


@dataclass(frozen=True, eq=False)
class Aim:
    """What some of the corrections of `LinearTargeting` aim at.

    Args:
        of: As for `LinearTargeting`.
        at: The node of the delivery, or "final"; or the nodes of several alike, such as each periapsis.
        ahead: Which of those a correction aims at: 1 is the next. That makes a receding horizon, which shrinks to the
            last of them as the flight ends.
        crossing: A scalar function of the state and time. `of` is then taken where a flight has the nominal's value of
            it, as at the x-z plane in x-axis crossing control, and not at the node's time. So `of` may be the time.
        corrections: The nodes of those that aim at it. A correction that no `Aim` lists takes the next delivery among
            those that list none.
    """

    of: Expression
    _: KW_ONLY
    at: Nodes = "final"
    corrections: Sequence[int] | None = None
    ahead: int = 1
    crossing: Expression = None

    def __post_init__(self) -> None:
        assign(self, ahead=count(self.ahead, "Aim ahead"))

    def _nodes(self, segments: int) -> Indices:
        return resolve_nodes(self.at, segments, "Aim")

    def _delivery(self, node: int, segments: int) -> int | None:
        """That of a correction at this node, if one is left."""
        later = [each for each in self._nodes(segments).tolist() if each > node]
        return later[: self.ahead][-1] if later else None


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearTargeting(Method):
    """The textbook law: each correction is the least burn that nulls the predicted deviation of `of` on delivery.

    It optimises nothing, so a design fails verification if this law breaks a bound or a risk. The nominal is the
    guess if that meets the nominal problem, and otherwise the solution of that problem.

    Args:
        of: Functions of the final state and time, such as the position. Where a burn cannot null them all, it leaves
            the least sum of squares, so scale them to weigh them. A `casadi.Function` of the state serves for
            problems with different symbols, as in a sweep. For several deliveries, or an earlier one, give `Aim`s.
        reference: Solves the nominal problem.
    """

    of: Expression | Aim | Sequence[Aim]
    reference: MultipleShooting = field(default_factory=MultipleShooting)

    # The analysis checks every requirement, but only a nominal problem is solved.
    features = (
        CLOSED_LOOP
        | BY_THE_ANALYSIS
        | BY_THE_DRIVER
        | REWRITES
        | {Feature.FREE_START, Feature.LINEAR_CONTROL}
        | {Feature.FREE_INITIAL_STATE, Feature.LEAST_CONTROL, Feature.SEVERAL_ACTUATORS}
    )

    def __post_init__(self) -> None:
        instance(self.reference, "LinearTargeting reference", MultipleShooting)

    def optimise(self, problem: Problem, guess: Guess | Design | None, report: Report) -> Outcome:
        statement = problem._statement
        aims = self._aims
        slopes = [_miss_slope(aim, problem) for aim in aims]
        shares = _shared_out(aims, timeline_of(statement, statement.times).corrections)
        reference = reference_for(statement, guess, self.reference, report, keeps=is_verified)
        if reference.failure:
            return reference
        nominal = with_closed_defects(statement, reference.trajectory)
        plant = Plant(statement, nominal, typical_scales(statement, nominal), INTEGRATION_TOLERANCE)
        flown = sum(_targeting_gains(plant, *each) for each in zip(aims, slopes, shares, strict=True))
        gains, parameter_gains = design_gains(statement, np.asarray(flown))
        return Outcome(nominal, gains, parameter_gains=parameter_gains)

    def _gains_anywhere(self, problem: Problem, plant: Plant, corrections: Indices) -> Array:
        """For each of these corrections, the gains (N, nu, nz) that it would have at every node."""
        segments = problem._statement.segments
        tables = np.zeros((len(corrections), *plant.whole.transition.B.mT.shape))
        shares = _shared_out([aim for aim in self._aims if aim.corrections is None], np.ones(segments, dtype=bool))
        for aim in sorted(self._aims, key=lambda aim: aim.corrections is not None):
            nodes = shares.pop(0) if aim.corrections is None else range(segments)
            gains = _targeting_gains(plant, aim, _miss_slope(aim, problem), nodes)
            if aim.corrections is None:
                tables += gains
            else:
                tables[np.isin(corrections, aim.corrections)] = gains
        return tables

    @property
    def _aims(self) -> Sequence[Aim]:
        if isinstance(self.of, list | tuple) and self.of and all(isinstance(each, Aim) for each in self.of):
            return self.of
        return [self.of if isinstance(self.of, Aim) else Aim(self.of)]


def _miss_slope(aim: Aim, problem: Problem) -> ca.Function:
    """(z, u, t) -> M, the miss's Jacobian in z.

    A flight reaches the crossing of g later by -(dg/dz) dz / g', so then M = df/dz - (f' / g') dg/dz, the primes being
    rates along the path.
    """
    truth = problem._statement.augmented.truth
    z, u, t = truth.symbols()
    miss = _bound(aim.of, problem._symbols, "LinearTargeting of")(z, u, t)
    slope = ca.jacobian(miss, z)
    if aim.crossing is not None:
        surface = _bound(aim.crossing, problem._symbols, "Aim crossing")(z, u, t)
        if surface.numel() != 1 or truth.discrete:
            raise InputError(f"Aim crossing: expected one function, and dynamics with rhs, got {aim.crossing}")
        motion = ca.vertcat(truth.equations(z, u, t).motion, 1)
        rates = ca.jtimes(ca.vertcat(miss, surface), ca.vertcat(z, t), motion)
        slope -= rates[:-1] / rates[-1] @ ca.jacobian(surface, z)
    if not slope.nnz():
        raise InputError(f"LinearTargeting of: expected a function of the state and not the control, got {aim.of}")
    return ca.Function("slope", [z, u, t], [slope])


def _bound(expression: Expression, symbols: Symbols, what: str) -> ca.Function:
    state = symbols.inputs[0]
    if isinstance(expression, ca.Function):
        if (expression.n_in(), expression.n_out()) != (1, 1) or expression.numel_in(0) != state.numel():
            raise InputError(f"{what}: expected a function of one state of {state.numel()}, got {expression}")
        expression = expression(state)
    function = column_function(*symbols.bind_augmented(expression, what))
    if uses_control(function):
        raise InputError(f"{what}: expected a function of the state and not the control, got {expression}")
    return function


def _shared_out(aims: Sequence[Aim], corrections: Mask) -> list[list[int]]:
    """For each aim, the nodes of its corrections."""
    segments = len(corrections)
    shares: list[list[int]] = []
    left = set(np.flatnonzero(corrections).tolist())
    for aim in aims:
        last = aim._nodes(segments).max()
        listed = [] if aim.corrections is None else list(aim.corrections)
        if wrong := [node for node in listed if node not in left or node >= last]:
            raise InputError(
                f"Aim corrections: expected corrections before node {last} that no other Aim lists, got {wrong[0]}"
            )
        left -= set(listed)
        shares.append(listed)

    for node in sorted(left):
        deliveries = [(aim._delivery(node, segments), i) for i, aim in enumerate(aims) if aim.corrections is None]
        if ahead := [(delivery, i) for delivery, i in deliveries if delivery is not None]:
            shares[min(ahead)[1]].append(node)
    return shares


def _targeting_gains(plant: Plant, aim: Aim, miss_slope: ca.Function, corrections: Sequence[int]) -> Array:
    """K = -(M Gamma)^+ M Phi at these corrections, (N, nu, nz).

    M is the miss's Jacobian at a correction's delivery. Phi and Gamma carry the state and the control there, with no
    later burn.
    """
    augmented = plant.statement.augmented
    times, states, controls = plant.trajectory
    transition = plant.whole.transition
    by_delivery = defaultdict(list)
    for node in corrections:
        if delivery := aim._delivery(node, len(controls)):
            by_delivery[delivery].append(node)

    gains = np.zeros(transition.B.mT.shape)
    for delivery, nodes in by_delivery.items():
        arrival = augmented.states(states[delivery]), controls[delivery - 1], times[delivery]
        slope = finite_array(miss_slope(*arrival), "LinearTargeting of, its derivative")
        for node in reversed(range(min(nodes), delivery)):
            on_control = slope @ transition.B[node]
            slope = slope @ transition.A[node]
            if node in nodes:
                gains[node] = -_pseudo_inverse(on_control) @ slope
    return gains * augmented.solved_for


def _pseudo_inverse(matrix: Array) -> Array:
    """Rows that can all be nulled give the same burn in any units, so those are solved at one size."""
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1.0)
    if np.linalg.matrix_rank(matrix / sizes, rtol=_RANK_TOLERANCE) == len(matrix):
        return np.linalg.pinv(matrix / sizes) / sizes.T
    return np.linalg.pinv(matrix, rtol=_RANK_TOLERANCE).astype(float)
