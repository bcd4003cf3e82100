"""Open a trajectory file, and tell its format by its content."""

from __future__ import annotations

from pathlib import Path

from ocp._support import InputError
from ocp.files._arc import FileArc
from ocp.files._horizons import horizons_arcs, is_horizons
from ocp.files._oem import is_oem, oem_arcs
from ocp.files._spk import is_spk
from ocp.files._spk_arcs import spk_arcs
from ocp.files._text import text_of


def read_arcs(path: Path, naif_id: int | None = None) -> list[FileArc]:
    """In order of time. `naif_id` picks the body of an SPK kernel."""
    if is_spk(path):
        return spk_arcs(path, naif_id)
    text = text_of(path)
    if not (is_oem(text) or is_horizons(text)):
        raise InputError("expected a CCSDS OEM or a JPL Horizons vector table, or an SPK kernel, got none of them")
    if naif_id is not None:
        raise InputError("expected an SPK kernel beside naif_id, got a file of one body's states")
    return sorted(oem_arcs(text) if is_oem(text) else horizons_arcs(text), key=lambda arc: arc.usable)
