"""A page's code, and its generated parts, which lie between two comments that name them."""

from __future__ import annotations

import contextlib
import io
import re
from collections.abc import Container, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def filled(text: str, name: str, content: str) -> str:
    start, end = f"<!-- generated: {name} -->", "<!-- end -->"
    text, count = re.subn(f"{start}.*?{end}", lambda _: f"{start}\n\n{content.strip()}\n\n{end}", text, flags=re.DOTALL)
    if count != 1:
        raise ValueError(f"expected one block called {name}, got {count}")
    return text


def fill(page: Path, name: str, content: str) -> None:
    page.write_text(filled(page.read_text(encoding="utf-8"), name, content), encoding="utf-8")


def table(rows: Sequence[Sequence[str]], numbers: Container[int] = ()) -> str:
    """The first row is the header. The columns in `numbers` end together."""
    rule = ["--:" if column in numbers else "---" for column in range(len(rows[0]))]
    escaped = [[text.replace("|", r"\|") for text in row] for row in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in (escaped[0], rule, *escaped[1:]))


def code_blocks(page: Path, language: str = "python") -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_code(page: Path) -> list[str]:
    """What each of a page's Python blocks prints. Its first TOML block is written to the working folder."""
    for text in code_blocks(page, "toml")[:1]:
        Path("my-mission.toml").write_text(text, encoding="utf-8")
    namespace = {"__name__": "manual"}
    printed = []
    for number, block in enumerate(code_blocks(page), 1):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
        printed.append(output.getvalue())
    return printed


def as_printed(text: str) -> str:
    return f"```text\n{text.rstrip()}\n```"


def verdict(word: str) -> str:
    return word if word == "passed" else f"**{word}**"
