"""What tells this installation's results from another's."""

from __future__ import annotations

import functools
import hashlib
import importlib
import sys
from pathlib import Path

from ocp._support._errors import UnavailableError

_PACKAGES = "ocp", "ocp.examples", "ocp.models", "ocp.transcriptions"  # in a source tree, each has its own folder
_SOURCES = ".py", ".c", ".h", ".toml", ".csv", ".json"
_LIBRARIES = "casadi", "clarabel", "numpy", "scipy"


def release() -> str:
    """The version, with a digest of the sources, since those change between versions too."""
    return f"{sys.modules['ocp'].__version__} ({_source_digest()})"


def require_release(expected: str) -> None:
    """On a worker."""
    if release() != expected:
        raise UnavailableError(f"a worker has ocp {release()}, and this process {expected}; install the same on all")


@functools.cache
def library_versions() -> tuple[str, ...]:
    from importlib import metadata

    return tuple(f"{name} {found.version}" for name in _LIBRARIES for found in metadata.distributions(name=name))


def package_folders() -> list[Path]:
    return [Path(str(importlib.import_module(package).__file__)).parent for package in _PACKAGES]


@functools.cache
def _source_digest() -> str:
    digests = set()
    for folder in package_folders():
        for path in folder.rglob("*"):
            if path.suffix in _SOURCES and "gallery" not in path.relative_to(folder).parts:
                digests.add(hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()[:8]
