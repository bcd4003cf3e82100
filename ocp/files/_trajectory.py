"""Open a trajectory file, and tell its format by its content."""

from __future__ import annotations

from pathlib import Path

from ocp._support import InputError
from ocp.files._arc import FileArc
from ocp.files._horizons import horizons_arcs, is_horizons
from ocp.files._oem import is_oem, oem_arcs
from ocp.files._opm import is_opm, opm_arcs
from ocp.files._spk import is_spk
from ocp.files._spk_arcs import spk_arcs
from ocp.files._text import text_of


def read_arcs(path: Path, naif_id: int | None = None) -> list[FileArc]:
    """In order of time. `naif_id` picks the body of an SPK kernel."""
    if is_spk(path):
        return spk_arcs(path, naif_id)
    text = text_of(path)
    reader = oem_arcs if is_oem(text) else opm_arcs if is_opm(text) else horizons_arcs if is_horizons(text) else None
    if reader is None:
        raise InputError(
            "expected a CCSDS OEM or a JPL Horizons vector table, an OPM or an SPK kernel, got none of them"
        )
    if naif_id is not None:
        raise InputError("expected an SPK kernel beside naif_id, got a file of one body's states")
    return sorted(reader(text), key=lambda arc: arc.usable)
