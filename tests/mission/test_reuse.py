"""A mission's machine code serves its variants, and its idle nodes change no design."""

from datetime import timedelta

import casadi as ca
import numpy as np
import pytest
from export_support import needs_compiler
from mission_support import START, STATIONS, date, small_mission

import ocp
from ocp.kernels import _kernel
from ocp.transcriptions.steering import _solve


@needs_compiler
def test_another_epoch_with_other_stations_and_errors_needs_no_other_machine_code(monkeypatch):
    def busiest_code(mission):
        """The instructions of every tape that a long Monte Carlo would compile."""
        design, spent = mission.solve(), {}
        with monkeypatch.context() as patch:
            patch.setattr(
                _kernel.Kernel, "spend", lambda kernel, rows: spent.update({kernel: spent.get(kernel, 0) + rows})
            )
            ocp.monte_carlo(mission.problem(), design, 4096)
        return {kernel._tape.instructions.tobytes() for kernel, rows in spent.items() if rows > max(spent.values()) / 5}

    first = small_mission().changed({"forces.bodies": ["moon", "sun"], "forces.j2": True})
    later = timedelta(days=40, hours=5)
    changes = {
        "reference.start": START + later,
        "reference.end": date(48) + later,
        "reference.epoch": date(48) + later,
        "corrections.epochs": [epoch + later for epoch in first.corrections.epochs],
        "tracking[0].stations": [station["name"] for station in STATIONS[:2]],
        "tracking[0].range_bias_m": 40.0,
        "noise.acceleration_km_s1p5": 3e-8,
        "execution.proportional_magnitude_percent": 0.5,
    }
    assert busiest_code(first.changed(changes)) == busiest_code(first)


def test_steering_without_the_idle_nodes_finds_the_same_design(monkeypatch):
    mission = small_mission().changed({"case": "cruise", "corrections.guidance": "optimal"})
    statement = mission.problem()._statement
    assert len(_solve.needed_nodes(statement)) < statement.segments / 5
    thin = mission.solve()
    monkeypatch.setattr(_solve, "_THIN_ENOUGH", 0.0)
    whole = mission.solve()
    assert thin.converged and thin.cost == pytest.approx(whole.cost, rel=1e-3)
    np.testing.assert_allclose(thin.states, whole.states, rtol=1e-8)


@pytest.mark.parametrize("kind", ["a jump at every node", "noise from the last burn"])
def test_nodes_that_act_by_themselves_stay(kind):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    kept, noise = (0.9, 1e-3) if kind == "a jump at every node" else (1.0, 1e-3 + 0.05 * u)
    problem = ocp.Problem(
        ocp.Dynamics(x, u, [x[1], 0], noise=ca.vertcat(0, noise), impulse=[x[0], kept * x[1] + u]),
        ocp.Horizon(10.0, 20),
        initial=ocp.Gaussian([0, 0], np.diag([0.1, 0.01]) ** 2),
        cost=ocp.DeltaV(),
        constraints=ocp.DispersionBound(0.03, of=x[0], at="final"),
        schedule=ocp.Schedule(burns=[], corrections=[2, 14]),
    )
    assert len(_solve.needed_nodes(problem._statement)) == 21
    assert ocp.solve(problem, ocp.CovarianceSteering()).converged
