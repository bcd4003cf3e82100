"""How the filter and the feedback change the covariances over one segment, as links of a chain.

The links read the segment's "AB" = [A B] and "Q", the execution error's covariance "E", and the next nominal state
"x+". Where an orbit solution cuts the segment in two, they also read those of its early and its late leg.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping

import casadi as ca
import numpy as np

from ocp._support.arguments import Array, Indices
from ocp.formulation import Statement
from ocp.problem import Sensor
from ocp.transcriptions.belief._blocks import Block, NamedSymbols
from ocp.transcriptions.belief._events import Command, NodeUpdate, Routes, SegmentPlan
from ocp.transcriptions.belief._layout import by_rows, lower, mirrored, packed, triangle_size
from ocp.uncertainty import cholesky, triangular, update, variances

# A singular covariance has no smooth factor, so each variance is raised by a share of...
_JITTER = 1e-6  # what is newly uncertain in that entry
_ROUNDING = 1e-13  # itself. More would spoil a direction that is known far better than the entries which span it.
_ABOVE_ROUNDING = 1e-12  # of a noise's variance, so that `cholesky` keeps the pivots of a singular one
_SHARE_OF_ERROR = 1e-2  # of an estimation error's variance, which counts as new


class Covariances(ABC):
    """Attributes:

    factors: As `Layout` takes them.
    """

    factors: dict[str, Indices]

    def __init__(self, statement: Statement, events: list[SegmentPlan], unresolved: Array, at: NamedSymbols) -> None:
        """Each factor gains the `unresolved` standard deviations of the augmented state at every step."""
        self._statement = statement
        self._at = at
        self._least = unresolved**2
        self._nx = statement.model.nx
        self._nu = statement.model.nu
        self._nz = statement.augmented.size
        self._fed = statement.fed_back.tolist()
        self._parts = max(event.routes.parts for event in events)
        # A correction that is cut off before the first node does not know the initial error.
        is_late = events[0].routes.parts > 1 or any(event.measurements.is_delayed for event in events)
        self._is_state_known = not (statement.navigation or is_late)

    @abstractmethod
    def links(self, event: SegmentPlan) -> list[Block]:
        """They end with each factor's name and a plus."""

    @abstractmethod
    def deviations(self, at: Mapping[str, ca.SX], command: Command) -> tuple[ca.SX, ca.SX]:
        """Factors, in the same independent draws, of the true state and of the estimate that the command uses."""

    @abstractmethod
    def _initial_covariances(self, error: Array, spread: Array) -> dict[str, Array]:
        """By factor, from those of the augmented state; the leading block will do."""

    def before_any_measurement(self) -> dict[str, Array]:
        error, spread = self._statement.prior
        found = {name: np.zeros(triangle_size(len(rows))) for name, rows in self.factors.items()}
        for name, covariance in self._initial_covariances(error, spread).items():
            found[name] = ca.evalf(self._factor(name, ca.SX(covariance))).full().ravel()
        return found

    def _factor(self, name: str, covariance: ca.SX, uncertain: ca.SX | float = 0.0) -> ca.SX:
        """Packed, and padded with zeros. The variances `uncertain` size the jitter."""
        rows = self.factors[name]
        side = covariance.shape[0]
        jitter = _JITTER * uncertain + _ROUNDING * ca.diag(covariance) + self._least[rows[:side]] if side else 0
        entries = packed(ca.chol(ca.densify(covariance + ca.diag(jitter))).T) if side else ca.SX(0, 1)
        return ca.vertcat(entries, ca.SX(triangle_size(len(rows)) - entries.numel(), 1))

    def _prior_links(self, name: str, Q: ca.SX) -> list[Block]:
        """They give the factor "prior" of A P A' + B E B' + Q from the factor `name` of P, without forming P."""
        rows = self.factors[name].tolist()
        side = len(rows)
        A, B, _ = self._leg()
        carried = A[rows, rows] @ lower(self._at[name], side)
        noise = (B @ self._symmetric("E", self._nu) @ B.T + Q)[rows, rows]
        # A fixed-step integration can leave a nearly singular Q indefinite, and `cholesky` drops that part.
        added = cholesky(noise + ca.diag(_ABOVE_ROUNDING * ca.diag(noise) + self._least[rows]))
        parts = Block(self._at, carried=ca.vec(carried.T), added=packed(added))
        prior = triangular(by_rows(self._at["carried"], side), lower(self._at["added"], side), tolerance=0.0)
        return [parts, Block(self._at, prior=packed(prior))]

    def _leg(self, suffix: str = "") -> tuple[ca.SX, ca.SX, ca.SX]:
        """A, B and Q."""
        nz = self._nz
        slopes = by_rows(self._at(f"AB{suffix}", nz * (nz + self._nu)), nz)
        return slopes[:, :nz], slopes[:, nz:], self._symmetric(f"Q{suffix}", nz)

    def _symmetric(self, name: str, side: int) -> ca.SX:
        return mirrored(self._at(name, triangle_size(side)), side)

    def _gain(self) -> ca.SX:
        return by_rows(self._at["K"], self._nu)

    def _linearised(self, sensor: Sensor) -> tuple[ca.SX, ca.SX]:
        """C and D at the next node."""
        state = ca.vertcat(self._at("x+", self._nx), self._statement.augmented.means)
        return sensor.function(state, self._at("t+", 1))[1:]


class OptimalFilter(Covariances):
    """For a filter whose error is uncorrelated with its estimate, as are the estimate's parts with each other.

        prior   = A error A' + B E B' + Q
        error+  = the prior after the next node's measurements, linearised at x+, by the square-root update
        spread+ = (A + B K) spread (A + B K)' + prior - error+

    The spread is the covariance of the estimate about the nominal. Its other parts move by A alone until they join it.
    """

    def __init__(self, statement: Statement, events: list[SegmentPlan], unresolved: Array, at: NamedSymbols) -> None:
        super().__init__(statement, events, unresolved, at)
        self._spreads = [f"spread {part}" for part in range(self._parts)]
        self.factors = {"error": np.arange(0 if self._is_state_known else self._nz)}
        self.factors |= dict.fromkeys(self._spreads, statement.fed_back)
        self._moved = functools.cache(self._moved_link)
        self._filtered = functools.cache(self._filter_links)
        self._prior = functools.cache(lambda: self._prior_links("error", self._leg()[2]))
        self._gathered = functools.cache(self._gathered_links)

    def links(self, event: SegmentPlan) -> list[Block]:
        command = event.command
        moved = [self._moved(part, part in command.used) for part in range(command.parts)]
        return [*self._filtered(event.measurements), *moved, *self._gathered(event.routes)]

    def deviations(self, at: Mapping[str, ca.SX], command: Command) -> tuple[ca.SX, ca.SX]:
        parts = [lower(at[name], len(self._fed)) for name in self._spreads[: command.parts]]
        error = lower(at["error"], self._nz)
        truth = ca.horzcat(*(factor[: self._nx, :] for factor in (*parts, error)))
        used = [factor if part in command.used else ca.SX(*factor.shape) for part, factor in enumerate(parts)]
        return truth, ca.horzcat(*used, ca.SX(len(self._fed), self._nz))

    def _initial_covariances(self, error: Array, spread: Array) -> dict[str, Array]:
        if self._is_state_known:
            return {self._spreads[0]: error + spread}
        return {"error": error, self._spreads[0]: spread[np.ix_(self._fed, self._fed)]}

    def _moved_link(self, part: int, is_used: bool) -> Block:
        A, B, _ = self._leg()
        step = A[self._fed, self._fed]
        if is_used:
            step += B[self._fed, :] @ self._gain()
        moved = step @ lower(self._at[self._spreads[part]], len(self._fed))
        return Block(self._at, **{f"moved {part}": ca.vec(moved.T)})

    def _filter_links(self, measurements: NodeUpdate) -> list[Block]:
        """They give "error+", the covariance that the estimate has "gained", and the variances "unknown" before."""
        if measurements.replaces_state:
            return [self._exact_state_link(measurements.is_delayed)]
        fed = self._fed
        predicted = self._prior()
        factor = lower(self._at["prior"], self._nz)
        unknown = variances(factor)[fed]
        gained = ca.SX(len(fed), len(fed))
        for sensor in measurements.sensors:
            factor, _, shift = update(factor, *self._linearised(sensor))
            gained += shift[fed, :] @ shift[fed, :].T
        return [*predicted, Block(self._at, gained=packed(gained), unknown=unknown, **{"error+": packed(factor)})]

    def _exact_state_link(self, is_delayed: bool) -> Block:
        """The state is given exactly, so only the noise since then is unknown."""
        fed = self._fed
        A, B, Q = self._leg()
        carried = A @ lower(self._at["error"], self._nz)
        prior = carried @ carried.T + B @ self._symmetric("E", self._nu) @ B.T + Q
        left = self._leg(" late")[2] if is_delayed else ca.SX(self._nz, self._nz)
        error = ca.SX(0, 0) if self._is_state_known else left
        factor = self._factor("error", error, _SHARE_OF_ERROR * ca.diag(error))
        gained = packed((prior - left)[fed, fed])
        return Block(self._at, gained=gained, unknown=ca.diag(prior)[fed], **{"error+": factor})

    def _gathered_links(self, routes: Routes) -> list[Block]:
        side = len(self._fed)
        sums = [ca.SX(side, side) for _ in range(routes.parts)]
        for part, destination in enumerate(routes.old):
            moved = by_rows(self._at(f"moved {part}", side**2), side)
            sums[destination] += moved @ moved.T
        sums[routes.updates] += self._symmetric("gained", side)
        summed = Block(self._at, **{f"sum {part}": packed(total) for part, total in enumerate(sums)})

        factors = {}
        for part, name in enumerate(self._spreads):
            factors[f"{name}+"] = self._factor(name, ca.SX(0, 0))
            if part < routes.parts:
                total = self._symmetric(f"sum {part}", side)
                factors[f"{name}+"] = self._factor(name, total, self._at["unknown"])
        return [summed, Block(self._at, **factors)]


class AnyFilter(Covariances):
    """The joint covariance of the error e and the estimate's parts m, for a filter that may be suboptimal.

        e+ = T e + noise,        the estimate gains (A - T) e + other noise,        m+ = A m + B K (the parts used).

    T comes from the filter's gains, and they from the covariance that it believes in. A step costs many times as much
    as that of `OptimalFilter`, which is why there are two.
    """

    def __init__(self, statement: Statement, events: list[SegmentPlan], unresolved: Array, at: NamedSymbols) -> None:
        super().__init__(statement, events, unresolved, at)
        augmented = statement.augmented
        self._errors = list(range(self._nx if self._is_state_known else 0, self._nz))
        self._filter_states = np.flatnonzero(augmented.is_modelled).tolist() if statement.terms(Sensor) else []
        self.factors = {
            "filter": np.array(self._filter_states, dtype=np.intp),
            "joint": np.array(self._errors + self._fed * self._parts),
        }
        self._filtered = functools.cache(self._filter_links)
        self._moved = functools.cache(self._moved_links)
        self._factored = functools.cache(self._factor_link)

    def links(self, event: SegmentPlan) -> list[Block]:
        moved = self._moved(event.command._replace(burns=False), event.routes)
        return [*self._filtered(event.measurements), *moved, self._factored(event.routes.parts)]

    def deviations(self, at: Mapping[str, ca.SX], command: Command) -> tuple[ca.SX, ca.SX]:
        error, parts = self._split(at["joint"], command.parts)
        used = sum((parts[part] for part in command.used), ca.SX(*parts[0].shape))
        return error[: self._nx, :] + sum(part[: self._nx, :] for part in parts), used

    def _initial_covariances(self, error: Array, spread: Array) -> dict[str, Array]:
        augmented = self._statement.augmented
        if self._is_state_known:
            spread = spread + augmented.covariance(error[: self._nx, : self._nx])
        joint = ca.diagcat(ca.DM(error)[self._errors, self._errors], ca.DM(spread)[self._fed, self._fed])
        return {"filter": error[np.ix_(self._filter_states, self._filter_states)], "joint": joint.full()}

    def _side(self, parts: int) -> int:
        return len(self._errors) + parts * len(self._fed)

    def _split(self, entries: ca.SX, parts: int) -> tuple[ca.SX, list[ca.SX]]:
        """The joint factor's rows: those of the whole error (nz, side), and those of each part."""
        factor = lower(entries, self._side(parts))
        error = ca.SX(self._nz, factor.shape[1])
        error[self._errors, :] = factor[: len(self._errors), :]
        return error, ca.vertsplit(factor[len(self._errors) :, :], len(self._fed))

    def _filter_links(self, measurements: NodeUpdate) -> list[Block]:
        """They give "T", the joint "noise" of the error and of what the estimate gains, and "filter+"."""
        nz = self._nz
        identity = ca.SX.eye(self._nz)
        links = [Block(self._at, **{"filter+": ca.SX(0, 1)})]
        # The measurements leave `remainder` times the error, plus noise of covariance `leak`.
        remainder = identity
        leak = ca.SX(nz, nz)
        if self._filter_states:
            links = self._filter_states_links(measurements.sensors)
            remainder = by_rows(self._at("remainder", nz**2), nz)
            leak = self._symmetric("leak", nz)
        if measurements.replaces_state:
            remainder = ca.diagcat(ca.SX(self._nx, self._nx), ca.SX.eye(nz - self._nx))
        if measurements.solution is not None:
            leak = ca.sparsify(ca.SX(self._statement.augmented.covariance(measurements.solution.covariance)))

        A, B, Q = self._leg(" early" if measurements.is_delayed else "")
        late_A = identity
        late_B = ca.SX(*B.shape)
        late_Q = ca.SX(nz, nz)
        if measurements.is_delayed:
            late_A, late_B, late_Q = self._leg(" late")

        def stacked(on_error: ca.SX, on_estimate: ca.SX) -> ca.SX:
            return ca.vertcat(on_error[self._errors, :], on_estimate[self._fed, :])

        unread = late_A @ remainder
        read = late_A - unread
        sources = [
            (stacked(unread, read), Q),
            (stacked(unread @ B + late_B, read @ B), self._symmetric("E", self._nu)),
            (stacked(late_A, -late_A), leak),
            (stacked(identity, ca.SX(nz, nz)), late_Q),
        ]
        noise = sum(effect @ covariance @ effect.T for effect, covariance in sources)
        return [*links, Block(self._at, T=ca.vec((unread @ A).T), noise=packed(noise))]

    def _filter_states_links(self, sensors: tuple[Sensor, ...]) -> list[Block]:
        augmented = self._statement.augmented
        known = self._filter_states
        nz = self._nz
        Q = self._leg()[2] if augmented.filter_model is augmented.truth else self._symmetric("Q filter", nz)
        predicted = self._prior_links("filter", Q)

        factor = lower(self._at["prior"], len(known))
        remainder = ca.SX.eye(nz)
        leak = ca.SX(nz, nz)
        for sensor in sensors:
            C, D = self._linearised(sensor)
            gain = ca.SX(nz, C.shape[0])
            step = update(factor, C[:, known], D, augmented.solved_for[known].tolist())
            gain[known, :] = step.gain
            factor = step.posterior
            left = ca.SX.eye(nz) - gain @ C
            remainder = left @ remainder
            leak = left @ leak @ left.T + (gain @ D) @ (gain @ D).T
        updated = Block(self._at, remainder=ca.vec(remainder.T), leak=packed(leak), **{"filter+": packed(factor)})
        return [*predicted, updated]

    def _moved_links(self, command: Command, routes: Routes) -> list[Block]:
        fed = self._fed
        errors = self._errors
        A, B, _ = self._leg()
        T = by_rows(self._at("T", self._nz**2), self._nz)
        error, parts = self._split(self._at["joint"], command.parts)
        sums = [ca.SX(*parts[0].shape) for _ in range(routes.parts)]
        for part, destination in zip(parts, routes.old, strict=True):
            sums[destination] += A[fed, fed] @ part
        if command.used:  # every later correction knows of this command
            sums[0] += B[fed, :] @ self._gain() @ sum(parts[part] for part in command.used)
        sums[routes.updates] += (A - T)[fed, :] @ error
        moved = ca.vertcat(T[errors, :] @ error, *sums)

        name = f"moved {command} {routes}"
        carried = ca.SX(moved.sparsity(), self._at(name, moved.nnz()))
        covariance = carried @ carried.T
        noisy = [*range(len(errors)), *range(self._side(routes.updates), self._side(routes.updates + 1))]
        covariance[noisy, noisy] += self._symmetric("noise", len(noisy))
        return [
            Block(self._at, **{name: ca.vertcat(*moved.nonzeros())}),
            Block(self._at, **{f"covariance {routes.parts}": packed(covariance)}),
        ]

    def _factor_link(self, parts: int) -> Block:
        covariance = self._symmetric(f"covariance {parts}", self._side(parts))
        errors = len(self._errors)
        unknown = ca.SX(self._nz, 1)
        unknown[self._errors] = ca.diag(covariance)[:errors]
        gained = ca.diag(self._symmetric("noise", self._side(1)))[errors:] + unknown[self._fed]
        uncertain = ca.vertcat(_SHARE_OF_ERROR * unknown[self._errors], *[gained] * parts)
        return Block(self._at, **{"joint+": self._factor("joint", covariance, uncertain)})
