"""What is kept of a block of samples. Sums over nodes, so memory does not grow with samples times nodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.design import Design, trajectory_of
from ocp.problem._arrays import Array
from ocp.problem._statement import Statement
from ocp.problem._terms import ChanceTerm, ConstraintTerm, NormTerm, SpreadTerm
from ocp.propagation._nominal import sampled_values, term_values
from ocp.validation._flight import Snapshot, fly

KEPT_PATHS = 100
_ROUNDING = 1e-9  # a nominal that sits on its limit does not break it


class Moments:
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

    def means(self) -> Array:
        return self.sums[:, 0, 1:] / np.maximum(self.sums[:, 0, :1], 1)

    def covariances(self) -> Array:
        counts, totals = self.sums[:, :1, :1], self.sums[:, 1:, :1]
        return (self.sums[:, 1:, 1:] - totals * totals.mT / np.maximum(counts, 1)) / np.maximum(counts - 1, 1)


@dataclass(eq=False)
class Tally:
    samples: int
    states: Moments  # about the nominal
    spreads: dict[str, Moments]  # of each bounded function
    breaches: dict[str, Array]  # per constraint with a risk, the samples that break it at each node
    joint_breaches: int  # samples that break any chance constraint at any node
    delta_v: Array
    final_states: Array
    paths: Array
    commands: Array

    def reserve(self, samples: int) -> None:
        """Make room for this many samples in all."""
        self.delta_v = np.pad(self.delta_v, (0, samples - self.samples))
        self.final_states = np.pad(self.final_states, [(0, samples - self.samples), (0, 0)])

    def absorb(self, other: Tally) -> None:
        """Rounding depends on the order of the sums, so blocks must come in theirs."""
        self.states.sums += other.states.sums
        for name in self.spreads:
            self.spreads[name].sums += other.spreads[name].sums
        for name in self.breaches:
            self.breaches[name] += other.breaches[name]
        self.joint_breaches += other.joint_breaches
        rows = slice(self.samples, self.samples + other.samples)
        self.delta_v[rows], self.final_states[rows] = other.delta_v, other.final_states
        self.samples = rows.stop


def terms_with_risk(statement: Statement) -> list[ChanceTerm | NormTerm]:
    return [term for term in statement.constraints if isinstance(term, ChanceTerm | NormTerm) and term.risk is not None]


def tally_block(statement: Statement, design: Design, seed: int, block: int, samples: int) -> Tally:
    """The result depends on these arguments alone, wherever and whenever it is worked out."""
    nodes, weights = len(design.times), np.append(statement.model.burn_weights(design.times), 0.0)
    risky, bounded = terms_with_risk(statement), statement.terms(SpreadTerm)
    active = {term.name: set(term.nodes(nodes - 1).tolist()) for term in (*risky, *bounded)}
    states, spreads = (Moments(nodes, statement.model.nx), {term.name: Moments(nodes, term.size) for term in bounded})
    breaches = {term.name: np.zeros(nodes) for term in risky}
    delta_v, unsafe, paths, commands = np.zeros(samples), np.zeros(samples, dtype=bool), [], []
    kept = 0 if block else KEPT_PATHS
    with np.errstate(all="ignore"):
        for shot in fly(statement, design, samples, np.random.SeedSequence(seed, spawn_key=(block,))):
            k = shot.node
            states.add(k, shot.states - design.states[k])
            delta_v += weights[k] * shot.spent
            paths.append(shot.states[:kept].copy())
            commands.append(shot.commands[:kept].copy())
            for term in (term for term in risky if k in active[term.name]):
                broken = ~_holds(term, _values(term, shot, design))
                breaches[term.name][k] = broken.sum()
                unsafe |= broken & isinstance(term, ChanceTerm)
            for bound in (term for term in bounded if k in active[term.name]):
                (nominal,) = term_values(bound)(design.states[k], shot.commands[0], design.times[k])
                spreads[bound.name].add(k, _values(bound, shot, design) - nominal)
    delta_v[~np.isfinite(shot.states).all(axis=1)] = np.inf
    return Tally(
        samples,
        states,
        spreads,
        breaches,
        int(unsafe.sum()),
        delta_v,
        shot.states.copy(),
        np.stack(paths, axis=1),
        np.stack(commands[:-1], axis=1),
    )


def _values(term: ConstraintTerm, shot: Snapshot, design: Design) -> Array:
    return sampled_values(term, trajectory_of(design), shot.node, shot.states, shot.commands)


def _holds(term: ChanceTerm | NormTerm, values: Array) -> np.ndarray:
    """False for a lost sample too."""
    if isinstance(term, ChanceTerm):
        return values.max(axis=1) <= 0
    sizes = np.linalg.norm(values, axis=1)
    return (sizes <= term.maximum * (1 + _ROUNDING)) & (sizes >= term.minimum * (1 - _ROUNDING))
