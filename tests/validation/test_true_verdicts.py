"""No "passed" that a dense simulation in plain NumPy contradicts, on seeded rendezvous past an obstacle or a wall."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import binom

import ocp

pytestmark = pytest.mark.filterwarnings("ignore:.*holds only at the nodes")

RATE = 0.00113
FLIGHTS = 100_000
POINTS = 40  # in each segment
SIGMAS = np.array([3.0, 3.0, 0.01, 0.01])
HILL = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3 * RATE**2, 0, 0, 2 * RATE], [0, 0, -2 * RATE, 0]])


class Rendezvous:
    def __init__(self, seed, at=None):
        random = np.random.default_rng(seed)
        segments = int(random.integers(3, 7))
        self.times = np.linspace(0, random.uniform(600, 2500), segments + 1)
        self.risk = float(random.choice([1e-2, 2e-3, 3e-4]))
        self.share = float(random.choice([0.0, 0.01, 0.03]))
        self.start = np.array([random.uniform(-100, 100), -1000, 0, 0])
        end = np.array([random.uniform(-100, 100), 1000])
        self.is_wall = random.random() < 0.4

        # The limit is put a little across the path of a single burn.
        whole = expm(HILL * self.times[-1])
        burn = np.linalg.solve(whole[:2, 2:], end - whole[:2] @ self.start)
        path = np.array(
            [expm(HILL * t) @ (self.start + np.r_[0, 0, burn]) for t in np.linspace(0, self.times[-1], 101)]
        )
        self.wall = min(path[:, 0].min() + random.uniform(-20, 60), min(self.start[0], end[0]) - 40)
        self.radius = random.uniform(40, 120)
        self.centre = path[random.integers(35, 65), :2] + [random.uniform(0.3, 1.3) * self.radius, 0]

        x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
        at = at or str(random.choice(["all", "always"]))
        self.problem = ocp.Problem(
            ocp.Dynamics(x, u, HILL @ x, impulse=x + ca.vertcat(0, 0, u)),
            ocp.Horizon(times=self.times),
            initial=ocp.Gaussian(self.start, np.diag(SIGMAS**2)),
            target=[*end, None, None],
            cost=ocp.DeltaV(0.99, str(random.choice(["sum", "tight"])), executed=True),
            constraints=[
                ocp.Chance(self.margin(x[0], x[1]) <= 0, self.risk, at=at, name="limit"),
                ocp.DispersionBound(15.0, of=x[:2], at="final"),
            ],
            execution=ocp.Gates(proportional_magnitude=self.share, proportional_pointing=self.share),
        )

    def margin(self, radial, along):
        if self.is_wall:
            return self.wall - radial
        return self.radius - ((radial - self.centre[0]) ** 2 + (along - self.centre[1]) ** 2) ** 0.5

    def flown(self, design):
        """The most flights that break the limit at one instant, and those that overspend."""
        random = np.random.default_rng(0)
        states = self.start + SIGMAS * random.standard_normal((FLIGHTS, 4))
        step = expm(HILL * self.times[1] / POINTS).T
        worst, spent = 0, 0.0
        for node, planned in enumerate(design.controls):
            burn = planned + (states - design.states[node]) @ design.gains[node].T
            burn += self.share * np.linalg.norm(burn, axis=1, keepdims=True) * random.standard_normal(burn.shape)
            spent += np.linalg.norm(burn, axis=1)
            states[:, 2:] += burn
            for _ in range(POINTS):
                states = states @ step
                worst = max(worst, np.sum(self.margin(states[:, 0], states[:, 1]) > 0))
        return worst, np.sum(spent > design.delta_v_bound)

    def assert_kept(self, design, factor):
        worst, overspent = self.flown(design)
        assert worst <= binom.isf(1e-4, FLIGHTS, factor * self.risk)
        assert overspent <= binom.isf(1e-4, FLIGHTS, 1.1 * 0.01)


SEEDS = [
    pytest.param(seed, marks=[pytest.mark.slow if seed < 8 else pytest.mark.sweep] * (seed >= 4)) for seed in range(24)
]


@pytest.mark.parametrize("seed", SEEDS)
def test_what_passes_holds_in_a_dense_simulation(seed):
    case = Rendezvous(seed)
    design = ocp.solve(case.problem, ocp.CovarianceSteering())
    result = ocp.monte_carlo(case.problem, design)
    assert result.verdict != "inconclusive"
    if result.verdict == "passed":
        case.assert_kept(design, factor=1.5)
    else:
        assert case.flown(design)[0] > case.risk * FLIGHTS


@pytest.mark.parametrize("seed", SEEDS[2:12])
def test_what_is_certified_holds_at_all_times(seed):
    case = Rendezvous(seed, at="all")
    design, result = ocp.certify(case.problem, ocp.CovarianceSteering())
    assert result.verdict == "passed"
    case.assert_kept(design, factor=1.15)
