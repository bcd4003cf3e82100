"""The one problem type that every method solves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ocp._support import InputError, UnsupportedError
from ocp._support.arguments import Array, assign, choice, instance, partial_vector, several
from ocp.formulation._augmented import Augmented
from ocp.formulation._flattening import flattened
from ocp.formulation._layout import Layout
from ocp.formulation._legend import Legend
from ocp.formulation._prior import prior_of
from ocp.formulation._statement import Statement
from ocp.formulation._timeline import timeline_of, with_measurements_on_nodes
from ocp.problem import (
    FILTERS,
    Aliases,
    Cone,
    ConstraintSpec,
    ConstraintTerm,
    ControlLimit,
    CostSpec,
    CovarianceBound,
    DeltaV,
    Dynamics,
    Estimate,
    Feature,
    Free,
    Gates,
    Gaussian,
    GaussMarkov,
    Horizon,
    Integral,
    Kick,
    Link,
    Model,
    NavigationSpec,
    NormTerm,
    Operation,
    OrbitSolutionTerm,
    Output,
    Phase,
    Schedule,
    Sensor,
    Symbols,
    Uncertain,
    at_the_last_node,
    bind_uncertain,
    joined_gates,
    span_of,
)

_NO_PART: Any = None  # the dynamics and the horizon of a problem whose phases have their own


@dataclass(frozen=True, eq=False)
class Problem:
    """Dynamics, errors, risks and a cost, stated once for every method. Vary it with `dataclasses.replace`.

    Args:
        dynamics, horizon: How the state moves, and on which time grid.
        phases: Instead of those two, `Phase`s that follow each other.
        free: `Free` parameters, which the solver chooses.
        initial: A state, a `Gaussian` or an `Estimate`. None in place of a number leaves it free.
        target: A state to reach, or a `Gaussian` that also bounds the final covariance.
        cost: One cost, or several to add up. A problem with no control may have none.
        constraints: Constraints on the nominal, on risks and on the dispersion; `Link`s and `Integral`s.
        navigation: `Observation`s, or `NavigationError`s. Without any, feedback sees the true state.
        execution: The error with which commands are carried out; or several, for different nodes or thrusters.
        schedule: The nodes of the burns and the corrections; by default, all of them.
        uncertain: Parameters of the dynamics whose true values are not known.
        kicks: `Kick`s, such as wheel desaturations.
        unmodelled: `GaussMarkov` disturbances that no method designs for. Only the Monte Carlo applies them.
        operations: Likewise `LeastBurn`, `MissedCorrection`, `Outages`, `Outliers` and `Retargeting`.
        outputs: What the Monte Carlo records of every sample, beside its final state and its delta-v.
        filter: The Kalman filter that flies, in the Monte Carlo and in exported C. "extended" linearises about its
            own estimate. "underweighted" also trusts a measurement less, the more its curvature spreads it.
            "linearised" does that too, but takes its Jacobians at the nominal.
    """

    dynamics: Dynamics = _NO_PART
    horizon: Horizon = _NO_PART
    _: KW_ONLY
    initial: Any
    target: Any = None
    cost: CostSpec | Sequence[CostSpec] = ()
    constraints: ConstraintSpec | Link | Integral | Sequence[ConstraintSpec | Link | Integral] = ()
    navigation: NavigationSpec | Sequence[NavigationSpec] | None = None
    execution: Gates | Sequence[Gates] | None = None
    schedule: Schedule | None = None
    uncertain: Uncertain | Sequence[Uncertain] = ()
    unmodelled: GaussMarkov | Sequence[GaussMarkov] = ()
    filter: str = "extended"
    phases: Sequence[Phase] = ()
    free: Free | Sequence[Free] = ()
    outputs: Output | Sequence[Output] = ()
    kicks: Kick | Sequence[Kick] = ()
    operations: Operation | Sequence[Operation] = ()
    _flattened: Problem | None = field(init=False, repr=False, default=None)
    _symbols: Symbols = field(init=False, repr=False)
    _statement: Statement = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._check_parts()
        means = self._mean("initial"), self._mean("target")
        specs = cast(Sequence[Any], self.constraints)
        if self.phases or self.free or any(isinstance(spec, Link | Integral) for spec in specs):
            arguments, layout, aliases = flattened(self, *means)
            flat = _FlatProblem(**arguments, origin=_Origin(self, layout, aliases))
            assign(self, _flattened=flat, _symbols=flat._symbols, _statement=flat._statement)
        else:
            self._bind(*means)
        self._bind_outputs()

    @property
    def _flat(self) -> Problem:
        """The same problem with one `dynamics`, one `horizon`, and constraints at single nodes."""
        return self._flattened or self

    def _check_parts(self) -> None:
        assign(self, phases=several(self.phases, "Problem phases", Phase, "a Phase"))
        if not self.phases:
            instance(self.dynamics, "Problem dynamics", Dynamics)
            instance(self.horizon, "Problem horizon", Horizon)
            if not self.dynamics._model.impulsive and not np.diff(self.horizon._grid).all():
                raise InputError("Horizon times: expected no repeated time, since the dynamics have no impulse")
        elif self.dynamics is not None or self.horizon is not None:
            raise InputError("Problem: expected phases, or dynamics and a horizon, got both")
        if not isinstance(self.execution, Gates | None):
            assign(self, execution=several(self.execution, "Problem execution", Gates, "a Gates"))
        instance(self.schedule, "Problem schedule", Schedule, type(None))
        choice(self.filter, "Problem filter", FILTERS)
        if isinstance(self.target, Estimate):
            raise InputError("Problem target: expected a state or a Gaussian, got an Estimate")
        for name, kind, expected in (
            ("uncertain", Uncertain, "an Uncertain"),
            ("free", Free, "a Free"),
            ("outputs", Output, "an Output"),
            ("cost", CostSpec, "a cost such as DeltaV"),
            ("navigation", NavigationSpec, "an Observation"),
            ("constraints", ConstraintSpec | Link | Integral, "a Constraint, Chance or bound"),
            ("kicks", Kick, "a Kick"),
            ("operations", Operation, "an operation such as LeastBurn"),
            ("unmodelled", GaussMarkov, "a GaussMarkov"),
        ):
            assign(self, **{name: several(getattr(self, name), f"Problem {name}", kind, expected)})
        specs = cast(Sequence[Any], self.constraints)
        assign(self, constraints=tuple(spec._as_stated() if isinstance(spec, Cone) else spec for spec in specs))

    def _bind(self, initial_mean: Array, target_mean: Array, origin: _Origin | None = None) -> None:
        """Turn the user's expressions into the functions of a `Statement`."""
        parts: Any = self  # each of its lists is a tuple by now
        model = self._with_kicks(self.dynamics._model, origin)
        budgets = [cost for cost in parts.cost if isinstance(cost, DeltaV)]
        if (model.actuators and not parts.cost) or len(budgets) > 1:
            raise InputError(f"Problem cost: expected at least one term and at most one DeltaV, got {self.cost}")

        augmented = Augmented(model, bind_uncertain(parts.uncertain, self.dynamics._symbols))
        symbols = replace(self.dynamics._symbols, uncertain=tuple(augmented.indices))
        navigation = [source._bind(symbols) for source in parts.navigation]
        has_filter = any(isinstance(source, Sensor) for source in navigation)
        gates = several(self.execution, "Problem execution", Gates, "a Gates")
        no_commands = Schedule(burns=[], corrections=[])

        statement = Statement(
            model=model,
            horizon=self.horizon,
            initial_mean=initial_mean,
            prior=prior_of(self.initial, augmented, has_filter),
            target_mean=target_mean,
            costs=tuple(cost._bind(symbols) for cost in parts.cost),
            constraints=self._bind_constraints(list(parts.constraints), symbols),
            navigation=tuple(navigation),
            execution=joined_gates(gates, [each.entries for each in model.actuators], len(self.horizon._grid) - 1),
            schedule=(self.schedule or Schedule()) if model.actuators else no_commands,
            augmented=augmented,
            layout=origin.layout
            if origin
            else Layout(Legend(model.state_names, model.control_names if model.actuators else ())),
            unmodelled=tuple(source._bind(symbols) for source in parts.unmodelled),
            filter=self.filter,
            operations=parts.operations,
        )
        statement = with_measurements_on_nodes(statement).with_ramps()
        _check_linear_control(statement)
        _check_events(statement)
        _check_operations(statement)
        assign(self, _statement=statement, _symbols=replace(symbols, aliases=origin.aliases if origin else None))

    def _with_kicks(self, model: Model, origin: _Origin | None) -> Model:
        if not self.kicks:
            return model
        if model.discrete:
            raise InputError("Problem kicks: expected dynamics with rhs; a discrete model has its noise")
        grid = self.horizon._grid
        is_free = (
            self.horizon.duration_bounds
            or self.horizon.start_bounds
            or (origin and any(leg.duration_bounds for leg in origin.layout.legs))
        )
        span = grid[0], np.inf if is_free else grid[-1]
        kicks = cast(Sequence[Kick], self.kicks)
        return replace(model, kicks=tuple(kick._bind(self.dynamics._symbols, *span) for kick in kicks))

    def _bind_outputs(self) -> None:
        outputs = tuple(output._bind(self._symbols) for output in cast(Sequence[Output], self.outputs))
        names = [output.name for output in outputs]
        for output in outputs:
            output.node(self._statement.segments)
            if names.count(output.name) > 1:
                raise InputError(f"Problem outputs: expected each name once, got {output.name!r} twice")
        if outputs:
            assign(self, _statement=replace(self._statement, outputs=outputs))

    @property
    def features(self) -> dict[Feature, list[str]]:
        """Each `Feature` that a method must honour, with the names of the parts that ask for it."""
        return self._statement.features()

    def _mean(self, name: str) -> Array:
        given, nx = getattr(self, name), (self.dynamics or self.phases[0].dynamics)._model.nx
        if given is None and name == "target":
            return np.full(nx, np.nan)
        mean = given.mean if isinstance(given, Gaussian | Estimate) else partial_vector(given, f"Problem {name}")
        if len(mean) != nx:
            raise InputError(f"Problem {name}: expected {nx} components like the state, got {len(mean)}")
        if not isinstance(given, Gaussian | Estimate):
            assign(self, **{name: mean})
        return np.array(mean, dtype=float)

    def _bind_constraints(self, specs: list[ConstraintSpec], symbols: Symbols) -> tuple[ConstraintTerm, ...]:
        if isinstance(self.target, Gaussian):
            specs.append(CovarianceBound(self.target.covariance, at="final", name="final covariance"))
        names = [spec.name or spec._default_name for spec in specs]
        totals, seen = Counter(names), Counter[str]()
        terms = []
        for spec, name in zip(specs, names, strict=True):
            seen[name] += 1
            terms.append(self._on_schedule(spec)._bound(symbols, f"{name} {seen[name]}" if totals[name] > 1 else name))
        terms = [replace(term, source=source) for source, term in enumerate(terms)]
        terms += filter(None, [at_the_last_node(term) for term in terms])
        return tuple(replace(term, index=index) for index, term in enumerate(terms))

    @property
    def _bound_constraints(self) -> list[tuple[ConstraintSpec, ConstraintTerm]]:
        """Each of `constraints` with its term. The statement's other terms follow from these or from the target."""
        return list(zip(cast(Sequence[ConstraintSpec], self.constraints), self._statement.constraints, strict=False))

    def _on_schedule(self, spec: ConstraintSpec) -> ConstraintSpec:
        """A least thrust holds while the engine is on, so "all" its nodes are those of the burns."""
        span = span_of(spec.at, len(self.horizon._grid) - 1)
        if self.schedule and self.schedule.burns and isinstance(spec, ControlLimit) and spec.minimum and span:
            burns = np.flatnonzero(self.schedule._burn_mask(len(self.horizon._grid) - 1)).tolist()
            nodes = [node for node in burns if span.first <= node < span.last]
            if 0 < len(nodes) < span.last - span.first:
                return replace(spec, at=nodes)
        return spec


def _check_linear_control(statement: Statement) -> None:
    model = statement.model
    for leg in statement.legs(statement.segments):
        thrusts = any(set(each.entries) <= set(leg.entries) for each in model.actuators if not each.impulsive)
        if leg.is_linear and leg.entries and (model.discrete or not thrusts):
            raise InputError('Horizon control: expected "constant" for an impulse or a discrete model, got "linear"')
    for term in statement.terms(NormTerm) if model.ramps else ():
        if term.saturate:
            raise UnsupportedError(f"{term.name}: expected no saturation of a linear control")


def _check_operations(statement: Statement) -> None:
    names = [operation._name for operation in statement.operations]
    for operation in statement.operations:
        operation._check(statement.model, [sensor.name for sensor in statement.terms(Sensor)])
        if names.count(operation._name) > 1:
            raise InputError(f"Problem operations: expected each once, got {operation._name} twice")


def _check_events(statement: Statement) -> None:
    """Raises `InputError` for a node that is not on the grid, or for events that contradict each other."""
    for term in (*statement.constraints, *statement.navigation):
        term.nodes(statement.segments)
    timeline_of(statement, statement.times)

    for term in statement.constraints if statement.model.discrete else ():
        if term.always or term.drift:
            raise InputError(f"{term.name}: expected dynamics with rhs, since a discrete model has only its nodes")

    solutions = statement.terms(OrbitSolutionTerm)
    for solution in solutions:
        solution.delays(statement.least_lengths)
    has_cutoff = any(solution.cutoff for solution in solutions)
    if statement.model.discrete and (statement.unmodelled or has_cutoff):
        raise InputError("Problem: expected dynamics with rhs for a cutoff or a GaussMarkov, got a discrete model")


class _Origin(NamedTuple):
    problem: Problem  # keeps alive the symbols that the aliases know by their addresses
    layout: Layout
    aliases: Aliases


@dataclass(frozen=True, eq=False, kw_only=True)
class _FlatProblem(Problem):
    """What `flattened` makes of another. `dataclasses.replace` keeps its origin."""

    origin: _Origin = field(repr=False)

    def __post_init__(self) -> None:
        self._check_parts()
        self._bind(self._mean("initial"), self._mean("target"), self.origin)
