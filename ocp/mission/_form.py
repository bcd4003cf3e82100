"""A whole parameter file as one table."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import tomli_w

from ocp._support import InputError, write_text
from ocp._support.arguments import instance, with_values
from ocp.files import read_toml, with_files_beside, with_paths
from ocp.mission._schema import Table


class Form(Table):
    case: str

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read its file. Raises `InputError`, naming the key, for anything that it cannot take."""
        instance(path, f"{cls.__name__}.load path", str, os.PathLike)
        try:
            tables = read_toml(Path(path))
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
        try:
            return cls.from_tables(with_files_beside(tables, Path(path).absolute().parent))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> Self:
        """From nested dictionaries, as a TOML reader gives them."""
        instance(tables, f"{cls.__name__}.from_tables tables", Mapping)
        return cls._of(tables)

    def changed(self, values: Mapping[str, Any]) -> Self:
        """With these values under keys such as "forces.j2" or "tracking[1].range_m". None removes a key."""
        instance(values, f"{type(self).__name__}.changed values", Mapping)
        return self.from_tables(with_values(self._as_dict(), values))

    def save(self, path: str | os.PathLike[str]) -> None:
        """As a file for `load` and for `ocp run`."""
        tables = with_paths({"case": self.case, **self._as_dict()}, lambda file: str(Path(file).absolute()))
        write_text(Path(path), tomli_w.dumps(tables))

    def __getstate__(self) -> dict[str, Any]:
        """What was worked out holds symbols, which do not pickle."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}
