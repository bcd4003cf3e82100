"""Fly a block of samples through the nonlinear dynamics with the policy in the loop."""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Mask
from ocp.analysis import augmented_gains, execution_errors
from ocp.design import Design, trajectory_of
from ocp.formulation import (
    Arc,
    Augmented,
    Checkpoint,
    CutOff,
    Measurement,
    OrbitSolution,
    Statement,
    timeline_of,
    with_boundary_values,
    with_disturbances,
)
from ocp.kernels import SHORT_SPAN
from ocp.problem import Gates, NormTerm, Operation, Retargeting
from ocp.propagation import Flow, augmented_scales, term_values, typical_scales
from ocp.uncertainty import cholesky, prior_factor, standard_deviations
from ocp.validation._draws import GivenDraws, Normals, Streams
from ocp.validation._navigators import Navigator, navigator_for
from ocp.validation._operations import Operations
from ocp.validation._retargeting import retargeted
from ocp.validation._scenario import Place, Scenario


class Snapshot(NamedTuple):
    """All samples at one instant; a sample that could not be integrated is NaN from then on."""

    place: Place
    truth: Array  # z as the requirements take it, before any impulse
    commands: Array  # as the policy asks; zero at the final node
    applied: Array  # after saturation, before execution error
    spent: Array  # (2, samples), the delta-v of this node's burn: as commanded, and as executed
    met: Mapping[Operation, Mask]  # the flights that each operation has changed so far
    rejections: Array  # (2,), the measurements that were rejected so far, and all that met a gate
    filter_errors: Array | None = None  # (samples,), as `Navigator.normalised_errors` gives them

    @property
    def node(self) -> int:
        return self.place.node

    @property
    def probe(self) -> bool:
        return self.place.kind != "node"


def fly(scenario: Scenario, samples: int, source: np.random.SeedSequence | GivenDraws) -> Iterator[Snapshot]:
    flight = _Flight(scenario, samples, Streams.of(source))
    for event in flight.timeline.events:
        match event:
            case Arc():
                flight.move(event)
            case Measurement():
                flight.measure(event)
            case OrbitSolution():
                flight.navigator.solve_orbit(event.node, flight.truth)
            case CutOff():
                flight.navigator.cut_off(event.node)
            case Checkpoint():
                yield flight.command(event.node)
                yield from flight.probes(event.node)


class _Flight:
    """Attributes:
    truth: The true state, the true problem's uncertain parameters, and then its unmodelled processes.
    """

    def __init__(self, scenario: Scenario, samples: int, streams: Streams) -> None:
        self._streams = streams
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
        self._probes = defaultdict(list)
        for place in sorted(set(itertools.chain(*scenario.places.values()))):
            self._probes[place.node, place.kind].append(place)

        self._motion = _TrueMotion(scenario)
        estimates, self.truth = _scattered(scenario, self._motion.disturbed, samples, streams.initial)
        self._operations = Operations(scenario, samples, streams.operations)
        self._rejections = np.zeros(2)
        self.navigator = Navigator()
        if self._corrections:
            self._flow = _flow_for(statement, design, statement.augmented)
            self.navigator = navigator_for(scenario, self.timeline, self._flow, estimates, streams.navigation)

    def measure(self, measurement: Measurement) -> None:
        self._rejections += self.navigator.measure(measurement, self.truth, self._operations)

    def command(self, node: int) -> Snapshot:
        design = self._scenario.design
        states = self.truth[:, : design.states.shape[1]]
        required = self._scenario.as_required(self.truth)
        place = Place(node, float(design.times[node]))
        counts = self._operations.met, self._rejections
        if node == len(design.controls):
            rest = np.zeros((len(states), design.controls.shape[1]))
            self._snapshot = Snapshot(place, required, rest, rest, np.zeros((2, len(states))), *counts)
            return self._snapshot

        commands = np.broadcast_to(design.controls[node], (len(states), design.controls.shape[1]))
        if node in self._corrections:
            commands = commands + self._correction(node)
        applied = commands
        for term, nodes in self._limits:
            if node in nodes:
                applied = _saturated(term, states, applied, design.times[node])

        spent = self._fire(node, applied)
        errors = self.navigator.normalised_errors(states)
        self._snapshot = Snapshot(place, required, commands, applied, spent, *counts, errors)
        if node == self._last_correction:
            self.navigator = Navigator()  # nothing is left to navigate for
        return self._snapshot

    def _correction(self, node: int) -> Array:
        scenario, estimates = self._scenario, self.navigator.usable_estimate(node)
        for retargeting in self._operations.of(Retargeting):
            if self._operations.acts(retargeting, np.ones(len(estimates), dtype=bool)).any():
                return retargeted(scenario.statement, scenario.design, self._flow, node, self._gains[node], estimates)
        return (self._gains[node] @ (estimates - self._nominal[node]).T).T  # stored by columns, as the kernels read

    def _fire(self, node: int, applied: Array) -> Array:
        """Sets the burn as navigation knows it, and as it is executed. Returns the delta-v of each."""
        statement, design = self._scenario.statement, self._scenario.design
        planned, span = design.controls[node], design.times[node : node + 2]
        change = statement.model.offsets(np.array(node), span[1])
        if self._true_gates[node]._is_exact and not (self._operations.met or applied.any() or change.any()):
            self._known = self._executed = planned * 0.0  # a coast, which is the same for all
            return np.zeros((2, len(applied)))

        applied, delivered = self._operated(node, applied)
        errors = _execution_errors(self._true_gates[node], planned, applied, self._streams.execution)
        errors = None if errors is None else delivered * errors
        self._known = delivered * applied
        self._executed = self._known if errors is None else self._known + errors
        return _spent(self._scenario.truth, delivered * planned, change, self._known, errors, span)

    def _operated(self, node: int, applied: Array) -> tuple[Array, Array | float]:
        """The commands after any skipped correction, and the share of each and of its error that is delivered."""
        if not self._operations.met:
            return applied, 1.0
        design = self._scenario.design
        planned = design.controls[node]
        delivered = np.ones(applied.shape)
        if node in self._corrections:
            skipped = self._operations.skipped(planned, applied)
            applied = np.where(skipped[:, None], planned, applied)
            delivered[skipped] = planned.any()
        availability = self._operations.availability(*design.times[node : node + 2])
        for thruster in (each for each in self._scenario.statement.model.actuators if not each.impulsive):
            delivered[:, thruster.entries] *= availability[:, None]
        return applied, delivered

    def probes(self, node: int) -> Iterator[Snapshot]:
        """Look ahead from a node whose command is made. The draws are their own, and change no flight."""
        times = self._scenario.design.times
        for kind in ("segment", "drift"):
            states, start = self.truth, times[node]
            for count, place in enumerate(self._probes[node, kind]):
                if kind == "drift":
                    states = self._motion.drift(states, start, place.time, self._streams.probes)
                else:
                    share = (place.time - start) / (times[node + 1] - times[node])
                    arc = Arc(0, node, start, place.time, opens=not count, closes=False, share=share)
                    states = self._motion.carry(states, self._executed, arc, self._streams.probes)
                start = place.time
                gained = self._scenario.statement.model.offsets(np.array(node), np.array(place.time))
                commands = self._snapshot.commands + gained
                yield self._snapshot._replace(place=place, truth=self._scenario.as_required(states), commands=commands)

    def move(self, arc: Arc) -> None:
        self.truth = self._motion.carry(self.truth, self._executed, arc, self._streams.process)
        self.navigator.follow(arc, self._known, self._motion.steps[arc.node] * arc.share)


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
        self.steps = self._flow.transition(starts, design.controls, times[:-1], times[1:], steps=SHORT_SPAN).steps

    def carry(self, states: Array, controls: Array, arc: Arc, random: Normals) -> Array:
        pieces = max(math.ceil(self._substeps[arc.node] * arc.share), 1)
        spans = self._spans(arc.start, arc.end, pieces)
        steps = self.steps[arc.node] * arc.share / len(spans)
        for piece, span in enumerate(spans):
            states = self._step(
                self._flow.coasting if piece else self._flow.over(arc), states, controls, span, steps, random
            )
        return states

    def drift(self, states: Array, start: float, end: float, random: Normals) -> Array:
        """With no thrust."""
        rest = np.zeros(self._flow.model.nu)
        for span in self._spans(start, end, self._substeps.max()):
            states = self._step(self._flow.drifting, states, rest, span, 1.0, random)
        return states

    def _spans(self, start: float, end: float, pieces: int) -> list[tuple[float, float]]:
        """One also ends at each kick, which the samples then take exactly and carry through the full dynamics."""
        kicks = [time for kick in self._flow.model.kicks for time in kick.times.tolist() if start < time < end]
        inner = [start + piece * ((end - start) / pieces) for piece in range(1, pieces)]
        return list(itertools.pairwise([start, *sorted({*inner, *kicks}), end]))

    def _step(
        self, flow: Flow, states: Array, controls: Array, span: tuple[float, float], steps: float, random: Normals
    ) -> Array:
        if not flow.model.noisy:
            return flow.transition(states, controls, *span, sensitivities=False, steps=steps).end
        draws = random.standard_normal(states.shape)
        disturbed = _disturbance(self.disturbed.size)
        return flow.then(disturbed, states, controls, *span, draws, sensitivities=False, steps=steps)[0]


def _scattered(scenario: Scenario, disturbed: Augmented, samples: int, random: Normals) -> tuple[Array, Array]:
    """Each sample's first estimate and its truth, both augmented."""
    statement, truth = scenario.statement, scenario.truth
    nx, nz = truth.model.nx, truth.augmented.size
    stated = with_boundary_values(scenario.design.states, statement)
    true_mean = with_boundary_values(stated, truth)[0]

    spread_draws = random.standard_normal((samples, nx))
    error_draws = random.standard_normal((samples, nx))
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


def _execution_errors(gates: Gates, nominal: Array, applied: Array, random: Normals) -> Array | None:
    if gates._is_exact:
        return None
    return execution_errors(gates, applied if gates.on_corrections else nominal, random.standard_normal(applied.shape))


def _spent(truth: Statement, nominal: Array, change: Array, applied: Array, errors: Array | None, span: Array) -> Array:
    """The delta-v of each sample's burn, as commanded and as executed. A linear control adds its `change`."""

    def size(burn: Array, change: Array = change) -> Array:
        amounts = (actuator.weights(span) * actuator.mean_sizes(burn, change) for actuator in truth.model.actuators)
        return sum(amounts, np.zeros(len(applied)))

    inexact = applied if truth.execution.on_corrections else nominal
    commanded = size(inexact)
    executed = commanded if errors is None else size(inexact + errors)
    return np.array([commanded, executed]) + (0.0 if inexact is applied else size(applied - nominal, 0 * change))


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
def _disturbance(nx: int) -> ca.Function:
    """A substep's process noise, gathered along the sample's own path, added at the substep's end."""
    x, Q, draws = ca.SX.sym("x", nx), ca.SX.sym("Q", nx, nx), ca.SX.sym("draws", nx)
    return ca.Function("disturbed", [x, Q, draws], [x + cholesky(Q) @ draws], ["end", "Q", "draws"], ["state"])
