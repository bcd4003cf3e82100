"""A conic program built from stacks of affine expressions. It is also a `pyomo.kernel` model with named blocks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ocp._support import deferred_interrupt
from ocp.solvers import Status
from ocp.solvers.conic._affine import Affine, Floats, join
from ocp.solvers.conic._form import StandardForm

_NEARLY = 100.0  # tolerances, since each solver measures its residuals in its own way
_MOST_VIOLATION = 1e-3  # the loosest that a solver accepts, as MOSEK does after a stall


@dataclass(frozen=True)
class ConicSettings:
    """`options` are the solver's own, by its own names; they override the adapter's.

    `well_scaled` promises that the model's numbers are near one, so a solver may skip its own safeguards.
    """

    tolerance: float = 1e-8
    options: Mapping[str, Any] = field(default_factory=dict)
    well_scaled: bool = False


class ConicResult(NamedTuple):
    status: Status
    message: str  # the solver's own words
    solution: Floats  # one value for each of the model's variables; meaningless unless the status is usable
    iterations: int


def failure(message: str, size: int) -> ConicResult:
    """The result of a solve that has no point to show, for `size` variables."""
    return ConicResult(Status.FAILED, message, np.full(size, np.nan), 0)


def checked(result: ConicResult, form: StandardForm, tolerance: float) -> ConicResult:
    """The result, with no better a status than its violation of the program earns."""
    if not result.status.usable:
        return result
    violation = form.violation(result.solution)
    if violation <= _NEARLY * tolerance:
        return result
    return result._replace(
        status=Status.INACCURATE if violation <= _MOST_VIOLATION else Status.FAILED,
        message=f"{result.message}, but its answer violates the program by {violation:.1e}",
    )


class ConicModel:
    """Minimises a linear objective. A name such as "mean.dynamics" puts a component in the block `mean`.

    Pyomo takes longer to import and to fill than many programs take to solve, so its model is made on first use.

    Attributes:
        size: The number of variables made here, which `Affine.columns` counts.
    """

    def __init__(self) -> None:
        self.size = 0
        self._parts: dict[str, tuple[str, tuple[Any, ...]]] = {}  # by name, a method of `PyomoModel` and its arguments
        self._cost = np.zeros(0)
        self._pyomo: Any = None

    @property
    def root(self) -> Any:
        """The Pyomo model. Anyone may add linear or conic components to it."""
        return self._in_pyomo().root

    @property
    def columns(self) -> list[Any]:
        """Pyomo's variables for those made here."""
        return self._in_pyomo().columns

    def form(self) -> StandardForm:
        if self._pyomo is not None:
            from ocp.solvers.conic._standard_form import read_model

            return read_model(self.root, self.columns)[0]
        lower, upper = np.hstack([np.zeros((2, 0)), *self._of_kind("variables")])
        blocks, bounds = [scipy.sparse.csr_array((0, self.size))], [np.zeros((2, 0))]
        for expression, is_equality in self._of_kind("rows"):
            limits = -expression.constant.ravel()
            values, rows, columns = expression.triplets()
            starts = np.searchsorted(rows, np.arange(len(limits) + 1))
            blocks.append(scipy.sparse.csr_array((values, columns, starts), shape=(len(limits), self.size)))
            bounds.append(np.array([np.where(is_equality, limits, -np.inf), limits]))
        matrix = scipy.sparse.vstack(blocks, format="csr")
        matrix.sum_duplicates()
        cones = [(kind, members) for kind, stack in self._of_kind("cones") for members in stack]
        row_lower, row_upper = np.hstack(bounds)
        cost = np.pad(self._cost, (0, self.size - len(self._cost)))
        return StandardForm(cost, matrix, row_lower, row_upper, lower, upper, cones)

    def variables(self, name: str, shape: tuple[int, ...], lower: Any = -np.inf, upper: Any = np.inf) -> Affine:
        """A stack of new variables, shape (m, r)."""
        self._add(name, "variables", *(np.broadcast_to(bound, shape).ravel().astype(float) for bound in (lower, upper)))
        columns = self.size + np.arange(shape[0] * shape[1]).reshape(shape)
        self.size += columns.size
        return Affine(np.broadcast_to(np.eye(shape[1]), (*shape, shape[1])), columns, np.zeros(shape))

    def semidefinite_variables(self, name: str, count: int, side: int) -> Affine:
        """The svec of `count` new positive semidefinite matrices."""
        entries = self.variables(f"{name}.entries", (count, side * (side + 1) // 2))
        self._add(f"{name}.cones", "cones", "semidefinite", entries.columns)
        return entries

    def zero(self, name: str, expression: Affine) -> None:
        if expression.constant.size:
            self._add(name, "rows", expression, True)

    def nonpositive(self, name: str, expression: Affine) -> None:
        if expression.constant.size:
            self._add(name, "rows", expression, False)

    def semidefinite(self, name: str, expression: Affine) -> None:
        """Each vector is the svec of a positive semidefinite matrix."""
        count, size = expression.shape
        self.zero(f"{name}.link", expression - self.semidefinite_variables(name, count, int((2 * size) ** 0.5)))

    def norm_at_most(self, name: str, vectors: Affine, radii: Affine) -> None:
        """|vectors[i]| <= radii[i]."""
        expression = join(radii, vectors)
        lower = np.append(0.0, np.full(vectors.shape[1], -np.inf))
        entries = self.variables(f"{name}.entries", expression.shape, lower)
        self._add(f"{name}.cones", "cones", "quadratic", entries.columns)
        self.zero(f"{name}.link", expression - entries)

    def square_bound(self, name: str, vectors: Affine) -> Affine:
        """New variables, shape (m, 1), that are at least |vectors[i]|^2. Most accurate near unit size."""
        bound = self.variables(f"{name}.bound", (vectors.shape[0], 1))
        self.norm_at_most(name, join(2 * vectors, bound - 1), bound + 1)
        return bound

    def minimize(self, *costs: Affine) -> None:
        """Add the sum of all their entries to the objective. Constants are left out."""
        self._cost = np.pad(self._cost, (0, self.size - len(self._cost)))
        for cost in costs:
            np.add.at(self._cost, cost.columns, cost.coefficients.sum(axis=1))
        if self._pyomo is not None:
            self._pyomo.objective(self._cost)

    def expressions(self, stack: Affine) -> np.ndarray:
        """The stack as an (m, r) array of Pyomo expressions."""
        return self._in_pyomo().expressions(stack)

    def _add(self, name: str, kind: str, *arguments: Any) -> None:
        if name in self._parts:
            raise ValueError(f"the model already has a component called {name}")
        self._parts[name] = kind, arguments
        if self._pyomo is not None:
            getattr(self._pyomo, kind)(name, *arguments)

    def _of_kind(self, wanted: str) -> list[Any]:
        return [arguments for kind, arguments in self._parts.values() if kind == wanted]

    def _in_pyomo(self) -> Any:
        if self._pyomo is None:
            with deferred_interrupt():  # an import cut short cannot be repeated
                from ocp.solvers.conic._pyomo_model import PyomoModel

            self._pyomo = PyomoModel()
            for name, (kind, arguments) in self._parts.items():
                getattr(self._pyomo, kind)(name, *arguments)
            self._pyomo.objective(self._cost)
        return self._pyomo
