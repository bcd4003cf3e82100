"""Text as editors and other systems save it."""

from __future__ import annotations

import codecs
import re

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
