"""A user's Python file as a case. It defines `problem`, and may define `method`, `guess` and `report_figures`."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import sys
import tomllib
import traceback
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import instance
from ocp.analysis import nominal_checks
from ocp.cli._cases import Case
from ocp.cli._folder import SCRIPT_COPY
from ocp.cli._provenance import provenance_of
from ocp.cli._results import in_unit
from ocp.cli._script_files import Mirror, files_read
from ocp.cli._stand_ins import place_of
from ocp.design import GRID_COST, Design, trajectory_of
from ocp.driver import solve
from ocp.formulation import Problem
from ocp.problem import Guess
from ocp.propagation import matching_statement, typical_scales
from ocp.transcriptions import Method
from ocp.transcriptions.shooting import MultipleShooting
from ocp.validation import MonteCarlo

SCRIPT = "script"  # the `case` in its parameter file
SCRIPT_KEY = "script_file"
_MODULE = "ocp_script"
_IDENTICAL_SAMPLES = 100  # for a problem with no errors


@dataclass(frozen=True)
class ScriptCase(Case):
    """`source` runs as if it were the file at `path`, when `module` is first asked for.

    Attributes:
        copy: The file in a result folder that the source was read from, if any.
        places: For each file that it read in that run, where to read it now.
        directory: The working directory of that run, if it read any.
    """

    path: Path
    source: bytes
    copy: Path | None = None
    places: Mapping[str, Path] = field(default_factory=dict)
    directory: str | None = None

    @classmethod
    def read(cls, path: Path) -> ScriptCase:
        return cls(path.stem, path.absolute(), path.read_bytes())

    @classmethod
    def stored(cls, path: Path, folder: Path) -> ScriptCase:
        """The script at `path` as a result folder keeps it."""
        copy, provenance = folder / SCRIPT_COPY, provenance_of(folder)
        case = cls(path.stem, path.absolute(), copy.read_bytes(), copy)
        if not (provenance and provenance.inputs):
            return case
        places = {name: place_of(Path(name), folder / entry.copy) for name, entry in provenance.inputs.items()}
        path = Path(tomllib.loads(provenance.parameters)[SCRIPT_KEY])
        return replace(case, path=path, places=places, directory=provenance.directory)

    @functools.cached_property
    def module(self) -> Any:
        if self.copy:
            print(f"ocp: running the Python script {self.copy}, which is stored with the results", file=sys.stderr)
        path, directory, originals, mirror = self.path, Path(self.directory or "."), {}, None
        if not directory.is_dir() or any(Path(name) != place for name, place in self.places.items()):
            mirror = Mirror({name: place for name, place in self.places.items() if place.is_file()})
            originals = {mirror.image_of(name): name for name in self.places}
            path, directory = mirror.image_of(path), mirror.image_of(directory)
            directory.mkdir(exist_ok=True)
        with contextlib.chdir(directory) if self.directory else contextlib.nullcontext(), files_read(path) as read:
            names = _executed(path, self.source)
        return _Script(path, names, {originals.get(file, str(file)): file for file in read}, mirror)

    @property
    def title(self) -> str:
        """The first line of its docstring."""
        return (self.module.names.get("__doc__") or "").strip().partition("\n")[0].rstrip(".") or self.path.name

    def defaults(self) -> dict[str, Any]:
        statement = self.module.problem({})._statement
        is_random = statement.has_errors or statement.unmodelled or statement.operations or statement.navigation
        sampling = {} if is_random else {"monte_carlo": {"samples": _IDENTICAL_SAMPLES}}
        return {"case": SCRIPT, SCRIPT_KEY: str(self.path), **sampling}

    def check_fits(self, design: Design) -> None:
        """What the file imports or reads may have changed since the run."""
        statement = matching_statement(self.module.problem({}), design, "export")
        nominal = trajectory_of(design)
        for check in nominal_checks(statement, nominal, typical_scales(statement, nominal)):
            if design.converged and not check.passed:
                raise InputError(f"{self.path}: its problem is no longer the one that was solved: {check}")

    def __getstate__(self) -> dict[str, Any]:
        """A worker runs the source again."""
        return {name: value for name, value in vars(self).items() if name != "module"}


class _Script:
    """What `examples/__init__.py` asks of a case's module.

    `files` are those that the script read: by their own paths, where it found them.
    """

    RANGES: ClassVar[dict[str, str]] = {}

    def __init__(self, path: Path, names: dict[str, Any], files: dict[str, Path], mirror: Mirror | None) -> None:
        self.__file__ = str(path)
        self.names, self.files = names, files
        self._mirror = mirror  # its files last as long as it does
        if "problem" not in names:
            raise InputError(f"{path}: expected it to define `problem`, an ocp.Problem, at its top level")
        instance(names["problem"], f"{path}: problem", Problem)
        instance(names.get("method"), f"{path}: method", Method, type(None))
        instance(names.get("report_figures", {}), f"{path}: report_figures", dict)
        instance(names.get("guess"), f"{path}: guess", Guess, Design, type(None))

    def problem(self, parameters: Any) -> Problem:
        return self.names["problem"]

    def method(self, parameters: Any) -> Method:
        return self.names.get("method") or MultipleShooting()

    def design(self, parameters: Any, problem: Problem, progress: bool) -> Design:
        return self.redesign(parameters, problem, self.names.get("guess"), progress)

    def redesign(self, parameters: Any, problem: Problem, last: Guess | Design | None, progress: bool) -> Design:
        with _errors_located(Path(self.__file__), only_inside=True):  # a guess may be a function
            return solve(problem, self.names.get("method"), guess=last, progress=progress)

    def figures(self, parameters: Any, problem: Problem, design: Design, result: MonteCarlo | None) -> dict[str, Any]:
        """`report_figures` maps each title to a function of (design, ax)."""
        drawers = self.names.get("report_figures", {})
        return {title: [functools.partial(draw, design)] for title, draw in drawers.items()}

    def summary(self, parameters: Any, problem: Problem, design: Design, result: MonteCarlo | None) -> dict[str, Any]:
        statement = problem._statement
        units = statement.model.units
        figures = {"method": design.method, "cost": design.cost}
        if GRID_COST in design.details:
            figures[GRID_COST] = design.details[GRID_COST]
        figures |= in_unit({"duration": np.ptp(design.times)}, units.time)
        figures |= {f"free_{name}": design.states[0, column] for name, column in statement.legend.parameters.items()}
        if statement.quantile is not None:
            amounts = {"dv_nominal": design.delta_v, "dv_budget": design.delta_v_bound}
            amounts["mc_dv_quantile"] = None if result is None else result.delta_v_quantile(statement.quantile)
            figures |= in_unit({key: value for key, value in amounts.items() if value is not None}, units.delta_v)
        return figures


def _executed(path: Path, source: bytes) -> dict[str, Any]:
    """As an imported module, so that a block under `if __name__ == "__main__"` is skipped."""
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    arguments, sys.argv = sys.argv, [str(path)]
    sys.path.insert(0, str(path.parent))
    try:
        with _errors_located(path):
            exec(compile(importlib.util.decode_source(source), str(path), "exec", dont_inherit=True), vars(module))
    finally:
        sys.argv = arguments
        sys.path.remove(str(path.parent))
    return vars(module)


@contextlib.contextmanager
def _errors_located(path: Path, *, only_inside: bool = False) -> Iterator[None]:
    """Turns whatever the user's code raises into one line that says where."""
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        if only_inside and not lines:
            raise
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        if isinstance(error, SystemExit):
            raise InputError(f'{place}: expected no exit outside `if __name__ == "__main__"`') from None
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from None
