"""Linear targeting: each correction nulls the predicted miss."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Indices, Mask, finite_array, instance
from ocp.analysis import INTEGRATION_TOLERANCE, Outcome, Plant, design_gains
from ocp.design import Design
from ocp.formulation import Problem, timeline_of
from ocp.problem import Expression, Feature, Guess, Symbols, column_function, resolve_nodes, uses_control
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
        at: The node of the delivery, or "final".
        corrections: The nodes of those that aim at it. A correction that no `Aim` lists takes the next delivery among
            those that list none.
    """

    of: Expression
    _: KW_ONLY
    at: int | str = "final"
    corrections: Sequence[int] | None = None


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
        | {Feature.FREE_INITIAL_STATE, Feature.LEAST_CONTROL, Feature.SEVERAL_ACTUATORS}
    )

    def __post_init__(self) -> None:
        instance(self.reference, "LinearTargeting reference", MultipleShooting)

    def optimise(self, problem: Problem, guess: Guess | Design | None, report: Report) -> Outcome:
        statement = problem._statement
        aims = self._aims
        misses = [_miss(aim.of, problem._symbols) for aim in aims]
        shares = _shared_out(aims, timeline_of(statement, statement.times).corrections)
        reference = reference_for(statement, guess, self.reference, report, keeps=is_verified)
        if reference.failure:
            return reference
        nominal = with_closed_defects(statement, reference.trajectory)
        plant = Plant(statement, nominal, typical_scales(statement, nominal), INTEGRATION_TOLERANCE)
        flown = sum(_targeting_gains(plant, miss, *share) for miss, share in zip(misses, shares, strict=True))
        gains, parameter_gains = design_gains(statement, np.asarray(flown))
        return Outcome(nominal, gains, parameter_gains=parameter_gains)

    def _gains_anywhere(self, problem: Problem, plant: Plant, corrections: Indices) -> Array:
        """For each of these corrections, the gains (N, nu, nz) that it would have at every node."""
        segments = problem._statement.segments
        deliveries = [(int(resolve_nodes(aim.at, segments, "Aim")[0]), aim) for aim in self._aims]
        tables = np.zeros((len(corrections), *plant.whole.transition.B.mT.shape))
        for delivery, aim in sorted(deliveries, key=lambda each: (each[1].corrections is not None, -each[0])):
            gains = _targeting_gains(plant, _miss(aim.of, problem._symbols), delivery, range(delivery))
            if aim.corrections is None:
                tables[:, :delivery] = gains[:delivery]
            else:
                tables[np.isin(corrections, aim.corrections)] = gains
        return tables

    @property
    def _aims(self) -> Sequence[Aim]:
        if isinstance(self.of, list | tuple) and self.of and all(isinstance(each, Aim) for each in self.of):
            return self.of
        return [self.of if isinstance(self.of, Aim) else Aim(self.of)]


def _miss(of: Expression, symbols: Symbols) -> ca.Function:
    state = symbols.inputs[0]
    if isinstance(of, ca.Function):
        if (of.n_in(), of.n_out()) != (1, 1) or of.numel_in(0) != state.numel():
            raise InputError(f"LinearTargeting of: expected a function of one state of {state.numel()}, got {of}")
        of = of(state)
    miss = column_function(*symbols.bind_augmented(of, "LinearTargeting of"))
    if uses_control(miss) or not miss.jac_sparsity(0, 0).nnz():
        raise InputError(f"LinearTargeting of: expected a function of the state and not the control, got {of}")
    return miss


def _shared_out(aims: Sequence[Aim], corrections: Mask) -> list[tuple[int, list[int]]]:
    """For each aim, the node of its delivery and those of its corrections."""
    segments = len(corrections)
    shares: list[tuple[int, list[int]]] = []
    left = set(np.flatnonzero(corrections).tolist())
    for aim in aims:
        delivery, *more = resolve_nodes(aim.at, segments, "Aim").tolist()
        if more:
            raise InputError(f'Aim at: expected "final" or one node, got {aim.at!r}')
        listed = [] if aim.corrections is None else list(aim.corrections)
        if wrong := [node for node in listed if node not in left or node >= delivery]:
            raise InputError(
                f"Aim corrections: expected corrections before node {delivery} that no other Aim lists, got {wrong[0]}"
            )
        left -= set(listed)
        shares.append((delivery, listed))

    open_shares = [share for aim, share in zip(aims, shares, strict=True) if aim.corrections is None]
    for delivery, listed in sorted(open_shares, key=lambda share: share[0]):
        listed += [node for node in left if node < delivery]
        left -= set(listed)
    return shares


def _targeting_gains(plant: Plant, miss: ca.Function, delivery: int, corrections: Sequence[int]) -> Array:
    """K = -(M Gamma)^+ M Phi at these corrections, (N, nu, nz).

    M is the miss's Jacobian at the delivery. Phi and Gamma carry the state and the control there, with no later burn.
    """
    augmented = plant.statement.augmented
    transition = plant.whole.transition
    z, u, t = miss.sx_in()
    jacobian = ca.Function("jacobian", [z, u, t], [ca.jacobian(miss(z, u, t), z)])
    arrival = augmented.states(plant.trajectory.states[delivery])
    slope = finite_array(jacobian(arrival, 0, plant.trajectory.times[delivery]), "LinearTargeting of, its derivative")
    gains = np.zeros(transition.B.mT.shape)
    for node in reversed(range(delivery)):
        on_control = slope @ transition.B[node]
        slope = slope @ transition.A[node]
        if node in corrections:
            gains[node] = -_pseudo_inverse(on_control) @ slope
    return gains * augmented.solved_for


def _pseudo_inverse(matrix: Array) -> Array:
    """Rows that can all be nulled give the same burn in any units, so those are solved at one size."""
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1.0)
    if np.linalg.matrix_rank(matrix / sizes, rtol=_RANK_TOLERANCE) == len(matrix):
        return np.linalg.pinv(matrix / sizes) / sizes.T
    return np.linalg.pinv(matrix, rtol=_RANK_TOLERANCE).astype(float)
