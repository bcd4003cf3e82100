"""The semidefinite subproblem about an iterate: costs and constraints on the mean and covariance blocks.

Equation numbers are Kumagai and Oguri's. The whole subproblem is their eq. 50.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ocp._support import PropagationError, UnsupportedError
from ocp._support.arguments import Array
from ocp.analysis import bound_whitening
from ocp.problem import ChanceTerm, ConeTerm, ConstraintTerm, Entries, NominalTerm, NormTerm, Ramps, SpreadTerm
from ocp.propagation import Rows
from ocp.solvers.conic import Affine, ConicModel, ConicResult, Subproblem, flat_values, svec, violation
from ocp.transcriptions.common import Setting, correction_prices, propellant_prices
from ocp.transcriptions.steering._covariance import CovarianceBlock
from ocp.transcriptions.steering._gain_steps import closed_under, next_damping
from ocp.transcriptions.steering._hook import Expressions
from ocp.transcriptions.steering._iterate import (
    Iterate,
    Linearization,
    bound_excess,
    closing_rows,
    infeasibility,
    linearize,
)
from ocp.transcriptions.steering._mean import MeanBlock
from ocp.transcriptions.steering._relaxed import Relaxed, corrected
from ocp.uncertainty import largest_deviation, norm_margin, normal_margin, square_root

_BACK_OFF = 1.002  # on variances, so that the next linearisation still meets the bounds
_CLEARANCE = 1e-6  # of a row's scale: where nothing spreads, a nominal just past its limit breaks it in every flight
_TRACE_WEIGHT = 1e-3  # the paper's eps_Y, here relative to the cost of the corrections
_LEAST_DEVIATION = 1e-3  # of the largest of its kind
_BOUND_SCALE = 0.1  # a bound's row, per unit of relative variance: a bound is cheap to meet beside a defect
_EXTRAPOLATION = 0.5
_TRENDS = 0.1, 2.0  # the least and the most change of a deviation that is extrapolated
_LEAST_PRICE = 1e-3  # of the cost scale
_ROUGH_FEASIBILITY = 1e-5
_CLOSED = 1e-7  # a defect, over the state's step, that the second-order correction can be left to mend
_FULL_SIZE = 1e-1  # a trust radius below which the steps are magnified for the solver
_FAR = 100.0  # row scales. More room than this changes nothing, but would loosen the solver's relative tolerances.
_RESOLUTION = 1e-9  # of a row's scale: the least deviation about which to expand
_LEAST_UNIT = 3e-2  # of the largest deviation of its kind, which keeps the solver's numbers in range


class Assembly:
    """The subproblem about `point`, within a trust `radius`."""

    def __init__(self, setting: Setting, point: Iterate, radius: float) -> None:
        self._setting = setting
        self._point = point
        self._model = ConicModel()
        is_closed = _is_closed(setting, point.about)
        self._mean = MeanBlock(
            self._model, setting, point.about, radius, zoom=min(radius / _FULL_SIZE, 1.0) if is_closed else 1.0
        )
        self._covariance = CovarianceBlock(self._model, setting, point, self._mean)
        self._roots: dict[str, tuple[Callable[[Linearization], Rows], Array, Affine]] = {}
        self._spread_costs: list[Affine] = []
        self._modelled: list[tuple[Rows, Affine]] = []
        self._rows: list[Relaxed] = []
        if self._mean.steps:
            unit = setting.steps.state
            self._rows.append(Relaxed(True, lambda mean: mean.defects() / unit, lambda about: about.defects / unit))
        self._follows_dynamics = is_closed and bool(self._mean.steps)
        self._add_spread_costs()
        for i, term in enumerate(setting.statement.constraints):
            self._add(term, f"constraints.{re.sub(r'[^0-9A-Za-z]', '_', term.name).lstrip('_')}_{i}")

    def expressions(self) -> Expressions:
        return Expressions(self._model, self._point.about.trajectory, self._mean, self._covariance)

    def subproblem(
        self, hook: Callable[..., None] | None, solve: Callable[[ConicModel], ConicResult]
    ) -> Subproblem[Iterate]:
        models = [row.model(self._mean) for row in self._rows]
        if self._follows_dynamics and hook is None:
            # A step of zero meets the dynamics, so they need no slack, and no guess at what a defect is worth.
            self._model.zero("mean.dynamics", (models[0] - models[0].constant) / self._mean.zoom)
            models[0] = Affine.of_constant(np.zeros(models[0].shape))
        if self._point.damping:
            price = self._point.damping * max(self._setting.spread_cost / self._setting.cost_scale, _LEAST_PRICE)
            self._model.minimize(*(part * (price / part.shape[0]) for part in self._covariance.departures()))
        if hook is not None:
            root = self._model.root
            root.user = type(root)()
            hook(root.user, self.expressions())

        def decode(solution: Array) -> Iterate | None:
            try:
                with np.errstate(all="ignore"):
                    about = self._point.about
                    if self._mean.steps:
                        about = linearize(self._setting, self._mean.trajectory(solution))
                    if hook is None and self._mean.steps:  # a correction would not know the user's constraints
                        promised = [model.value(solution) for model in models]
                        about = corrected(self._setting, about, self._rows, promised, solution, solve)
                        if self._follows_dynamics and not _is_closed(self._setting, about):
                            about = corrected(self._setting, about, self._rows[:1], promised[:1], solution, solve)
                        if self._follows_dynamics and not _is_closed(self._setting, about):
                            return None
                    return self._iterate(about, solution)
            except (PropagationError, np.linalg.LinAlgError):
                return None

        return Subproblem(
            self._model,
            [*self._mean.costs(), *self._spread_costs],
            [model for model, row in zip(models, self._rows, strict=True) if row.equality],
            [model for model, row in zip(models, self._rows, strict=True) if not row.equality],
            self._mean.steps,
            decode,
        )

    def _iterate(self, about: Linearization, solution: Array) -> Iterate | None:
        setting = self._setting
        modelled = [(rows, model.value(solution)) for rows, model in self._modelled]
        closed = closed_under(setting, self._point, about.plant, self._covariance.gains(solution), modelled)
        dispersion = closed.dispersion
        if not np.isfinite(dispersion.state).all():
            return None
        deviations = {}
        for name, (rows_of, expansion, _) in self._roots.items():
            found = largest_deviation(dispersion.of(rows_of(about)))
            # A correction that is dying out shrinks by a steady factor, so the next expansion runs ahead of it.
            deviations[name] = found * np.clip(found / expansion, *_TRENDS) ** _EXTRAPOLATION

        def values(equality: bool) -> Array:
            chosen = (row.value(about, solution).ravel() for row in self._rows if row.equality == equality)
            return np.concatenate([np.zeros(0), *chosen])

        cost = about.cost + float(flat_values(self._spread_costs, solution).sum())
        iterate = Iterate(about, closed, deviations, cost, values(True), values(False))
        if setting.is_rough:
            worst = max(violation(iterate) / _ROUGH_FEASIBILITY, bound_excess(setting, about, dispersion))
        else:
            worst = infeasibility(setting, about, dispersion)
        has_swung = self._point.has_saved and cost > self._point.cost
        iterate = replace(
            iterate, infeasibility=worst, has_saved=cost < self._point.cost, swings=self._point.swings + has_swung
        )
        return replace(iterate, damping=next_damping(setting, self._point, iterate, modelled))

    def _covariance_of(self, rows: Rows) -> Affine:
        """svec, for rows whose variances are of order one."""
        self._modelled.append((rows, self._covariance.of(rows.slope, rows.nodes)))
        return self._modelled[-1][1]

    def _deviation(self, name: str, rows_of: Callable[[Linearization], Rows], floor: float) -> Affine:
        """At least the largest standard deviation of some rows, (m, 1).

        For any t > 0, sqrt(v) <= (v / t + t) / 2, with equality at t = sqrt(v): the linearisation of tau^2
        in eq. 48, solved for tau.
        """
        if name in self._roots:
            return self._roots[name][2]
        rows = rows_of(self._point.about)
        expansion = self._point.deviations.get(name)
        if expansion is None:
            expansion = largest_deviation(self._point.closed.dispersion.of(rows))
        expansion = np.maximum(expansion, max(_LEAST_DEVIATION * expansion.max(initial=0.0), floor))
        unit = np.maximum(expansion, _LEAST_UNIT * expansion.max(initial=0.0))
        variance = self._covariance_of(rows._replace(slope=rows.slope / unit[:, None, None]))
        largest = self._largest_eigenvalue(name, variance, rows.value.shape[1])
        bound = (largest * (unit**2 / expansion)[:, None] + expansion[:, None]) / 2
        self._roots[name] = rows_of, expansion, bound
        return bound

    def _largest_eigenvalue(self, name: str, matrices: Affine, side: int) -> Affine:
        if side == 1:
            return matrices
        largest = self._model.variables(f"{name}.largest", (matrices.shape[0], 1))
        self._model.semidefinite(name, svec(np.eye(side))[:, None] @ largest - matrices)
        return largest

    def _control_deviation(self, entries: Entries) -> Affine:
        """Of these entries of the command at each node, (N, 1); zero where they have no correction."""
        setting = self._setting
        model = setting.statement.model
        segments = setting.statement.segments
        nodes = self._point.closed.chain.nodes
        nodes = nodes[setting.statement.available(segments)[nodes][:, entries].any(axis=1)]
        selector = np.eye(setting.statement.augmented.size + model.nu)[-model.nu :][list(entries)]

        def rows_of(about: Linearization) -> Rows:
            commands = about.trajectory.controls[nodes][:, entries]
            return Rows(nodes, commands, np.broadcast_to(selector, (len(nodes), *selector.shape)))

        # Where every correction has died out, the typical one still gives the program its unit.
        floor = max(
            _RESOLUTION * setting.steps.control[list(entries)].max(),
            _LEAST_DEVIATION * _LEAST_UNIT * setting.corrections[list(entries)].max(),
        )
        return self._deviation(_corrections_name(entries), rows_of, floor).placed(nodes, segments)

    def _add_spread_costs(self) -> None:
        setting = self._setting
        statement = self._setting.statement
        nodes = self._point.closed.chain.nodes
        nz = statement.augmented.size
        weights = setting.quadratic_weights(self._point.about.trajectory.times) / setting.cost_scale
        control = setting.steps.control
        available = statement.available(statement.segments)[nodes]
        stated = statement.quadratic_weights()[1] * np.outer(control, control)
        is_summed = setting.tail_prices is None
        prices = (correction_prices if is_summed else propellant_prices)(self._point.about.plant) / setting.cost_scale

        # The convexification is lossless only if every direction of the feedback costs something (eqs. 42, 44).
        nudge = _TRACE_WEIGHT / control**2 / max(len(nodes), 1)
        traces = ~available * nudge
        for actuator, price in zip(statement.model.actuators, prices.T, strict=True):
            entries = list(actuator.entries)
            if (price[nodes] * available[:, entries[0]]).any():
                self._spread_costs.append(self._control_deviation(actuator.entries) * price[:, None])
                _, expansion, _ = self._roots[_corrections_name(actuator.entries)]
                traces[:, entries] += (_TRACE_WEIGHT * price[nodes] / expansion.max())[:, None]
            elif is_summed and np.linalg.matrix_rank(actuator.block(stated)) < len(entries):
                traces[:, entries] += nudge[entries]
        weights[nodes, nz:, nz:] += traces[:, None, :] * np.eye(len(control))
        weighed = np.flatnonzero(weights.any(axis=(1, 2)))
        variances = self._covariance.of(square_root(weights[weighed]).mT, weighed)
        self._spread_costs.append(svec(np.eye(weights.shape[1]))[None] @ variances)

    def _add(self, term: ConstraintTerm, name: str) -> None:
        if (ramps := self._setting.statement.model.ramps) and isinstance(term, NominalTerm) and term.on_control:
            self._add_closings(term, ramps)
        if isinstance(term, ConeTerm) and term.cosine > 0:  # a wider one is not convex
            self._add_cone(term, name)
        elif isinstance(term, NominalTerm):
            self._add_nominal(term)
        elif isinstance(term, ChanceTerm):
            self._add_chance(term, name)
        elif isinstance(term, NormTerm):
            self._add_limit(term, name)
        elif isinstance(term, SpreadTerm):
            self._add_bound(term, name)
        else:
            raise UnsupportedError(f"CovarianceSteering cannot honour {term.feature} ({term.name!r})")

    def _add_relation(
        self, term: NominalTerm | ChanceTerm, chosen: Any, equality: bool, margin: Affine | None = None
    ) -> None:
        scales = self._setting.row_scales[term][chosen]
        surplus = 0.0 if equality else _surplus(self._point.about.rows[term].value[:, chosen] / scales, margin, scales)
        self._rows.append(
            Relaxed(
                equality,
                lambda mean: mean.rows(term)[:, chosen] / scales + surplus,
                lambda about: about.rows[term].value[:, chosen] / scales + surplus,
                None if margin is None else margin / scales,
            )
        )

    def _add_nominal(self, term: NominalTerm) -> None:
        for equality in np.unique(term.equality).tolist() if self._mean.steps else ():
            self._add_relation(term, term.equality == equality, equality)

    def _add_cone(self, term: ConeTerm, name: str) -> None:
        """As a second-order cone, since a tangent plane says nothing at the apex."""
        if not self._mean.steps:
            return
        (scale,) = self._setting.row_scales[term]
        surplus = _surplus(self._point.about.rows[term].value / scale, None, 1.0)

        def modelled(mean: MeanBlock) -> Affine:
            along = term.axis[None] @ mean.rows(term.inside)
            return (mean.norm(term.inside, f"{name}.norm", scale) * term.cosine - along) / scale + surplus

        self._rows.append(Relaxed(False, modelled, lambda about: about.rows[term].value / scale + surplus))

    def _add_chance(self, term: ChanceTerm, name: str) -> None:
        for i, scale in enumerate(self._setting.row_scales[term]):
            self._add_chance_row(term, f"{name}.row_{i}", slice(i, i + 1), scale)

    def _add_chance_row(self, term: ChanceTerm, name: str, row: slice, scale: float) -> None:
        """g + z sigma <= 0."""

        def rows_of(about: Linearization) -> Rows:
            nodes, value, slope = about.spreads[term]
            return Rows(nodes, value[:, row], slope[:, row])

        margin = (
            max(normal_margin(term.row_risk), 0.0)
            * _BACK_OFF**0.5
            * self._deviation(name, rows_of, _RESOLUTION * scale)
        )
        self._add_relation(term, row, False, margin + _CLEARANCE * scale)

    def _add_limit(self, term: NormTerm, name: str) -> None:
        """|u| + r tau <= maximum (eq. 47)."""
        rows = self._point.about.rows[term]
        steps = self._setting.steps
        scale = min(term.maximum, _FAR * rows.reach(steps).max()) or term.maximum
        margin = None
        if term.risk is not None:
            if term.entries:
                deviation = self._control_deviation(term.entries)[rows.nodes]
            else:
                deviation = self._deviation(f"{name}.spread", lambda about: about.spreads[term], _RESOLUTION * scale)
            margin = deviation * (norm_margin(term.risk, term.size) * _BACK_OFF**0.5 / scale) + _CLEARANCE

        # The command and its correction lie on a line through a segment, so its two ends bound its size.
        views = [
            (
                lambda about: about.rows[term].value,
                lambda mean: mean.rows(term),
                lambda mean: mean.norm(term, f"{name}.norm", scale),
            )
        ]
        if self._setting.statement.model.ramps:
            views.append(
                (
                    lambda about: closing_rows(term, about).value,
                    lambda mean: mean.closing_rows(term),
                    lambda mean: mean.length(f"{name}.closing_norm", mean.closing_rows(term), scale),
                )
            )
        for view in views:
            self._add_norm_rows(term, scale, margin, *view)

    def _add_norm_rows(
        self,
        term: NormTerm,
        scale: float,
        margin: Affine | None,
        vectors: Callable[[Linearization], Array],
        modelled: Callable[[MeanBlock], Affine],
        norm: Callable[[MeanBlock], Affine],
    ) -> None:
        """A least size is not convex. The size along the present direction is no more, so that is held above it."""

        def sizes(about: Linearization) -> Array:
            return np.linalg.norm(vectors(about), axis=1, keepdims=True)

        present = sizes(self._point.about)
        above = _surplus((present - term.maximum) / scale, margin, 1.0) - term.maximum / scale
        self._rows.append(
            Relaxed(False, lambda mean: norm(mean) / scale + above, lambda about: sizes(about) / scale + above, margin)
        )
        if term.minimum:
            directions = (vectors(self._point.about) / present.clip(min=np.finfo(float).tiny))[:, None]
            below = _surplus((term.minimum - present) / scale, margin, 1.0) + term.minimum / scale
            self._rows.append(
                Relaxed(
                    False,
                    lambda mean: -(directions @ modelled(mean)) / scale + below,
                    lambda about: below - sizes(about) / scale,
                    margin,
                )
            )

    def _add_closings(self, term: NominalTerm, ramps: Ramps) -> None:
        """Its inequalities, where a linear control ends a burn."""
        last = np.flatnonzero(ramps.is_last[term.nodes(len(ramps.neighbours))])
        rows = np.flatnonzero(~term.equality).tolist()
        scales = self._setting.row_scales[term][rows]
        if len(last) and rows and self._mean.steps:
            self._rows.append(
                Relaxed(
                    False,
                    lambda mean: mean.closing_rows(term)[last, rows] / scales,
                    lambda about: closing_rows(term, about).value[last][:, rows] / scales,
                )
            )

    def _add_bound(self, term: SpreadTerm, name: str) -> None:
        rows = self._point.about.spreads[term]
        whitened = self._covariance_of(
            rows._replace(slope=bound_whitening(term, rows, self._setting.scales) @ rows.slope)
        )
        if term.total:
            ratio = svec(np.eye(term.size))[None] @ whitened
        else:
            ratio = self._largest_eigenvalue(name, whitened, term.size)
        self._rows.append(Relaxed(False, spread=(ratio * _BACK_OFF - 1) * _BOUND_SCALE))


def _corrections_name(entries: Entries) -> str:
    return "_".join(["corrections", *map(str, entries)])


def _is_closed(setting: Setting, about: Linearization) -> bool:
    return bool(np.abs(about.defects / setting.steps.state).max() <= _CLOSED)


def _surplus(excess: Array, margin: Affine | None, scales: Array | float) -> Array:
    """What brings a row that is far from its limit nearer, still with room for many times its present margin."""
    present = 0.0 if margin is None else 2 * np.abs(margin.constant) / scales
    return np.maximum(-excess - _FAR * (1 + present), 0.0)
