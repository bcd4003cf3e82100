"""Workers that differ from this process, or vanish; and sweeps that outlive a library."""

import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from studies_support import command, local_cluster, small_cart

import ocp
from ocp.cli import _cluster
from ocp.cli._cases import Case
from ocp.cli._jobs import case_job
from ocp.cli._parameters import read_parameters
from ocp.examples import nrho_halo


def test_a_label_in_a_study_stays_text(tmp_path):
    ocp.compare(small_cart(), {"=1+1": ocp.MultipleShooting()}, samples=0).write_csv(tmp_path / "study.csv")
    assert (tmp_path / "study.csv").read_text().splitlines()[1].startswith("'=1+1,")


@pytest.mark.parametrize("part", ["_source_digest", "library_versions"])
def test_a_changed_library_is_solved_again(part, tmp_path, monkeypatch):
    def points():
        ocp.sweep(small_cart, ocp.MultipleShooting(), {"limit": [0.2]}, samples=0, folder=tmp_path)
        return len(list(tmp_path.glob("*.json")))

    assert points() == points() == 1
    monkeypatch.setattr(
        f"ocp.{'_support._release' if part.startswith('_') else 'studies._fingerprint'}.{part}", lambda: "other"
    )
    assert points() == 2


def test_a_task_is_refused_by_a_worker_of_another_release(monkeypatch):
    problem = small_cart()
    design = ocp.solve(problem, ocp.MultipleShooting())
    monkeypatch.setattr("ocp.validation._parallel.release", lambda: "0.0.1")
    with ThreadPoolExecutor(1) as pool, pytest.raises(ocp.UnavailableError, match=r"this process 0\.0\.1"):
        ocp.monte_carlo(problem, design, 10, executor=pool)


def test_input_files_travel_with_a_job(tmp_path, monkeypatch):
    path = shutil.copy(Path(nrho_halo.__file__).with_name("nrho-halo-reference.csv"), tmp_path / "mine.csv")
    parameters = read_parameters("nrho-halo", {"reference.file": str(path)})[1]
    sent = pickle.dumps(case_job(Case("nrho-halo"), parameters, {}).evaluate)
    path.unlink()
    monkeypatch.setattr("ocp.cli._jobs._evaluate", lambda case, parameters: nrho_halo.stored_guess(parameters))
    assert len(pickle.loads(sent)().controls) == 200


def test_a_cluster_is_checked_and_its_loss_ends_the_command(tmp_path, capsys, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_cluster, "_PATIENCE_SECONDS", 2)
    with local_cluster() as client:
        run = "run", "asteroid", "--no-plots", "--out", tmp_path, "--scheduler", client.scheduler.address
        client.run(exec, "import ocp; ocp.__version__ += '.other'")
        status, _, errors = command(capsys, *run)
        assert (status, "install the same release" in errors) == (2, True)

        def desert(_):
            threading.Thread(target=client.cluster.scale, args=[0]).start()
            client.run(
                exec,
                "import ocp.validation._parallel as p, time; p.require_release = lambda _: time.sleep(99)",
                on_error="ignore",
            )

        monkeypatch.setattr(_cluster, "_check_releases", desert)
        status, _, errors = command(capsys, *run)
        assert (status, "lost all its workers" in errors) == (2, True)
