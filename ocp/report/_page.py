"""The report: one offline HTML page."""

from __future__ import annotations

import base64
import os
import platform
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ocp._support import Html, InputError, joined, note, table, tag, write_text
from ocp._support.arguments import instance, leaves
from ocp._version import __version__
from ocp.analysis import feedback_budget
from ocp.design import Design
from ocp.formulation import Problem
from ocp.propagation import matching_statement
from ocp.report import _sections
from ocp.report._corrections import Tables, standard_tables
from ocp.report._figures import Figures, render, standard_figures
from ocp.report._stylesheet import STYLE
from ocp.validation import MonteCarlo, cell

_PACKAGES = ("casadi", "clarabel", "pyomo", "numpy", "scipy", "matplotlib")
_FIRST_FIGURE = "Trajectory"
_ONE_PANEL_PIXELS = 900


def write_html(
    problem: Problem,
    design: Design,
    path: str | os.PathLike[str],
    *,
    result: MonteCarlo | None = None,
    title: str = "Design report",
    parameters: Mapping[str, Any] | None = None,
    figures: Figures | None = None,
) -> None:
    """Write one self-contained page: the verdict, the delta-v budget, the sampled requirements and figures.

    Args:
        result: The design's Monte Carlo. Without it the page says that nothing was sampled.
        parameters: Values to list, in nested dicts if you like.
        figures: By title, lists of panels, each called as `panel(ax=...)`. A standard title replaces that
            figure, and no panels drop it.
    """
    matching_statement(problem, design, "write_html")
    instance(path, "write_html path", str, os.PathLike)
    instance(result, "write_html result", MonteCarlo, type(None))
    instance(title, "write_html title", str)
    instance(parameters, "write_html parameters", Mapping, type(None))
    instance(figures, "write_html figures", Mapping, type(None))
    for name, panels in (figures or {}).items():
        if not isinstance(panels, list | tuple) or not all(map(callable, panels)):
            raise InputError(f"write_html figures {name!r}: expected a list of functions of ax, got {panels!r:.80}")
    if result is not None and not _same_policy(design, result.design):
        raise InputError("write_html result: expected a Monte Carlo of this design, got one of another")
    images = render({**standard_figures(problem, design, result), **(figures or {})})
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_text(
        Path(path), page(problem, design, result, title=title, images=images, summary={}, parameters=parameters or {})
    )


def page(
    problem: Problem,
    design: Design,
    result: MonteCarlo | None,
    *,
    title: str,
    images: Mapping[str, bytes],
    summary: Mapping[str, Any],
    parameters: Mapping[str, Any],
    tables: Tables | None = None,
) -> str:
    """Given `tables` take the place of the standard ones on the corrections."""
    tables = standard_tables(problem, design) if tables is None else tables
    arguments = matching_statement(problem, design, "write_html"), design, result
    others = {name: image for name, image in images.items() if name != _FIRST_FIGURE}
    sections = {
        _FIRST_FIGURE: tag("figure", _image(_FIRST_FIGURE, images[_FIRST_FIGURE]))
        if _FIRST_FIGURE in images
        else Html(),
        "Delta-v budget": _sections.budget(*arguments, feedback_budget(problem, design)),
        "Required against sampled": _sections.requirements(*arguments),
        **{name: _noted(*content) for name, content in tables.items() if content},
        "Phases": _sections.phases(arguments[0], design),
        "Final state": _sections.arrival(*arguments),
        "Summary": _listing(summary, digits=6),
        "Figures": tag("div", *map(_figure, others, others.values()), kind="figures") if others else Html(),
        "Verification": _sections.verification(design),
        "Problem and method": _sections.description(*arguments),
        "Parameters": _listing(parameters, digits=15),
        "Versions": _listing(_versions()),
    }
    anchors = {name: name.lower().replace(" ", "-") for name, content in sections.items() if content}
    head = Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">')
    body = [
        tag("h1", title),
        note(f"{design.method}, ocp {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"),
        _sections.verdict(design, result),
        tag("nav", *(tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items())),
        *(tag("section", tag("h2", name), sections[name], id=anchor) for name, anchor in anchors.items()),
    ]
    document = tag("head", head, tag("title", title), tag("style", STYLE)), tag("body", *body)
    return f"<!doctype html>\n{tag('html', *document, lang='en')}\n"


def _same_policy(design: Design, other: Design) -> bool:
    names = "times", "states", "controls", "gains", "parameter_gains"
    return design is other or all(np.array_equal(getattr(design, name), getattr(other, name)) for name in names)


def _image(title: str, png: bytes) -> Html:
    return tag("img", src=f"data:image/png;base64,{base64.b64encode(png).decode()}", alt=str(title))


def _figure(title: str, png: bytes) -> Html:
    width = int.from_bytes(png[16:20])  # from the image's header
    children = tag("figcaption", str(title)), _image(title, png)
    return tag("figure", *children, kind="wide" if width > _ONE_PANEL_PIXELS else "")


def _noted(rows: Sequence[Sequence[str]], remark: str) -> Html:
    return joined([table(rows), note(remark)])


def _listing(values: Mapping[str, Any], digits: int = 5) -> Html:
    rows = [[key, cell(value, digits)] for key, value in leaves(values)]
    return table(rows, left=(0, 1), header=False) if rows else Html()


def _versions() -> dict[str, str]:
    from importlib import metadata

    versions = {"ocp": __version__, "Python": f"{platform.python_version()}, {platform.system()} {platform.machine()}"}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions
