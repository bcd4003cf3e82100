"""The rounds that lead from a nominal trajectory to a design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp._support import is_out_of_time
from ocp._support.arguments import Array
from ocp.analysis import Outcome, points_covariance
from ocp.design import Iteration
from ocp.formulation import Trajectory
from ocp.problem import ChanceTerm
from ocp.propagation import Scales, delta_v, nominal_cost, typical_scales
from ocp.solvers import NlpSettings, NonlinearProgram, solve_nlp
from ocp.transcriptions import Report
from ocp.transcriptions.unscented._aim import Aim
from ocp.transcriptions.unscented._legs import LegArrays, Shooting
from ocp.transcriptions.unscented._map import Sweep
from ocp.transcriptions.unscented._program import BoundPenalty, program_of
from ocp.transcriptions.unscented._requirements import Bound, bounds_of
from ocp.transcriptions.unscented._round import Evaluation, RoundProgram
from ocp.transcriptions.unscented._setup import Setup
from ocp.transcriptions.unscented._transport import Nonlinear
from ocp.transcriptions.unscented._variables import GainOffsets, GuidanceVariables

_VIOLATION_CAPS = 0.1, 10.0  # IPOPT's theta_max_fact, for a start near the dynamics and for one far from them
_ROUGH_TOLERANCES = 10.0


class _RoundSettings(NamedTuple):
    """A round's settings. Costs here are relative to the first cost of the corrections."""

    pull: float  # toward the round's start, on the times and gains
    rounding: float  # of the norms
    power: float = 1.0  # of the penalty on dispersion bounds
    barrier: float = 1e-5  # an interior-point solver's first


_STEPS = (_RoundSettings(0.1, 2e-3, 1.0, 1e-4), _RoundSettings(0.03, 1e-3, 2.0), _RoundSettings(0.01, 5e-4, 4.0))
_NOMINAL = _RoundSettings(0.0, 5e-4)
_LAST = _RoundSettings(100.0, 5e-4)
_MAX_ROUNDS = 10
_ROUND_ITERATIONS = 25

# The least unit of cost, as a share of...
_LEAST_COST = 1e-2  # the nominal delta-v
_LEAST_BURN = 1e-7  # the burn that moves the state by its typical size
_NO_ROUNDING = 1e-12  # of the typical control

# A bound's price, per unit of log variance.
_FIRST_PRICE = 0.02
_LEAST_PRICE = 2e-5
_HOPELESS_PRICE = 1e4

_SETTLED = 1e-3  # a round's gain in cost
_NEARLY_MET = 0.03  # a log variance over its bound
_MISMATCH = 0.1  # in log variance, between the map and its linear part
_DIVERGED = 1e-2  # scaled defects with which an unfinished round is dropped

_ANY = 1e10  # an IPOPT tolerance that every iterate meets
_IPOPT = {
    "nlp_scaling_method": "none",
    "constr_viol_tol": 1e-6,
    # Near the dynamics a step must lower the cost: the filter alone would trade much of it for tiny defects.
    "delta": 1e-8,
    "theta_min_fact": 1e-2,
    # Integration noise in the points' deviations can keep the gradient above the tolerance once the cost has settled.
    "acceptable_iter": 4,
    "acceptable_obj_change_tol": 2e-6,
    "acceptable_constr_viol_tol": 1e-6,
}
# The next round changes the prices, so one with a penalty ends when its steps gain far less than a round must.
_IPOPT_SEARCH = {
    "constr_viol_tol": 1e-4,
    "acceptable_constr_viol_tol": 1e-4,
    "acceptable_iter": 3,
    "acceptable_obj_change_tol": _SETTLED / 20,
    "acceptable_tol": _ANY,
    "acceptable_dual_inf_tol": _ANY,
}


def legs_of(setup: Setup, trajectory: Trajectory, scales: Scales, aim: Aim, rounding: float) -> LegArrays:
    """With the gains of differential guidance."""
    shooting = Shooting(setup, trajectory, scales, aim.weights, rounding)
    return shooting.split(shooting.values(shooting.origin))


class Search:
    """The current design, and the rounds that improve it."""

    def __init__(
        self,
        setup: Setup,
        start: Trajectory,
        aim: Aim,
        gain_bound: float,
        solver: str,
        settings: NlpSettings,
        report: Report,
    ) -> None:
        """A `gain_bound` of zero is differential guidance."""
        self._setup = setup
        self._aim = aim
        self._gain_bound = gain_bound
        self._solver = solver
        self._settings = settings
        self._report = report
        self._scales = scales = typical_scales(setup.statement, start)
        legs = legs_of(setup, start, scales, aim, scales.control.max())
        self._trajectory = start
        self._gains = legs.G
        self._failure: str | None = None

        impulse = np.linalg.pinv(legs.A / scales.state[:, None] * scales.state) @ (legs.B / scales.state[:, None])
        least = max(_LEAST_COST * delta_v(setup.statement.model, start), _LEAST_BURN / np.abs(impulse).max())
        self._cost_scale = float(np.fmax(self._sweep().figures[0], least))
        self._share = self._cost_scale * np.abs(impulse).max()  # a defect counts as the burn that would cause it
        # One unit of gain answers a deviation with a burn of the same size in the metric of the miss.
        effect = np.linalg.norm((aim.metric * scales.state)[:, None] * impulse, axis=1).max(axis=0)
        self._offsets = GainOffsets(np.zeros_like(legs.G), aim.metric / np.where(effect, effect, 1.0)[:, None], 0.0)

    def run(self, flown: bool) -> Outcome:
        """`flown` says that the start already meets the dynamics and the nominal constraints."""
        if not flown:
            self._round("nominal", "none", _NOMINAL)
        statement = self._setup.statement
        sweep = self._sweep(self._bounds())
        if self._failure or not np.isfinite(sweep.figures).all():
            return Outcome(self._trajectory, self._gains, self._failure or "a sigma point cannot be integrated")
        details = {
            "sequential_cost": nominal_cost(statement, self._trajectory, self._scales) + sweep.figures[0],
            "sequential_times": self._trajectory.times,
            "sequential_controls": self._trajectory.controls,
            "sequential_covariances": points_covariance(np.array(sweep.deviations).mT),
        }
        if self._gain_bound:
            # The times move far at first, which is cheaper while the gains follow them.
            prices = self._first_prices()
            for step in _STEPS[:2]:
                self._round("differential guidance", "linear", step, BoundPenalty(prices, 1.0))
            self._offsets = self._offsets._replace(bound=self._gain_bound)
        if self._descend("optimal guidance" if self._gain_bound else "differential guidance"):
            self._round("sigma points", "nonlinear", _LAST)
        else:
            self._failure = "the dispersion stayed over a bound, however much was paid to lower it"
        return Outcome(self._trajectory, self._gains, self._failure, details=details)

    def whole_problem(self, gains: Array | None) -> RoundProgram:
        """The last round with no pull, about the start with these gains, or else those of differential guidance."""
        offsets = self._offsets._replace(bound=self._gain_bound)
        if gains is not None:
            offsets = offsets._replace(values=gains - self._gains)
        return self._round_here("nonlinear", _LAST._replace(pull=0.0), offsets)

    def _round_here(self, errors: str, step: _RoundSettings, offsets: GainOffsets) -> RoundProgram:
        rounding = step.rounding * self._cost_scale
        shooting = Shooting(self._setup, self._trajectory, self._scales, self._aim.weights, rounding)
        variables = GuidanceVariables(shooting, epochs=errors != "none", gains=offsets)
        bounds = [] if errors == "none" else self._bounds()
        return RoundProgram(shooting, variables, errors, self._cost_scale, self._share, step.pull, bounds)

    def _sweep(self, bounds: Sequence[Bound] = ()) -> Sweep:
        """Of the current design, through the full dynamics."""
        rounding = _NO_ROUNDING * self._scales.control.max()
        with np.errstate(all="ignore"):
            legs = legs_of(self._setup, self._trajectory, self._scales, self._aim, rounding)._replace(G=self._gains)
            return Sweep(self._setup, Nonlinear(self._setup, legs, self._scales, differentiable=False), bounds)

    def _bounds(self) -> list[Bound]:
        statement = self._setup.statement
        deviations = self._sweep().deviations if statement.terms(ChanceTerm) else []
        return bounds_of(statement, self._trajectory, self._scales, deviations)

    def _excess(self) -> Array:
        """The figure of each bound."""
        return self._sweep(self._bounds()).figures[1:]

    def _first_prices(self) -> Array:
        excess = np.nan_to_num(self._excess())
        return np.minimum(_FIRST_PRICE, np.exp(-excess)) / max(len(excess) / 2, 1)

    def _descend(self, phase: str) -> bool:
        """The proximal method of multipliers with an exponential penalty. False if a bound seems out of reach.

        It works on the map's linear part, which is cheaper, until the design comes to rely on that being exact.
        """
        cost = np.inf
        prices = self._first_prices()
        errors = "linear"
        for count in range(_MAX_ROUNDS):
            step = _STEPS[min(count, len(_STEPS) - 1)]
            previous = cost
            penalty = BoundPenalty(prices, step.power)
            values = self._round(phase, errors, step, penalty)
            excess = values[len(values) - len(prices) :]
            prices = np.maximum(penalty.forces(excess), np.minimum(prices, _LEAST_PRICE))
            cost = values[0] + prices @ excess
            if errors == "linear" and (self._excess() > np.maximum(excess, -1.0) + _MISMATCH).any():
                errors = "nonlinear"
                continue
            settled = (excess < _NEARLY_MET) & ((excess > -_NEARLY_MET) | (prices <= _LEAST_PRICE))
            if not ((prices < _HOPELESS_PRICE) | (excess < _NEARLY_MET)).all():
                return False
            if (settled.all() and abs(previous - cost) < _SETTLED) or is_out_of_time():
                break
        return True

    def _round(self, phase: str, errors: str, step: _RoundSettings, penalty: BoundPenalty | None = None) -> Array:
        """Move to the program's last iterate, and return its values. A round with a penalty need not finish."""
        round = self._round_here(errors, step, self._offsets)
        variables = round.variables
        solution = np.zeros(variables.count)
        if variables.count:
            program = program_of(round, penalty)
            settings = self._round_settings(phase, step, penalty is not None, _violation(program, program.guess))
            result = solve_nlp(self._solver, program, settings)
            self._failure = None if result.status.usable else f"the {phase} program ended with {result.message}"
            if _violation(program, result.solution) < (np.inf if penalty is None else _DIVERGED):
                solution = result.solution
        reached = Evaluation(round, solution)
        self._trajectory, self._gains = reached.design
        self._offsets = self._offsets._replace(values=variables.offsets(solution))
        return reached.values

    def _round_settings(self, phase: str, step: _RoundSettings, rough: bool, violation: float) -> NlpSettings:
        def on_iteration(objective: float, violation: float) -> None:
            self._report(Iteration(phase, objective * self._cost_scale, violation))

        settings = self._settings
        own = {}
        if "ipopt" in self._solver:
            own = _IPOPT | {"mu_init": step.barrier} | (_IPOPT_SEARCH if rough else {})
            if rough:  # keep to the dynamics, but never cap the violation below the start's own
                own["theta_max_fact"] = _VIOLATION_CAPS[violation >= _DIVERGED]
        if rough:
            iterations = min(settings.max_iterations, _ROUND_ITERATIONS)
            settings = replace(settings, tolerance=_ROUGH_TOLERANCES * settings.tolerance, max_iterations=iterations)
        return replace(settings, on_iteration=on_iteration, near_solution=True, options=own | dict(settings.options))


def _violation(program: NonlinearProgram, w: Array) -> float:
    return program.violation(program.constraints(w).full().ravel())
