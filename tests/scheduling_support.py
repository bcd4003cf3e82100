"""Small problems whose burns may move, stated afresh for any times, so that a search has something to be held to."""

import itertools

import casadi as ca
import numpy as np

import ocp

X, U, BIAS = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("bias")
END = 10.0
KINDS = ("sum", "tight", "targeting", "known", "solutions", "considered")


class Oscillator:
    """A kicked spring, tracked in two passes. Its cost has a minimum in each half period."""

    def __init__(self, seed, kind):
        random = np.random.default_rng(seed)
        self.kind = kind
        self.rate = random.uniform(0.2, 1.0)
        self.noise = random.uniform(0.008, 0.015)
        self.cutoff = random.choice([0.0, 0.5]) * (kind != "known")
        starts = random.uniform(0.0, 3.0), random.uniform(4.0, 7.0)
        self.tracking = np.concatenate([start + np.arange(0.0, 1.3, 0.3) for start in starts])
        self.bound = random.uniform(3.0, 4.5) * self.noise / self.rate
        self.judged = X[0] if kind == "targeting" else ca.vertcat(X[0], X[1] / self.rate)

    def problem(self, times):
        times = np.asarray(times, dtype=float)
        made = (times - self.cutoff).clip(min=0.0)
        grid = np.unique([0.0, *times, *(made if self.kind == "solutions" else ()), END])
        nodes = np.searchsorted(grid, times).tolist()
        rates = [X[1], -(self.rate**2) * X[0]]
        dynamics = ocp.Dynamics(X, U, rates, noise=[[0.0], [self.noise]], impulse=[X[0], X[1] + U])
        navigation, uncertain = ocp.Observation(X[0], 0.005, times=self.tracking), []
        if self.kind == "considered":
            dynamics = dynamics.with_parameters(BIAS, [0.0])
            navigation = ocp.Observation(X[0] + BIAS, 0.005, times=self.tracking)
            uncertain = [ocp.Uncertain(BIAS, 0.01, role="considered")]
        if self.kind == "solutions":
            navigation = ocp.NavigationError(np.diag([0.01, 0.004]) ** 2, at=np.unique(np.searchsorted(grid, made)))
        spread = np.diag([0.2, 0.1]) ** 2
        is_known = self.kind == "known"
        return ocp.Problem(
            dynamics,
            ocp.Horizon(times=grid),
            initial=ocp.Gaussian([0, 0], spread) if is_known else ocp.Estimate([0, 0], error=spread / 4, spread=spread),
            cost=ocp.DeltaV(0.99, "tight" if self.kind in ("tight", "targeting") else "sum"),
            constraints=ocp.DispersionBound(self.bound, of=self.judged, at="final"),
            navigation=None if is_known else navigation,
            execution=ocp.Gates(fixed_magnitude=0.002, proportional_magnitude=0.02),
            schedule=ocp.Schedule(burns=[], corrections=nodes, cutoff=self.cutoff),
            uncertain=uncertain,
        )

    @property
    def method(self):
        return ocp.LinearTargeting(of=X[0]) if self.kind == "targeting" else ocp.CovarianceSteering()

    def cost(self, times):
        try:
            return ocp.solve(self.problem(times), self.method).cost
        except ocp.SolveError:
            return np.inf

    def exhaustive(self, epochs, count):
        return min((self.cost(times), times) for times in itertools.combinations(epochs, count))
