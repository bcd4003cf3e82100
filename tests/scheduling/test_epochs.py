import itertools
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scheduling_support import END, KINDS, Oscillator, X

import ocp

GRID = np.arange(0.0, END)


def chosen(case, times=(3.0, 8.0), **rules):
    return ocp.choose_epochs(case.problem(times), case.method, **rules)


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("targeting", 4), *(pytest.param(kind, seed, marks=pytest.mark.slow) for seed, kind in enumerate(KINDS, 10))],
)
def test_the_search_is_as_good_as_an_exhaustive_one(kind, seed):
    case = Oscillator(seed, kind)
    choice = chosen(case)
    assert choice.design.cost <= 1.01 * case.exhaustive(GRID, 2)[0]
    assert choice.design.cost <= choice.first_guess.cost
    assert case.cost(choice.times) == pytest.approx(choice.design.cost, rel=2e-3)


def test_the_choice_is_the_same_each_time_and_passes_its_monte_carlo():
    case = Oscillator(2, "sum")
    choice = chosen(case)
    assert np.array_equal(choice.times, chosen(case).times)
    assert np.array_equal(choice.problem.navigation[0].times, case.tracking)
    assert ocp.monte_carlo(choice.problem, choice.design, 2000).passed


def test_one_burn_on_a_spring_is_a_quarter_period_from_its_delivery():
    u = ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(X, u, [X[1], -0.04 * X[0]], impulse=[X[0], X[1] + u]),
        ocp.Horizon(END, 5),
        initial=ocp.Gaussian([0, 0], np.eye(2)),
        cost=ocp.DeltaV(0.99),
        constraints=ocp.DispersionBound(0.1, of=X[0], at="final"),
        schedule=ocp.Schedule(burns=[], corrections=[4]),
    )
    choice = ocp.choose_epochs(problem, ocp.CovarianceSteering())
    assert choice.times == pytest.approx([END - np.pi / 0.4], abs=0.1)
    epochs, (costs,) = choice.profile()
    assert costs == pytest.approx(choice.design.cost / np.abs(np.sin(0.2 * (END - epochs))), rel=0.01)


def test_spacing_blackouts_and_windows_are_kept():
    case = Oscillator(3, "targeting")
    choice = chosen(case, least_spacing=2.5, blackouts=[(3.5, 4.5)], windows=[(1.0, 6.0), (5.0, 9.0)])
    first, second = choice.times
    assert second - first >= 2.5 - 1e-6 and 1 <= first <= 6 and 5 <= second <= 9 and not 3.5 < first < 4.5
    pairs = itertools.product([1.0, 2.5, 3.5, 4.5, 6.0], [5.0, 6.0, 7.0, 9.0])
    assert choice.design.cost <= 1.01 * min(case.cost(pair) for pair in pairs if pair[1] - pair[0] >= 2.5)


def test_a_first_guess_with_no_valid_design_is_a_start_like_any_other():
    case = Oscillator(2, "sum")
    choice = chosen(case, times=(0.1, 0.2))
    assert choice.first_guess.cost is None
    assert choice.design.cost == pytest.approx(chosen(case).design.cost, rel=0.01)


def test_where_no_epochs_keep_the_bound_that_is_said():
    with pytest.raises(ocp.SolveError, match="no epochs were found that give a valid design"):
        chosen(Oscillator(2, "sum"), windows=[(0.0, 0.5)])


def test_the_number_stops_where_a_burns_fixed_error_costs_more_than_it_saves():
    case = Oscillator(2, "sum")
    problem = replace(
        case.problem([8.0]), execution=ocp.Gates(fixed_magnitude=0.01), cost=ocp.DeltaV(0.99, executed=True)
    )
    choice = ocp.choose_epochs(problem, case.method, most=4)
    costs = [option.cost or np.inf for option in choice.by_number]
    assert [len(option.times) for option in choice.by_number] == [1, 2, 3, 4]
    assert costs[-1] > 1.01 * min(costs)
    assert len(choice.times) == 1 + next(i for i, cost in enumerate(costs) if cost <= 1.01 * min(costs))


def test_planned_burns_move_to_the_least_transfer():
    """To change a spring's amplitude by one takes a burn of its rate, at a crossing of the centre."""
    u = ca.SX.sym("u")
    problem = ocp.Problem(
        ocp.Dynamics(X, u, [X[1], -0.25 * X[0]], impulse=[X[0], X[1] + u], noise=[[0.0], [1e-4]]),
        ocp.Horizon(END, 10),
        initial=ocp.Gaussian([1.0, 0.0], 1e-8 * np.eye(2)),
        target=[0.0, 0.0],
        cost=ocp.DeltaV(0.99),
        constraints=ocp.DispersionBound(0.01, of=X[0], at="final"),
        schedule=ocp.Schedule(burns=[0, 2], corrections=[0, 2]),
    )
    choice = ocp.choose_epochs(problem, ocp.CovarianceSteering(), planned=True)
    assert choice.first_guess.cost == pytest.approx(0.9152, rel=1e-3)  # two opposite burns, and no need of feedback
    assert choice.design.cost == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"windows": [(1, 2), (1, 2)], "least_spacing": 3}, "windows: that of burn 2 of 2, 1 to 2, .* least spacing"),
        ({"windows": [(1, 2), (5, 6)], "blackouts": [(4, 7)]}, "windows: that of burn 2 .* the blackouts"),
        ({"windows": [(1, 2), (11, 12)]}, "windows: that of burn 2, 11 to 12, is outside the flight"),
        ({"windows": [(5, 6), (1, 2)]}, "windows: that of burn 2"),
        ({"windows": [(1, 2)] * 3}, "windows: expected one for all, or one for each of the 2 burns"),
        ({"blackouts": [(2, 1)]}, "blackouts: expected pairs"),
        ({"most": 0}, "most"),
        ({"least_spacing": -1}, "least_spacing"),
    ],
)
def test_rules_that_cannot_hold_are_refused_by_name(rules, message):
    with pytest.raises(ocp.InputError, match=message):
        chosen(Oscillator(2, "sum"), **rules)


def test_a_problem_with_no_schedule_is_refused():
    with pytest.raises(ocp.InputError, match="expected a Schedule"):
        ocp.choose_epochs(replace(Oscillator(2, "sum").problem([3.0]), schedule=None))
