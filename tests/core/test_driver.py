"""The driver trusts no method."""

import io
import signal
import sys
from dataclasses import dataclass, replace

import pytest
from support import cart

import ocp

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
