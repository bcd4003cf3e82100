"""Which files in a folder are ocp's, and how one run's files take the place of another's."""

from __future__ import annotations

import base64
import contextlib
import hashlib
import io
import json
import os
import re
import shutil
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path

import tomli_w

from ocp._support import write_text
from ocp.cli._inputs import MAX_COPY_BYTES, digest_of
from ocp.cli._provenance import provenance_of

SCRIPT_COPY = "script-as-run.py"
STAGING = ".partial-"
_PLAN = "plan.json"
_STAMP = "# Written by ocp, which replaces this file unless you edit it. Checksum {}.\n"
_SUMMARY_KEYS = {"case", "converged", "iterations", "solve_seconds"}


def stamped(text: str) -> str:
    """A parameter file with a last line that tells whether the rest has been edited."""
    return text + "\n" + _STAMP.format(hashlib.sha256(text.encode()).hexdigest()[:12])


def stamp_holds(path: Path) -> bool | None:
    """Whether a parameter file is as ocp wrote it; None if it has no stamp."""
    text = _text(path)
    body, mark, _ = text.rpartition("\n" + _STAMP[:16])
    return text == stamped(body) if mark else None


def figure_name(title: str) -> str:
    return f"figure-{re.sub(r'[^a-z0-9]+', '-', title.lower()).strip('-')}.png"


def written_files(folder: Path) -> set[str]:
    """The names of an earlier run's files."""
    names = {path.name for path in folder.glob("figure-*.png") if _is_our_figure(path)}
    has_parameters = _is_our_parameter_file(folder / "params.toml", folder)
    if has_parameters or _is_our_summary(folder / "summary.json"):
        names |= {"design.npz", "summary.json", SCRIPT_COPY, *_input_copies(folder)}
        report = _text(folder / "report.html")
        if re.search(r'id="verification"|, ocp \S+, \d{4}-', report):
            names |= {"report.html", *_embedded_figures(report, folder)}
    return {name for name in names | ({"params.toml"} if has_parameters else set()) if (folder / name).is_file()}


def _input_copies(folder: Path) -> Iterator[str]:
    """One that has been edited is the user's, and so is one too large for a run to have made."""
    provenance = provenance_of(folder)
    for entry in provenance.inputs.values() if provenance else ():
        path = folder / entry.copy
        if digest_of(path) == entry.digest and path.stat().st_size <= MAX_COPY_BYTES:
            yield entry.copy


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def _is_our_summary(path: Path) -> bool:
    with contextlib.suppress(ValueError, TypeError):
        return set(json.loads(_text(path))) >= _SUMMARY_KEYS
    return False


def _is_our_parameter_file(path: Path, folder: Path) -> bool:
    """Early releases left no stamp. Theirs lies beside a summary, exactly as the TOML writer lays it out."""
    if (holds := stamp_holds(path)) is not None:
        return holds
    text = _text(path)
    with contextlib.suppress(ValueError, RecursionError):
        values = tomllib.loads(text)
        is_whole = {"samples", "seed"} <= set(values.get("monte_carlo", ())) and len(values) > 2
        return is_whole and tomli_w.dumps(values) == text and _is_our_summary(folder / "summary.json")
    return False


def _is_our_figure(path: Path) -> bool:
    """A copy under another name is the user's."""
    from PIL import Image

    with contextlib.suppress(OSError, ValueError, SyntaxError), Image.open(io.BytesIO(path.read_bytes())) as image:
        return image.info.get("Software") == "ocp" and figure_name(image.info.get("Title", "")) == path.name
    return False


def _embedded_figures(report: str, folder: Path) -> Iterator[str]:
    """Early releases did not mark their figures, but the report holds each under its title."""
    from html import unescape

    for data, title in re.findall(r'<img src="data:image/png;base64,([^"]*)" alt="([^"]*)"', report):
        path = folder / figure_name(unescape(title))
        if path.is_file() and base64.b64encode(path.read_bytes()).decode() == data:
            yield path.name


def swap_in(staging: Path, earlier: Iterable[str]) -> None:
    """Replace the `earlier` files of the staging folder's parent by those in its "new" folder.

    All the earlier ones leave before a new one arrives, so the folder never holds parts of two runs. A failure undoes
    the swap, and `finish_swaps` completes one whose process was killed.
    """
    (staging / "earlier").mkdir()
    write_text(staging / _PLAN, json.dumps(sorted(earlier)))
    moves: list[tuple[Path, Path]] = []
    try:
        for source, target in _moves(staging):
            source.replace(target)
            moves.append((source, target))
    except OSError as error:  # as on Windows while another program has a file open
        error.filename = str(staging.parent / source.name)
        (staging / _PLAN).unlink()
        for source, target in reversed(moves):
            os.rename(target, source)  # noqa: PTH104
        raise


def finish_swaps(folder: Path) -> None:
    for plan in folder.glob(f"{STAGING}*/{_PLAN}"):
        with contextlib.suppress(OSError):
            for source, target in _moves(plan.parent):
                source.replace(target)
            shutil.rmtree(plan.parent)


def _moves(staging: Path) -> list[tuple[Path, Path]]:
    """Those still to make. The summary is the first to leave and the last to arrive."""
    folder, aside = staging.parent, staging / "earlier"
    earlier = sorted(json.loads((staging / _PLAN).read_text(encoding="utf-8")), key=lambda name: name != "summary.json")
    leaving = [Path(name).name for name in earlier if (folder / name).exists() and not (aside / name).exists()]
    arriving = sorted((staging / "new").iterdir(), key=lambda path: path.name == "summary.json")
    return [(folder / name, aside / name) for name in leaving] + [(path, folder / path.name) for path in arriving]
