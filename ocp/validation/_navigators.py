"""How each sample of a Monte Carlo comes by the estimate that its feedback uses.

States and estimates are augmented with the uncertain parameters, and all arrays have one row per sample.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array
from ocp.formulation import (
    Arc,
    CutOff,
    Manoeuvre,
    Measurement,
    OrbitSolution,
    Timeline,
    timeline_of,
)
from ocp.kernels import Batch
from ocp.problem import Gates, OrbitSolutionTerm, Sensor
from ocp.propagation import Flow
from ocp.uncertainty import (
    RANK_TOLERANCE,
    factor_of,
    lower_factor,
    observe,
    predict,
    solve_triangular,
    square_root,
    triangular,
)
from ocp.validation._draws import Normals
from ocp.validation._operations import Operations
from ocp.validation._scenario import Scenario

_EXACT = Gates()


class Navigator:
    """Does nothing, which is all that a flight with no correction ahead of it needs."""

    def measure(self, measurement: Measurement, truth: Array, operations: Operations) -> tuple[float, int]:
        """Take the measurement of the true states. Returns how many flights reject it, and how many have a gate."""
        return 0, 0

    def solve_orbit(self, node: int, truth: Array) -> None:
        """Make the node's orbit solution."""

    def cut_off(self, node: int) -> None:
        """Set the present estimate aside for the node's correction."""

    def follow(self, arc: Arc, commands: Array, steps: float) -> None:
        """Go on to the end of the arc, which the nominal crosses in so many integration steps."""

    def usable_estimate(self, node: int) -> Array:
        """The one that the correction at the present node acts on."""
        raise NotImplementedError

    def normalised_errors(self, states: Array) -> Array | None:
        """e' P^-1 e over its degrees of freedom, e being the latest estimate's error; None if there is no P."""
        return None


class _Estimator(Navigator):
    def __init__(self, scenario: Scenario, timeline: Timeline, flow: Flow, start: Array, random: Normals) -> None:
        """`start` holds each sample's estimate before any measurement."""
        self._statement = scenario.statement
        self._truth = scenario.truth
        self._design = scenario.design
        self._timeline = timeline
        self._flow = flow
        self._estimate = start
        self._random = random
        self._waiting: dict[int, Array] = {}

    def cut_off(self, node: int) -> None:
        self._waiting[node] = self._estimate

    def usable_estimate(self, node: int) -> Array:
        return self._waiting.pop(node, self._estimate)

    def follow(self, arc: Arc, commands: Array, steps: float) -> None:
        for node, estimate in self._waiting.items():
            self._waiting[node] = self._flow.over(arc).advance(estimate, commands, arc.start, arc.end)


class KalmanFilter(_Estimator):
    """One filter per sample, of the kind that the problem names. It keeps its factor's triangle, by columns."""

    def __init__(self, scenario: Scenario, timeline: Timeline, flow: Flow, start: Array, random: Normals) -> None:
        statement = scenario.statement
        augmented = statement.augmented
        super().__init__(
            scenario, timeline, Flow(augmented.filter_model, flow.scales, flow.tolerance, flow.slack), start, random
        )
        self._factor = lower_factor(factor_of(statement.prior.filter_error(augmented))).T[
            np.triu_indices(augmented.size)
        ]
        self._nominal_state = augmented.states(scenario.design.states[0])  # at the present epoch
        self._sensors = list(zip(statement.terms(Sensor), scenario.truth.terms(Sensor), strict=True))
        self._solved_for = tuple(augmented.solved_for.tolist())

    def measure(self, measurement: Measurement, truth: Array, operations: Operations) -> tuple[float, int]:
        modelled, true = self._sensors[measurement.sensor]
        draws = self._random.standard_normal((len(truth), true.function.size2_out(2)))
        if operations.met:
            draws = draws * operations.noise_factors(true.name)
        update = _measurement(modelled, true, self._solved_for, self._statement.filter)
        states = truth[:, : self._truth.augmented.size]
        self._estimate, is_rejected, self._factor = update(
            states, draws, self._estimate, self._factor, measurement.time, self._nominal_state
        )
        return (float(np.nansum(is_rejected)), len(truth)) if modelled.gate else (0, 0)

    def normalised_errors(self, states: Array) -> Array:
        return _normalised(states.shape[1], len(self._solved_for))(states, self._estimate, self._factor)[0][:, 0]

    def follow(self, arc: Arc, commands: Array, steps: float) -> None:
        super().follow(arc, commands, steps)
        flow = self._flow.over(arc)
        model = self._statement.model
        planned = self._design.controls[arc.node]
        gates = self._timeline.gates[arc.node] if arc.opens or model.thrusts else _EXACT
        inexact = commands if gates.on_corrections else planned
        errors = self._factor, inexact, model.error_weights(arc.share)

        is_linearised = self._statement.filter == "linearised"
        about = self._nominal_state if is_linearised else self._estimate
        prediction = _prediction(gates, len(self._solved_for), model.nu)
        end, self._factor, _ = flow.then(prediction, about, commands, arc.start, arc.end, *errors, steps=steps)
        if not is_linearised:
            self._estimate = end
            return
        self._estimate = flow.advance(self._estimate, commands, arc.start, arc.end)
        if arc.closes:
            self._nominal_state = self._statement.augmented.states(self._design.states[arc.node + 1])
        else:
            self._nominal_state = flow.advance(self._nominal_state, planned, arc.start, arc.end)


class OrbitDetermination(_Estimator):
    """A fresh error in each orbit solution, which is carried on until the next. It estimates no parameter."""

    def solve_orbit(self, node: int, truth: Array) -> None:
        states = truth[:, : self._statement.model.nx]
        if solution := self._true_solutions[node]:
            states = states + self._random.standard_normal(states.shape) @ square_root(solution.covariance).T
        self._estimate = self._statement.augmented.states(states)

    def follow(self, arc: Arc, commands: Array, steps: float) -> None:
        super().follow(arc, commands, steps)
        if arc.row in self._awaited_arcs:
            self._estimate = self._flow.over(arc).advance(self._estimate, commands, arc.start, arc.end)

    @functools.cached_property
    def _true_solutions(self) -> tuple[OrbitSolutionTerm | None, ...]:
        return timeline_of(self._truth, self._design.times).solutions

    @functools.cached_property
    def _awaited_arcs(self) -> set[int]:
        """Those after which a correction takes the estimate, before another solution replaces it."""
        takes_latest = self._timeline.corrections & ~self._timeline.stale
        awaited = set()
        is_awaited = False
        for event in reversed(self._timeline.events):
            if isinstance(event, OrbitSolution):
                is_awaited = False
            elif isinstance(event, CutOff) or (isinstance(event, Manoeuvre) and takes_latest[event.node]):
                is_awaited = True
            elif isinstance(event, Arc) and is_awaited:
                awaited.add(event.row)
        return awaited


def navigator_for(scenario: Scenario, timeline: Timeline, flow: Flow, start: Array, random: Normals) -> Navigator:
    """`flow` is that of the stated dynamics, and `start` holds each sample's estimate before any measurement."""
    kind = KalmanFilter if timeline.tracking else OrbitDetermination
    return kind(scenario, timeline, flow, start, random)


@functools.lru_cache(maxsize=32)
def _measurement(modelled: Sensor, true: Sensor, solved_for: tuple[bool, ...], kind: str) -> Batch:
    truth, t = true.function.sx_in()
    size = len(solved_for)
    estimate = ca.SX.sym("estimate", size)
    nominal = ca.SX.sym("nominal", size)
    entries, prior = _triangle(size)
    exact, _, noise = true.function(truth, t)
    draws = ca.SX.sym("draws", noise.shape[1])
    observed = observe(modelled, estimate, prior, t, exact + noise @ draws, solved_for, kind, nominal)
    arguments = [truth, draws, estimate, entries, t, nominal]
    return Batch(arguments, [observed.estimate, observed.is_rejected, _entries(observed.factor)])


@functools.lru_cache(maxsize=32)
def _normalised(nx: int, size: int) -> Batch:
    state, estimate = ca.SX.sym("state", nx), ca.SX.sym("estimate", size)
    entries, factor = _triangle(size)
    # Where the filter is all but certain, the error is that of the integration, and says nothing of the filter.
    resolved = triangular(factor[:nx, :nx], tolerance=RANK_TOLERANCE**0.5)
    freedom = ca.sum1(ca.diag(resolved) > 0)
    squares = ca.sumsqr(solve_triangular(resolved, state - estimate[:nx]))
    return Batch([state, estimate, entries], [squares / ca.fmax(freedom, 1)])


@functools.lru_cache(maxsize=32)
def _prediction(gates: Gates, size: int, nu: int) -> ca.Function:
    """The sequel of an arc: the estimate, and the factor of its error."""
    end, A, B, Q = (ca.SX.sym("part", size, columns) for columns in (1, size, nu, size))
    u, weights = ca.SX.sym("u", nu), ca.SX.sym("weights", nu)
    entries, factor = _triangle(size)
    prior = predict(factor, A, B @ ca.diag(weights), Q, gates._covariance(u))
    inputs = {"end": end, "A": A, "B": B, "Q": Q, "factor": entries, "u": u, "weights": weights}
    return ca.Function("prediction", list(inputs.values()), [end, _entries(prior)], list(inputs), ["estimate", "prior"])


def _triangle(size: int) -> tuple[ca.SX, ca.SX]:
    """Symbols, and the lower-triangular matrix that has them as its entries."""
    shape = ca.Sparsity.lower(size)
    entries = ca.SX.sym("S", shape.nnz())
    return entries, ca.SX(shape, entries)


def _entries(factor: ca.SX) -> ca.SX:
    return ca.project(factor, ca.Sparsity.lower(factor.shape[0])).nz[:]
