"""What is kept of a block of samples. Sums over nodes, so memory does not grow with samples times nodes."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ocp._support.arguments import Array
from ocp.kernels import Batch
from ocp.problem import ChanceTerm, FlightTerm, NormTerm, OutputTerm, SpreadTerm
from ocp.propagation import flight_values, term_values
from ocp.validation._flight import Snapshot, fly
from ocp.validation._scenario import Scenario, terms_with_risk

KEPT_PATHS = 100
_ROUNDING = 1e-9  # a nominal that sits on its limit does not break it


class MomentSums:
    """Sums of z z' with z = (1, deviation), node by node, over the samples that are finite."""

    def __init__(self, nodes: int, size: int) -> None:
        self.sums = np.zeros((nodes, size + 1, size + 1))

    def add(self, node: int, deviations: Array) -> None:
        rows = np.ones((len(deviations), len(self.sums[node])), order="F")
        rows[:, 1:] = deviations.reshape(len(rows), -1)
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
    samples: int
    states: MomentSums  # about the nominal
    spreads: dict[int, MomentSums]  # by bound and place, of the lower triangle of each miss times its transpose
    breaches: dict[int, Array]  # by constraint with a risk and place, the samples that break it
    flights: dict[int, Array]  # likewise the samples that ever do: at a node, and at any instant
    joint_breaches: int  # samples that break any chance constraint at any node
    saturated: int  # samples with a command that was clipped
    operations: Array  # for each of the truth's, the samples that it changed
    rejections: Array  # (2,), the measurements that were rejected, and all that met a gate
    filter_errors: MomentSums
    delta_v: Array  # (samples, 2), as commanded and as executed
    final_states: Array
    outputs: dict[str, Array]
    paths: Array
    commands: Array

    def reserve(self, samples: int) -> None:
        """Make room for this many samples in all."""
        room = [(0, samples - self.samples), (0, 0)]
        self.delta_v = np.pad(self.delta_v, room)
        self.final_states = np.pad(self.final_states, room)
        self.outputs = {name: np.pad(values, room) for name, values in self.outputs.items()}

    def absorb(self, other: Tally) -> None:
        """Rounding depends on the order of the sums, so blocks must come in theirs."""
        self.states.sums += other.states.sums
        self.filter_errors.sums += other.filter_errors.sums
        for index in self.spreads:
            self.spreads[index].sums += other.spreads[index].sums
        for index in self.breaches:
            self.breaches[index] += other.breaches[index]
            self.flights[index] += other.flights[index]
        self.joint_breaches += other.joint_breaches
        self.saturated += other.saturated
        self.operations += other.operations
        self.rejections += other.rejections
        rows = slice(self.samples, self.samples + other.samples)
        self.delta_v[rows], self.final_states[rows] = other.delta_v, other.final_states
        for name, values in other.outputs.items():
            self.outputs[name][rows] = values
        self.samples = rows.stop


def tally_block(scenario: Scenario, seed: int, block: int, samples: int) -> Tally:
    """The result depends on these arguments alone, wherever and whenever it is worked out."""
    statement, design = scenario.statement, scenario.design
    nodes = len(design.times)
    requirements = _Requirements(scenario, samples)
    states = MomentSums(nodes, statement.model.nx)
    filter_errors = MomentSums(nodes, 1)
    delta_v = np.zeros((samples, 2))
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
            delta_v += shot.spent.T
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
        operations=np.array([flights.sum() for flights in shot.met.values()]),
        rejections=shot.rejections,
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
        self._scenario = scenario
        self._rows = {index: {place: row for row, place in enumerate(own)} for index, own in scenario.places.items()}
        self._risky = terms_with_risk(scenario.statement)
        self._bounds = scenario.statement.terms(SpreadTerm)
        self.breaches = {term.index: np.zeros(len(self._rows[term.index])) for term in self._risky}
        self.failed = {term.index: np.zeros((2, samples), dtype=bool) for term in self._risky}
        self.spreads = {
            term.index: MomentSums(len(self._rows[term.index]), term.size * (term.size + 1) // 2)
            for term in self._bounds
        }

    def judge(self, shot: Snapshot) -> None:
        place = shot.place
        for term in (term for term in self._risky if place in self._rows[term.index]):
            broken = (margins_at(self._scenario, term, shot) > 0).any(axis=1)
            self.breaches[term.index][self._rows[term.index][place]] = broken.sum()
            self.failed[term.index][int(shot.probe) :] |= broken
        for bound in (term for term in self._bounds if place in self._rows[term.index]):
            aim = self._scenario.aims[place]
            (aimed,) = term_values(bound)(aim, shot.commands[0], place.time)
            misses = _values(bound, shot, aim) - aimed
            rows, columns = np.tril_indices(bound.size)
            self.spreads[bound.index].add(self._rows[bound.index][place], misses[:, rows] * misses[:, columns])


def margins_at(scenario: Scenario, term: ChanceTerm | NormTerm, shot: Snapshot) -> Array:
    """(samples, rows), positive where the constraint is broken. A lost sample breaks it."""
    values = _values(term, shot, scenario.aims[shot.place] if shot.probe else scenario.design.states[shot.node])
    if isinstance(term, NormTerm):
        sizes = [np.linalg.norm(values, axis=1)]
        if (model := scenario.statement.model).ramps and not shot.probe:
            # A linear control is largest at one end of its segment.
            gained = model.offsets(np.array(shot.node), scenario.design.times[shot.node + 1])
            at_end = shot._replace(commands=shot.commands + gained)
            sizes.append(np.linalg.norm(_values(term, at_end, scenario.design.states[shot.node]), axis=1))
        too_small = [term.minimum * (1 - _ROUNDING) - np.min(sizes, axis=0)] if term.minimum else []
        values = np.column_stack([np.max(sizes, axis=0) - term.maximum * (1 + _ROUNDING), *too_small])
    return np.where(np.isnan(values), np.inf, values)


def _values(term: FlightTerm, shot: Snapshot, nominal: Array) -> Array:
    return flight_values(term)(shot.truth, shot.commands, shot.place.time, nominal)[0]
