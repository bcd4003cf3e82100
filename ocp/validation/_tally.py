"""What is kept of a block of samples. Sums over nodes, so memory does not grow with samples times nodes."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ocp._support.arguments import Array
from ocp.design import trajectory_of
from ocp.formulation import Statement
from ocp.kernels import Batch
from ocp.problem import ChanceTerm, NormTerm, OutputTerm, SpreadTerm
from ocp.propagation import sampled_values, term_values
from ocp.validation._flight import Snapshot, fly
from ocp.validation._scenario import Scenario

KEPT_PATHS = 100
_ROUNDING = 1e-9  # a nominal that sits on its limit does not break it


class MomentSums:
    """Sums of z z' with z = (1, deviation), node by node, over the samples that are finite."""

    def __init__(self, nodes: int, size: int) -> None:
        self.sums = np.zeros((nodes, size + 1, size + 1))

    def add(self, node: int, deviations: Array) -> None:
        rows = np.column_stack([np.ones(len(deviations)), deviations])
        product = rows.T @ rows
        if not np.isfinite(product).all():
            rows = rows[np.isfinite(rows).all(axis=1)]
            product = rows.T @ rows
        self.sums[node] += product

    @property
    def counts(self) -> Array:
        return self.sums[:, 0, 0]

    def means(self) -> Array:
        return self.sums[:, 0, 1:] / np.maximum(self.sums[:, 0, :1], 1)

    def covariances(self) -> Array:
        counts, totals = self.sums[:, :1, :1], self.sums[:, 1:, :1]
        return (self.sums[:, 1:, 1:] - totals * totals.mT / np.maximum(counts, 1)) / np.maximum(counts - 1, 1)


@dataclass(eq=False)
class Tally:
    """Where an entry has one for each probe, the first is at the nodes and the others are inside the segments."""

    samples: int
    states: MomentSums  # about the nominal
    spreads: dict[int, list[MomentSums]]  # by bound and probe, of the lower triangle of each miss times its transpose
    breaches: dict[int, Array]  # by constraint with a risk, the samples that break it; (probes, N + 1)
    flights: dict[int, Array]  # likewise the samples that ever do: at a node, and at any instant
    joint_breaches: int  # samples that break any chance constraint at any node
    saturated: int  # samples with a command that was clipped
    filter_errors: MomentSums
    delta_v: Array
    final_states: Array
    outputs: dict[str, Array]
    paths: Array
    commands: Array

    def reserve(self, samples: int) -> None:
        """Make room for this many samples in all."""
        self.delta_v = np.pad(self.delta_v, (0, samples - self.samples))
        room = [(0, samples - self.samples), (0, 0)]
        self.final_states = np.pad(self.final_states, room)
        self.outputs = {name: np.pad(values, room) for name, values in self.outputs.items()}

    def absorb(self, other: Tally) -> None:
        """Rounding depends on the order of the sums, so blocks must come in theirs."""
        self.states.sums += other.states.sums
        self.filter_errors.sums += other.filter_errors.sums
        for index in self.spreads:
            for own, more in zip(self.spreads[index], other.spreads[index], strict=True):
                own.sums += more.sums
        for index in self.breaches:
            self.breaches[index] += other.breaches[index]
            self.flights[index] += other.flights[index]
        self.joint_breaches += other.joint_breaches
        self.saturated += other.saturated
        rows = slice(self.samples, self.samples + other.samples)
        self.delta_v[rows], self.final_states[rows] = other.delta_v, other.final_states
        for name, values in other.outputs.items():
            self.outputs[name][rows] = values
        self.samples = rows.stop


def terms_with_risk(statement: Statement) -> list[ChanceTerm | NormTerm]:
    return [term for term in statement.constraints if isinstance(term, ChanceTerm | NormTerm) and term.risk is not None]


def tally_block(scenario: Scenario, seed: int, block: int, samples: int) -> Tally:
    """The result depends on these arguments alone, wherever and whenever it is worked out."""
    statement, design = scenario.statement, scenario.design
    nodes = len(design.times)
    requirements = _Requirements(scenario, samples)
    states = MomentSums(nodes, statement.model.nx)
    filter_errors = MomentSums(nodes, 1)
    delta_v = np.zeros(samples)
    saturated = np.zeros(samples, dtype=bool)
    paths, commands = [], []
    outputs = {}
    output_nodes = {output: output.node(nodes - 1) for output in statement.outputs}
    kept = 0 if block else KEPT_PATHS
    with np.errstate(all="ignore"):
        for shot in fly(scenario, samples, np.random.SeedSequence(seed, spawn_key=(block,))):
            requirements.judge(shot)
            if shot.probe:
                continue
            reached = shot.truth[:, : statement.model.nx]
            states.add(shot.node, reached - design.states[shot.node])
            if shot.filter_errors is not None:
                filter_errors.add(shot.node, shot.filter_errors)
            if shot.applied is not shot.commands:
                saturated |= (np.abs(shot.applied - shot.commands) > _ROUNDING * np.abs(shot.commands)).any(axis=1)
            delta_v += shot.spent
            for output in (output for output, node in output_nodes.items() if node == shot.node):
                (outputs[output.name],) = _values_of(output)(shot.truth, shot.commands, design.times[shot.node])
            paths.append(reached[:kept].copy())
            commands.append(shot.commands[:kept].copy())
    delta_v[~np.isfinite(reached).all(axis=1)] = np.inf
    unsafe = [requirements.failed[term.index][0] for term in statement.terms(ChanceTerm)]
    return Tally(
        samples=samples,
        states=states,
        spreads=requirements.spreads,
        breaches=requirements.breaches,
        flights={index: failed.sum(axis=1) for index, failed in requirements.failed.items()},
        joint_breaches=int(np.any(unsafe, axis=0).sum()),
        saturated=int(saturated.sum()),
        filter_errors=filter_errors,
        delta_v=delta_v,
        final_states=reached.copy(),
        outputs=outputs,
        paths=np.stack(paths, axis=1),
        commands=np.stack(commands[:-1], axis=1),
    )


@functools.lru_cache(maxsize=256)
def _values_of(output: OutputTerm) -> Batch:
    return Batch.of(output.function)


class _Requirements:
    """What one block's samples make of each risk and bound."""

    def __init__(self, scenario: Scenario, samples: int) -> None:
        nodes = len(scenario.design.times)
        self._aims = scenario.aims
        self._nominal = trajectory_of(scenario.design)
        self._risky = terms_with_risk(scenario.statement)
        self._bounds = scenario.statement.terms(SpreadTerm)
        self._places = {
            term: [set(term.nodes(nodes - 1).tolist()), set(scenario.path_segments(term).tolist())]
            for term in (*self._risky, *self._bounds)
        }
        self.breaches = {term.index: np.zeros((len(self._aims), nodes)) for term in self._risky}
        self.failed = {term.index: np.zeros((2, samples), dtype=bool) for term in self._risky}
        self.spreads = {
            term.index: [MomentSums(nodes, term.size * (term.size + 1) // 2) for _ in self._aims]
            for term in self._bounds
        }

    def judge(self, shot: Snapshot) -> None:
        node, aim, is_inside = shot.node, self._aims[shot.probe], shot.probe > 0
        nominal = aim if is_inside else self._nominal
        for term in (term for term in self._risky if node in self._places[term][is_inside]):
            broken = ~_holds(term, sampled_values(term, nominal, node, shot.truth, shot.commands))
            self.breaches[term.index][shot.probe, node] = broken.sum()
            self.failed[term.index][int(is_inside) :] |= broken
        for bound in (term for term in self._bounds if node in self._places[term][is_inside]):
            (aimed,) = term_values(bound)(aim.states[node], shot.commands[0], aim.times[node])
            misses = sampled_values(bound, aim, node, shot.truth, shot.commands) - aimed
            rows, columns = np.tril_indices(bound.size)
            self.spreads[bound.index][shot.probe].add(node, misses[:, rows] * misses[:, columns])


def _holds(term: ChanceTerm | NormTerm, values: Array) -> np.ndarray:
    """False for a lost sample too."""
    if isinstance(term, ChanceTerm):
        return values.max(axis=1) <= 0
    sizes = np.linalg.norm(values, axis=1)
    return (sizes <= term.maximum * (1 + _ROUNDING)) & (sizes >= term.minimum * (1 - _ROUNDING))
