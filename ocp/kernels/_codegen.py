"""CasADi's own C code for a function."""

from __future__ import annotations

import re
from importlib import resources
from pathlib import Path

import casadi as ca

from ocp._support import library

# Without this, CasADi's one-line helpers such as its square stay calls.
_INLINING = ("-fno-semantic-interposition", "-finline-functions")


def source_of(generator: ca.CodeGenerator) -> str:
    """Its C, with the one function that it may call and not define."""
    code = generator.dump()
    if re.search(r"\berfinv\(", code):
        return c_file("erfinv.c") + code
    return code


def c_file(name: str) -> str:
    return resources.files("ocp.kernels").joinpath(name).read_text(encoding="utf-8")


def compiled(*functions: ca.Function) -> list[ca.Function]:
    """The same functions running as cached machine code, or unchanged if there is no compiler.

    The results have no derivatives unless those are among `functions` under CasADi's names for them.
    """
    path = library_of(*functions)
    if path is None:
        return list(functions)
    return [ca.external(function.name(), str(path)) for function in functions]


def library_of(*functions: ca.Function) -> Path | None:
    def write_source() -> str:
        generator = ca.CodeGenerator("kernel")
        for function in functions:
            generator.add(function)
        return source_of(generator)

    return library("".join(function.serialize() for function in functions), write_source, ["-O1"], _INLINING)
