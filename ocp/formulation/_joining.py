"""Several phases as one set of dynamics on one grid.

The state gains a counter, which every segment's jump raises, and each phase's equations hold over their own range of
it. The control holds every phase's control side by side.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import InputError, UnsupportedError
from ocp._support.arguments import Array, assign
from ocp.formulation._layout import Leg
from ocp.problem import (
    COUNTER_MARGIN,
    Actuator,
    Aliases,
    Dynamics,
    Entries,
    Expression,
    Gates,
    Horizon,
    NormSymbols,
    Phase,
    Starts,
    Unit,
    replace_norms,
    symbol_keys,
    symbol_names,
    translated,
)


@dataclass(frozen=True, eq=False)
class Placed:
    """A phase in the joined problem. `index` is that of its leg, and `aliases` say what its symbols stand for."""

    phase: Phase
    leg: Leg
    index: int
    gates: Gates
    aliases: Aliases


class Joining:
    """The joined symbols, all SX. States may be added until `dynamics` is called."""

    def __init__(self, phases: Sequence[Phase]) -> None:
        self._phases = phases
        self.has_phases = len(phases) > 1 or phases[0].jump is not None
        _check_phases(phases, self.has_phases)
        self._first = phases[0].dynamics._model
        self.own = _column(self._first.state_names)
        self.time = ca.SX.sym("t")
        self._lag = ca.SX(0)
        self._own_time = self.time
        self.forks = [each.after for before, each in itertools.pairwise(phases) if each.after not in (None, before)]
        self._kept: dict[Phase, ca.SX] = {}  # the state and the time at the end of each fork
        self._settings: list[tuple[int, ca.SX, ca.SX]] = []  # a leg whose jump sets some added states, and to what
        self._interval = ca.SX.sym("h")
        self._counter = ca.SX.sym("phase")
        self.control = ca.SX(0, 1)
        self.added = ca.SX(0, 1)
        self.guesses: list[float] = []  # of the added states
        self.sizes: list[float] = []
        self.initial: list[float] = []
        self._rates = ca.SX(0, 1)
        self._parameters: dict[tuple[Hashable, float], ca.SX] = {}
        self._controls: dict[Hashable, Entries] = {}
        self._free: dict[Hashable, ca.SX] = {}
        self.legs: list[Leg] = []
        self.placed: list[Placed] = []

    @property
    def next_column(self) -> int:
        """Of the state that `add_states` would add now."""
        return self.own.numel() + self.added.numel()

    def add_states(self, names: Sequence[str], guess: Any, rate: Any = None, size: Any = 0.0) -> ca.SX:
        """With no `rate` they are constants that the solver chooses. With one they are integrals from zero."""
        states = _column(names)
        self.added = ca.vertcat(self.added, states)
        self._rates = ca.vertcat(self._rates, ca.SX(len(names), 1) if rate is None else rate)
        self.guesses += np.broadcast_to(guess, len(names)).tolist()
        self.sizes += np.broadcast_to(size, len(names)).tolist()
        self.initial += [np.nan if rate is None else 0.0] * len(names)
        return states

    def add_lag(self) -> None:
        if self.forks:
            self._lag = self.add_states(["time behind the grid"], 0.0, rate=ca.SX(1, 1))
            self._own_time = self.time - self._lag

    def keep_end(self, phase: Phase, name: str) -> None:
        """Add a jump that copies the state and the time into new states."""
        names = [f"{label} after {name}" for label in (*self._first.state_names, "time")]
        self._kept[phase] = self.add_states(names, 0.0, rate=ca.SX(len(names), 1))
        kept = ca.vertcat(self.own, self._own_time)
        self._settings.append((len(self.legs), self._kept[phase], kept))
        self._add_jump(f"end of {name}")

    def _add_jump(self, name: str) -> None:
        first = self.legs[-1].last if self.legs else 0
        self.legs.append(Leg(first, first + 1, None, (), True, name))

    def _added_after_jump(self) -> ca.SX:
        jumped = ca.SX(self.added)
        for index, states, values in self._settings:
            jumped += ca.jacobian(self.added, states) @ self.during(index, values - states, at_jump=True)
        return jumped

    @property
    def state(self) -> ca.SX:
        return ca.vertcat(self.own, self.added, self._counter if self.has_phases else ca.SX(0, 1))

    @property
    def aliases(self) -> Aliases:
        """For an expression of the whole problem, which may use any phase's symbols."""
        meanings: dict[Hashable, dict[int, ca.SX]] = {}
        for placed in self.placed:
            for key, symbol in placed.aliases.items():
                assert symbol is not None
                meanings.setdefault(key, {})[symbol.element_hash()] = symbol
        controls = {entry.element_hash() for entry in self.control.elements()}
        # A control is zero outside its own phases, so the sum is whichever one acts.
        return {
            key: sum(found.values(), ca.SX(0)) if len(found) == 1 or set(found) <= controls else None
            for key, found in meanings.items()
        }

    def during(self, index: int, expression: ca.SX, *, at_jump: bool = False) -> ca.SX:
        """The expression within one leg, and zero elsewhere, even where it or its derivatives would be NaN."""
        if not self.has_phases:
            return expression
        counter = self._counter + (COUNTER_MARGIN if at_jump else -COUNTER_MARGIN)
        is_active = ca.logic_and(counter > index, counter < index + 1)
        norms = NormSymbols(self.control.numel())
        expression = replace_norms(expression, self.control, norms)
        symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(expression))
        masked = ca.substitute(expression, symbols, _only_if(is_active, symbols))
        return _only_if(is_active, ca.substitute(masked, norms.column, self._norms(norms.entries)))

    def with_values(self, expression: ca.SX) -> ca.SX:
        """With the parameters' values in place of their symbols."""
        symbols = ca.vertcat(ca.SX(0, 1), *self._parameters.values())
        return ca.substitute(expression, symbols, ca.SX(ca.DM([key[1] for key in self._parameters])))

    def horizon(self) -> Horizon | None:
        if not self.has_phases:
            return self.placed[0].phase.horizon
        lengths = np.zeros(self.legs[-1].last)
        for placed in self.placed:
            lengths[placed.leg.segments] = np.diff(placed.phase._grid)
        first = next(each.phase.horizon for each in self.placed if each.phase.horizon)
        return Horizon(times=first._grid[0] + np.append(0.0, np.cumsum(lengths)), start_bounds=first.start_bounds)

    def dynamics(self, counter_steps: Array) -> Dynamics:
        """`counter_steps` are by how much a segment of each leg raises the counter."""
        first = self._first
        motion, noise, jump = self._equations()
        extra = self.state.numel() - self.own.numel()

        # They are parameters, so that a finer grid changes only their values.
        steps = ca.SX.sym("step", len(counter_steps))
        raised_counter = self._raised_counter(steps)
        parameters = ca.vertcat(*self._parameters.values(), steps)
        values = [value for _, value in self._parameters] + counter_steps.tolist()

        added_motion = self.added + self._interval * self._rates if first.discrete else self._rates
        counter_motion = ca.SX(raised_counter.numel(), 1)
        motion = ca.vertcat(motion, added_motion, counter_motion)
        has_jumps = self.has_phases or first.impulsive
        has_one_frame = all(each.phase.dynamics._model.frame == first.frame for each in self.placed)
        dynamics = Dynamics(
            self.state,
            self.control,
            rhs=None if first.discrete else motion,
            next_state=motion if first.discrete else None,
            noise=ca.vertcat(noise, ca.SX(extra, noise.shape[1])),
            impulse=ca.vertcat(jump, self._added_after_jump(), raised_counter) if has_jumps else None,
            time=self.time,
            interval=self._interval if first.discrete else None,
            parameters=parameters if values else None,
            parameter_values=values or None,
            units=replace(first.units, state=(*first.units.state, *[Unit()] * extra)),
            frame=first.frame if has_one_frame else None,
        )

        actuators = {actuator.entries: actuator for each in self.placed for actuator in actuators_of(each)}
        model = replace(dynamics._model, actuators=tuple(actuators.values()), starts=first.starts)
        if self.has_phases:
            model = replace(model, counter=model.nx - 1, starts=Starts())
        assign(dynamics, _model=model)
        return dynamics

    def _raised_counter(self, steps: ca.SX) -> ca.SX:
        """The counter after a segment's jump; empty for a single phase."""
        if not self.has_phases:
            return ca.SX(0, 1)
        rises = [self.during(index, step, at_jump=True) for index, step in enumerate(steps.elements())]
        return sum(rises, self._counter)

    def _equations(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The motion, the noise and the jump of the user's own states."""
        nx = self.own.numel()
        width = max(each.phase.dynamics._model.function.size2_out(1) for each in self.placed)
        motion, noise, change = ca.SX(nx, 1), ca.SX(nx, width), ca.SX(nx, 1)
        for placed in self.placed:
            model, symbols = placed.phase.dynamics._model, placed.phase.dynamics._symbols
            entries = placed.leg.entries
            parameters = ca.vertcat(ca.SX(0, 1), *(placed.aliases[key] for key in symbol_keys(symbols.inputs[-1])))
            control = self.control[list(entries)] if entries else 0.0
            norms = self._norms([tuple(entries[i] for i in norm) for norm in model.norms]) if entries else 0.0
            rate, factor, jump = model.function(self.own, control, self._own_time, self._interval, parameters, norms)
            motion += self.during(placed.index, rate)
            noise += self.during(placed.index, ca.horzcat(factor, ca.SX(nx, width - factor.shape[1])))
            change += self.during(placed.index, jump - self.own, at_jump=True)
            if placed.phase.jump is not None:
                change += self.during(placed.index - 1, self._jump_of(placed) - self.own, at_jump=True)
            if placed.phase.after is not None and self._branches(placed.phase):
                back = placed.index - 1 - (placed.phase.jump is not None)
                change += self.during(back, self._kept[placed.phase.after][:nx] - self.own, at_jump=True)
        return motion, noise, self.own + change

    def _branches(self, phase: Phase) -> bool:
        return phase.after is not self._phases[self._phases.index(phase) - 1]

    def _jump_of(self, placed: Placed) -> ca.SX:
        what = f"Phase jump of {placed.leg.name}"
        jump = translated(placed.phase.jump, placed.aliases, what)
        if jump.shape != self.own.shape:
            raise InputError(f"{what}: expected shape {self.own.shape} like the state, got shape {jump.shape}")
        if self.control.numel() and ca.depends_on(jump, self.control):
            raise InputError(f"{what}: expected no use of the control; a burn is a phase with Dynamics(impulse=...)")
        return jump

    def _norms(self, norms: Sequence[Entries]) -> ca.SX:
        return ca.vertcat(*(ca.norm_2(self.control[list(entries)]) if entries else ca.SX(0) for entries in norms))

    def stated_values(self, parameter: Expression) -> list[float]:
        """As the first phase that has each entry states it; NaN if none has."""
        values: dict[Hashable, float] = {}
        for symbols in (phase.dynamics._symbols for phase in reversed(self._phases)):
            values |= dict(zip(symbol_keys(symbols.inputs[-1]), symbols.values, strict=True))
        return [values.get(key, np.nan) for key in symbol_keys(parameter)]

    def set_free(self, parameter: Expression, guess: Array, size: Array) -> ca.SX:
        """New constant states, which stand for the parameter in the phases that are placed from now on."""
        keys = symbol_keys(parameter)
        variables = [part for phase in self._phases for part in phase.dynamics._symbols.inputs[:-1]]
        taken = {key for part in variables for key in symbol_keys(part)} | self._free.keys()
        if len({*keys, *taken}) < len(keys) + len(taken):
            raise InputError(
                "Free parameter: expected one that is free only once, and is no state, control or time, "
                f"got {parameter}"
            )
        states = self.add_states(symbol_names(parameter), guess, size=size)
        self._free |= dict(zip(keys, states.elements(), strict=True))
        return states

    def place(self, phase: Phase, name: str, gates: Gates) -> Leg:
        """Put the phase, and its jump before it, after those that are there."""
        if phase.after is not None and self._branches(phase):
            self._settings.append((len(self.legs), self._lag, self.time - self._kept[phase.after][-1]))
            self._add_jump(f"back to the start of {name}")
        if phase.jump is not None:
            self._add_jump(f"jump to {name}")
        first = self.legs[-1].last if self.legs else 0
        model, symbols = phase.dynamics._model, phase.dynamics._symbols
        state, control, time, _, parameters = symbols.inputs
        entries = self._control_entries(phase, name, gates) if model.actuators else ()
        aliases: dict[Hashable, ca.SX | None] = {}
        for key, label, value in zip(symbol_keys(parameters), symbol_names(parameters), symbols.values, strict=True):
            if key not in self._free:
                aliases[key] = self._parameters.setdefault((key, value), ca.SX.sym(label))
        aliases |= self._free
        aliases |= dict(zip(symbol_keys(state), self.own.elements(), strict=True))
        aliases |= {key: self.control[entry] for key, entry in zip(symbol_keys(control), entries, strict=False)}
        aliases[symbol_keys(time)[0]] = self._own_time
        bounds = phase.horizon.duration_bounds if phase.horizon else None
        is_linear = phase.horizon is not None and phase.horizon.control == "linear"
        self.legs.append(Leg(first, first + len(phase._grid) - 1, bounds, entries, model.impulsive, name, is_linear))
        self.placed.append(Placed(phase, self.legs[-1], len(self.legs) - 1, gates, aliases))
        return self.legs[-1]

    def _control_entries(self, phase: Phase, name: str, gates: Gates) -> Entries:
        """Phases share entries if they have the same symbols, of the same kind, with the same errors."""
        model = phase.dynamics._model
        key = (*symbol_keys(phase.dynamics.control), model.actuators, replace(gates, at="all"))
        if key not in self._controls:
            taken = symbol_names(self.control)
            names = [f"{label} in {name}" if label in taken else label for label in model.control_names]
            self._controls[key] = tuple(range(len(taken), len(taken) + model.nu))
            self.control = ca.vertcat(self.control, _column(names))
        return self._controls[key]


def actuators_of(placed: Placed) -> list[Actuator]:
    """The phase's, by their places in the joined control."""
    model = placed.phase.dynamics._model
    return [
        Actuator(tuple(placed.leg.entries[i] for i in each.entries), each.impulsive, model.control_unit(each))
        for each in model.actuators
    ]


def _column(names: Sequence[str]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, names))


def _only_if(condition: ca.SX, values: Expression) -> ca.SX:
    """A choice and not a product, so that a NaN on the other side is dropped."""
    chosen = [ca.if_else(condition, value, 0) for value in values.nonzeros()]
    return ca.SX(values.sparsity(), ca.vertcat(ca.SX(0, 1), *chosen)) if chosen else values


def _check_phases(phases: Sequence[Phase], has_phases: bool) -> None:
    nx = phases[0].dynamics._model.nx
    if not any(phase.horizon for phase in phases):
        raise InputError("Problem phases: expected at least one with a horizon")
    first_timed = next(phase for phase in phases if phase.horizon)
    for number, phase in enumerate(phases, 1):
        what, horizon = f"Problem phases, {phase.name or number}", phase.horizon
        if phase.dynamics._model.nx != nx:
            raise InputError(f"{what}: expected {nx} states like the first phase, got {phase.dynamics._model.nx}")
        if has_phases and phase.dynamics._model.discrete:
            raise UnsupportedError(f"{what}: expected dynamics with rhs, got a discrete model")
        if has_phases and horizon and (horizon.hold > 1 or horizon.min_spacing is not None):
            raise UnsupportedError(f"{what}: expected a Horizon without hold or min_spacing")
        if phase.after is not None and phases[: number - 1].count(phase.after) != 1:
            raise InputError(f"{what}: expected after= to be a phase that the problem lists once, and before this one")
        if horizon and (horizon.start or horizon.start_bounds) and phase is not first_timed:
            raise InputError(f"{what}: expected a Horizon without start, since it begins when the phase before ends")
