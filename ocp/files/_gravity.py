"""Gravity fields in the formats of the ICGEM (.gfc) and of GMAT (.cof)."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ocp._support import InputError
from ocp.files._text import text_of
from ocp.files._time import DAY, J2000

_YEAR = 365.25 * DAY
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[de][-+]?\d+)?")  # GMAT leaves no space before a minus sign
_SHAPES = {"gfc": "constant", "gfct": "constant", "trnd": "trend", "dot": "trend", "acos": "cosine", "asin": "sine"}


class Term(NamedTuple):
    """One part of C_nm - i S_nm, fully normalised. Dates are in seconds past J2000."""

    n: int
    m: int
    value: complex
    shape: str = "constant"  # of its change with time
    origin: float = 0.0
    valid: tuple[float, float] = (-math.inf, math.inf)
    period_years: float = 1.0

    def at(self, seconds: float) -> complex:
        years = (seconds - self.origin) / _YEAR
        phase = 2 * math.pi * years / self.period_years
        factor = {"constant": 1.0, "trend": years, "cosine": math.cos(phase), "sine": math.sin(phase)}[self.shape]
        return self.value * factor * (self.valid[0] <= seconds < self.valid[1])


class Harmonics(NamedTuple):
    """A field in km and seconds. It has `terms` up to the degree that was read, and its source up to `degree`."""

    gm: float
    radius: float
    degree: int
    order: int
    terms: list[Term]

    def coefficients(self, degree: int, seconds: float) -> np.ndarray:
        """C_nm - i S_nm as a lower triangular array, without the central term. Outside its dates, the nearest's."""
        if limits := [limit for term in self.terms for limit in term.valid if math.isfinite(limit)]:
            seconds = min(max(seconds, min(limits)), max(limits) - 1)
        array = np.zeros((degree + 1, degree + 1), dtype=complex)
        for term in self.terms:
            if 0 < term.n <= degree:
                array[term.n, term.m] += term.at(seconds)
        return array


def read_harmonics(path: Path, degree: int) -> Harmonics:
    """With the terms up to that degree."""
    text = text_of(path).lower()
    if head := re.search(r"^\s*potfield(.{3})(.{3})(.*)", text, re.MULTILINE):
        field = _gmat(text, head, degree)
    elif head := re.search(r"^\s*end_of_head.*", text, re.MULTILINE):
        field = _icgem(text, head, degree)
    else:
        raise InputError("expected a gravity field in the format of the ICGEM (.gfc) or of GMAT (.cof), got neither")
    if not (0 < field.gm < math.inf and 0 < field.radius < math.inf):
        raise InputError(f"expected a positive GM and radius, got {field.gm:g} km³/s² and {field.radius:g} km")
    last = min(degree, field.degree), min(degree, field.order)
    if not any(term[:2] == last for term in field.terms):
        raise InputError(f"expected coefficients to degree {field.degree}, as its head says, got fewer")
    return field


def _gmat(text: str, head: re.Match[str], degree: int) -> Harmonics:
    with _blamed_on(head[0]):
        _, gm, radius = _numbers(head[3])[:3]
        size = int(head[1]), int(head[2])
    terms = []
    for line in re.finditer(r"^\s*recoef  (.{3})(.{3})(.*)", text, re.MULTILINE):
        with _blamed_on(line[0]):
            if int(line[1]) <= degree:
                terms.append(_term(int(line[1]), int(line[2]), *_numbers(line[3])[:2]))
    return Harmonics(gm / 1e9, radius / 1e3, *size, terms)


def _icgem(text: str, head: re.Match[str], degree: int) -> Harmonics:
    """After Barthelmes and Foerste, "The ICGEM-format". Version 2 gives each term that changes its own dates."""
    keys = dict(
        re.findall(
            r"^\s*\w*?(gravity_constant|radius|max_degree|norm|format)\s+(\S+)", text[: head.start()], re.MULTILINE
        )
    )
    for key in ("gravity_constant", "radius", "max_degree"):
        if not _NUMBER.fullmatch(keys.get(key, "")):
            raise InputError(f"expected a number for {key} in its head, got {keys.get(key, 'none')}")
    gm, radius, most = (_number(keys[key]) for key in ("gravity_constant", "radius", "max_degree"))

    terms = []
    origins: dict[tuple[int, int], float] = {}
    for line in filter(str.strip, text[head.end() :].splitlines()):
        with _blamed_on(line):
            key, n, m, *words = line.split()
            if int(n) > degree:
                continue
            term = _term(int(n), int(m), _number(words[0]), _number(words[1]))._replace(shape=_SHAPES[key])
            if keys.get("norm") == "unnormalized":
                term = term._replace(value=term.value * _normalising_factor(term.n, term.m))
            if key in ("acos", "asin"):
                term = term._replace(period_years=_number(words.pop()))
            if key != "gfc" and keys.get("format") == "icgem2.0":
                term = term._replace(origin=_date(words[-2]), valid=(_date(words[-2]), _date(words[-1])))
            elif key == "gfct":
                origins[term.n, term.m] = _date(words[-1])
            elif key != "gfc":
                term = term._replace(origin=origins[term.n, term.m])
            terms.append(term)
    order = int(most) if any(term.m for term in terms) else 0
    return Harmonics(gm / 1e9, radius / 1e3, int(most), order, terms)


def _term(n: int, m: int, cosine: float, sine: float = 0.0) -> Term:
    if not (0 <= m <= n and math.isfinite(cosine + sine)):
        raise ValueError
    return Term(n, m, complex(cosine, -sine))


def _normalising_factor(n: int, m: int) -> float:
    return math.exp((math.lgamma(n + m + 1) - math.lgamma(n - m + 1)) / 2) / math.sqrt((2 * n + 1) * (1 + (m > 0)))


def _number(word: str) -> float:
    return float(word.replace("d", "e"))


def _numbers(text: str) -> list[float]:
    if _NUMBER.sub("", text).strip():
        raise ValueError
    return list(map(_number, _NUMBER.findall(text)))


def _date(word: str) -> float:
    """Of yyyymmdd. Any time of day after it makes no difference."""
    return (datetime(int(word[:4]), int(word[4:6]), int(word[6:8])) - J2000).total_seconds()


@contextlib.contextmanager
def _blamed_on(line: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, TypeError):
        raise InputError(f"expected a line of a gravity field, got {line.strip()!r:.100}") from None
