"""Problems drawn at random, each with a witness that shows it to be feasible."""

import pytest
from feasible_problems import feasible_problem

import ocp

SEEDS = range(200)
QUICK = {
    ocp.CovarianceSteering: [2, 10, 35, 43, 139, 146, 151, 153, 188, 310],
    ocp.BeliefSpace: [0, 5, 9, 43, 134],
}
SLOW = {ocp.CovarianceSteering: [*SEEDS[::8], 173], ocp.BeliefSpace: [4, 8, 12, 16]}
SWEPT = {ocp.CovarianceSteering: SEEDS, ocp.BeliefSpace: SEEDS[::4]}
# Hundreds of tight requirements are judged at 99 % each, so a few fail by chance. A true failure shows twice.
SAMPLES, SECOND_SAMPLES = 4000, 20_000
HEAVY_TAILS = pytest.mark.xfail(
    reason="a correction's proportional error is a product of normals, so a 1 % risk samples at 1.4 %", strict=True
)


def cases():
    for kind, quick in QUICK.items():
        for seed in sorted({*quick, *SWEPT[kind]}):
            length = pytest.mark.slow if seed in SLOW[kind] else pytest.mark.sweep
            marks = [length] * (seed not in quick) + [HEAVY_TAILS] * (seed == 173)
            yield pytest.param(kind, seed, marks=marks, id=f"{kind.__name__}-{seed}")


@pytest.mark.parametrize(("kind", "seed"), list(cases()))
def test_a_feasible_problem_is_solved_for_no_more_than_its_witness(kind, seed):
    problem, guess, witness_cost, description = feasible_problem(seed)
    design = ocp.solve(problem, kind(), guess=guess)
    assert design.cost <= witness_cost, description
    result = ocp.monte_carlo(problem, design, SAMPLES, seed)
    if not result.passed:
        result = ocp.monte_carlo(problem, design, SECOND_SAMPLES, seed + 1)
    assert result.passed, f"{description}\n{result}"
