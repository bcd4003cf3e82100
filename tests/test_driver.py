"""The driver trusts no method."""

import io
import signal
import sys
from dataclasses import dataclass, replace

import pytest
from feature_problems import hop, landing
from support import cart

import ocp
from ocp.report._sections import verdict

PROBLEM = cart(horizon=ocp.Horizon(10, 10))


@dataclass(frozen=True)
class Tampered(ocp.CovarianceSteering):
    tamper: object = None

    def _solve(self, statement, guess, report):
        return self.tamper(super()._solve(statement, guess, report))


def shifted(outcome, **changes):
    trajectory = outcome.trajectory
    return replace(
        outcome, trajectory=trajectory._replace(**{k: getattr(trajectory, k) + v for k, v in changes.items()})
    )


@pytest.mark.parametrize(
    ("tamper", "name"),
    [
        (lambda outcome: shifted(outcome, controls=1e-4), "dynamics"),
        (lambda outcome: shifted(outcome, states=[1e-4, 0]), "target"),
        (lambda outcome: replace(outcome, gains=0.5 * outcome.gains), "final covariance"),
        (lambda outcome: replace(outcome, gains=outcome.gains * float("nan")), "covariance propagation"),
    ],
)
def test_a_wrong_answer_fails_verification(tamper, name):
    with pytest.raises(ocp.SolveError, match=f"{name} is violated") as caught:
        ocp.solve(PROBLEM, Tampered(tamper=tamper))
    assert name in [check.name for check in caught.value.violations]


def test_nothing_is_printed_unless_asked(capfd):
    design = ocp.solve(PROBLEM, ocp.CovarianceSteering())
    ocp.monte_carlo(PROBLEM, design, 100)
    assert capfd.readouterr() == ("", "")
    assert list(dict.fromkeys(step.phase for step in design.history)) == [
        "minimum energy",
        "nominal",
        "covariance steering",
    ]


def test_progress_shows_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    ocp.solve(PROBLEM, ocp.CovarianceSteering(), progress=True)
    assert "covariance steering: cost" in terminal.getvalue()


def test_ctrl_c_stops_ipopt_at_its_next_iteration():
    steps = []

    def press(step):
        steps.append(step)
        if len(steps) == 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        ocp.MultipleShooting()._solve(PROBLEM._statement, None, press)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert len(steps) == 2


@dataclass(frozen=True)
class OpenLoop(ocp.Method):
    """An outside method with a required field, which returns the nominal and no gains."""

    label: str
    features = frozenset(ocp.Feature) - {ocp.Feature.HELD_CONTROL}

    def optimise(self, problem, guess, report):
        return ocp.Outcome(ocp.solve(problem, ocp.MultipleShooting(), guess=guess))


def test_a_design_without_gains_is_analysed_open_loop():
    with pytest.raises(ocp.SolveError, match="final covariance is violated") as caught:
        ocp.solve(PROBLEM, OpenLoop("mine"))
    # 0.1 and 0.01 at the start, and a white acceleration of 0.01, for 10 s
    assert caught.value.design.covariances[-1, 0, 0] == pytest.approx(0.1**2 + 0.1**2 + 0.01**2 * 10**3 / 3)


def test_an_outside_method_leaves_refusals_as_they_are():
    held = cart(horizon=ocp.Horizon(10, 10, hold=2))
    with pytest.raises(ocp.UnsupportedError, match=r"OpenLoop cannot honour a held control.*CovarianceSteering"):
        ocp.solve(held, OpenLoop("mine"))
    with pytest.raises(ocp.UnsupportedError, match="PoweredDescent cannot honour"):
        ocp.solve(held, ocp.PoweredDescent())


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda nominal: nominal, "optimise result"),
        (lambda nominal: ocp.Outcome(nominal, [[1.0, 2.0]]), r"gains: expected shape \(10, 1, 2\)"),
        (lambda nominal: ocp.Outcome(None), "Outcome times"),
    ],
)
def test_a_malformed_outcome_is_named(result, message):
    class Careless(OpenLoop):
        def optimise(self, problem, guess, report):
            return result(ocp.solve(problem, ocp.MultipleShooting()))

    with pytest.raises(ocp.InputError, match=message):
        ocp.solve(PROBLEM, Careless("mine"))


def test_the_promises_that_shooting_ignores_are_listed(tmp_path):
    design = ocp.solve(PROBLEM, ocp.MultipleShooting())
    assert design.unchecked == ("control limit", "speed", "final covariance")
    assert "UNCHECKED" in repr(design)
    design.save(tmp_path / "design.npz")
    assert ocp.load(tmp_path / "design.npz").unchecked == design.unchecked
    assert "Left unchecked by this method: control limit, speed" in str(verdict(design, None))


@pytest.mark.parametrize(
    ("build", "feature", "method"),
    [
        (hop, ocp.Feature.OBSERVATIONS, "CovarianceSteering"),
        (hop, ocp.Feature.CHANCE_CONSTRAINT, "ManeuverTargeting"),
        (hop, ocp.Feature.FREE_NODE_TIMES, "UnscentedGuidance"),
        (landing, ocp.Feature.PROCESS_NOISE, "PoweredDescent"),
        (landing, ocp.Feature.DELTA_V_COST, "MultipleShooting"),
    ],
)
def test_a_method_is_picked_from_the_problem(build, feature, method):
    problem, guess = build(feature)
    design = ocp.solve(problem, guess=guess)
    assert design.method == method
    assert design.choice[-1].startswith(f"{method} was chosen, since")


def test_the_next_method_is_tried_when_one_fails(monkeypatch):
    def give_up(self, statement, guess, report):
        raise ocp.SolveError("no step")

    monkeypatch.setattr(ocp.CovarianceSteering, "_solve", give_up)
    design = ocp.solve(PROBLEM)
    assert design.method == "BeliefSpace"
    assert design.choice[0].startswith("CovarianceSteering was tried")
    assert design.choice[0].endswith("failed: no step")


def test_a_problem_with_errors_is_never_left_to_shooting():
    with pytest.raises(ocp.UnsupportedError, match="no method takes all of this problem"):
        ocp.solve(cart(horizon=ocp.Horizon(10.0, 10, start_bounds=(0.0, 1.0))))
