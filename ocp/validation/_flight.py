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
from ocp.formulation import (
    Arc,
    Augmented,
    Checkpoint,
    CutOff,
    Manoeuvre,
    Measurement,
    OrbitSolution,
    Statement,
    timeline_of,
    with_boundary_values,
    with_disturbances,
)
from ocp.kernels import Batch
from ocp.problem import Gates, NormTerm
from ocp.propagation import Flow, augmented_scales, term_values, typical_scales
from ocp.uncertainty import cholesky, prior_factor, standard_deviations
from ocp.validation._navigators import Navigator, navigator_for
from ocp.validation._scenario import Scenario


class Snapshot(NamedTuple):
    """All samples at one instant; a sample that could not be integrated is NaN from then on."""

    node: int
    truth: Array  # z as the requirements take it, before any impulse
    commands: Array  # as the policy asks; zero at the final node
    applied: Array  # after saturation, before execution error
    spent: Array  # (samples,), the delta-v of this command
    filter_errors: Array | None = None  # (samples,), as `Navigator.normalised_errors` gives them
    probe: int = 0  # 0 at the node, and otherwise the count of the instant inside the segment that follows


def fly(scenario: Scenario, samples: int, seed: np.random.SeedSequence) -> Iterator[Snapshot]:
    flight = _Flight(scenario, samples, seed)
    for event in flight.timeline.events:
        match event:
            case Arc():
                flight.move(event)
            case Measurement():
                flight.navigator.measure(event, flight.truth)
            case OrbitSolution():
                flight.navigator.solve_orbit(event.node, flight.truth)
            case CutOff():
                flight.navigator.cut_off(event.node)
            case Checkpoint():
                yield flight.command(event.node)
            case Manoeuvre():
                yield from flight.execute(event.node)


class _Flight:
    """Each error source has its own random stream, so designs for one problem meet the same errors.

    Attributes:
        truth: The true state, the true problem's uncertain parameters, and then its unmodelled processes.
    """

    def __init__(self, scenario: Scenario, samples: int, seed: np.random.SeedSequence) -> None:
        streams = map(np.random.default_rng, seed.spawn(5))
        initial, self._execution_draws, self._process_draws, navigation_draws, self._probe_draws = streams
        self._scenario = scenario
        statement, design = scenario.statement, scenario.design

        self.timeline = timeline_of(statement, design.times)
        self._true_gates = timeline_of(scenario.truth, design.times).gates
        self._gains = augmented_gains(statement, self.timeline, design.gains, design.parameter_gains)
        self._nominal = statement.augmented.states(design.states)
        self._corrections = set(np.flatnonzero(self.timeline.corrections).tolist() if design.gains is not None else ())
        self._last_correction = max(self._corrections, default=-1)
        saturating = [term for term in statement.terms(NormTerm) if term.saturate]
        self._limits = [(term, set(term.nodes(len(design.controls)).tolist())) for term in saturating]
        self._probed = {int(node) for term in statement.constraints for node in scenario.path_segments(term)}

        self._motion = _TrueMotion(scenario)
        estimates, self.truth = _scattered(scenario, self._motion.disturbed, samples, initial)
        self.navigator = Navigator()
        if self._corrections:
            flow = _flow_for(statement, design, statement.augmented)
            self.navigator = navigator_for(scenario, self.timeline, flow, estimates, navigation_draws)

    def command(self, node: int) -> Snapshot:
        design = self._scenario.design
        states = self.truth[:, : design.states.shape[1]]
        required = self._scenario.as_required(self.truth)
        if node == len(design.controls):
            rest = np.zeros((len(states), design.controls.shape[1]))
            return Snapshot(node, required, rest, rest, rest[:, 0])

        commands = np.tile(design.controls[node], (len(states), 1))
        if node in self._corrections:
            commands += (self.navigator.usable_estimate(node) - self._nominal[node]) @ self._gains[node].T
        applied = commands
        for term, nodes in self._limits:
            if node in nodes:
                applied = _saturated(term, states, applied, design.times[node])

        spent = _spent(self._scenario.truth, design.controls[node], applied, design.times[node : node + 2])
        self._snapshot = Snapshot(node, required, commands, applied, spent, self.navigator.normalised_errors(states))
        if node == self._last_correction:
            self.navigator = Navigator()  # nothing is left to navigate for
        return self._snapshot

    def execute(self, node: int) -> Iterator[Snapshot]:
        """Also looks ahead at the instants inside the segment. Their draws are their own, and change no flight."""
        scenario = self._scenario
        planned = scenario.design.controls[node]
        self._executed = _carried_out(self._true_gates[node], planned, self._snapshot.applied, self._execution_draws)

        inside = self.truth
        start, arrival = scenario.design.times[node : node + 2]
        length = arrival - start
        for probe, aim in enumerate(scenario.aims[1:] if node in self._probed else (), 1):
            end = aim.times[node]
            arc = Arc(0, node, start, end, opens=probe == 1, closes=False, share=(end - start) / length)
            inside = self._motion.carry(inside, self._executed, arc, self._probe_draws)
            start = end
            yield self._snapshot._replace(truth=scenario.as_required(inside), probe=probe)

    def move(self, arc: Arc) -> None:
        self.truth = self._motion.carry(self.truth, self._executed, arc, self._process_draws)
        self.navigator.follow(arc, self._snapshot.applied, self._motion.steps[arc.node] * arc.share)


class _TrueMotion:
    """Attributes:

    disturbed: The true state with every uncertain parameter, the unmodelled ones too.
    steps: (N,), the integration steps that the nominal takes.
    """

    def __init__(self, scenario: Scenario) -> None:
        design, times = scenario.design, scenario.design.times
        self.disturbed = with_disturbances(scenario.truth.augmented, scenario.truth.unmodelled)
        self._flow = _flow_for(scenario.statement, design, self.disturbed)
        self._substeps = scenario.substeps
        starts = self.disturbed.states(design.states[:-1])
        self.steps = self._flow.transition(starts, design.controls, times[:-1], times[1:]).steps

    def carry(self, states: Array, controls: Array, arc: Arc, random: np.random.Generator) -> Array:
        pieces = math.ceil(self._substeps[arc.node] * arc.share)
        expected = self.steps[arc.node] * arc.share / pieces
        for piece, span in enumerate(itertools.pairwise(np.linspace(arc.start, arc.end, pieces + 1))):
            flow = self._flow.coasting if piece else self._flow.over(arc)
            step = flow.transition(states, controls, *span, sensitivities=False, steps=expected)
            states = step.end
            if flow.model.noisy:
                (states,) = _disturbance(self.disturbed.size)(states, step.Q, random.standard_normal(states.shape))
        return states


def _scattered(
    scenario: Scenario, disturbed: Augmented, samples: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Each sample's first estimate and its truth, both augmented."""
    statement, truth = scenario.statement, scenario.truth
    nx, nz = truth.model.nx, truth.augmented.size
    stated = with_boundary_values(scenario.design.states, statement)
    true_mean = with_boundary_values(stated, truth)[0]

    spread_draws, error_draws = random.standard_normal((2, samples, nx))
    parameter_draws = random.standard_normal((samples, len(disturbed.terms)))
    spread_draws = np.hstack([spread_draws, random.standard_normal((samples, nz - nx))])
    error_draws = np.hstack([error_draws, parameter_draws[:, : nz - nx]])

    spread = spread_draws @ prior_factor(truth.prior.spread, nx).T
    errors = error_draws @ prior_factor(truth.prior.error, nx).T
    unmodelled = (parameter_draws * disturbed.sigmas)[:, nz - nx :]

    estimates = statement.augmented.states(stated[0] + spread[:, :nx])
    for place, index in enumerate(truth.augmented.indices, nx):
        if index in statement.augmented.indices:
            estimates[:, nx + statement.augmented.indices.index(index)] += spread[:, place]
    return estimates, np.hstack([truth.augmented.states(true_mean) + spread + errors, unmodelled])


def _carried_out(gates: Gates, nominal: Array, applied: Array, random: np.random.Generator) -> Array:
    """The control with its execution error."""
    if gates._is_exact:
        return applied
    inexact = applied if gates.on_corrections else nominal
    (with_error,) = _execution(gates, len(nominal))(inexact, random.standard_normal(applied.shape))
    return with_error + (applied - inexact)


def _spent(truth: Statement, nominal: Array, applied: Array, span: Array) -> Array:
    """The delta-v of each sample's command."""
    burns = [applied] if truth.execution.on_corrections else [nominal, applied - nominal]
    amounts = (actuator.weights(span) * actuator.sizes(burn) for actuator in truth.model.actuators for burn in burns)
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
