"""Import Pyomo without the parts of SciPy that it loads in advance, which take twice as long as Pyomo itself."""

from __future__ import annotations

import contextlib
import importlib
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import scipy.sparse  # noqa: F401  # loaded first, so that Pyomo asks for the other parts at once

__all__ = [
    "IBlock",
    "IConstraint",
    "IObjective",
    "LinearExpression",
    "SolverResults",
    "TerminationCondition",
    "_ConicBase",
    "generate_standard_repn",
    "pmo",
]


class _Postponed(ModuleType):
    """Satisfies an import statement, and loads the real module if anything is read from it."""

    def __getattr__(self, name: str) -> Any:
        self.withdraw()
        return getattr(importlib.import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


@contextlib.contextmanager
def _postponed(*names: str) -> Iterator[None]:
    stand_ins = [_Postponed(name) for name in names]
    for module in stand_ins:
        sys.modules.setdefault(module.__name__, module)
    try:
        yield
    finally:
        for module in stand_ins:
            module.withdraw()


# SciPy loads these itself on first use, so Pyomo loses nothing.
with _postponed("scipy.integrate", "scipy.spatial", "scipy.stats"):
    import pyomo.kernel as pmo
    from pyomo.core.expr import LinearExpression
    from pyomo.core.kernel.block import IBlock
    from pyomo.core.kernel.conic import _ConicBase
    from pyomo.core.kernel.constraint import IConstraint
    from pyomo.core.kernel.objective import IObjective
    from pyomo.opt import SolverResults, TerminationCondition
    from pyomo.repn import generate_standard_repn
