"""Risks too small for plain samples, against exact values; and what the verdict says when they stay open."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import binom, chi2, ncx2, norm

import ocp
from ocp.cli._main import main
from ocp.validation._rare import rare_risks

RISK, DRAWS = 1e-6, 12
DISC = ncx2.ppf(RISK, 2, 1.0) ** 0.5
WAYS_TO_FAIL = {
    "one plane": lambda z: z.sum(axis=1) / DRAWS**0.5 - norm.isf(RISK),
    "two apart": lambda z: np.maximum(z[:, 0] - norm.isf(0.7 * RISK), 3 * (-z[:, 1] - norm.isf(0.3 * RISK))),
    "one that is hidden": lambda z: np.maximum(z[:, 0] - 7, 10 * (z[:, 1] - norm.isf(RISK))),
    "ten unlike": lambda z: np.max((z[:, :10] - norm.isf(RISK / 10)) * np.arange(1, 11), axis=1),
    "a small disc": lambda z: DISC - np.hypot(z[:, 0] - 1, z[:, 1]),
    "out of a ball": lambda z: np.sum(z[:, :3] ** 2, axis=1) - chi2.isf(RISK, 3),
}


@pytest.mark.parametrize("way", WAYS_TO_FAIL)
@pytest.mark.parametrize("seeds", [8, pytest.param(100, marks=pytest.mark.sweep)])
def test_the_interval_is_narrow_and_covers(way, seeds):
    def margins(draws):
        return WAYS_TO_FAIL[way](draws)[:, None, None]

    estimates = [rare_risks(margins, DRAWS, RISK, 40_000, np.random.default_rng(seed)) for seed in range(seeds)]
    low, high = np.array([each.interval(0.005) for each in estimates])[..., -1].T
    assert np.sum((low > RISK) | (high < RISK)) <= binom.isf(1e-3, seeds, 0.01)
    assert np.mean((low > RISK / 1.5) & (high < 1.5 * RISK)) >= 0.85


def kicked_cart():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    return ocp.Dynamics(x, u, [x[1], 0], impulse=[x[0], x[1] + u])


def wall(share, fixed=0.004):
    """One correction with a Gates error. Also gives a design's exact risk, by quadrature."""
    cart = kicked_cart()
    problem = ocp.Problem(
        cart,
        ocp.Horizon(times=[0, 1000]),
        initial=ocp.Gaussian([0, 0], np.diag([100, 0]) ** 2),
        cost=ocp.DeltaV(0.99),
        constraints=ocp.Chance(cart.state[0] >= -10, risk=RISK, at="final", name="wall"),
        execution=ocp.Gates(proportional_magnitude=share, fixed_magnitude=fixed),
    )

    def exact_risk(design):
        draws = np.linspace(-9, 9, 20001)
        command = design.controls[0, 0] + design.gains[0, 0, 0] * 100 * draws
        tail = ndtr((-10 - 100 * draws - 1000 * command) / (1000 * np.hypot(fixed, share * command)))
        return np.trapezoid(norm.pdf(draws) * tail, draws)

    return problem, exact_risk


def test_a_heavy_tail_is_found_through_the_closed_loop():
    problem, exact_risk = wall(0.02)
    design = ocp.solve(problem, ocp.CovarianceSteering())
    result = ocp.monte_carlo(problem, design)
    finding = result.finding("wall")
    assert exact_risk(design) > 50 * RISK
    assert result.verdict == "failed"
    assert finding.interval[0] < exact_risk(design) < finding.interval[1]


def test_certify_keeps_one_in_a_million():
    problem, exact_risk = wall(0.01, 0.003)
    design, result = ocp.certify(problem, ocp.CovarianceSteering())
    assert result.verdict == "passed"
    assert 0.3 * RISK < exact_risk(design) < 1.2 * RISK


def test_certify_raises_for_a_risk_that_it_cannot_resolve():
    with pytest.raises(ocp.SolveError, match="cannot resolve wall"):
        ocp.certify(wall(0.0)[0], ocp.CovarianceSteering(), samples=1000, max_samples=1000)


SCRIPT = """
import casadi as ca, ocp
x, u = ca.SX.sym("x"), ca.SX.sym("u")
problem = ocp.Problem(
    ocp.Dynamics(x, u, u), ocp.Horizon(1.0, 1), initial=ocp.Gaussian([0], [[1]]), cost=ocp.DeltaV(0.9),
    constraints=ocp.Chance(x <= 1, 1e-6, at="final"),
)
method = ocp.CovarianceSteering()
"""


def test_too_few_samples_are_inconclusive_everywhere(tmp_path, capsys):
    (tmp_path / "wall.py").write_text(SCRIPT)
    assert main(["run", str(tmp_path / "wall.py"), "--samples", "500", "--out", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["mc_passed"], summary["mc_verdict"]) == (True, "inconclusive")
    assert "seed 0: inconclusive" in capsys.readouterr().out
    assert "its Monte Carlo is inconclusive" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("budget", ["sum", "tight"])
@pytest.mark.parametrize("executed", [False, True])
def test_the_budget_covers_the_errors_that_grow_with_a_burn(budget, executed):
    cart = kicked_cart()
    problem = ocp.Problem(
        cart,
        ocp.Horizon(30.0, 3),
        initial=ocp.Gaussian([0, 0], np.diag([1.0, 0]) ** 2),
        cost=ocp.DeltaV(0.99, budget, executed=executed),
        execution=ocp.Gates(proportional_magnitude=0.3, fixed_magnitude=0.005),
    )
    design = ocp.solve(problem, ocp.LinearTargeting(of=cart.state[0]))

    random = np.random.default_rng(1)
    states = random.standard_normal((400_000, 1)) * [1.0, 0.0]
    spent = 0.0
    for gain in design.gains:
        command = states @ gain[0]
        burn = command + np.hypot(0.3 * command, 0.005) * random.standard_normal(len(command))
        spent += np.abs(burn if executed else command)
        states[:, 1] += burn
        states[:, 0] += 10 * states[:, 1]
    quantile = np.quantile(spent, 0.99)
    assert design.delta_v_bound > 0.985 * quantile
    assert budget == "sum" or design.delta_v_bound < 1.015 * quantile
    assert ocp.monte_carlo(problem, design, 20_000).delta_v_quantile(0.99) == pytest.approx(quantile, rel=0.05)


def test_a_miss_with_no_dispersion_fails_and_is_given_in_units():
    cart = kicked_cart()
    problem = ocp.Problem(cart, ocp.Horizon(1000.0, 2), initial=[0, 0], target=[1e6, None], cost=ocp.DeltaV())
    result = ocp.monte_carlo(replace(problem, target=[1e6 + 20, None]), ocp.solve(problem), 10)
    assert result.verdict == "failed"
    assert result.finding("target").miss[0] == pytest.approx(-20, abs=0.01)
    assert "misses the target by" in str(result)


@pytest.mark.parametrize("seed", range(3))
def test_a_failure_in_a_thin_slab_is_never_shown_to_be_negligible(seed):
    mean, sigmas = np.array([300.0, 35.0]), np.array([3000.0, 6.0])
    exact = np.exp(ocp.uncertainty.log_ball_probability(mean, np.diag(sigmas**2), 10.0))

    def margins(draws):
        return 10.0 - np.linalg.norm(mean + sigmas * draws[:, :2], axis=1)[:, None, None]

    assert rare_risks(margins, 12, exact, 20_000, np.random.default_rng(seed)).interval(0.005)[1][-1] > exact
