"""Sphinx's settings. `./dev docs` builds the site, which needs no network to build or to read."""

from __future__ import annotations

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import ocp

project = "ocp"
release = ocp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

html_theme = "furo"
html_title = "ocp"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_math_renderer = "mathml"  # the default one loads a script from the network

default_role = "code"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
smartquotes_action = "D"  # dashes alone, since docstrings quote the values of options


def _visit_math(writer: Any, node: nodes.Element) -> None:
    source = node.astext().replace("{aligned}", "{split}")  # the same layout, by the name that the converter knows
    source = re.sub(r"\\(?:cos|sin|log|ln|cosh)\b(?:\^\d)?", lambda found: rf"\,{found[0]}\,", source)
    is_block = isinstance(node, nodes.math_block)
    markup = convert(source, display="block" if is_block else "inline")
    markup = re.sub(r"<mo[^>]*>(&#x02016;)", r'<mo stretchy="false" lspace="0" rspace="0">\1', markup)  # a norm's bars
    markup = markup.replace(' accent="true"', "")  # which sets a hat on top of its letter, with no gap
    writer.body.append(f'<div class="equation">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def _as_plain_text(app: Any, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Docstrings write |u|, (*shape) and `Phase`s, which reStructuredText would take for its own markup."""

    def escaped(found: re.Match[str]) -> str:
        return f"{found[1]}\\ {found[2]}" if found[2] else found[1] or f"\\{found[0]}"

    lines[:] = [re.sub(r"(`[^`]*`)(\w)?|[|*]", escaped, line) for line in lines]


def _public_arguments(app: Any, what: str, name: str, item: Any, options: Any, signature: str, returns: str) -> Any:
    return signature and re.sub(r", _\w+(=[^,)]*)?", "", signature).replace("<factory>", "..."), returns


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_visit_math, None), (_visit_math, None))
    app.connect("autodoc-process-docstring", _as_plain_text, priority=100)  # before Napoleon adds markup of its own
    app.connect("autodoc-process-signature", _public_arguments)
