"""One body of an SPK kernel, as the rows of a trajectory file."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array
from ocp.files._arc import FileArc
from ocp.files._spk import segment_states, segments_of

# The types that list their epochs end in them, in a directory of every hundredth, and in so many more words.
_LAST_WORDS = {1: 1, 5: 2, 9: 2, 13: 2, 18: 3, 21: 2}
_INDEXES_THE_LAST = 1, 5, 21
_DIRECTORY_STEP = 100
_LEAST_ROWS = 2_000  # over the whole file, where it has few epochs of its own
_SHORTEST_STEP = 60.0  # seconds, of the rows that are added


def spk_arcs(path: Path, naif_id: int | None) -> list[FileArc]:
    """One for each span in which a segment is in force. A later segment takes precedence, as in SPICE."""
    with segments_of(path) as segments:
        body = _chosen(segments, naif_id)
        own = [segment for segment in segments if segment.target == body]
        limits = sorted({second for segment in own for second in (segment.start_second, segment.end_second)})

        def in_force(span: tuple[float, float]) -> Any:
            covering = (each for each in reversed(own) if each.start_second <= span[0] and span[1] <= each.end_second)
            return next(covering, None)

        step = max((limits[-1] - limits[0]) / _LEAST_ROWS, _SHORTEST_STEP)
        arcs = []
        for segment, group in itertools.groupby(itertools.pairwise(limits), in_force):
            spans = list(group)
            if segment is not None:
                usable = spans[0][0], spans[-1][1]
                seconds = _row_dates(segment, usable, step)
                arcs.append(FileArc(segment.center, seconds, segment_states(segment, seconds), usable))
    if not arcs:
        raise InputError(f"expected a span of time for body {body}, got one instant")
    return arcs


def _chosen(segments: list[Any], naif_id: int | None) -> int:
    """By default the one spacecraft. Its antennas and instruments have it as their centre."""
    bodies = sorted({segment.target for segment in segments})
    spacecraft = sorted({segment.target for segment in segments if segment.target < 0 <= segment.center})
    candidates = spacecraft or bodies if naif_id is None else [body for body in bodies if body == naif_id]
    if len(candidates) != 1:
        got = "none" if naif_id is None else naif_id
        raise InputError(f"expected a naif_id among its bodies {bodies!s:.200}, got {got}")
    return candidates[0]


def _row_dates(segment: Any, span: tuple[float, float], step: float) -> Array:
    """Its own epochs where it lists states, since interpolation rings about a burn. Polynomials are read more often."""
    epochs = _epochs(segment)
    dates = np.unique([*span, *epochs[(span[0] < epochs) & (epochs < span[1])]])
    if segment.data_type in (9, 13, 18):
        return dates
    parts = (np.linspace(a, b, math.ceil((b - a) / step) + 1) for a, b in itertools.pairwise(dates))
    return np.unique(np.concatenate(list(parts)))


def _epochs(segment: Any) -> Array:
    """After NAIF's "SPK Required Reading"."""
    kind = segment.data_type
    if kind not in _LAST_WORDS:
        return np.zeros(0)
    count = int(segment.daf.read_array(segment.end_i, segment.end_i)[0])
    directory = (count - (kind not in _INDEXES_THE_LAST)) // _DIRECTORY_STEP
    last = segment.end_i - _LAST_WORDS[kind] - directory
    return np.asarray(segment.daf.read_array(last - count + 1, last), dtype=float)
