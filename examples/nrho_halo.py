"""A robust low-thrust transfer from the 9:2 NRHO to an L1 halo (Kumagai and Oguri, section V.B)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import casadi as ca
import numpy as np

import ocp
from ocp.examples._cislunar import RANGES as _SHARED_RANGES
from ocp.examples._cislunar import Params, problem, published, scene, summary
from ocp.examples._nrho_figures import plot_corrections, plot_exponents, plot_paths
from ocp.files import read_columns
from ocp.models import CR3BP

__all__ = ["PUBLISHED", "RANGES", "design", "figures", "problem", "summary"]

COLUMNS = "t,x,y,z,vx,vy,vz,ux,uy,uz"
RANGES = {"reference.file": (), **_SHARED_RANGES}

PUBLISHED = published(412.95, 422.6, 444.1, 430.8, "chosen: reference transfer, fixed execution errors")


def design(params: Params, problem: ocp.Problem, progress: bool = False) -> ocp.Design:
    """Fit the stored transfer to these parameters, then make it robust."""
    nominal = deterministic(params, problem, stored_guess(params), progress)
    robust = ocp.solve(problem, ocp.CovarianceSteering(correction_noise=False), guess=nominal, progress=progress)
    seconds = nominal.solve_seconds + robust.solve_seconds
    return replace(robust, history=nominal.history + robust.history, solve_seconds=seconds)


def figures(params: Params, problem: ocp.Problem, design: ocp.Design, result: ocp.MonteCarlo | None) -> Params:
    system = CR3BP(**params["system"])
    trajectory = scene(params, problem, design, result)
    return {
        "Trajectory": [trajectory],
        "Trajectory, x-z": [partial(trajectory, components=(0, 2))],
        "Deterministic and robust": [partial(plot_paths, system, problem, design, vertical=axis) for axis in (1, 2)],
        "Lyapunov exponent": [partial(plot_exponents, system, problem, design, until=share) for share in (1.0, 0.2)],
        "Corrections": [partial(plot_corrections, system, design, result)],
    }


def deterministic(params: Params, problem: ocp.Problem, guess: ocp.Guess, progress: bool = False) -> ocp.Design:
    """The minimum-fuel transfer near a guess. Unless kept out, it may seek a flyby below the Moon's surface."""
    system = CR3BP(**params["system"])
    distance = ca.norm_2(problem.dynamics.state[:3] - ca.DM([1 - system.mass_ratio, 0, 0]))
    clear = ocp.Constraint(distance >= params["reference"]["moon_keep_out_km"] * system.km, name="Moon keep-out")
    guarded = replace(problem, constraints=[*cast(Sequence[Any], problem.constraints), clear])
    return ocp.solve(guarded, ocp.MultipleShooting(), guess=guess, progress=progress)


def stored_guess(params: Params) -> ocp.Guess:
    """The stored transfer, stretched over the horizon."""
    rows = _read_rows(Path(params["reference"]["file"] or Path(__file__).with_name("nrho-halo-reference.csv")))
    return ocp.Guess(rows[:, 1:7], rows[:-1, 7:], times=rows[:, 0])


def _read_rows(path: Path) -> np.ndarray:
    try:
        rows = read_columns(path.read_bytes(), COLUMNS.split(","))
    except OSError as error:
        raise ocp.InputError(f"reference.file: {path} cannot be read: {error.strerror}") from None
    except ocp.InputError as error:
        raise ocp.InputError(f"reference.file: {path}: {error}") from None
    if len(rows) < 2:
        raise ocp.InputError(f"reference.file: {path}: expected at least two rows, got {len(rows)}")
    rows[-1, 7:] = 0.0  # the last node has no control
    faults = ~np.isfinite(rows).all(axis=1) | (np.diff(rows[:, 0], prepend=-np.inf) <= 0)
    if faults.any():
        raise ocp.InputError(
            f"reference.file: {path}: expected ten numbers in each row, in increasing time, "
            f"which row {faults.argmax() + 1} under the header has not"
        )
    return rows
