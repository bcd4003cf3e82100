"""Write files so that a failure leaves the earlier one whole."""

from __future__ import annotations

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only once the block has finished."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def inert(cell: Any) -> Any:
    """For a CSV file. A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(cell, str) and (cell[:1] in ("\t", "\r") or cell.lstrip().startswith(tuple("=+-@")))
    return "'" + cell if is_formula else cell


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode("utf-8"))
