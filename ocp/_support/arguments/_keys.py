"""The values of a parameter file, under their dotted keys."""

from __future__ import annotations

import contextlib
import difflib
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, datetime, time
from typing import Any

from ocp._support import InputError

_LARGEST = 1e30  # beyond any physical value, and safe to square or to invert


def leaves(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The entries of nested tables, under dotted keys."""
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def with_values(tables: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Nested tables, with these values under keys such as "tracking[1].range_m". None removes a key."""
    changed = dict(tables)
    for key, value in values.items():
        steps = [int(index) if index else name for index, name in re.findall(r"\[(\d+)\]|([^.[]+|\[)", key)]
        changed = _with_value(changed, steps or [key], value, key)
    return changed


def _with_value(place: Any, steps: list[Any], value: Any, key: str) -> Any:
    if not steps:
        return value
    step, *rest = steps
    if isinstance(step, str) and isinstance(place, list):
        if len(place) != 1:
            raise InputError(
                f"{key}: expected an index such as [0] before {step}, since there are {len(place)} entries"
            )
        step, rest = 0, steps
    if isinstance(step, int):
        entries = list(place) if isinstance(place, list) else [place]
        if step >= len(entries):
            raise InputError(f"{key}: expected an index from 0 to {len(entries) - 1}, got {step}")
        entries[step] = _with_value(entries[step], rest, value, key)
        return [entry for entry in entries if entry is not None]
    if not isinstance(place, Mapping):
        raise InputError(f"{key}: expected a table before {step}, got {place!r:.80}")
    table = {**place, step: _with_value(place.get(step, {}), rest, value, key)}
    return {name: entry for name, entry in table.items() if entry is not None}


def checked_date(key: str, value: Any) -> datetime:
    with contextlib.suppress(ValueError):
        value = datetime.fromisoformat(value) if isinstance(value, str) else value
    if not isinstance(value, date):
        raise InputError(f"{key}: expected a date such as 2030-01-31T12:00:00Z, got {value!r:.80}")
    return value if isinstance(value, datetime) else datetime.combine(value, time())


def checked_value(key: str, value: Any, kind: type, allowed: Any) -> Any:
    """`allowed` is a tuple of words, or an interval such as "(0, 1]"."""
    if kind in (bool, str):
        if not isinstance(value, kind) or (allowed and value not in allowed):
            words = "true or false" if kind is bool else "text"
            raise InputError(
                f"{key}: expected {' or '.join(map(repr, allowed)) if allowed else words}, got {value!r:.80}"
            )
        if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in value:
            raise InputError(f"{key}: expected Unicode text, got {value!r:.80}; save the file as UTF-8")
        return value
    if isinstance(value, str):
        raise InputError(f"{key}: expected a number, without quotes or a unit, got the text {value!r:.80}")
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= _LARGEST:
        raise InputError(f"{key}: expected a finite number, at most {_LARGEST:g} in size, got {value!r:.80}")
    if 0 < abs(value) < 1 / _LARGEST:
        raise InputError(
            f"{key}: expected a number at least {1 / _LARGEST:g} in size, unless it is zero, got {value!r}"
        )
    if kind is int and value != math.floor(value):
        raise InputError(f"{key}: expected a whole number, got {value!r}")
    if allowed:
        low, high = map(float, allowed[1:-1].split(","))
        if not (low < value < high or (value, allowed[0]) == (low, "[") or (value, allowed[-1]) == (high, "]")):
            raise InputError(f"{key}: expected a number in {allowed}, got {value!r}")
    return kind(value)


def suggestion(word: str, options: Iterable[str], *, listing: bool = True) -> str:
    word, options = word.lower()[:200], list(options)
    same_leaf = [option for option in options if option.rpartition(".")[2] == word.rpartition(".")[2]]
    nearest = difflib.get_close_matches(word, options, 1, 0.75) or difflib.get_close_matches(
        word, same_leaf or options, 1, 0.0 if same_leaf else 0.5
    )
    if nearest:
        return f"; did you mean {nearest[0]}?"
    return f"; expected one of {', '.join(options)}" if listing else ""
