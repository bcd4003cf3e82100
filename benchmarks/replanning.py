"""A replan from an estimate that is off the nominal. Each value is the budget of the rest, in m/s."""

from __future__ import annotations

import functools
from importlib import resources
from typing import Any

import numpy as np

import ocp


@functools.cache
def _artemis() -> tuple[Any, ...]:
    mission = ocp.Mission.load(str(resources.files("ocp.examples") / "artemis-2.toml"))
    return mission, mission.problem(), mission.solve(), mission.time_of("2026-04-07T22:00:00Z")


def artemis() -> float:
    mission, problem, design, time = _artemis()
    estimate = ocp.sample(problem, design, problem.dynamics.state, time) + np.array([30, -20, 10, 3e-4, 2e-4, 0])
    return 1e3 * (ocp.replan(mission, design, time=time, estimate=estimate).design.delta_v_bound or 0.0)


@functools.cache
def _docking() -> tuple[ocp.Problem, ocp.Design]:
    dynamics = ocp.models.clohessy_wiltshire(1.1e-3, impulsive=True, noise=1e-4)
    position = dynamics.state[:3]
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(600.0, 15),
        initial=ocp.Gaussian([0, -100, 0, 0, 0, 0], np.diag([1.0] * 3 + [1e-4] * 3)),
        target=[0, -1, 0, None, None, None],
        cost=ocp.DeltaV(),
        constraints=ocp.DispersionBound(0.15, of=position, at="final"),
        navigation=ocp.Observation(position, 0.05 * np.eye(3)),
    )
    return problem, ocp.solve(problem, ocp.CovarianceSteering())


def docking() -> float:
    problem, design = _docking()
    estimate = design.states[5] + np.array([2, -1, 1, 0.01, 0, 0])
    return ocp.replan(problem, design, time=200.0, estimate=estimate).design.delta_v_bound or 0.0
