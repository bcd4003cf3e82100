"""Keep what is derived from an object for as long as the object lives."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

Owner = TypeVar("Owner")
Derived = TypeVar("Derived")


def cached_with(derive: Callable[[Owner], Derived]) -> Callable[[Owner], Derived]:
    """For a function of one object. A cache of fixed size would miss every time in a loop over more than it holds."""
    known: weakref.WeakKeyDictionary[Owner, Derived] = weakref.WeakKeyDictionary()

    @functools.wraps(derive)
    def cached(owner: Owner) -> Derived:
        if owner not in known:
            known[owner] = derive(owner)
        return known[owner]

    return cached
