"""Find out which files a user's script reads, and let it read copies of them."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import os
import shutil
import sys
import sysconfig
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from ocp._support import cache_directory, package_folders
from ocp.cli._inputs import MAX_COPY_BYTES

_SYSTEM_FOLDERS = "/dev", "/etc", "/proc", "/sys", "/usr/lib", "/usr/share"
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_watchers: list[dict[Path, bool]] = []  # for each file that was opened, whether it was only read


@contextlib.contextmanager
def files_read(script: Path) -> Iterator[list[Path]]:
    """A list that, after the block, holds the user's data files and modules that Python opened in it."""
    _install_hook()
    opened: dict[Path, bool] = {}
    found: list[Path] = []
    _watchers.append(opened)
    try:
        yield found
    finally:
        _watchers.pop()
    read = dict.fromkeys(_source_of(path) for path, is_only_read in opened.items() if is_only_read)
    installed = [*map(Path, _SYSTEM_FOLDERS), Path(sysconfig.get_path("stdlib")), cache_directory(), *package_folders()]
    for path in read:
        # Hidden files are settings and caches, and may be secrets, which have no place in a folder that is passed on.
        own_parts = set(path.parts) - set(script.parts)
        is_foreign = any(part.startswith(".") or part in _LIBRARY_FOLDERS for part in own_parts)
        is_installed = any(path.is_relative_to(folder) and not script.is_relative_to(folder) for folder in installed)
        if not (is_foreign or is_installed or path == script) and path.is_file():
            found.append(path)


@functools.cache
def _install_hook() -> None:
    """Once, since an audit hook cannot be removed."""

    def note(event: str, details: tuple[Any, ...]) -> None:
        if _watchers and event == "open" and not isinstance(details[0], int):
            path = Path(os.path.abspath(os.fsdecode(details[0])))  # noqa: PTH100  # it keeps the name of a link
            is_read = not details[2] & (os.O_WRONLY | os.O_RDWR)
            _watchers[-1][path] = is_read and _watchers[-1].get(path, True)

    sys.addaudithook(note)


def _source_of(path: Path) -> Path:
    """An import reads the compiled form of a module, if there is one."""
    with contextlib.suppress(ValueError):
        return Path(importlib.util.source_from_cache(str(path))) if path.suffix == ".pyc" else path
    return path


class Mirror:
    """A temporary folder in which files lie as they did on the author's disk, so that relative paths find them.

    Args:
        places: For each path on that disk, where the file is now.
    """

    def __init__(self, places: Mapping[str, Path]) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="ocp-script-")).resolve()  # as the working directory reads
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        for original, place in places.items():
            image = self.image_of(original)
            if place.stat().st_size <= MAX_COPY_BYTES:
                shutil.copyfile(place, image)
            else:
                image.symlink_to(place.absolute())

    def image_of(self, original: str | Path) -> Path:
        """Its folder is made if need be."""
        path = PureWindowsPath(original)  # which reads the paths of any system
        image = Path(self._folder, *(part for part in path.parts if part not in (path.anchor, "..")))
        image.parent.mkdir(parents=True, exist_ok=True)
        return image
