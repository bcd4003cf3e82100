"""Pieces of HTML. Any plain string that goes into one is escaped."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from html import escape


class Html(str):
    """Markup, as opposed to text."""


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, *children: str, kind: str = "", **attributes: str) -> Html:
    """`kind` is the element's class."""
    pairs = {"class": kind, **attributes}.items()
    opening = f"<{name}" + "".join(f' {key}="{escape(value)}"' for key, value in pairs if value) + ">"
    return Html(opening if name == "img" else f"{opening}{joined(children)}</{name}>")


def table(rows: Sequence[Sequence[str]], *, left: Container[int] = (0,), header: bool = True) -> Html:
    """Columns whose index is not in `left` hold numbers."""

    def line(row: Sequence[str], element: str) -> Html:
        return tag("tr", *(tag(element, text, kind="" if i in left else "number") for i, text in enumerate(row)))

    head = tag("thead", line(rows[0], "th")) if header else ""
    return tag("div", tag("table", head, tag("tbody", *(line(row, "td") for row in rows[header:]))), kind="table")


def note(text: str) -> Html:
    return tag("p", text, kind="note")


def badge(word: str, tone: str) -> Html:
    """`tone` is "good", "open" or "bad"."""
    return tag("span", word, kind=f"badge {tone}")


def captioned(caption: str, *parts: str) -> Html:
    """How a result shows in a notebook, whose own style applies."""
    return tag("div", tag("p", tag("strong", caption)), *parts)
