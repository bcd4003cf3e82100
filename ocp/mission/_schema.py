"""Dataclasses as the tables of a parameter file. Their fields give the keys, the checks and the manual's table."""

from __future__ import annotations

import dataclasses
import functools
import os
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple, Self

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import assign, checked_date, checked_value, refuse_units, suggestion

POSITIVE = "(0, inf)"
NOT_NEGATIVE = "[0, inf)"


class Key(NamedTuple):
    """For `Annotated`. `allowed` is a tuple of words, or an interval such as "(0, 1]"."""

    meaning: str
    allowed: str | tuple[str, ...] | None = None


class Table:
    """The base of frozen dataclasses whose fields are each `Annotated` with a `Key`.

    A field that holds tables also takes dictionaries, and one that holds a list of tables also takes a single one.
    """

    def __post_init__(self) -> None:
        assign(self, **_checked_fields(type(self), {name: getattr(self, name) for name in keys_of(type(self))}, ""))
        self._check()

    def _check(self) -> None:
        """Raise `InputError` for keys that contradict each other. The message starts with one of them."""

    @classmethod
    def _of(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Errors name their key in full."""
        keys = keys_of(cls)
        for name in values.keys() - keys.keys():
            known = [each for each, _, _ in documented(cls, prefix)]
            given = values[name]
            first = f".{next(iter(given))}" if isinstance(given, Mapping) and given else ""
            raise InputError(f"unknown key {prefix}{name}{first}{suggestion(f'{prefix}{name}{first}', known)}")
        checked = _checked_fields(cls, values, prefix)
        for name, (kind, _, default) in keys.items():
            if default is dataclasses.MISSING and name not in values:
                is_section = _table_in(kind) and not prefix
                raise InputError(
                    f"expected a [{name}] table" if is_section else f"{prefix}{name}: expected a value, got none"
                )
        try:
            return cls(**checked)
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None

    def _as_dict(self) -> dict[str, Any]:
        """As a parameter file has it, without the keys that are at their defaults."""
        values = {name: getattr(self, name) for name in keys_of(type(self))}
        return {name: _plain(value) for name, value in values.items() if value != keys_of(type(self))[name].default}


class Field(NamedTuple):
    kind: Any
    key: Key
    default: Any


def keys_of(table: Any) -> dict[str, Field]:
    return _keys_of(table)


@functools.cache
def _keys_of(table: Any) -> dict[str, Field]:
    hints = typing.get_type_hints(table, include_extras=True)
    fields = {}
    for field in dataclasses.fields(table):
        kind, key = typing.get_args(hints[field.name])
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        fields[field.name] = Field(kind, key, default)
    return fields


def documented(table: Any, prefix: str = "") -> Iterator[tuple[str, Field, type | None]]:
    """Each key in full, with its field and the class of the table that it holds, if any."""
    for name, field in keys_of(table).items():
        inner = _table_in(field.kind)
        yield prefix + name, field, inner
        if inner:
            yield from documented(inner, f"{prefix}{name}.")


def keyed(name: str, entries: Sequence[object]) -> list[str]:
    """How errors name each entry of a list of tables."""
    return [name] if len(entries) == 1 else [f"{name}[{index}]" for index in range(len(entries))]


def _checked_fields(table: Any, values: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    keys = keys_of(table)
    return {name: _checked(prefix + name, value, keys[name].kind, keys[name].key) for name, value in values.items()}


def _checked(name: str, value: Any, kind: Any, key: Key) -> Any:
    refuse_units(value, name)
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    options = _options(kind)
    if value is None and type(None) in options:
        return None
    # Of several forms, take the one that has the value's shape.
    shaped = [each for each in options if _shape_of_kind(each) == _shape_of(value)]
    kind = type(value) if type(value) in shaped else [*shaped, *options][0]
    if typing.get_origin(kind) is tuple:
        return _checked_list(name, value, typing.get_args(kind), key)
    if issubclass(kind, Table):
        if not isinstance(value, kind | Mapping):
            example = f"{name}.{next(iter(keys_of(kind)))}"
            raise InputError(f"{name}: expected a table with keys such as {example}, got {value!r:.80}")
        return value if isinstance(value, kind) else kind._of(value, f"{name}.")
    if kind is datetime:
        return checked_date(name, value)
    return checked_value(name, os.fspath(value) if isinstance(value, os.PathLike) else value, kind, key.allowed)


def _checked_list(name: str, value: Any, kinds: tuple[Any, ...], key: Key) -> tuple[Any, ...]:
    has_any_length = kinds[-1] is ...
    if has_any_length and _shape_of(value) == "table" and _table_in(kinds[0]):
        return (_checked(name, value, kinds[0], key),)
    if _shape_of(value) != "list" or not (has_any_length or len(value) == len(kinds)):
        length = "" if has_any_length else f" of {len(kinds)} values"
        raise InputError(f"{name}: expected a list{length}, got {value!r:.80}")
    return tuple(_checked(f"{name}[{i}]", entry, kinds[0], key) for i, entry in enumerate(value))


def _options(kind: Any) -> tuple[Any, ...]:
    return typing.get_args(kind) if typing.get_origin(kind) in (types.UnionType, typing.Union) else (kind,)


def _table_in(kind: Any) -> type | None:
    if isinstance(kind, type) and not typing.get_args(kind):
        return kind if issubclass(kind, Table) else None
    return next(filter(None, map(_table_in, typing.get_args(kind))), None)


def _shape_of(value: Any) -> str:
    return "list" if isinstance(value, list | tuple) else "table" if isinstance(value, Mapping | Table) else "value"


def _shape_of_kind(kind: Any) -> str | None:
    if kind is type(None):
        return None
    return "list" if typing.get_origin(kind) is tuple else "table" if issubclass(kind, Table) else "value"


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    return value._as_dict() if isinstance(value, Table) else value
