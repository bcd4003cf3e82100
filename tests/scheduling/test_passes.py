from dataclasses import replace

import numpy as np
import pytest
from scheduling_support import Oscillator, X

import ocp


@pytest.fixture(scope="module")
def designed():
    case = Oscillator(2, "sum")
    problem = case.problem([4.0, 9.0])
    return case, problem, ocp.solve(problem, case.method)


def test_each_figure_is_that_of_the_problem_stated_without_the_pass(designed):
    case, problem, design = designed
    passes = ocp.rank_passes(problem, design)
    assert sorted(each.epochs for each in passes) == [5, 5]
    assert passes[0].loss >= passes[1].loss > 0
    for each in passes:
        kept = case.tracking[(case.tracking < each.start) | (case.tracking > each.end)]
        lacking = ocp.assess(replace(problem, navigation=ocp.Observation(X[0], 0.005, times=kept)), design)
        assert each.budget == pytest.approx(lacking.cost, rel=1e-9)
        spread = np.trace(lacking.covariance(case.judged)) ** 0.5
        assert list(each.deliveries.values()) == pytest.approx([spread / case.bound], rel=1e-9)
        assert each.keeps_requirements == lacking.passed


def test_many_passes_are_left_out_in_runs_and_the_last_before_a_burn_is_found(designed):
    _, problem, design = designed
    times = np.arange(0.05, 10.0, 0.1)
    passes = ocp.rank_passes(replace(problem, navigation=ocp.Observation(X[0], 0.05, times=times)), design, most=21)
    assert len(passes) == 11 and sum(each.epochs for each in passes) == len(times)
    assert all(each.loss < 1e-9 for each in passes if each.start > 9.0)


def test_a_problem_with_no_tracking_is_refused():
    case = Oscillator(2, "known")
    problem = case.problem([4.0, 9.0])
    with pytest.raises(ocp.InputError, match="expected an Observation"):
        ocp.rank_passes(problem, ocp.solve(problem, case.method))
