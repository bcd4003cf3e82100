"""How each sample of a Monte Carlo comes by the estimate that its feedback uses.

States and estimates are augmented with the uncertain parameters, and all arrays have one row per sample.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Mask
from ocp.design import trajectory_of
from ocp.formulation import BEFORE_ANY_MEASUREMENT, Timeline, timeline_of
from ocp.problem import Gates, OrbitSolutionTerm, Sensor
from ocp.propagation import Batch, Flow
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
from ocp.validation._scenario import Scenario


class Navigator:
    """Knows the true state. Subclasses know less."""

    def __init__(self, scenario: Scenario) -> None:
        self._statement = scenario.statement
        self._world = scenario.world

    def estimate(self, node: int, truth: Array) -> Array:
        """Called once at each node that has a control, in order."""
        return self._statement.augmented.states(truth[:, : self._statement.model.nx])

    def normalised_errors(self, states: Array) -> Array | None:
        """e' P^-1 e over its degrees of freedom, e being the last estimate's error; None if there is no P."""
        return None

    def delay(self, node: int) -> float:
        """How long before the node the navigator must `sight` the true state; zero if it need not."""
        return 0.0

    def sight(self, node: int, truth: Array) -> None:
        """Take note of the true state for the orbit solution of `node`."""

    def follow(self, node: int, commands: Array, steps: float) -> None:
        """Go on to the next node; the nominal took `steps` integration steps to get there."""


class _Estimator(Navigator):
    def __init__(
        self, scenario: Scenario, timeline: Timeline, flow: Flow, start: Array, random: np.random.Generator
    ) -> None:
        """`start` holds each sample's estimate before any measurement."""
        super().__init__(scenario)
        self._nominal = trajectory_of(scenario.design)
        self._timeline = timeline
        self._flow = flow
        self._estimate = start
        self._random = random


class KalmanFilter(_Estimator):
    """One filter per sample, of the kind that the problem names."""

    @functools.cached_property
    def _error(self) -> Array:
        """The lower-triangular factor of each filter's error covariance."""
        augmented = self._statement.augmented
        return lower_factor(factor_of(augmented.covariance(self._statement.initial_error, augmented.known_to_filter)))

    @functools.cached_property
    def _sensors(self) -> list[tuple[Sensor, Sensor, set[int]]]:
        """As believed, as it is, and its nodes."""
        segments = len(self._nominal.controls)
        pairs = zip(self._statement.terms(Sensor), self._world.terms(Sensor), strict=True)
        return [(believed, true, set(believed.nodes(segments).tolist())) for believed, true in pairs]

    def estimate(self, node: int, truth: Array) -> Array:
        augmented = self._statement.augmented
        learned = tuple(augmented.solved_for.tolist())
        nominal = augmented.states(self._nominal.states[node])
        for believed, true, nodes in self._sensors:
            if node in nodes:
                draws = self._random.standard_normal((len(truth), true.function.size2_out(2)))
                self._estimate, self._error = _measurement(believed, true, learned, self._statement.filter)(
                    truth, draws, self._estimate, self._error, self._nominal.times[node], nominal
                )
        return self._estimate

    def normalised_errors(self, states: Array) -> Array:
        nx = states.shape[1]
        return _normalised(nx)(states - self._estimate[:, :nx], self._error[..., :nx, :nx])[0][:, 0]

    def follow(self, node: int, commands: Array, steps: float) -> None:
        span = self._nominal.times[node : node + 2]
        if self._statement.filter == "linearised":
            nominal = self._statement.augmented.states(self._nominal.states[node])
            step = self._flow.transition(nominal, commands, *span, steps=steps)
            step = step._replace(end=self._flow.advance(self._estimate, commands, *span))
        else:
            step = self._flow.transition(self._estimate, commands, *span, steps=steps)
        gates = self._statement.execution if self._timeline.inexact[node] else Gates()
        inexact = commands if gates.on_corrections else self._nominal.controls[node]
        self._estimate = step.end
        (self._error,) = _prediction(gates, *step.B.shape[1:])(self._error, step.A, step.B, step.Q, inexact)


class OrbitDetermination(_Estimator):
    """A fresh error in each orbit solution, which is carried on until the next. It estimates no parameter."""

    def estimate(self, node: int, truth: Array) -> Array:
        if self._timeline.solutions[node] and not self.delay(node):
            self.sight(node, truth)
        return self._estimate

    def delay(self, node: int) -> float:
        return float(self._timeline.delays[node])

    def sight(self, node: int, truth: Array) -> None:
        solution = self._true_solutions[node]
        assert solution is not None
        states = truth[:, : self._statement.model.nx]
        errors = self._random.standard_normal(states.shape) @ square_root(solution.covariance).T
        self._estimate = self._statement.augmented.states(states + errors)

    def follow(self, node: int, commands: Array, steps: float) -> None:
        departure, arrival = self._nominal.times[node : node + 2]
        if delay := self.delay(node + 1):
            self._estimate = coasting(self._flow).advance(self._estimate, commands, arrival - delay, arrival)
        elif self._is_awaited[node + 1] and not self._timeline.solutions[node + 1]:
            self._estimate = self._flow.advance(self._estimate, commands, departure, arrival)

    @functools.cached_property
    def _true_solutions(self) -> tuple[OrbitSolutionTerm | None, ...]:
        return timeline_of(self._world, self._nominal.times).solutions

    @functools.cached_property
    def _is_awaited(self) -> Mask:
        """The nodes whose estimate some correction will use, before another solution replaces it."""
        timeline = self._timeline
        nodes = np.arange(len(timeline.solutions))
        awaited = np.isin(nodes, timeline.last_usable[timeline.corrections])
        for node in reversed(nodes[:-1]):
            awaited[node] |= awaited[node + 1] and not timeline.solutions[node + 1]
        return awaited


class CutOffs:
    """The estimates that wait for their corrections, carried on with the commands and with no more measurements."""

    def __init__(self, timeline: Timeline, times: Array, flow: Flow, start: Array) -> None:
        self._timeline, self._times, self._flow = timeline, times, flow
        self._waiting = dict.fromkeys(timeline.cut_off_at(BEFORE_ANY_MEASUREMENT).tolist(), start)

    def usable(self, node: int, latest: Array) -> Array:
        """The estimate that the node's command acts on, given the `latest` one."""
        self._waiting |= dict.fromkeys(self._timeline.cut_off_at(node).tolist(), latest)
        return self._waiting.pop(node, latest)

    def follow(self, node: int, commands: Array) -> None:
        for correction, estimate in self._waiting.items():
            self._waiting[correction] = self._flow.advance(estimate, commands, *self._times[node : node + 2])


def navigator_for(
    scenario: Scenario, timeline: Timeline, flow: Flow, start: Array, random: np.random.Generator
) -> Navigator:
    """`flow` is that of the stated dynamics, and `start` holds each sample's estimate before any measurement."""
    statement = scenario.statement
    if any(timeline.solutions):
        return OrbitDetermination(scenario, timeline, flow, start, random)
    if not statement.navigation:
        return Navigator(scenario)
    believed = Flow(statement.augmented.filter_model, flow.scales, flow.tolerance, flow.slack)
    return KalmanFilter(scenario, timeline, believed, start, random)


def coasting(flow: Flow) -> Flow:
    """The flow without its burn, for going on from inside a segment."""
    return Flow(flow.model.coasting, flow.scales, flow.tolerance, flow.slack)


@functools.lru_cache(maxsize=32)
def _measurement(believed: Sensor, true: Sensor, learned: tuple[bool, ...], kind: str) -> Batch:
    truth, t = true.function.sx_in()
    size = len(learned)
    estimate = ca.SX.sym("estimate", size)
    nominal = ca.SX.sym("nominal", size)
    prior = ca.SX.sym("S", size, size)
    exact, _, noise = true.function(truth, t)
    draws = ca.SX.sym("draws", noise.shape[1])
    updated, posterior = observe(believed, estimate, ca.tril(prior), t, exact + noise @ draws, learned, kind, nominal)
    return Batch([truth, draws, estimate, prior, t, nominal], [updated], [posterior])


@functools.lru_cache(maxsize=32)
def _normalised(nx: int) -> Batch:
    error = ca.SX.sym("error", nx)
    factor = ca.SX.sym("S", nx, nx)
    # Where the filter is all but certain, the error is that of the integration, and says nothing of the filter.
    resolved = triangular(ca.tril(factor), tolerance=RANK_TOLERANCE**0.5)
    freedom = ca.sum1(ca.diag(resolved) > 0)
    return Batch([error, factor], [ca.sumsqr(solve_triangular(resolved, error)) / ca.fmax(freedom, 1)])


@functools.lru_cache(maxsize=32)
def _prediction(gates: Gates, nx: int, nu: int) -> Batch:
    error, A, Q = (ca.SX.sym(name, nx, nx) for name in "SAQ")
    B, u = ca.SX.sym("B", nx, nu), ca.SX.sym("u", nu)
    return Batch([error, A, B, Q, u], matrices=[predict(ca.tril(error), A, B, Q, gates._covariance(u))])
