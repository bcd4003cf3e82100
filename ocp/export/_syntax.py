"""Numbers, users' text and CasADi functions, written as C."""

from __future__ import annotations

import re
import string
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import casadi as ca
import numpy as np

from ocp._support import UnsupportedError
from ocp._version import __version__
from ocp.export._writing import SIGNATURE
from ocp.kernels import source_of

BANNER = f"{SIGNATURE} {__version__}. The next export replaces this file."

_PLAIN = frozenset((string.ascii_letters + string.digits + " _-+.,:()[]").encode())
_WITHOUT_SOURCE = ("External", "GenericExternal", "CallbackInternal")

# CasADi gives all its functions one signature and a set of accessors, of which few are used here.
_QUIET = """#define CASADI_SYMBOL_EXPORT static inline
#ifdef __GNUC__
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-function"
#pragma GCC diagnostic ignored "-Wunused-variable"
#pragma GCC diagnostic ignored "-Wunused-but-set-variable"
#endif
{code}
#ifdef __GNUC__
#pragma GCC diagnostic pop
#endif
"""


def from_template(file: str, name: str, **values: Any) -> str:
    text = resources.files("ocp.export").joinpath(file).read_text(encoding="utf-8")
    return string.Template(text).substitute(values, banner=BANNER, name=name, NAME=name.upper())


def included_file(parts: Iterable[str]) -> str:
    return "\n\n".join([f"/* {BANNER} */", *parts]) + "\n"


def literal(text: str) -> str:
    """A string constant in UTF-8. Octal escapes rule out trigraphs and the ends of comments too."""
    encoded = text.encode("utf-8", errors="replace")
    return '"' + "".join(chr(byte) if byte in _PLAIN else f"\\{byte:03o}" for byte in encoded) + '"'


def identifiers(prefix: str, names: Sequence[str]) -> list[str]:
    """Distinct upper-case identifiers. A name that is taken, or has no ASCII form, gains its index."""
    taken: dict[str, None] = {}
    for index, name in enumerate(names):
        words = re.findall(r"[A-Z0-9]+", re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name)).upper())
        identifier = f"{prefix}_{'_'.join(words)[:40] or index}"
        while identifier in taken:
            identifier += f"_{index}"
        taken[identifier] = None
    return list(taken)


def array(declaration: str, values: Any) -> str:
    """The definition of a vector or a matrix, exact to the last bit. C has no empty arrays, so one gets a 0."""

    def lines(row: Any, braces: str = "{}") -> str:
        text = ", ".join(repr(value).replace("inf", "HUGE_VAL") for value in row.tolist()) or "0"
        return textwrap.fill(braces.format(text), 118, initial_indent="  ", subsequent_indent="  ")

    values = np.asarray(values)
    body = lines(values) if values.ndim == 1 else ",\n".join(lines(row, "{{{}}}") for row in values)
    return f"{declaration} = {{\n{body}\n}};"


def structures(declaration: str, rows: Iterable[Sequence[Any]]) -> str:
    body = ",\n".join(f"  {{{', '.join(map(str, row))}}}" for row in rows)
    return f"{declaration} = {{\n{body}\n}};"


def function_code(functions: Sequence[ca.Function]) -> str:
    """CasADi's C for the functions, with internal linkage throughout."""
    generator = ca.CodeGenerator("generated", {"static_aux": True, "inline_aux": True, "verbose": False})
    for function in functions:
        for called in function.find_functions():
            if called.class_name() in _WITHOUT_SOURCE:
                raise UnsupportedError(
                    f"export_c: expected equations that can be written as C, got a call of {called.name()!r}, "
                    "which is Python or machine code"
                )
        try:
            generator.add(function)
        except RuntimeError as error:
            reason = str(error).strip().splitlines()[-1]
            raise UnsupportedError(f"export_c: CasADi cannot write the equations as C: {reason}") from None
    code = source_of(generator)
    if missing := re.search(r"^\s*#error (.*)", code, re.MULTILINE):
        raise UnsupportedError(f"export_c: CasADi cannot write the equations as C: {missing[1]}")
    return _QUIET.format(code=re.sub(r"\n{3,}", "\n\n", code))


def work_sizes(functions: Sequence[ca.Function]) -> dict[str, int]:
    """Lengths of the four scratch arrays that serve any of the functions."""
    return {part: max(1, *(getattr(f, f"sz_{part}")() for f in functions)) for part in ("arg", "res", "iw", "w")}
