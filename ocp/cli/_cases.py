"""The built-in cases. `examples/__init__.py` says what one consists of."""

from __future__ import annotations

import importlib
import tomllib
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from ocp.cli._provenance import name_of
from ocp.files import with_files_beside

# Cases with no values of their own, which a parameter file fills in.
FORMS = "conjunction", "cruise", "mission"


def case_names() -> list[str]:
    """Those that run as they are."""
    files = resources.files("ocp.examples").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


@dataclass(frozen=True)
class Case:
    name: str

    @property
    def module(self) -> Any:
        """That of the case which the parameter file names: itself, or a form."""
        name = self.defaults()["case"]
        return importlib.import_module("ocp.cli._forms" if name in FORMS else f"ocp.examples.{name.replace('-', '_')}")

    def folder_name(self, argument: str) -> str:
        """That of its results, by default. The released cases share one for all their files."""
        is_shared = self.name not in FORMS or self.name == "cruise"
        return self.name if is_shared else name_of(Path(argument))

    @property
    def is_form(self) -> bool:
        return self.defaults()["case"] in FORMS

    @property
    def title(self) -> str:
        """The comment that opens the parameter file."""
        return self._text().splitlines()[0].strip("# .")

    def defaults(self) -> dict[str, Any]:
        """A built-in case's files lie beside it."""
        return with_files_beside(tomllib.loads(self._text()), Path(str(resources.files("ocp.examples"))))

    def _text(self) -> str:
        if self.name in FORMS:
            return f'# {self.name.capitalize()}\ncase = "{self.name}"'
        return resources.files("ocp.examples").joinpath(f"{self.name}.toml").read_text(encoding="utf-8")
