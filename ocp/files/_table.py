"""A table of numbers under a header, as spreadsheets and other programs save it."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.files._text import decoded

_DELIMITERS = ",;\t| "
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_SPREADSHEET_ERROR = re.compile(r"##+$|#[^\s\d#+.-]\S*$")  # as #DIV/0!, in any language; or a column too narrow
_TRAILING_COMMENT = re.compile(r"(?<=\d) *#( .*|$)")


def read_columns(raw: bytes, names: Sequence[str]) -> Array:
    """The named columns, (rows, len(names)), with NaN for an empty cell.

    Their order and case do not matter. Other columns, lines above the header, empty rows and comments are passed over.
    """
    lines = unicodedata.normalize("NFKC", decoded(raw)).replace("\N{MINUS SIGN}", "-").split("\n")
    start, delimiter, header = _header(lines, names)
    places = [header.index(name) for name in names]
    width = max(index for index, heading in enumerate(header) if heading) + 1
    rows = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _cells(_TRAILING_COMMENT.sub("", line), delimiter)
        is_comment = line.lstrip().startswith("#") and not (len(cells) >= width and _SPREADSHEET_ERROR.match(cells[0]))
        if is_comment or line.startswith("```") or not any(cells) or [cell.lower() for cell in cells] == header:
            continue
        if len(cells) <= max(places) or any(cells[len(header) :]):
            raise InputError(f"line {number}: expected {width} cells like the header, got {len(cells)}")
        where = [f"line {number}, column {name}" for name in names]
        rows.append([_number(cells[place], what) for place, what in zip(places, where, strict=True)])
    return np.reshape(rows, (-1, len(names)))


def _header(lines: list[str], names: Sequence[str]) -> tuple[int, str, list[str]]:
    """Its line, its delimiter and its headings."""
    nearest = list(names)
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS if names[0] in line.lower() else ():
            headings = [cell.lower() for cell in _cells(line.lstrip("# "), delimiter)]
            missing = [name for name in names if name not in headings]
            if not missing:
                if twice := [name for name in names if headings.count(name) > 1]:
                    raise InputError(f"line {index + 1}: expected each column once, got {twice[0]} twice")
                return index, delimiter, headings
            nearest = min(nearest, missing, key=len)
    raise InputError(f"expected a header with the columns {', '.join(names)}, got none with {', '.join(nearest)}")


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"expected a table of text, got {error}") from None
    return [cell.strip() for cell in cells]


def _number(cell: str, what: str) -> float:
    if not cell:
        return np.nan
    # A comma that does not part the cells is a decimal one.
    text = cell.lstrip("'") if "." in cell else cell.lstrip("'").replace(",", ".", 1)
    if accounting := _NEGATIVE.fullmatch(text):
        text = f"-{accounting[1] or accounting[2]}"
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{what}: expected a number, got {cell!r:.60}")
    return float(text.lower().replace("d", "e"))
