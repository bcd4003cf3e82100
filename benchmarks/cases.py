"""The `ocp run` command."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any


def summary_of(case: str, *flags: str) -> dict[str, Any]:
    """Leaves the result files in a folder named after the case."""
    from ocp.cli._main import run_process

    sys.argv = ["ocp", "run", case, "--out", case, *flags]
    try:
        run_process()
    except SystemExit as stop:
        if stop.code:
            raise RuntimeError(f"ocp run {case} failed") from None
    return json.loads(Path(case, "summary.json").read_text())


def run(case: str) -> float:
    return summary_of(case)["solve_seconds"]
