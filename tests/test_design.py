import pickle
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from support import cart

import ocp

FORMAT_1 = Path(__file__).with_name("format-1.npz")
PROBLEM = cart(horizon=ocp.Horizon(10, 8))


@pytest.fixture(scope="module")
def design():
    return ocp.solve(PROBLEM, ocp.CovarianceSteering())


def assert_same(first, second):
    for field in fields(first):
        a, b = getattr(first, field.name), getattr(second, field.name)
        np.testing.assert_equal(*((dict(a), dict(b)) if field.name == "details" else (a, b)), err_msg=field.name)


def test_a_design_survives_its_file_and_pickling(design, tmp_path):
    design.save(tmp_path / "design")
    assert_same(ocp.load(tmp_path / "design"), design)
    assert_same(pickle.loads(pickle.dumps(design)), design)
    with pytest.raises(ValueError, match="read-only"):
        design.states[0, 0] = 1


def test_a_failed_design_is_saved_as_failed(tmp_path):
    with pytest.raises(ocp.SolveError) as caught:
        ocp.solve(PROBLEM, ocp.CovarianceSteering(max_iterations=1))
    caught.value.design.save(tmp_path / "last.npz")
    last = ocp.load(tmp_path / "last.npz")
    assert "NOT CONVERGED" in repr(last)
    assert not ocp.monte_carlo(PROBLEM, last, 10).passed


def test_format_1_still_opens_whole():
    stored, raw = ocp.load(FORMAT_1), np.load(FORMAT_1)
    for name in ("times", "states", "controls", "gains", "covariances", "control_covariances"):
        np.testing.assert_array_equal(getattr(stored, name), raw[name])
    assert (stored.method, stored.converged, stored.gains.shape) == ("CovarianceSteering", True, (8, 1, 2))
    assert stored.history[-1].phase == "covariance steering"
    assert "final covariance" in [check.name for check in stored.checks]
    assert stored.details["reference_delta_v"] == pytest.approx(2 / 8.75, rel=1e-6)
    assert ocp.monte_carlo(PROBLEM, stored, 1000).passed


def test_a_failed_save_leaves_the_earlier_file(design, tmp_path, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    design.save(tmp_path / "design.npz")
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        design.save(tmp_path / "design.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["design.npz"]
    assert_same(ocp.load(tmp_path / "design.npz"), design)


def altered(path, **changes):
    np.savez(path, **(dict(np.load(FORMAT_1)) | changes))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.write_bytes(FORMAT_1.read_bytes()[:2000]), "truncated"),
        (lambda path: np.savez(path, heights=[1.0]), "expected a design file"),
        (lambda path: altered(path, format_version=2), "format 2.*upgrade"),
        (lambda path: altered(path, gains=np.zeros(3)), r"gains: expected shape \(8, 1, 2\)"),
        (lambda path: altered(path, states=np.array([{}], dtype=object)), "allow_pickle=False"),
    ],
)
def test_other_files_are_refused(tmp_path, write, message):
    write(tmp_path / "design.npz")
    with pytest.raises(ocp.InputError, match=message):
        ocp.load(tmp_path / "design.npz")


def test_any_expression_can_be_sampled_between_the_nodes(design):
    x, u = PROBLEM.dynamics.state, PROBLEM.dynamics.control
    (position, speed), (push,) = design.states[2], design.controls[2]
    expected = [position + 0.5 * speed + 0.125 * push, push**2]
    np.testing.assert_allclose(ocp.sample(PROBLEM, design, [x[0], u**2], design.times[2] + 0.5), expected, atol=1e-12)
    np.testing.assert_array_equal(ocp.sample(PROBLEM, design, x), design.states)
    assert ocp.sample(PROBLEM, design, x[1], [0, 3, 10]).shape == (3,)
