"""The built-in methods, in the order in which they suit a problem."""

from __future__ import annotations

from typing import NamedTuple

from ocp._support import InputError
from ocp.formulation import Problem
from ocp.problem import ChanceTerm, Sensor
from ocp.transcriptions import Method
from ocp.transcriptions.banana import ManeuverTargeting
from ocp.transcriptions.belief import BeliefSpace
from ocp.transcriptions.descent import PoweredDescent
from ocp.transcriptions.shooting import MultipleShooting
from ocp.transcriptions.steering import CovarianceSteering
from ocp.transcriptions.unscented import UnscentedGuidance

_KINDS = MultipleShooting, CovarianceSteering, PoweredDescent, ManeuverTargeting, UnscentedGuidance, BeliefSpace


class Candidate(NamedTuple):
    method: Method
    reason: str


def able_methods(problem: Problem) -> list[str]:
    """The names of those that take the problem with their defaults."""
    return [kind.__name__ for kind in _KINDS if not kind().objections(problem)]


def built_in_method(name: str, caller: str) -> Method:
    """With its defaults."""
    for kind in _KINDS:
        if kind.__name__ == name:
            return kind()
    raise InputError(f"{caller} method: expected the {name} that made the design, got none")


def candidates(problem: Problem) -> list[Candidate]:
    """Best first, whether or not they take the problem. One that would ignore its errors is never among them."""
    statement = problem._statement
    landing = Candidate(PoweredDescent(), "the dynamics are a lander's")
    any_grid = Candidate(UnscentedGuidance(), "it takes impulses with orbit solutions and free epochs")
    if not statement.has_errors:
        return [Candidate(MultipleShooting(), "the problem has no errors"), landing, any_grid]

    ranked = [landing]
    if any(term.has_plane for term in statement.terms(ChanceTerm)):
        ranked.append(Candidate(ManeuverTargeting(), "a chance constraint names the plane of its contour"))
    if any(sensor.noise_uses_state for sensor in statement.terms(Sensor)):
        ranked.append(Candidate(BeliefSpace(), "the noise of an observation depends on the path"))
    ranked += [
        Candidate(CovarianceSteering(), "it is the quickest to design a nominal and its feedback together"),
        Candidate(BeliefSpace(), "it optimises through the filter"),
        any_grid,
        Candidate(ManeuverTargeting(), "it takes impulses with no feedback"),
    ]
    first_of_each = {type(candidate.method): candidate for candidate in reversed(ranked)}
    return [candidate for candidate in ranked if first_of_each[type(candidate.method)] is candidate]
