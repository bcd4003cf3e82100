import json
from datetime import datetime

import numpy as np
import pytest
from conjunction_support import PERIOD, cdm_text, flown, objects, rtn_axes, written
from oem import OrbitEphemerisMessage
from studies_support import command

import ocp

ERRORS = {"proportional_magnitude_percent": 3.0, "proportional_pointing_deg": 0.5}


def conjunction(folder, *texts, **avoidance):
    files = [written(folder, text, f"{number}.cdm") for number, text in enumerate(texts or [cdm_text()])]
    return ocp.Conjunction(file=files, avoidance={"risk": 1e-6} | avoidance)


def after(folder, lead, rtn):
    """The 2-D probability in a new message, with that burn flown here."""
    (state, covariance), other = objects()
    *_, before = flown(state, -lead, 1500)
    *_, (coasted, moved) = flown(np.array([before, before + np.r_[0, 0, 0, rtn_axes(before) @ rtn]]), lead, 1500)
    pair = (state + moved - coasted, covariance), other
    return ocp.Conjunction(file=written(folder, cdm_text(pair), "after.cdm")).assess()[0].pc_2d


def test_the_burn_reaches_the_limit_and_no_smaller_one_does(tmp_path):
    burn = conjunction(tmp_path, lead_orbits=(2.5, 2.5)).burn()
    assert burn.time == pytest.approx(-2.5 * PERIOD)
    assert 0.85e-6 < after(tmp_path, -burn.time, burn.rtn) < 1e-6
    for direction in ([0, 1, 0], [0, -1, 0], [0.1, 1, 0], [-0.1, -1, 0.1], burn.rtn):
        assert after(tmp_path, -burn.time, 0.98 * burn.size * np.array(direction) / np.linalg.norm(direction)) > 1e-6


def test_a_window_is_no_dearer_than_any_time_in_it_and_the_burns_error_costs(tmp_path):
    case = conjunction(tmp_path, lead_orbits=(0.7, 3.0))
    assert -3.0 * PERIOD - 1 <= case.burn().time <= -0.7 * PERIOD + 1
    for lead in (0.7, 1.5, 2.0, 2.5, 3.0):
        assert case.burn().size <= 1.005 * case.changed({"avoidance.lead_orbits": [lead, lead]}).burn().size
    assert case.changed({"execution": {"proportional_magnitude_percent": 10}}).burn().size > 1.02 * case.burn().size


def test_dates_state_the_window_too(tmp_path):
    when = datetime(2027, 5, 4, 6)
    case = conjunction(tmp_path, earliest=when, latest=when)
    assert case.summary(case.solve())["burn_epoch"] == "2027-05-04T06:00:00.000Z"
    with pytest.raises(ocp.InputError, match=r"avoidance\.latest: expected a date within"):
        conjunction(tmp_path, latest=datetime(2027, 5, 5)).burn()


def test_several_messages_share_one_risk(tmp_path):
    """The second object lies where the first one's burn would go."""
    second = cdm_text(objects(angle_deg=60.0, miss_m=(-40.0, 0.0)), "2027-05-04T11:59:17.000", "ROCKET BODY")
    case = conjunction(tmp_path, cdm_text(), second).changed({"execution": ERRORS})
    design = case.solve()
    result = case.fly(design, 2000)
    summary = case.summary(design, result)
    assert 0.5e-6 < summary["pc_after"] < 1e-6 and result.verdict == "passed"
    assert summary["mc_pc_after"] == pytest.approx(summary["pc_after"], rel=0.15)
    assert case.burn().size > case.changed({"file": case.file[0]}).burn().size


def test_an_update_replaces_its_message_and_another_spacecraft_is_refused(tmp_path):
    update = cdm_text(objects(miss_m=(900.0, 90.0)), created="2027-05-03T20:00:00")
    with pytest.warns(UserWarning, match=r"1\.cdm is left out"):
        assert conjunction(tmp_path, update, cdm_text()).burn() is None
    with pytest.raises(ocp.InputError, match="one spacecraft"):
        conjunction(tmp_path, cdm_text(), cdm_text().replace("IMAGER", "RELAY")).burn()


def test_a_window_that_is_too_late_is_refused(tmp_path):
    with pytest.raises(ocp.InfeasibleError, match="no burn in the window"):
        conjunction(tmp_path, lead_orbits=(1e-7, 1e-7)).burn()


def test_the_samples_expose_a_burn_that_is_too_small(tmp_path):
    case = conjunction(tmp_path)
    plan = case._situation.plan
    weak = plan.best._replace(burn=plan.best.burn._replace(rtn=0.9 * plan.best.burn.rtn))
    vars(case._situation)["plan"] = plan._replace(best=weak)
    assert case.fly(case.solve(), 1000).verdict == "failed"


def test_a_message_runs_as_it_is_and_exports(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, printed, _ = command(capsys, "run", written(tmp_path, cdm_text()), "--samples", 1000)
    summary = json.loads((tmp_path / "results/event/summary.json").read_text())
    assert status == 0 and "above the limit of 0.0001" in printed and summary["mc_verdict"] == "passed"
    assert summary["pc_3d"] > 1e-4 > summary["pc_after"] > 0.5e-4
    assert summary["dv_m_s"] == pytest.approx(np.linalg.norm(summary["burn_rtn_m_s"]))
    report = (tmp_path / "results/event/report.html").read_text()
    assert "Encounter plane" in report and "Delta-v against lead time" in report

    (tmp_path / "event.cdm").unlink()
    assert command(capsys, "export", "results/event", "--oem", "after.oem")[0] == 0
    covariances = list(OrbitEphemerisMessage.open("after.oem").covariances)
    at_tca = next(each for each in covariances if each.epoch.utc.isot.startswith("2027-05-04T10:20:30.40"))
    assert np.trace(at_tca.matrix[:3, :3]) == pytest.approx(np.trace(objects()[0][1][:3, :3]), rel=1e-3)


def test_a_distant_pass_needs_no_burn(tmp_path, capsys):
    file = written(tmp_path, cdm_text(objects(miss_m=(5000.0, 90.0))))
    status, _, _ = command(capsys, "run", file, "--out", tmp_path / "out", "--samples", 1000)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (status, summary["dv_m_s"], summary["burn_epoch"], summary["mc_verdict"]) == (0, 0.0, None, "passed")
