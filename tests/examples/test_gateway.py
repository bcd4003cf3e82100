"""Station keeping on the Gateway's orbit, by both laws."""

import json

import pytest

from ocp.cli._main import main


@pytest.mark.slow
def test_both_laws_keep_the_orbit_and_steering_costs_less(tmp_path):
    (tmp_path / "short.toml").write_text('case = "gateway"\n[orbit]\nrevolutions = 12\nepoch = "2028-02-03"\n')
    assert main(["run", str(tmp_path / "short.toml"), "--out", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    for law in ("steering", "crossing"):
        assert summary[f"{law}_verdict"] == "passed" and summary[f"{law}_apolune_km"] <= 30
        assert summary[f"mc_{law}_dv_year_m_s"] == pytest.approx(summary[f"{law}_dv_year_m_s"], rel=0.03)
    assert summary["steering_dv_year_m_s"] < summary["crossing_dv_year_m_s"]
