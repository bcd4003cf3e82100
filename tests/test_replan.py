"""The rest of a flight, from an estimate."""

import casadi as ca
import numpy as np
import pytest
from docking import docking
from mission_support import date, small_mission
from studies_support import command

import ocp

x, u, push = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("push")
FORCES = {"noise": [[0.0], [1e-3]], "parameters": push, "parameter_values": [0.0]}
KICKED = ocp.Dynamics(x, u, [x[1], push], impulse=[x[0], x[1] + u], **FORCES)
BOUND = 0.1


def cart(**changes):
    parts = {
        "dynamics": KICKED,
        "horizon": ocp.Horizon(20.0, 20),
        "initial": ocp.Gaussian([0, 0], np.diag([0.1, 0.01]) ** 2),
        "cost": ocp.DeltaV(),
        "navigation": ocp.Observation(x[0], 0.01, at=range(10)),
        "constraints": ocp.DispersionBound(BOUND, of=x[0], at="final", name="miss"),
        "uncertain": ocp.Uncertain(push, 1e-3),
        "schedule": ocp.Schedule(burns=[], corrections=[6, 16], cutoff=1.0),
    }
    return ocp.Problem(**parts | changes)


@pytest.fixture(scope="module")
def designed():
    problem = cart()
    return problem, ocp.solve(problem, ocp.CovarianceSteering())


def final_knowledge(problem, design):
    return ocp.assess(problem, design).error_covariances[-1]


@pytest.mark.parametrize("time", [0.0, 4.0, 6.0, 7.3, 12.0, 17.5])
def test_no_news_changes_no_knowledge(designed, time):
    rest, again = ocp.replan(*designed, time=time)
    assert again.times[0] == time
    assert final_knowledge(rest, again) == pytest.approx(final_knowledge(*designed), rel=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": ocp.Dynamics(x, u, [x[1], push + u], **FORCES)},
        {"navigation": ocp.Observation(x[0], 0.01, times=np.arange(0.25, 10))},
        {"navigation": ocp.NavigationError(np.diag([1e-4, 1e-6]), at=[6, 16]), "uncertain": ()},
        {"kicks": ocp.Kick([[0], [1e-3]], [3.0, 14.5]), "execution": ocp.Gates(fixed_magnitude=1e-4, at=[6, 16])},
    ],
    ids=["thrust", "epochs", "orbit solutions", "kicks"],
)
def test_nor_do_two_replans_in_a_row(changes):
    problem = cart(**changes)
    design = ocp.solve(problem, ocp.CovarianceSteering())
    second = ocp.replan(*ocp.replan(problem, design, time=4.5), time=11.25)
    assert "Next burn: 0 at t = 16" in str(second)
    assert final_knowledge(*second) == pytest.approx(final_knowledge(problem, design), rel=1e-6)


def test_a_covariance_of_the_state_keeps_its_correlation_with_the_parameters(designed):
    predicted = ocp.assess(*designed).error_covariances[12]
    assert final_knowledge(*ocp.replan(*designed, time=12.0, covariance=predicted)) == pytest.approx(
        final_knowledge(*designed), rel=1e-6
    )


@pytest.mark.parametrize(("estimate", "drift"), [([0.5, 0.02], 0.66), ([0.0, 0.0, 0.01], 0.32)])
def test_an_offset_is_flown_back_to_the_first_aim(designed, estimate, drift):
    found = ocp.replan(*designed, time=12.0, estimate=estimate, spent=0.001)
    finals = ocp.monte_carlo(*found, 4000).final_states[:, 0]
    assert np.mean(finals**2) ** 0.5 < BOUND
    assert found.next_burn.time == 16
    assert found.next_burn.command[0] * 4 + drift == pytest.approx(found.design.states[-1, 0], abs=1e-6)
    assert found.budget_left == pytest.approx(designed[1].delta_v_bound - 0.001)
    assert ("OVER BUDGET" in str(found)) == (found.design.delta_v_bound > found.budget_left)


@pytest.mark.parametrize("news", [{"time": 17.0, "estimate": [0.5, 0]}, {"time": 12.0, "covariance": np.eye(2)}])
def test_a_requirement_that_is_lost_is_named(designed, news):
    with pytest.raises(ocp.SolveError, match=r"no replan meets.*miss"):
        ocp.replan(*designed, **news)


@pytest.mark.parametrize(
    ("news", "message"),
    [
        ({"time": 20.0}, "replan time"),
        ({}, "replan time"),
        ({"time": 3.0, "estimate": [1.0]}, "replan estimate: expected 2 rows like the state, or 3"),
        ({"time": 3.0, "covariance": -np.eye(2)}, "replan covariance"),
        ({"file": "a.opm"}, "for a mission"),
    ],
)
def test_bad_news_is_refused(designed, news, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.replan(*designed, **news)


def test_a_docking_is_replanned_and_a_solve_from_its_own_solution_is_short():
    problem = docking()
    design = ocp.solve(problem, ocp.CovarianceSteering())
    again = ocp.solve(problem, ocp.CovarianceSteering(), guess=design)
    assert again.iterations <= 2 and again.cost == pytest.approx(design.cost, rel=1e-3)
    rest, new = ocp.replan(problem, design, time=200.0, estimate=design.states[5] + [2, -1, 0.01, 0])
    assert new.states[-1, :2] == pytest.approx([0, -1], abs=1e-6)
    assert ocp.monte_carlo(rest, new, 2000).passed


def opm(state, hour, form):
    names = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
    variances = [0.04] * 3 + [1e-10] * 3
    entries = {"CENTER_NAME": "EARTH", "REF_FRAME": "ICRF", "TIME_SYSTEM": "TDB", "EPOCH": date(hour).isoformat()}
    entries |= dict(zip(names, state.tolist(), strict=True)) | {"COV_REF_FRAME": "RTN"}
    entries |= {f"C{names[i]}_{names[j]}": variances[i] * (i == j) for i in range(6) for j in range(i + 1)}
    if form == "xml":
        return '<opm id="CCSDS_OPM_VERS">' + "".join(f"<{k}>{v}</{k}>" for k, v in entries.items()) + "</opm>"
    return "\n".join(["CCSDS_OPM_VERS = 2.0", *(f"{k} = {v}{' [km]' * (k == 'X')}" for k, v in entries.items())])


@pytest.mark.filterwarnings("ignore:the dynamics leave out")
@pytest.mark.parametrize(("guidance", "form"), [("targeting", "text"), ("optimal", "xml")])
def test_a_mission_is_replanned_from_an_opm(guidance, form, tmp_path, capsys):
    mission = small_mission({"corrections.guidance": guidance, "delivery.position_km": 10.0})
    mission.save(tmp_path / "a.toml")
    assert command(capsys, "run", tmp_path / "a.toml", "--samples", 0, "--no-plots", "--out", tmp_path / "out")[0] == 0
    problem, design = mission.problem(), ocp.load(tmp_path / "out/design.npz")
    state = ocp.sample(problem, design, problem.dynamics.state, 13.5 * 3600) + np.array([20, -10, 5, 0, 3e-4, 0])
    (tmp_path / "a.opm").write_text(opm(state, 13.5, form))

    found = ocp.replan(mission, design, file=tmp_path / "a.opm")
    burn = found.next_burn
    assert found.design.states[0] == pytest.approx(state)
    assert np.linalg.norm(found.design.states[-1, :3] - design.states[-1, :3]) < 10
    assert (burn.time, burn.sigma) == pytest.approx((16 * 3600, 0))
    position = found.design.states[np.searchsorted(found.design.times, burn.time - 1), :3]
    assert burn.rtn[0] == pytest.approx(burn.command @ position / np.linalg.norm(position))

    status, out, _ = command(capsys, "replan", tmp_path / "out", tmp_path / "a.opm", "--samples", 500)
    assert status == 0 and str(found) in out and "FAILED" not in out
    (tmp_path / "late.opm").write_text(opm(state, 50, form))
    status, _, errors = command(capsys, "replan", tmp_path / "out", tmp_path / "late.opm")
    assert status == 2 and "expected a covariance from" in errors


def test_what_a_linear_control_has_spent_is_its_integral():
    dynamics = ocp.Dynamics(x, u, [x[1], u], noise=[[0.0], [1e-3]])
    problem = ocp.Problem(
        dynamics,
        ocp.Horizon(10.0, 8, control="linear"),
        initial=ocp.Gaussian([0, 0], 1e-4 * np.eye(2)),
        target=ocp.Gaussian([1, 0], 1e-4 * np.eye(2)),
        cost=ocp.DeltaV(),
    )
    design = ocp.solve(problem, ocp.CovarianceSteering())
    speed = ocp.sample(problem, design, x[1], 0.7)
    assert design.delta_v_bound - ocp.replan(problem, design, time=0.7).budget_left == pytest.approx(speed, rel=1e-6)
