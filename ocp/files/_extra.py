"""The packages of the `ephemeris` extra, imported when they are first needed."""

from __future__ import annotations

import importlib
from types import ModuleType

from ocp._support import UnavailableError


def extra(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise UnavailableError(
            f"ephemeris models need {module.partition('.')[0]}: pip install 'stochastic-ocp[ephemeris]'"
        ) from None
