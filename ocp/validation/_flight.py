"""Fly a block of samples through the nonlinear dynamics with the policy in the loop."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.analysis import augmented_gains
from ocp.design import Design, trajectory_of
from ocp.formulation import Augmented, Statement, timeline_of, with_boundary_values, with_disturbances
from ocp.problem import Gates, NormTerm
from ocp.propagation import Batch, Flow, augmented_scales, term_values, typical_scales
from ocp.uncertainty import cholesky, square_root, standard_deviations
from ocp.validation._navigators import CutOffs, coasting, navigator_for
from ocp.validation._scenario import Scenario


class Snapshot(NamedTuple):
    """All samples at one instant; a sample that could not be integrated is NaN from then on."""

    node: int
    states: Array  # true, before any impulse
    commands: Array  # as the policy asks; zero at the final node
    applied: Array  # after saturation, before execution error
    spent: Array  # (samples,), the delta-v of this command
    filter_errors: Array | None = None  # (samples,), as `Navigator.normalised_errors` gives them
    probe: int = 0  # 0 at the node, and otherwise the count of the instant inside the segment that follows


def fly(scenario: Scenario, samples: int, seed: np.random.SeedSequence) -> Iterator[Snapshot]:
    """Each error source has its own random stream, so designs for one problem meet the same errors."""
    initial, execution, process, navigation, probing = (np.random.default_rng(child) for child in seed.spawn(5))
    statement, world, design = scenario.statement, scenario.world, scenario.design
    times, segments, nx = design.times, len(design.controls), statement.model.nx
    timeline = timeline_of(statement, times)
    inexact = timeline_of(world, times).inexact
    gains = augmented_gains(statement, timeline, design.gains, design.parameter_gains)
    nominal = statement.augmented.states(design.states)
    limits = [(term, set(term.nodes(segments).tolist())) for term in statement.terms(NormTerm) if term.saturate]
    probed = {int(k) for term in statement.constraints for k in scenario.path_segments(term)}

    motion = _TrueMotion(scenario)
    flow = _flow_for(statement, design, statement.augmented)
    estimates, truth = _scattered(scenario, motion.disturbed, samples, initial)
    navigator = navigator_for(scenario, timeline, flow, estimates, navigation)
    cut_offs = CutOffs(timeline, times, flow, estimates)
    has_feedback = design.gains is not None and timeline.corrections.any()

    for k in range(segments):
        commands = np.broadcast_to(design.controls[k], (samples, statement.model.nu))
        filter_errors = None
        if has_feedback:
            estimates = cut_offs.usable(k, navigator.estimate(k, truth[:, : world.augmented.size]))
            filter_errors = navigator.normalised_errors(truth[:, :nx])
            if timeline.corrections[k]:
                commands = commands + (estimates - nominal[k]) @ gains[k].T
        applied = commands
        for term, nodes in limits:
            applied = _saturated(term, truth[:, :nx], applied, times[k]) if k in nodes else applied
        executed = _carried_out(world.execution, design.controls[k], applied, execution, inexact[k])
        spent = _spent(world, design.controls[k], applied, times[k : k + 2])
        at_node = Snapshot(k, truth[:, :nx], commands, applied, spent, filter_errors)
        yield at_node

        # These instants have draws of their own, so that a constraint does not change the flight.
        inside, start = truth, times[k]
        for probe, aim in enumerate(scenario.aims[1:] if k in probed else (), 1):
            inside = motion.carry(inside, executed, k, start, aim.times[k], probing, burn=probe == 1)
            start = aim.times[k]
            yield at_node._replace(states=inside[:, :nx], probe=probe)

        delay = navigator.delay(k + 1) if has_feedback else 0.0
        truth = motion.carry(truth, executed, k, times[k], times[k + 1] - delay, process, burn=True)
        if delay:
            navigator.sight(k + 1, truth)
            truth = motion.carry(truth, executed, k, times[k + 1] - delay, times[k + 1], process, burn=False)
        if has_feedback and timeline.corrections[k + 1 :].any():
            navigator.follow(k, applied, motion.steps[k])
            cut_offs.follow(k, applied)
        else:
            has_feedback = False  # nothing is left to navigate for
    rest = np.zeros((samples, statement.model.nu))
    yield Snapshot(segments, truth[:, :nx], rest, rest, rest[:, 0])


class _TrueMotion:
    """Attributes:

    disturbed: The true state with every uncertain parameter, the unmodelled ones too.
    steps: (N,), the integration steps that the nominal takes.
    """

    def __init__(self, scenario: Scenario) -> None:
        design, times = scenario.design, scenario.design.times
        self.disturbed = with_disturbances(scenario.world.augmented, scenario.world.unmodelled)
        self._flow = _flow_for(scenario.statement, design, self.disturbed)
        self._coasting = coasting(self._flow)
        self._lengths = np.diff(times)
        self._substeps = scenario.substeps
        starts = self.disturbed.states(design.states[:-1])
        self.steps = self._flow.transition(starts, design.controls, times[:-1], times[1:]).steps

    def carry(
        self,
        states: Array,
        controls: Array,
        k: int,
        start: float,
        end: float,
        random: np.random.Generator,
        *,
        burn: bool,
    ) -> Array:
        """Across a part of segment k, after its impulse if `burn`."""
        share = (end - start) / self._lengths[k] if end > start else 1.0
        pieces = math.ceil(self._substeps[k] * share)
        expected = self.steps[k] * share / pieces
        for piece, span in enumerate(itertools.pairwise(np.linspace(start, end, pieces + 1))):
            flow = self._flow if burn and not piece else self._coasting
            step = flow.transition(states, controls, *span, sensitivities=False, steps=expected)
            states = step.end
            if flow.model.noisy:
                (states,) = _disturbance(self.disturbed.size)(states, step.Q, random.standard_normal(states.shape))
        return states


def _scattered(
    scenario: Scenario, disturbed: Augmented, samples: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Each sample's first estimate and its truth, both augmented."""
    statement, world = scenario.statement, scenario.world
    believed = with_boundary_values(scenario.design.states, statement)
    believed_mean = believed[0]
    true_mean = with_boundary_values(believed, world)[0]
    shape = samples, len(true_mean)
    spread = random.standard_normal(shape) @ square_root(world.initial_spread).T
    errors = random.standard_normal(shape) @ square_root(world.initial_error).T
    parameters = disturbed.means + random.standard_normal((samples, len(disturbed.terms))) * disturbed.sigmas
    return statement.augmented.states(believed_mean + spread), np.hstack([true_mean + spread + errors, parameters])


def _carried_out(gates: Gates, nominal: Array, applied: Array, random: np.random.Generator, errs: bool) -> Array:
    """The control with its execution error."""
    with_error = _execution(gates, len(nominal))
    if gates.on_corrections:
        return (
            with_error(applied, random.standard_normal(applied.shape))[0] if errs and not gates._is_exact else applied
        )
    planned = with_error(nominal, random.standard_normal(applied.shape))[0] if errs else nominal
    return planned + (applied - nominal)


def _spent(world: Statement, nominal: Array, applied: Array, span: Array) -> Array:
    """The delta-v of each sample's command."""
    burns = [applied] if world.execution.on_corrections else [nominal, applied - nominal]
    amounts = (actuator.weights(span) * actuator.sizes(burn) for actuator in world.model.actuators for burn in burns)
    return sum(amounts, np.zeros(len(applied)))


def _flow_for(statement: Statement, design: Design, augmented: Augmented) -> Flow:
    """Integration error stays far below the narrowest predicted dispersion, and no further."""
    scales = typical_scales(statement, trajectory_of(design))
    tolerance = 1e-11
    if design.covariances is not None:
        relative = standard_deviations(design.covariances) / scales.state
        tolerance = float(np.clip(1e-4 * relative[relative > 0].min(initial=1.0), 1e-13, 1e-9))
    return Flow(augmented.truth, augmented_scales(augmented, scales), tolerance, slack=1e4)


def _saturated(term: NormTerm, states: Array, commands: Array, t: float) -> Array:
    sizes = np.linalg.norm(term_values(term)(states, commands, t)[0], axis=1, keepdims=True)
    return commands * (np.clip(sizes, term.minimum, term.maximum) / np.where(sizes > 0, sizes, np.inf))


@functools.lru_cache(maxsize=32)
def _execution(gates: Gates, nu: int) -> Batch:
    u, draws = ca.SX.sym("u", nu), ca.SX.sym("draws", nu)
    return Batch([u, draws], [u + cholesky(gates._covariance(u)) @ draws])


@functools.lru_cache(maxsize=32)
def _disturbance(nx: int) -> Batch:
    """A substep's process noise, gathered along the sample's own path, added at the substep's end."""
    x, Q, draws = ca.SX.sym("x", nx), ca.SX.sym("Q", nx, nx), ca.SX.sym("draws", nx)
    return Batch([x, Q, draws], [x + cholesky(Q) @ draws])
