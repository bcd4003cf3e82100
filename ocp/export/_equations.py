"""The equations behind the exported C, taken from the same expressions that Python evaluates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp._support import UnsupportedError
from ocp.export._syntax import function_code, included_file, work_sizes
from ocp.formulation import Augmented, Statement, Timeline
from ocp.kernels import flatten
from ocp.problem import NormTerm, OrbitSolutionTerm, Sensor
from ocp.propagation import Scales, variational_equations
from ocp.uncertainty import cholesky, observe, predict, prior_factor, square_root


class NavigationKernels(NamedTuple):
    """One source of navigation. Its `measurement` is a function of (t, truth, draws), and its `update` one of
    (t, estimate, factor, measurement, nominal) that gives the new estimate, the new factor of its error covariance,
    the residual, and its size in standard deviations.
    """

    name: str
    nodes: np.ndarray
    measurement: ca.Function
    update: ca.Function
    gate: float | None


def navigation_sources(statement: Statement, timeline: Timeline) -> list[NavigationKernels]:
    augmented, nx = statement.augmented, statement.model.nx
    z, _, t = augmented.truth.symbols()
    prior = ca.SX.sym("S", z.numel(), z.numel())
    nominal = ca.SX.sym("nominal", z.numel())
    terms = statement.navigation or tuple(dict.fromkeys(filter(None, timeline.solutions)))
    sources = []
    for index, term in enumerate(terms):
        if isinstance(term, Sensor):
            exact, _, noise = term.function(z, t)
            measurement = ca.SX.sym("measurement", exact.numel())
            estimate, posterior, residual, sigmas, _ = observe(
                term, z, ca.tril(prior), t, measurement, augmented.solved_for.tolist(), statement.filter, nominal
            )
        elif isinstance(term, OrbitSolutionTerm):
            exact, noise, measurement = z[:nx], ca.DM(square_root(term.covariance)), ca.SX.sym("measurement", nx)
            estimate = ca.vertcat(measurement, ca.DM(augmented.means))
            posterior = cholesky(ca.SX(augmented.covariance(term.covariance, augmented.known_to_filter)))
            residual, sigmas = measurement - exact, ca.SX(0)
        else:
            raise UnsupportedError(f"export_c cannot honour {term.feature} ({term.name!r})")
        draws = ca.SX.sym("draws", noise.shape[1])
        simulate = _kernel(f"measurement{index}", [t, z, draws], [exact + noise @ draws])
        update = _kernel(f"update{index}", [t, z, prior, measurement, nominal], [estimate, posterior, residual, sigmas])
        nodes = term.nodes(len(timeline.corrections))
        if timeline.tracking:
            nodes = timeline.tracking[index].nodes[~timeline.tracking[index].is_between]
        sources.append(NavigationKernels(term.name, nodes, simulate, update, getattr(term, "gate", None)))
    return sources


def saturating_limits(statement: Statement) -> dict[NormTerm, ca.Function]:
    """Each with the size of what it limits, as a function of (t, x, u)."""
    x, u, t = statement.model.symbols()
    terms = [term for term in statement.terms(NormTerm) if term.saturate]
    return {
        term: _kernel(f"limit{index}", [t, x, u], [ca.norm_2(term.function(x, u, t))])
        for index, term in enumerate(terms)
    }


def equations_file(
    statement: Statement, scales: Scales, sources: Sequence[NavigationKernels], limits: Mapping[NormTerm, ca.Function]
) -> str:
    """Each equation becomes `static void eval_NAME(inputs..., outputs...)` on dense arrays; NULL reads as zeros."""
    kernels = [
        *_motion(statement.augmented, scales),
        *_errors(statement),
        *(kernel for source in sources for kernel in (source.measurement, source.update)),
        *limits.values(),
    ]
    return included_file([function_code(kernels), *map(_wrapper, kernels)])


def c_name(kernel: ca.Function) -> str:
    return kernel.name().replace("raw_", "eval_", 1)


def _kernel(name: str, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> ca.Function:
    by_rows = ([flatten([matrix]) for matrix in side] for side in (inputs, outputs))
    return ca.Function(f"raw_{name}", *by_rows, {"cse": True})


def _motion(augmented: Augmented, scales: Scales) -> Iterator[ca.Function]:
    """On y = (x, S, the lower triangle of Q), as `Flow` packs it.

    They take the control followed by 1 for the true noise, or by 0 for the noise that the filter models; and then
    by the slope of a linear control, and the time from which that counts.
    """
    model = augmented.truth
    equations = variational_equations(model, True, model.noisy)
    nx, nu, columns = model.nx, model.nu, equations.columns
    (x, u, t), h = model.symbols(), ca.SX.sym("h")
    is_true = ca.SX.sym("is_true")
    modelled = augmented.filter_model.parameter_values
    constants = ca.vertcat(u, ca.DM(modelled) + is_true * ca.sparsify(ca.DM(model.parameter_values - modelled)))
    slope, origin = ca.SX.sym("slope", nu), ca.SX.sym("origin")
    setting = ca.vertcat(u, is_true, slope, origin)
    control = u + slope * (t - origin) if model.ramps else u
    if model.ramps:
        constants = ca.vertcat(constants, slope, origin)
    start = equations.start(x, constants, t, h)
    y = ca.SX.sym("y", start.numel())
    yield _kernel("begin", [t, h, x, setting], [start])
    yield _kernel("resume", [t, h, x, u], [flatten([x, np.eye(nx, columns), ca.SX(equations.noise_entries, 1)])])
    if not model.discrete:
        yield _kernel("motion", [t, x, u], [model.equations(x, u, t).motion])
        yield _kernel("flown", [t, x, setting], [model.equations(x, control, t).motion])
        yield _kernel("variations", [t, y, setting], [equations.rate(t, y, ca.vertcat(constants, 1))])
        floors = ca.SX(equations.floors(scales))
        if model.noisy:
            # Python divides Q by `noise_unit`; multiplying its floors instead controls the same error.
            floors[nx + nx * columns :] *= equations.noise_growth(x, constants, ca.vertcat(t, t + h), scales.state)
        for index, kick in enumerate(model.kicks):
            effect = kick.function(y[: kick.function.numel_in(0)], t)
            added = ca.diagcat(effect @ effect.T, ca.SX(nx - effect.shape[0], nx - effect.shape[0]))
            triangle = [added[i, j] for i in range(nx) for j in range(i + 1)]
            yield _kernel(f"kick{index}", [t, y], [y + ca.vertcat(ca.SX(nx + nx * columns, 1), *triangle)])
        yield _kernel("floors", [t, h, x, setting], [floors])
    parts = equations.unpacked(y, u, ca.DM(scales.control))
    yield _kernel("unpack", [y, u], [parts["A"], parts["B"], parts["Q"] if model.noisy else ca.SX(nx, nx)])


def _errors(statement: Statement) -> Iterator[ca.Function]:
    augmented = statement.augmented
    nx, nu = augmented.size, statement.model.nu
    x, u, _ = augmented.truth.symbols()
    S, A, Q, B = (ca.SX.sym("matrix", nx, columns) for columns in (nx, nx, nx, nu))
    chosen = ca.SX.sym("execution_model")  # counted from 1
    execution = sum((chosen == i) * gates._covariance(u) for i, gates in enumerate(statement.execution._models, 1))
    yield _kernel("prior", [S, A, B, Q, u, chosen], [predict(ca.tril(S), A, B, Q, execution)])
    yield _kernel("cholesky", [Q], [cholesky(Q)])
    first, second, third = ca.SX.sym("draws", nx), ca.SX.sym("draws", nx), ca.SX.sym("draws", nu)
    estimate = x + ca.DM(prior_factor(statement.prior.spread, statement.model.nx)) @ first
    truth = estimate + ca.DM(prior_factor(statement.prior.error, statement.model.nx)) @ second
    yield _kernel("scatter", [x, ca.vertcat(first, second)], [estimate, truth])
    yield _kernel("execution_error", [u, chosen, third], [cholesky(execution) @ third])
    yield _kernel("disturb", [x, Q, first], [x + cholesky(Q) @ first])


def _wrapper(kernel: ca.Function) -> str:
    inputs, outputs = [f"in{i}" for i in range(kernel.n_in())], [f"out{i}" for i in range(kernel.n_out())]
    parameters = [f"const double *{name}" for name in inputs] + [f"double *{name}" for name in outputs]
    sizes = work_sizes([kernel])
    return (
        f"static inline void {c_name(kernel)}({', '.join(parameters)}) {{\n"
        f"  const double *arg[{sizes['arg']}] = {{{', '.join(inputs)}}};\n"
        f"  double *res[{sizes['res']}] = {{{', '.join(outputs)}}}, w[{sizes['w']}];\n"
        f"  casadi_int iw[{sizes['iw']}];\n"
        f"  if ({kernel.name()}(arg, res, iw, w, 0)) out0[0] = NAN;\n"
        "}"
    )
