"""`ocp run dro-dro`, judged from its result files alone."""

import json
import tomllib

import numpy as np
import pytest
from scipy.stats import chi2
from support import cr3bp_rate, replay

from ocp.cli._main import main


def run(folder, settings="", samples=0):
    (folder / "case.toml").write_text(f'case = "dro-dro"\n{settings}')
    return main(
        ["run", str(folder / "case.toml"), "--out", str(folder / "out"), "--samples", str(samples), "--no-plots"]
    )


def replayed_summary(folder):
    """The summary, once SciPy has confirmed the design against the parameters."""
    params, design = tomllib.loads((folder / "params.toml").read_text()), dict(np.load(folder / "design.npz"))
    length, time = 1e3 * params["system"]["length_km"], params["system"]["time_s"]
    speed, acceleration, gates = length / time, 1e3 * length / time**2, params["execution"]

    def variances(name):
        return (
            np.diag([1e3 * params[name]["position_km"] / length] * 3 + [params[name]["velocity_m_s"] / speed] * 3) ** 2
        )

    def execution(u):
        along, across = np.outer(u, u), u @ u * np.eye(3) - np.outer(u, u)
        magnitude, pointing = (gates[f"fixed_{term}_mm_s2"] / acceleration for term in ("magnitude", "pointing"))
        larger = max(magnitude, pointing)  # takes over on a coast, where there is no direction
        fixed = (magnitude**2 * along + pointing**2 * across + larger**4 * np.eye(3)) / (u @ u + larger**2)
        share, angle = gates["proportional_magnitude_percent"] / 100, np.radians(gates["proportional_pointing_deg"])
        return fixed + share**2 * along + angle**2 * across

    noise = 1e3 * params["noise"]["acceleration_km_s1p5"] * time**0.5 / speed * np.eye(6, 3, -3)
    rate = cr3bp_rate(params["system"]["mass_ratio"])
    defect, states, commands = replay(
        rate, design, noise, variances("initial_knowledge"), variances("navigation"), execution
    )
    assert defect < 1e-6
    assert design["states"][[0, -1]].tolist() == [
        params["transfer"]["initial_state"],
        params["transfer"]["final_state"],
    ]
    assert np.linalg.eigvals(np.linalg.solve(variances("final_bound"), states[-1])).real.max() <= 1.003
    thrust = np.linalg.norm(design["controls"], axis=1) + np.sqrt(
        chi2.ppf(0.99, 3) * np.linalg.eigvalsh(commands)[:, -1]
    )
    assert thrust.max() * acceleration <= 1.003 * params["transfer"]["max_acceleration_mm_s2"]
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["dv99_m_s"] == pytest.approx(speed * thrust @ np.diff(design["times"]), rel=1e-6)
    return summary


def test_the_transfer_reaches_the_reference_values(tmp_path):
    assert run(tmp_path, samples=10_000) == 0
    summary = replayed_summary(tmp_path / "out")
    assert summary["dv_deterministic_m_s"] == pytest.approx(247.49, abs=0.02)
    assert summary["dv_nominal_m_s"] < summary["mc_dv99_m_s"] < summary["dv99_m_s"] <= 257.3
    assert summary["mc_dv99_m_s"] == pytest.approx(253.5, abs=0.6)
    assert summary["mc_passed"]


@pytest.mark.parametrize(
    "settings",
    [
        "transfer = {duration_days = 27, segments = 60, max_acceleration_mm_s2 = 0.4}",
        "transfer = {segments = 40}",  # feasible only if the last burn is throttled back
        "transfer = {segments = 32}",  # and here only if a long coast lets the filter settle first
        *(
            pytest.param(settings, marks=pytest.mark.slow)
            for settings in (
                "transfer = {duration_days = 23}",
                "transfer = {duration_days = 30}",
                "transfer = {segments = 100}",
                "final_bound = {velocity_m_s = 0.2}",
                "navigation = {position_km = 15, velocity_m_s = 0.15}",
                "transfer = {max_acceleration_mm_s2 = 0.3}",
                "transfer = {max_acceleration_mm_s2 = 1.0}",
                "navigation = {position_km = 3, velocity_m_s = 0.03}",
                "initial_knowledge = {position_km = 200, velocity_m_s = 3}",
                "execution = {proportional_magnitude_percent = 3, fixed_pointing_mm_s2 = 3e-4}",
                "execution = {fixed_magnitude_mm_s2 = 2e-3}",  # the iterates swing unless the steps stay short
                "path_bound = {position_km = 200}",
            )
        ),
    ],
)
def test_other_parameters_need_no_retuning(tmp_path, settings):
    assert run(tmp_path, settings) == 0
    assert replayed_summary(tmp_path / "out")["converged"]


def test_the_printed_gates_terms_are_shown_to_be_infeasible(tmp_path, capsys):
    assert run(tmp_path, "execution = {fixed_magnitude_mm_s2 = 0.1, fixed_pointing_mm_s2 = 0.1}") == 1
    message = capsys.readouterr().err
    assert "the final covariance bound is below what navigation and execution error allow" in message
    assert "times the bound in variance" in message
    assert "dominant source is the fixed execution error" in message
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_tight_budget_is_met_by_the_samples_and_saves_on_the_summed_design(tmp_path):
    assert run(tmp_path, '[transfer]\nbudget = "tight"', samples=4000) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    stated, sampled = (summary[key] - summary["dv_nominal_m_s"] for key in ("dv99_m_s", "mc_dv99_m_s"))
    assert summary["mc_passed"]
    assert stated == pytest.approx(sampled, rel=0.1)
    assert summary["mc_dv99_m_s"] < 253.0  # the summed design samples at 253.3
