"""The rounds of a solve, and its time limit. The clock is one that ticks each time it is read."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from descent_support import stated
from feature_problems import hop
from support import cart

import ocp
from ocp._support import _deadline


@pytest.fixture
def ticking(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(_deadline, "time", SimpleNamespace(monotonic=lambda: next(clock)))


def hopping(method, feature=ocp.Feature.INITIAL_SPREAD):
    problem, guess = hop(feature)
    return problem, method, guess


CASES = {
    "default": lambda: (cart(), None, None),
    "shooting": lambda: (cart(), ocp.MultipleShooting(), None),
    "steering": lambda: (cart(), ocp.CovarianceSteering(), None),
    "belief": lambda: (cart(), ocp.BeliefSpace(), None),
    "ddp": lambda: hopping(ocp.BeliefSpace(solver="ddp")),
    "unscented": lambda: hopping(ocp.UnscentedGuidance()),
    "banana": lambda: hopping(ocp.ManeuverTargeting()),
    "descent": lambda: (*stated(), None),
}


@pytest.mark.parametrize("name", CASES)
def test_every_method_stops_at_the_limit_and_says_so(ticking, name):
    problem, method, guess = CASES[name]()
    with pytest.raises(ocp.TimeLimitError, match="time limit") as caught:
        ocp.solve(problem, method, guess=guess, time_limit=2)
    design = caught.value.design
    assert design is None or (not design.converged and len(design.history) <= 8)


def test_the_error_holds_the_iterate_that_was_reached(ticking):
    problem = cart()
    start = ocp.solve(problem, ocp.MultipleShooting())
    with pytest.raises(ocp.TimeLimitError) as caught:
        ocp.solve(problem, ocp.CovarianceSteering(), guess=start, time_limit=3)
    design = caught.value.design
    assert 0 < len(design.history) < ocp.solve(problem, ocp.CovarianceSteering(), guess=start).iterations
    assert np.abs(design.gains).max() > 0


def test_a_limit_that_is_not_reached_changes_nothing():
    problem = cart()
    assert ocp.solve(problem, time_limit=1e6).cost == ocp.solve(problem).cost


def test_certify_has_one_limit_for_its_solves_and_samples(ticking):
    with pytest.raises(ocp.TimeLimitError):
        ocp.certify(cart(), time_limit=5)


@pytest.mark.parametrize("limit", [0, -1, np.nan, "60"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(ocp.InputError, match="time_limit"):
        ocp.solve(cart(), time_limit=limit)


def test_the_rounds_are_recorded_and_stored(tmp_path):
    problem = cart(constraints=lambda x, u: ocp.Chance(x[1] <= 0.16, risk=0.05, joint=True))
    design = ocp.solve(problem, ocp.CovarianceSteering())
    assert design.rounds[0].reason == "as stated"
    assert len(design.rounds) > 1
    assert sum(each.steps for each in design.rounds) == len(design.history)
    assert design.cost == min(each.cost for each in design.rounds if each.converged)
    design.save(tmp_path / "design.npz")
    assert ocp.load(tmp_path / "design.npz").rounds == design.rounds
