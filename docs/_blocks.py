"""The generated parts of a page, which lie between two comments that name them."""

from __future__ import annotations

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


def verdict(word: str) -> str:
    return word if word == "passed" else f"**{word}**"
