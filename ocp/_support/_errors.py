"""Every error and warning that the package raises on purpose."""

from __future__ import annotations

from typing import Any


class OcpError(Exception):
    """Base class of this package's errors."""


class InputError(OcpError, ValueError):
    """An argument or a file is not what was expected."""


class UnsupportedError(InputError):
    """A method or an export cannot honour part of the problem."""


class UnavailableError(OcpError):
    """A solver, a licence or an optional package is missing."""


class PropagationError(OcpError):
    """The dynamics could not be integrated, usually because the path meets a singularity."""


class SolveError(OcpError):
    """No valid design was found.

    `design` is the last iterate, marked as not converged, or None if there was none.
    """

    def __init__(self, message: str, design: Any = None) -> None:
        super().__init__(message)
        self.design = design

    @property
    def violations(self) -> tuple[Any, ...]:
        """The checks that the last iterate failed, worst first."""
        return () if self.design is None else self.design.violations


class InfeasibleError(SolveError):
    """The problem asks for something that the method can show to be out of reach."""


class TimeLimitError(SolveError):
    """The time limit ended the work. `design` is the best iterate until then."""


class CompilerWarning(RuntimeWarning):
    """No C compiler works here, so CasADi's interpreter does the propagation."""
