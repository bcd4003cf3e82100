"""What every export checks before it starts, and how its files reach the disk."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

from ocp._support import InputError, SolveError, atomic_write, deferred_interrupt
from ocp._support.arguments import finite_array
from ocp.analysis import dynamics_check
from ocp.design import Design, trajectory_of
from ocp.formulation import Problem, Statement
from ocp.propagation import matching_statement, refuse_unscheduled_burns, typical_scales

SIGNATURE = "Written by ocp"

Location: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = Mapping[Path, str | None]  # None removes a file


def exportable_statement(problem: Problem, design: Design, caller: str) -> Statement:
    """The problem's statement, once the design is known to be converged and to obey these dynamics."""
    statement = matching_statement(problem, design, caller)
    if not design.converged:
        reasons = "".join(f"; {check}" for check in design.violations[:1])
        raise SolveError(f"{caller} design: expected a converged design, got one that is not{reasons}", design)
    for name in ("times", "states", "controls", "gains", "parameter_gains", "covariances", "control_covariances"):
        if getattr(design, name) is not None:
            finite_array(getattr(design, name), f"{caller} design {name}")
    refuse_unscheduled_burns(statement, design, caller)
    trajectory = trajectory_of(design)
    dynamics = dynamics_check(statement, trajectory, typical_scales(statement, trajectory))
    if not dynamics.passed:
        raise InputError(f"{caller} design: expected a design for this problem, got one for which {dynamics}")
    return statement


def as_path(location: Location, what: str) -> Path:
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"{what}: expected a path, got {location!r}")
    return Path(location)


def is_ours(path: Path) -> bool:
    """Whether an earlier export wrote the file."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return SIGNATURE.encode() in file.readline(80)


def write_files(files: Files) -> None:
    """Every file is complete on disk before the first one replaces an earlier one."""
    for path in files:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: expected a place for a file, got a folder or a device")
    with deferred_interrupt():
        with contextlib.ExitStack() as stack:
            for path, text in files.items():
                if text is not None:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    file = stack.enter_context(atomic_write(path.resolve()))
                    file.write(text.encode("utf-8", errors="replace"))
                    file.flush()
        for path, text in files.items():
            if text is None:
                path.unlink(missing_ok=True)
