"""Write docs/api.md from the public names' signatures and docstrings: `./dev python docs/make_api.py`."""

from __future__ import annotations

import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ocp

PAGE = Path(__file__).with_name("api.md")
MODULES = (ocp, ocp.analysis, ocp.models, ocp.uncertainty, ocp.report)
_WIDTH = 110
HEAD = """# API reference

Every public name, from the docstrings; `./dev python docs/make_api.py` rewrites this page.
[Stating a problem](problems.md) shows how they fit together.
"""


def page() -> str:
    parts = [HEAD]
    for module in MODULES:
        names = [name for name in module.__all__ if callable(getattr(module, name))]
        links = ", ".join(f"[`{name}`](#{f'{module.__name__}.{name}'.replace('.', '').lower()})" for name in names)
        parts.append(f"## `{module.__name__}`\n\n{links}\n")
        for name in names:
            body = "\n\n".join(_describe(name, getattr(module, name)))
            parts.append(f"### `{module.__name__}.{name}`\n\n```text\n{body}\n```\n")
    return "\n".join(parts)


def _describe(name: str, item: Any) -> Iterator[str]:
    if inspect.isclass(item) and issubclass(item, enum.Enum):
        heading = f"{name}: {', '.join(member.name for member in item)}"
        heading = textwrap.fill(heading, _WIDTH, subsequent_indent=" " * 8)
    elif inspect.isclass(item) and issubclass(item, BaseException):
        heading = f"{name}({', '.join(base.__name__ for base in item.__bases__)})"
    else:
        heading = _signature(name, item)
    yield heading + _indented(item)
    for member, value in vars(item).items() if inspect.isclass(item) else ():
        if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
            yield (f".{member}" if isinstance(value, property) else _signature(f".{member}", value)) + _indented(value)


def _signature(name: str, item: Any) -> str:
    signature, empty = inspect.signature(item), inspect.Parameter.empty
    shown = [p.replace(annotation=empty) for p in signature.parameters.values() if not re.match("self$|_", p.name)]
    text = name + str(signature.replace(parameters=shown, return_annotation=empty)).replace("<factory>", "...")
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * 8)


def _indented(item: Any) -> str:
    text = inspect.getdoc(item)
    return "\n" + textwrap.indent(text, "    ") if text else ""


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
