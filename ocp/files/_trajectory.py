"""Open a trajectory file, and tell its format by its content."""

from __future__ import annotations

import gzip
import io
import zlib
from pathlib import Path

from ocp._support import InputError
from ocp.files._arc import FileArc
from ocp.files._horizons import horizons_arcs, is_horizons
from ocp.files._oem import is_oem, oem_arcs
from ocp.files._text import decoded

LARGEST_FILE_MB = 250  # three years of rows a minute apart

_MB = 1_000_000
_GZIP_MARK = b"\x1f\x8b"


def read_arcs(path: Path) -> list[FileArc]:
    """In order of time."""
    try:
        text = decoded(_contents(path)).replace("\N{MINUS SIGN}", "-")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"expected a whole gzip file, got one that is cut short or damaged: {error}") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    if not (is_oem(text) or is_horizons(text)):
        raise InputError("expected a CCSDS OEM or a JPL Horizons vector table, got neither")
    return sorted(oem_arcs(text) if is_oem(text) else horizons_arcs(text), key=lambda arc: arc.usable)


def _contents(path: Path) -> bytes:
    """Unpacked, if the file is gzipped. Reading stops at the limit, since a gzip file's stated size may be wrong."""
    _check_size(path.stat().st_size)
    contents = io.BytesIO()
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MARK) else file
        while block := stream.read(_MB):
            contents.write(block)
            _check_size(contents.tell())
    return contents.getvalue()


def _check_size(size: int) -> None:
    if size > LARGEST_FILE_MB * _MB:
        raise InputError(
            f"expected at most {LARGEST_FILE_MB} MB, also when unpacked, got more. Write fewer rows, or a shorter span"
        )
