"""Text as editors and other systems save it."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from ocp._support import InputError

LARGEST_FILE_MB = 250  # three years of a trajectory's rows, a minute apart

_MB = 1_000_000
_GZIP_MARK = b"\x1f\x8b"
_PASTED_SPACE = re.compile(r"""("[^"\r\n]*"|'[^'\r\n]*')|[\xa0\u202f\u200b]""")  # from a web page; quoted ones stay
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decoded(raw: bytes) -> str:
    """In UTF-8, UTF-16 or UTF-32, with any line endings."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # No code page is guessed: its bytes do no harm in a comment, and are refused in a value.
    text = raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    if not text.isascii():
        text = _PASTED_SPACE.sub(lambda match: match[1] or " ", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def text_of(path: Path) -> str:
    """Of a file of data, which may be gzipped."""
    try:
        return decoded(_contents(path)).replace("\N{MINUS SIGN}", "-")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"expected a whole gzip file, got one that is cut short or damaged: {error}") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None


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
