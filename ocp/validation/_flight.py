"""Fly a block of samples through the nonlinear dynamics with the policy in the loop."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._errors import InputError
from ocp.analysis._policy import augmented_gains
from ocp.design import Design, trajectory_of
from ocp.problem._arrays import Array
from ocp.problem._augmented import Augmented
from ocp.problem._execution import Gates
from ocp.problem._statement import Statement
from ocp.problem._terms import NormTerm
from ocp.problem._timeline import timeline_of
from ocp.problem._unmodelled import with_disturbances
from ocp.propagation._batch import Batch
from ocp.propagation._flow import Flow
from ocp.propagation._nominal import term_values
from ocp.propagation._scales import augmented_scales, typical_scales
from ocp.uncertainty._matrices import cholesky, square_root, standard_deviations
from ocp.validation._navigators import CutOffs, coasting, navigator_for

_MOST_CORRELATION_TIMES = 25_000  # in one flight; the integrator needs a step for every few of them


class Snapshot(NamedTuple):
    """All samples at one node; a sample that could not be integrated is NaN from then on."""

    node: int
    states: Array  # true, before any impulse
    commands: Array  # as the policy asks; zero at the final node
    applied: Array  # after saturation, before execution error
    spent: Array  # (samples,), the magnitude that counts toward delta-v


def fly(statement: Statement, design: Design, samples: int, seed: np.random.SeedSequence) -> Iterator[Snapshot]:
    """Each error source has its own random stream, so designs for one problem meet the same errors."""
    initial, execution, process, navigation = (np.random.default_rng(child) for child in seed.spawn(4))
    model, augmented = statement.model, statement.augmented
    world = with_disturbances(augmented, statement.unmodelled)
    _refuse_fast_processes(world, design.times)
    times, segments, nx = design.times, len(design.controls), model.nx
    timeline = timeline_of(statement, times)
    gains = augmented_gains(statement, timeline, design.gains, design.parameter_gains)
    nominal = augmented.states(design.states)
    flow, true_flow = _flow_for(statement, design, augmented), _flow_for(statement, design, world)
    steps = true_flow.transition(world.states(design.states[:-1]), design.controls, times[:-1], times[1:]).steps
    estimates, truth = _scattered(statement, world, design.states[0], samples, initial)
    navigator = navigator_for(statement, trajectory_of(design), timeline, flow, estimates, navigation)
    cut_offs = CutOffs(timeline, times, flow, estimates)
    has_feedback = design.gains is not None and timeline.corrections.any()
    limits = [(term, set(term.nodes(segments).tolist())) for term in statement.terms(NormTerm) if term.saturate]

    def carry(states: Array, controls: Array, k: int, start: float, end: float, *, burn: bool) -> Array:
        """Across a part of segment k."""
        expected = steps[k] * ((end - start) / (times[k + 1] - times[k]) if end > start else 1.0)
        moving = true_flow if burn else coasting(true_flow)
        step = moving.transition(states, controls, start, end, sensitivities=False, steps=expected)
        if not true_flow.model.noisy:
            return step.end
        return _disturbance(world.size)(step.end, step.Q, process.standard_normal(states.shape))[0]

    for k in range(segments):
        commands = np.broadcast_to(design.controls[k], (samples, model.nu))
        if has_feedback:
            estimates = cut_offs.usable(k, navigator.estimate(k, truth[:, : augmented.size]))
            if timeline.corrections[k]:
                commands = commands + (estimates - nominal[k]) @ gains[k].T
        applied = commands
        for term, nodes in limits:
            applied = _saturated(term, truth[:, :nx], applied, times[k]) if k in nodes else applied
        executed, spent = _carried_out(statement.execution, design.controls[k], applied, execution, timeline.erring[k])
        yield Snapshot(k, truth[:, :nx], commands, applied, spent)
        delay = navigator.delay(k + 1) if has_feedback else 0.0
        truth = carry(truth, executed, k, times[k], times[k + 1] - delay, burn=True)
        if delay:
            navigator.sight(k + 1, truth)
            truth = carry(truth, executed, k, times[k + 1] - delay, times[k + 1], burn=False)
        if has_feedback and timeline.corrections[k + 1 :].any():
            navigator.follow(k, applied, steps[k])
            cut_offs.follow(k, applied)
        else:
            has_feedback = False  # nothing is left to navigate for
    rest = np.zeros((samples, model.nu))
    yield Snapshot(segments, truth[:, :nx], rest, rest, rest[:, 0])


def _scattered(
    statement: Statement, world: Augmented, mean: Array, samples: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Each sample's first estimate and its truth, both augmented."""
    estimates = mean + random.standard_normal((samples, len(mean))) @ square_root(statement.initial_spread).T
    states = estimates + random.standard_normal((samples, len(mean))) @ square_root(statement.initial_error).T
    parameters = world.means + random.standard_normal((samples, len(world.terms))) * world.sigmas
    return statement.augmented.states(estimates), np.hstack([states, parameters])


def _refuse_fast_processes(world: Augmented, times: Array) -> None:
    least = np.ptp(times) / _MOST_CORRELATION_TIMES
    for term in world.processes if not world.base.discrete else ():
        if term.correlation_time < least:
            raise InputError(
                f"{term.name} correlation_time: expected at least {least:g} for this flight, "
                f"got {term.correlation_time:g}; state so fast a process as the noise of the Dynamics"
            )


def _carried_out(
    gates: Gates, nominal: Array, applied: Array, random: np.random.Generator, errs: bool
) -> tuple[Array, Array]:
    """The control with its execution error, and the magnitude that is paid for."""
    nu = len(nominal)
    if gates.on_corrections:
        executed = applied
        if errs and not gates._is_exact:
            (executed,) = _execution(gates, nu)(applied, random.standard_normal(applied.shape))
        return executed, np.linalg.norm(applied, axis=1)
    corrections, planned = applied - nominal, nominal
    if errs:
        (planned,) = _execution(gates, nu)(nominal, random.standard_normal(applied.shape))
    return planned + corrections, np.linalg.norm(nominal) + np.linalg.norm(corrections, axis=1)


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
    return Batch([u, draws], [u + cholesky(gates._covariance(u))[0] @ draws])


@functools.lru_cache(maxsize=32)
def _disturbance(nx: int) -> Batch:
    """The segment's process noise, gathered along the sample's own path, added at the segment's end."""
    x, Q, draws = ca.SX.sym("x", nx), ca.SX.sym("Q", nx, nx), ca.SX.sym("draws", nx)
    return Batch([x, Q, draws], [x + cholesky(Q)[0] @ draws])
