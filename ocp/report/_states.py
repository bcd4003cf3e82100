"""Figures of the state: the path, its dispersion, and the arrival."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.design import Design
from ocp.formulation import Problem, Statement
from ocp.problem import Model, SpreadTerm
from ocp.propagation import matching_statement, sample
from ocp.report._scene import draw_bodies, draw_drifts, draw_paths
from ocp.report._style import BOUND, NOMINAL, PREDICTED, SAMPLED, axes, finish
from ocp.uncertainty import square_root, standard_deviations
from ocp.validation import MonteCarlo

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAR = 5.0  # times the tightest final bound


def plot_trajectory(
    problem: Problem,
    design: Design,
    result: MonteCarlo | None = None,
    *,
    components: Sequence[int] = (0, 1),
    magnify: float | None = None,
    paths: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The nominal in the plane of two state `components`, with predicted 3-sigma ellipses and samples.

    Deviations from the nominal are drawn `magnify` times their size; by default, enough to be seen. The
    dynamics' `bodies` are drawn where they are at the end. `paths` gives more to draw, such as the orbits at either
    end: by name, rows of states.
    """
    statement = matching_statement(problem, design, "plot_trajectory")
    model = statement.model
    ax, pair, factors = axes(ax), *_plane(model, components)
    dense = np.interp(np.linspace(0, len(design.controls), 2000), np.arange(len(design.times)), design.times)
    path = (design.states if model.discrete else sample(problem, design, problem._flat.dynamics.state, dense))[:, pair]
    nodes = design.states[:, pair]
    same_unit = model.units.state[pair[0]] == model.units.state[pair[1]] and bool(model.units.state[pair[0]].label)
    if result is not None and not np.ptp(result.paths, axis=0).any():
        result = None  # with no errors, the samples differ from the nominal by integration error alone
    covariances = design.covariances if result is None or design.covariances is not None else result.covariances
    if magnify is None:
        magnify = 1.0 if covariances is None else _magnification(path, covariances[:, pair, pair], same_unit)
    note = "" if magnify == 1 else f", deviations \N{MULTIPLICATION SIGN}{magnify:g}"
    draw_bodies(ax, problem, dense, path, pair, factors)
    draw_paths(ax, paths, pair, factors)
    draw_drifts(ax, statement, design, pair, factors)
    if result is not None:
        cloud = (nodes + magnify * (result.paths[:, :, pair] - nodes)).reshape(-1, 2) * factors
        ax.plot(*cloud.T, ".", color=SAMPLED, markersize=1.5, alpha=0.5, label=f"samples{note}")
    if design.covariances is not None:
        shown = slice(None, None, max(len(nodes) // 60, 1))
        rings = nodes[shown, None] + magnify * _ellipse(design.covariances[shown][:, pair][:, :, pair])
        joined = np.pad(rings, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)
        ax.plot(*(joined * factors).T, color=PREDICTED, linewidth=0.7, label=f"predicted 3 sigma{note}")
    ax.plot(*(path * factors).T, color=NOMINAL, linewidth=1.3, label="nominal")
    ax.plot(*nodes[0] * factors, "o", color="black", markersize=5, label="start")
    ax.plot(*nodes[-1] * factors, "s", color=BOUND, markersize=5, label="end")
    if same_unit:
        ax.set_aspect("equal", adjustable="datalim")
    ax.locator_params(nbins=6)
    ax.ticklabel_format(scilimits=(-4, 7))
    return finish(ax, *(_label(model, i) for i in pair))


def plot_final_ellipses(
    problem: Problem,
    design: Design,
    result: MonteCarlo | None = None,
    *,
    components: Sequence[int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """The 3-sigma ellipses on arrival, about the nominal: covariance bounds, the prediction and the samples."""
    statement = matching_statement(problem, design, "plot_final_ellipses")
    model = statement.model
    ax, pair, factors = axes(ax), *_plane(model, components)

    def ring(covariance: Array, label: str, centre: Any = 0.0, **style: Any) -> None:
        ax.plot(*((centre + _ellipse(covariance[np.ix_(pair, pair)])) * factors).T, label=label, **style)

    if result is not None:
        misses = (result.final_states[:2000] - design.states[-1])[:, pair]
        ax.plot(*(misses * factors).T, ".", color=SAMPLED, markersize=2, alpha=0.5)
        ring(
            result.covariances[-1],
            "sampled 3 sigma",
            (result.means[-1] - design.states[-1])[pair],
            color="black",
            linewidth=1,
        )
    if design.covariances is not None:
        ring(design.covariances[-1], "predicted", color=PREDICTED, linestyle="--")
    bounds = list(_final_bounds(statement, len(design.controls), pair))
    tightest = np.min([np.diag(bound)[pair] for bound in bounds], axis=0) if bounds else 0.0
    # A bound that is far looser on both axes, such as one on the whole path, would shrink the rest to a dot.
    for i, bound in enumerate(bound for bound in bounds if (np.diag(bound)[pair] <= _FAR**2 * tightest).any()):
        ring(bound, "" if i else "bound", color=BOUND)
    return finish(ax, *(f"error in {_label(model, i)}" for i in pair))


def plot_dispersion(
    problem: Problem,
    design: Design,
    result: MonteCarlo | None = None,
    *,
    components: Sequence[int] = (0,),
    ax: Axes | None = None,
) -> Axes:
    """Standard deviations over time of `components` that share a unit: predicted as lines, sampled as dots."""
    model = matching_statement(problem, design, "plot_dispersion").model
    ax, chosen = axes(ax), _components(model, components)
    times = design.times * model.units.time.factor
    for order, i in enumerate(chosen):
        factor, color = model.units.state[i].factor, (NOMINAL, PREDICTED, BOUND, SAMPLED)[order % 4]
        label: str | None = model.state_names[i]
        for covariances, style in ((design.covariances, "-"), (None if result is None else result.covariances, ".")):
            if covariances is not None:
                deviations = standard_deviations(covariances)[:, i] * factor
                ax.plot(times, deviations, style, markersize=4, color=color, label=label)
                label = None
    if result is not None:
        ax.plot([], [], ".", markersize=4, color="black", label="sampled")
    ax.set_ylim(bottom=0)
    quantity = model.units.state[chosen[0]]._labelled("standard deviation")
    return finish(ax, model.units.time._labelled("time"), quantity, legend_columns=4)


def _final_bounds(statement: Statement, last: int, pair: list[int]) -> Iterator[Array]:
    """Each final bound on state components that include the `pair`, as an (nx, nx) matrix."""
    x, u, t = statement.model.symbols()
    for term in statement.terms(SpreadTerm):
        slopes = ca.jacobian(term.function(x, u, t), x)
        if not term.total and last in term.nodes(last) and slopes.is_constant():
            rows = ca.evalf(slopes).full()
            inverse = np.linalg.pinv(rows)
            if np.allclose(np.diag(inverse @ rows)[pair], 1):
                yield inverse @ term.bound @ inverse.T


def _components(model: Model, components: Sequence[int]) -> list[int]:
    chosen = list(components)
    if not chosen or not all(isinstance(i, int | np.integer) and 0 <= i < model.nx for i in chosen):
        raise InputError(f"components: expected indices from 0 to {model.nx - 1}, got {components}")
    return chosen


def _plane(model: Model, components: Sequence[int]) -> tuple[list[int], Array]:
    pair = _components(model, components)
    if len(pair) != 2:
        raise InputError(f"components: expected two indices, got {components}")
    return pair, np.array([model.units.state[i].factor for i in pair])


def _label(model: Model, component: int) -> str:
    return model.units.state[component]._labelled(model.state_names[component])


def _ellipse(covariance: Array) -> Array:
    """Points of the 3-sigma contour, shape (..., 65, 2)."""
    angles = np.linspace(0, 2 * np.pi, 65)
    return 3 * np.column_stack([np.cos(angles), np.sin(angles)]) @ square_root(covariance).mT


def _magnification(path: Array, variances: Array, same_unit: bool) -> float:
    """1, 2 or 5 times a power of ten, to make the widest ellipse about an eighth of the picture."""
    extent = np.ptp(path, axis=0)
    extent = np.full(2, extent.max()) if same_unit else extent
    widths = 6 * np.sqrt(np.maximum(variances, 0)).max(axis=0)
    if not widths.any():
        return 1.0
    wanted = max(float((extent[widths > 0] / widths[widths > 0]).min()) / 6, 1.0)
    decade = 10.0 ** np.floor(np.log10(wanted))
    return float(decade * max(step for step in (1, 2, 5) if step * decade <= wanted))
