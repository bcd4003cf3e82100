"""When the spacecraft may burn, and when it may correct."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp._support import InputError
from ocp._support.arguments import Array, Mask, assign, vector
from ocp.problem._features import Feature
from ocp.problem._horizon import Nodes, node_choice, resolve_nodes


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """The nodes of planned burns and of corrections. A node in neither list has no command and no execution error.

    Args:
        burns: The nodes where the nominal control may be non-zero: "all", or indices, of which there may be none.
        corrections: The nodes with feedback, likewise.
        cutoff: A correction uses only measurements that are at least this old. One time, or one for each correction
            in the order given.
    """

    burns: Nodes = "all"
    corrections: Nodes = "all"
    cutoff: Any = 0.0

    def __post_init__(self) -> None:
        cutoff = vector(self.cutoff, "Schedule cutoff")
        if (cutoff < 0).any():
            raise InputError(f"Schedule cutoff: expected zero or more, got {cutoff.min():g}")
        assign(
            self,
            burns=_nodes_or_none(self.burns, "Schedule burns"),
            corrections=_nodes_or_none(self.corrections, "Schedule corrections"),
            cutoff=cutoff.item() if cutoff.size == 1 else cutoff,
        )

    def _burn_mask(self, segments: int) -> Mask:
        return _mask(self.burns, segments, "Schedule burns")

    def _correction_mask(self, segments: int) -> Mask:
        return _mask(self.corrections, segments, "Schedule corrections")

    def _cutoffs(self, corrections: Mask) -> Array:
        """The cut-off at each node, shape (N,); zero where there is no correction."""
        if np.ndim(self.cutoff) == 0:
            return np.where(corrections, self.cutoff, 0.0)
        segments = len(corrections)
        nodes = np.flatnonzero(corrections)
        if isinstance(self.corrections, tuple):
            nodes = np.array(self.corrections, dtype=int) % (segments + 1)
        if len(nodes) != corrections.sum():
            raise InputError(f"Schedule corrections: expected each node once, got {nodes.tolist()}")
        if len(self.cutoff) != len(nodes):
            raise InputError(
                f"Schedule cutoff: expected one time, or one for each of the {len(nodes)} corrections, "
                f"got {len(self.cutoff)}"
            )
        cutoffs = np.zeros(segments)
        cutoffs[nodes] = self.cutoff
        return cutoffs

    def _features(self, segments: int) -> list[Feature]:
        used = {
            Feature.SCHEDULED_BURNS: not self._burn_mask(segments).all(),
            Feature.SCHEDULED_CORRECTIONS: 0 < self._correction_mask(segments).sum() < segments,
            Feature.NO_CORRECTIONS: not self._correction_mask(segments).any(),
            Feature.SCHEDULED_CUTOFF: bool(np.any(self.cutoff)),
        }
        return [feature for feature, is_used in used.items() if is_used]


def _nodes_or_none(nodes: Nodes | None, what: str) -> Nodes:
    if nodes is None:
        return "all"
    if isinstance(nodes, Iterable) and not isinstance(nodes, str):
        nodes = list(nodes)
        if not nodes:
            return ()
    return node_choice(nodes, what, label="")


def _mask(nodes: Nodes, segments: int, what: str) -> Mask:
    mask = np.zeros(segments, dtype=bool)
    if nodes != ():
        mask[resolve_nodes(nodes, segments, what, on_control=True, label="")] = True
    return mask
