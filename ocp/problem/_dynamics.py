"""The equations of motion as a user states them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, assign, instance, several, vector
from ocp.problem._body import Body
from ocp.problem._frame import InertialFrame
from ocp.problem._model import Actuator, Model, Starts
from ocp.problem._norms import Entries, NormSymbols, replace_norms, with_safe_lengths
from ocp.problem._symbols import Expression, Symbols, is_symbolic, symbol_names, symbol_vector
from ocp.problem._units import Unit, Units


class Omission(NamedTuple):
    """A force that the dynamics lack, how to add it, and each segment's coast's end without and with it, (N, 6)."""

    force: str
    remedy: str
    ends_without: Array
    ends_with: Array


@dataclass(frozen=True, eq=False)
class Dynamics:
    """How the state moves: dx = rhs dt + noise dw, with w a unit Brownian motion.

    Args:
        state, control: Columns of CasADi symbols, both SX or both MX. The control, if any, is held over a segment.
        rhs: dx/dt, shape (nx,).
        noise: Shape (nx, nw), in state units per square root of time; numbers or an expression.
        next_state: Instead of `rhs`, a discrete model x+ = next_state + noise w, with w standard normal.
        impulse: The state just after a burn. The entries of the control that it uses are an impulse at each
            segment's start. Those that only `rhs` uses are a thrust, whose delta-v counts apart.
        time: The symbol for time, if any expression uses it.
        interval: The symbol for the segment's length, if a discrete model uses it.
        parameters, parameter_values: Symbols for constants, and their values. New values reuse the
            compiled kernels.
        units: How figures and reports show the quantities.
        frame: The frame and the epoch, if the state starts with an inertial position and velocity.
        starts: Called as `f(initial, target, times)` when a solve has no guess, with NaN for a free component. It
            gives `Guess`es; each is tried, and the best result is kept.
        bodies: Each `Body` that figures of the trajectory are to show.
    """

    state: Expression
    control: Expression = None
    rhs: Expression = None
    noise: Expression = None
    _: KW_ONLY
    next_state: Expression = None
    impulse: Expression = None
    time: Expression = None
    interval: Expression = None
    parameters: Expression = None
    parameter_values: Any = None
    units: Units | None = None
    frame: InertialFrame | None = None
    starts: Any = None
    bodies: Any = ()
    # For a model that knows what it leaves out: (times, the states after each burn) -> `Omission`s.
    _omitted: Callable[[Array, Array], list[Omission]] | None = field(default=None, repr=False, compare=False)
    _symbols: Symbols = field(init=False, repr=False)
    _model: Model = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if (self.rhs is None) == (self.next_state is None):
            raise InputError("Dynamics: expected exactly one of rhs and next_state")
        if self.interval is not None and self.rhs is not None:
            raise InputError("Dynamics interval: expected only with next_state, got it with rhs")
        assign(self, _symbols=self._collect_symbols())
        if self.starts is not None and not callable(self.starts):
            raise InputError(f"Dynamics starts: expected a function, got {self.starts!r}")
        assign(self, state=self._symbols.inputs[0], bodies=several(self.bodies, "Dynamics bodies", Body, "a Body"))
        if self._has_control:
            assign(self, control=self._symbols.inputs[1])
        assign(self, _model=self._build_model())

    def with_parameters(self, parameters: Expression, values: Any) -> Dynamics:
        """The same dynamics with more `parameters`, such as the biases that observations are to use."""
        added = symbol_vector(parameters, "with_parameters parameters")
        if not isinstance(added, type(self.state)):
            raise InputError(f"with_parameters parameters: expected {type(self.state).__name__} symbols like the state")
        values = np.append(self._symbols.values, vector(values, "with_parameters values", added.numel()))
        return replace(self, parameters=ca.vertcat(self._symbols.inputs[-1], added), parameter_values=values)

    def parameter(self, name: str) -> Expression:
        """The one of the `parameters` that has this name, as for an `Uncertain`."""
        names = self._parameter_names
        if name not in names:
            raise InputError(f"Dynamics parameter: expected one of {', '.join(names) or 'none'}, got {name!r}")
        return self._symbols.inputs[-1][names.index(name)]

    @property
    def _parameter_names(self) -> tuple[str, ...]:
        return symbol_names(self._symbols.inputs[-1])

    @property
    def _has_control(self) -> bool:
        if is_symbolic(self.control):
            return not self.control.is_empty()
        return not (self.control is None or (isinstance(self.control, list | tuple) and not self.control))

    def _collect_symbols(self) -> Symbols:
        state = symbol_vector(self.state, "Dynamics state")
        kind = type(state)
        inputs = [state, symbol_vector(self.control, "Dynamics control") if self._has_control else kind.sym("idle")]
        for name, size in (("time", 1), ("interval", 1), ("parameters", 0)):
            given = getattr(self, name)
            inputs.append(kind.sym(name, size) if given is None else symbol_vector(given, f"Dynamics {name}"))
            if size and inputs[-1].numel() != size:
                raise InputError(f"Dynamics {name}: expected one symbol, got {inputs[-1].numel()}")
        if not all(isinstance(symbols, kind) for symbols in inputs):
            raise InputError("Dynamics: expected symbols that are all SX or all MX, got a mixture")
        stacked = ca.vertcat(*inputs)
        if sum(symbol.numel() for symbol in ca.symvar(stacked)) != stacked.numel():
            raise InputError("Dynamics: expected distinct symbols, got one that is listed twice")
        if (self.parameters is None) != (self.parameter_values is None):
            raise InputError("Dynamics: expected parameters and parameter_values together, got one of them")
        if self.parameters is None:
            return Symbols(tuple(inputs), np.zeros(0))
        values = vector(self.parameter_values, "Dynamics parameter_values", inputs[-1].numel())
        assign(self, parameter_values=values)
        return Symbols(tuple(inputs), values)

    def _build_model(self) -> Model:
        arguments = self._symbols.fresh()
        x, u = arguments[:2]
        nx = x.numel()
        norms = NormSymbols(u.numel())

        def rewrite(name: str, default: Any = None) -> ca.SX:
            given = getattr(self, name)
            if given is None:
                return default
            expression = self._symbols.rewrite(given, f"Dynamics {name}", arguments)
            if expression.shape[0] != nx or (name != "noise" and expression.shape[1] != 1):
                expected = f"{nx} rows" if name == "noise" else f"shape ({nx}, 1)"
                raise InputError(f"Dynamics {name}: expected {expected} like the state, got shape {expression.shape}")
            return with_safe_lengths(replace_norms(expression, u, norms))

        outputs = [
            ca.densify(rewrite("next_state" if self.rhs is None else "rhs")),
            ca.sparsify(rewrite("noise", ca.SX(nx, 1))),
            ca.densify(rewrite("impulse", x)),
        ]
        instance(self.units, "Dynamics units", Units, type(None))
        units = self.units or Units()
        if len(units.state) not in (0, nx):
            raise InputError(f"Dynamics units: expected {nx} state units, got {len(units.state)}")
        instance(self.frame, "Dynamics frame", InertialFrame, type(None))
        if self.frame is not None and nx < 6:
            raise InputError(f"Dynamics frame: expected three positions and three velocities, got {nx} states")
        function = ca.Function("model", [*arguments, norms.column], outputs)
        return Model(
            function=function,
            parameter_values=self._symbols.values,
            discrete=self.rhs is None,
            impulsive=self.impulse is not None,
            state_names=symbol_names(self.state),
            control_names=symbol_names(self._symbols.inputs[1]),
            units=replace(units, state=units.state or (Unit(),) * nx),
            norms=norms.entries,
            actuators=_actuators(function, norms.entries, self.impulse is not None) if self._has_control else (),
            frame=self.frame,
            starts=Starts(self.starts),
        )


def _actuators(function: ca.Function, norms: tuple[Entries, ...], impulsive: bool) -> tuple[Actuator, ...]:
    def used_by(output: int) -> set[int]:
        parts = [norms[index] for index in function.jac_sparsity(output, 5).get_col() if index]
        return set(function.jac_sparsity(output, 1).get_col()).union(*parts)

    thrust = used_by(0) - used_by(2) if impulsive else set(norms[0])
    groups = (Actuator(tuple(sorted(set(norms[0]) - thrust)), True), Actuator(tuple(sorted(thrust)), False))
    return tuple(group for group in groups if group.entries)
