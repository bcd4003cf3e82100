"""Compare with NASA CARA's results, and time a conjunction.

    ./dev python benchmarks/cara.py MESSAGES PUBLISHED.csv

MESSAGES is a folder of CARA's real test messages. The table has the columns Conjunction_ID, Pc2D, PcSDMC and
ViolationsPc2D of CARA's own.
"""

from __future__ import annotations

import csv
import sys
from importlib import resources
from pathlib import Path
from typing import Any

import ocp


def assess() -> dict[str, Any]:
    return {
        "value": ocp.Conjunction.load(str(resources.files("ocp.examples") / "close-approach.cdm")).assess()[0].pc_3d
    }


def design() -> dict[str, Any]:
    conjunction = ocp.Conjunction.load(str(resources.files("ocp.examples") / "close-approach.toml"))
    return {"value": conjunction.solve().delta_v * 1e3}


def main(messages: str, published: str) -> None:
    print("message, 2-D over CARA's less 1, 3-D over CARA's sampled, the same verdict on the 2-D method")
    for row in csv.DictReader(Path(published).read_text().splitlines()):
        (risk,) = ocp.Conjunction.load(Path(messages, f"{row['Conjunction_ID']}.cdm")).assess()
        ratios = f"{risk.pc_2d / float(row['Pc2D']) - 1:.1e}, {risk.pc_3d / float(row['PcSDMC']):.3f}"
        print(f"{row['Conjunction_ID']}, {ratios}, {risk.applies_2d == (row['ViolationsPc2D'] == '0')}")


if __name__ == "__main__":
    main(*sys.argv[1:])
