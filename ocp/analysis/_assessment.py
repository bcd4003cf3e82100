"""The closed-loop analysis of any design, with its error budget."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ocp._support import PropagationError, captioned, note, table
from ocp._support.arguments import Array, count, finite_array, instance, probability
from ocp.analysis._between import judged_between
from ocp.analysis._budget import Budget, Total, total_of
from ocp.analysis._burn_sizes import size_statistics
from ocp.analysis._checks import INTEGRATION_TOLERANCE, nominal_checks
from ocp.analysis._drift import second_order_bias, uncorrected
from ocp.analysis._linear import prediction_from
from ocp.analysis._loop import Loop
from ocp.analysis._omissions import omitted_forces, warn_of_omissions
from ocp.analysis._plant import Plant
from ocp.analysis._policy import augmented_gains
from ocp.design import Breach, Check, Design, check_table, figure_table, trajectory_of
from ocp.formulation import Problem, Statement, Trajectory, on_grid
from ocp.problem import DeltaV, Expression, Guess, OutputTerm, Symbols, column_function
from ocp.propagation import Flow, matching_statement, starting_trajectory, typical_scales
from ocp.uncertainty import gram, standard_deviations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Assessment:
    """What linear covariance analysis predicts for a nominal and its gains, under all of a problem's errors.

    Attributes:
        times, states, controls: The nominal.
        covariances: Of the true state, (N + 1, nx, nx).
        error_covariances: Of the true state about the estimate, after each node's measurements, (N + 1, nx, nx).
        control_covariances: Of the commands, (N, nu, nu).
        parameter_errors: For each `Uncertain` name, the standard deviations of its entries' estimation errors,
            (N + 1, entries).
        state_transitions, control_transitions: A (N, nx, nx) and B (N, nx, nu), the slopes of each segment's end.
        cost, delta_v_bound, breaches: As for `Design`.
        checks: Of the nominal, and of every risk and bound.
    """

    times: Array
    states: Array
    controls: Array
    covariances: Array
    error_covariances: Array
    control_covariances: Array
    parameter_errors: dict[str, Array]
    state_transitions: Array
    control_transitions: Array
    cost: float
    delta_v_bound: float | None
    checks: tuple[Check, ...]
    breaches: tuple[Breach, ...]
    _total: Total = field(repr=False)
    _symbols: Symbols = field(repr=False)
    _by_source: dict[int, dict[str, Array]] = field(repr=False, default_factory=dict)  # factors for (z, u)

    @property
    def passed(self) -> bool:
        """Every check holds. That is a linear prediction; `monte_carlo` tests it."""
        return all(check.passed for check in self.checks)

    def covariance(self, of: Expression, *, at: int | str = "final", last_correction: int | None = None) -> Array:
        """The covariance (n, n) of n functions of the true state, the command, time and parameters at one node.

        Args:
            last_correction: A node after which only the planned burns are made. -1 leaves out every correction.
        """
        function, node = self._bound(of, at)
        factor = self._total.dispersion.factor[node]
        if last_correction is not None and count(last_correction, "Assessment last_correction", -1) < node:
            factor = uncorrected(self._plant, self._total.dispersion, last_correction, node)
        return gram(self._slope(function, node) @ factor)

    def bias(self, of: Expression, *, at: int | str = "final") -> Array:
        """How far the mean of such functions lies from their nominal, to second order in the dispersion; (n,).

        The linear analysis holds only while this is small beside their standard deviations.
        """
        function, node = self._bound(of, at)
        return second_order_bias(self._plant, self._total.dispersion, function, node)

    def shares(self, of: Expression, *, at: int | str = "final") -> dict[str, float]:
        """Each source's share of the variance of `of` at one node, largest first. Several entries' variances add.

        The sources are "initial knowledge", "initial spread", "process noise", "execution error", and each
        observation, navigation error and uncertain parameter by its name. All gains stay as they are, so a share
        is what that source causes, and not what removing it would save.
        """
        function, node = self._bound(of, at)
        slope = self._slope(function, node)
        variances = {source: float(np.sum((slope @ part) ** 2)) for source, part in self._factors(node).items()}
        total = sum(variances.values())
        ranked = sorted(variances, key=lambda source: -variances[source])
        return {source: variances[source] / total if total else 0.0 for source in ranked}

    def burn_size(self, node: int, quantile: float = 0.99) -> tuple[float, float, float]:
        """The mean, the standard deviation and the quantile of |u| at a node, with the planned burn."""
        node = count(node, "Assessment node", 0, len(self.controls) - 1)
        quantile = probability(quantile, "Assessment quantile")
        return size_statistics(self.controls[node], self.control_covariances[node], quantile)

    def budget(self, quantile: float | None = None) -> Budget:
        """The total delta-v at a quantile, as `tight` with its `error` and as `sum`; also its `nominal` and `mean`.

        The quantile is by default that of the problem's `DeltaV`, or 0.99.
        """
        if quantile is None:
            quantile = self._plant.statement.quantile or DeltaV.quantile
        return self._total.budget(probability(quantile, "Assessment quantile"))

    def __repr__(self) -> str:
        return f"<{self._headline}>"

    def _repr_html_(self) -> str:
        model = self._plant.statement.model
        dispersions = standard_deviations(self.covariances[-1])
        errors = standard_deviations(self.error_covariances[-1])
        arrival = [
            [unit._labelled(name), *(f"{column[i] * unit.factor:.4g}" for column in (dispersions, errors))]
            for i, (name, unit) in enumerate(zip(model.state_names, model.units.state, strict=True))
            if i in self._plant.statement.legend.columns
        ]
        return captioned(
            self._headline,
            figure_table({"cost": self.cost, "delta-v budget": self.delta_v_bound}),
            table([["final state", "dispersion, sigma", "estimation error, sigma"], *arrival]),
            check_table(self.checks),
            note("This is a linear prediction; ocp.monte_carlo tests it."),
        )

    @property
    def _headline(self) -> str:
        failed = [check.name for check in self.checks if not check.passed]
        holds = f"every check holds{', at the nodes only' * bool(self.breaches)}"
        return f"Assessment: {'FAILS ' + ', '.join(failed) if failed else holds}"

    @property
    def _plant(self) -> Plant:
        return self._total.plant

    def _bound(self, of: Expression, at: int | str) -> tuple[ca.Function, int]:
        function = column_function(*self._symbols.bind_augmented(of, "Assessment of"))
        return function, OutputTerm("Assessment", function, at).node(len(self.controls))

    def _factors(self, node: int) -> dict[str, Array]:
        """Of the covariance of (z, u) that each source causes."""
        if node not in self._by_source:
            loop = Loop(self._plant, self._total.dispersion.gains, split=True)
            loop.run_to(node)
            self._by_source[node] = loop.joint.by_source(np.vstack([loop.truth, loop.joint["command"]]))
        return self._by_source[node]

    def _slope(self, function: ca.Function, node: int) -> Array:
        z, u, t = function.sx_in()
        slope = ca.Function("slope", [z, u, t], [ca.jacobian(function(z, u, t), ca.vertcat(z, u))])
        state = self._plant.statement.augmented.states(self.states[node])
        control = self._plant.trajectory.controls_at_nodes()[node]
        return finite_array(slope(state, control, self.times[node]), f"Assessment of, its derivative at node {node}")


def assess(problem: Problem, design: Design | Guess) -> Assessment:
    """Predict the dispersion of any design under the problem's errors, and check the problem's requirements on it.

    Args:
        design: Its gains act at the problem's corrections. A `Guess`, or a design without gains, flies open loop.
            A `Guess` without states is its controls flown from the initial state.

    Raises:
        PropagationError: The dynamics or the covariances cannot be carried along this nominal.
    """
    instance(problem, "assess problem", Problem)
    instance(design, "assess design", Design, Guess)
    assessment = _assessed(problem, design)
    gains = assessment._total.dispersion.gains[..., : assessment.states.shape[1]]
    warn_of_omissions(omitted_forces(problem, assessment._plant.trajectory, gains, assessment.covariances), 1)
    return assessment


@functools.lru_cache(maxsize=1)  # a run's design, its summary and its report all ask
def assessed(problem: Problem, design: Design | Guess) -> Assessment:
    """As `assess`, with no warning. Callers share the result, and change nothing in it."""
    return _assessed(problem, design)


def _assessed(problem: Problem, design: Design | Guess) -> Assessment:
    if isinstance(design, Design):
        statement = matching_statement(problem, design, "assess")
        trajectory = trajectory_of(design)
        gains = design.gains, design.parameter_gains
    else:
        statement = problem._statement
        trajectory = _nominal_of(statement, design)
        statement = statement.following(trajectory.times, trajectory.controls)
        gains = None, None

    scales = typical_scales(statement, trajectory)
    plant = Plant(statement, trajectory, scales, INTEGRATION_TOLERANCE)
    flown = augmented_gains(statement, plant.timeline, *gains)
    total = total_of(plant, flown)
    dispersion = total.dispersion
    finite = np.isfinite(dispersion.joint).all(axis=(1, 2))
    if not finite.all():
        raise PropagationError(f"the covariance is not finite at node {finite.argmin()}; check the gains and the noise")
    prediction = prediction_from(total)
    checks = *nominal_checks(statement, trajectory, scales), *prediction.all_checks(statement, trajectory)
    between = judged_between(prediction.interior(plant), checks)
    return Assessment(
        times=trajectory.times,
        states=trajectory.states,
        controls=trajectory.controls,
        covariances=dispersion.state,
        error_covariances=dispersion.error,
        control_covariances=dispersion.control,
        parameter_errors=_parameter_errors(statement, dispersion.augmented_error),
        state_transitions=plant.transition.A,
        control_transitions=plant.transition.B,
        cost=prediction.cost,
        delta_v_bound=prediction.delta_v_bound,
        checks=checks + between.checks,
        breaches=between.breaches,
        _total=total,
        _symbols=problem._symbols,
    )


def feedback_budget(problem: Problem, design: Design) -> Budget | None:
    """None for a design with no feedback, or one whose covariances diverge."""
    if design.gains is None:
        return None
    try:
        return assessed(problem, design).budget()
    except PropagationError:
        return None


def _nominal_of(statement: Statement, guess: Guess) -> Trajectory:
    given = on_grid(guess, statement)
    if guess.states is not None:
        # A burn that the schedule forbids stays in, for the checks to find.
        return starting_trajectory(statement, guess)._replace(controls=given.controls)
    flow = Flow(statement.model, typical_scales(statement, given), INTEGRATION_TOLERANCE)
    states = flow.chain(given.states[0], given.times, given.controls)
    flow.along(given._replace(states=states), sensitivities=False, noise=False)  # names the segment that fails
    return given._replace(states=states)


def _parameter_errors(statement: Statement, errors: Array) -> dict[str, Array]:
    deviations = standard_deviations(errors)[:, statement.model.nx :]
    names = np.array([term.name for term in statement.augmented.terms])
    return {name: deviations[:, names == name] for name in dict.fromkeys(names.tolist())}
