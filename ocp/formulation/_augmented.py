"""The state with the uncertain parameters appended, which is what the truth and the filter carry."""

from __future__ import annotations

import functools
from collections.abc import Container
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Mask
from ocp.problem import Disturbance, Model, UncertainTerm, Unit


@dataclass(frozen=True, eq=False)
class Augmented:
    """z = (x, q), q being the uncertain parameters. With none of them, z is x and every model here is `base`.

    Each q follows dq = -(q - mean) dt / tau + sigma sqrt(2 / tau) dw, and tau is infinite for a constant.
    """

    base: Model
    terms: tuple[UncertainTerm, ...]

    @property
    def size(self) -> int:
        return self.base.nx + len(self.terms)

    @property
    def indices(self) -> list[int]:
        """The places of q among the dynamics' parameters."""
        return [term.index for term in self.terms]

    @property
    def means(self) -> Array:
        return self.base.parameter_values[self.indices]

    @property
    def sigmas(self) -> Array:
        return np.array([term.sigma for term in self.terms])

    @property
    def solved_for(self) -> Mask:
        """The entries of z that a measurement updates."""
        return np.array([True] * self.base.nx + [term.role == "estimated" for term in self.terms])

    @property
    def known_to_filter(self) -> tuple[UncertainTerm, ...]:
        return tuple(term for term in self.terms if term.role != "ignored")

    @property
    def is_modelled(self) -> Mask:
        """The entries of z whose errors the filter allows for."""
        return np.array([True] * self.base.nx + [term.role != "ignored" for term in self.terms])

    @functools.cached_property
    def is_moving(self) -> Mask:
        """The entries of z that the state's motion depends on, and the state itself."""
        function = self.base.function
        moving = {index for output in (0, 2) for index in function.jac_sparsity(output, 4).get_col()}
        return np.array([True] * self.base.nx + [index in moving for index in self.indices])

    def states(self, states: Array) -> Array:
        """Rows of z from rows of x, with q at its mean."""
        means = np.broadcast_to(self.means, (*states.shape[:-1], len(self.terms)))
        return np.concatenate([states, means], axis=-1)

    def covariance(self, of_state: Array, terms: Container[UncertainTerm] = ()) -> Array:
        """That of z, from that of x and the variances of those parameters that are among `terms`."""
        variances = [term.sigma**2 * (term in terms) for term in self.terms]
        covariance = np.diag(np.append(np.zeros(self.base.nx), variances))
        covariance[: self.base.nx, : self.base.nx] = of_state
        return covariance

    @functools.cached_property
    def truth(self) -> Model:
        """How z really moves."""
        if not self.terms:
            return self.base
        return replace(
            self.base,
            function=self._function(),
            parameter_values=self._parameter_values(self.terms),
            state_names=(*self.base.state_names, *(term.name for term in self.terms)),
            units=replace(self.base.units, state=(*self.base.units.state, *(Unit() for _ in self.terms))),
        )

    @functools.cached_property
    def filter_model(self) -> Model:
        """How the filter thinks that z moves: an ignored process stays at its mean."""
        return self.driven_by(self.known_to_filter)

    def driven_by(self, terms: Container[UncertainTerm]) -> Model:
        """`truth` with the driving noise of only those Gauss-Markov processes that are among `terms`."""
        if all(term in terms for term in self.processes):
            return self.truth
        return replace(self.truth, parameter_values=self._parameter_values(terms))

    @property
    def processes(self) -> list[UncertainTerm]:
        return [term for term in self.terms if np.isfinite(term.correlation_time)]

    def _parameter_values(self, driven: Container[UncertainTerm]) -> Array:
        """The base model's, then tau and sigma of each process. As parameters, new values reuse the kernels."""
        correlation_times = [term.correlation_time for term in self.processes]
        sigmas = [term.sigma * (term in driven) for term in self.processes]
        return np.concatenate([self.base.parameter_values, correlation_times, sigmas])

    def _function(self) -> ca.Function:
        x, u, t, h, means, magnitude = self.base.function.sx_in()
        q = ca.SX.sym("q", len(self.terms))
        taus = ca.SX.sym("tau", len(self.processes))
        sigmas = ca.SX.sym("sigma", len(self.processes))
        parameters = ca.SX(means)
        parameters[self.indices] = q
        motion, noise, jump = self.base.function(x, u, t, h, parameters, magnitude)

        q_motion = ca.SX(q) if self.base.discrete else ca.SX.zeros(q.shape)
        q_noise = ca.SX(len(self.terms), len(self.processes))
        for column, term in enumerate(self.processes):
            row = self.terms.index(term)
            offset = q[row] - means[term.index]
            if self.base.discrete:
                kept = ca.exp(-h / taus[column])
                q_motion[row] = means[term.index] + kept * offset
                q_noise[row, column] = sigmas[column] * ca.sqrt(1 - kept**2)
            else:
                q_motion[row] = -offset / taus[column]
                q_noise[row, column] = sigmas[column] * ca.sqrt(2 / taus[column])

        inputs = [ca.vertcat(x, q), u, t, h, ca.vertcat(means, taus, sigmas), magnitude]
        outputs = [ca.vertcat(motion, q_motion), ca.diagcat(noise, q_noise), ca.vertcat(jump, q)]
        return ca.Function("model", inputs, outputs)


@functools.lru_cache(maxsize=16)
def with_disturbances(augmented: Augmented, sources: tuple[Disturbance, ...]) -> Augmented:
    """Each process becomes an `Uncertain` parameter that the filter ignores, after the problem's own."""
    if not sources:
        return augmented
    model = augmented.base
    x, u, t, h, parameters, magnitude = model.function.sx_in()
    motion, noise, jump = model.function(x, u, t, h, parameters, magnitude)
    effect = ca.horzcat(*(source.function(x, u, t) for source in sources))
    values = ca.SX.sym("disturbance", effect.shape[1])
    inputs = [x, u, t, h, ca.vertcat(parameters, values), magnitude]
    disturbed = replace(
        model,
        function=ca.Function("model", inputs, [motion + effect @ values, noise, jump]),
        parameter_values=np.append(model.parameter_values, np.zeros(values.numel())),
    )
    columns = [source for source in sources for _ in range(source.function.size2_out(0))]
    terms = [
        UncertainTerm(source.name, index, 1.0, "ignored", source.correlation_time)
        for index, source in enumerate(columns, len(model.parameter_values))
    ]
    return Augmented(disturbed, (*augmented.terms, *terms))
