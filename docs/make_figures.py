"""Draw the pictures that belong to no page of the gallery, and write the tables and printed output beside them."""

from __future__ import annotations

import contextlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from _blocks import DOCS, as_printed, code_blocks, fill, run_code, table, verdict

import ocp
from ocp.cli import _forms as cruise
from ocp.cli._cases import Case
from ocp.report._style import BOUND, NOMINAL, PREDICTED, finish

LAWS = {
    "Textbook targeting": ({"guidance": "targeting", "budget": "sum"}, BOUND),
    "Least sum of quantiles": ({"budget": "sum"}, PREDICTED),
    "Least quantile of the total": ({"budget": "tight"}, NOMINAL),
}
SAMPLES = 10_000
FIGURES = DOCS / "figures"
PAGE_STYLE = {"figure.figsize": (6.6, 4.4), "savefig.dpi": 110}
IN_README = "converged", "burn_rms", "dv99", "mc_dv99", "mc_entry", "mc_verdict"  # starts of the summary's keys
M_S = 1e3  # in a km/s


def three_laws() -> None:
    rows = [
        [
            "Law",
            "Burns, root mean square, m/s",
            "Sum of quantiles, m/s",
            "Quantile of the total, m/s",
            "Sampled 99 %, m/s",
            f"{SAMPLES:,} samples",
        ]
    ]
    figure, axes = plt.subplots(1, len(LAWS), figsize=(10, 3.6), sharex=True, sharey=True, layout="constrained")
    for ax, (name, (corrections, colour)) in zip(axes, LAWS.items(), strict=True):
        params = Case("artemis-2").defaults()
        params["corrections"] |= corrections
        problem = cruise.problem(params)
        design = cruise.design(params, problem)
        budget = ocp.assess(problem, design).budget()
        result = ocp.monte_carlo(problem, design, SAMPLES)
        sampled = result.delta_v_quantile(0.99) * M_S
        burns = cruise.summary(params, problem, design, None)["burn_rms_m_s"]
        cells = [
            name,
            ", ".join(f"{burn:.2f}" for burn in burns),
            f"{budget.sum * M_S:.2f}",
            f"{budget.tight * M_S:.2f} ± {budget.error * M_S:.2f}",
            f"{sampled:.2f}",
            verdict(result.verdict),
        ]
        rows.append(cells)

        ax.hist(result.delta_v * M_S, np.linspace(0, 7, 71), color=colour, alpha=0.6)
        ax.axvline(sampled, color="black", label=f"sampled 99 %: {sampled:.2f}")
        ax.axvline(design.cost * M_S, color=colour, linestyle="--", label=f"budget: {design.cost * M_S:.2f}")
        finish(ax, "total delta-v [m/s]", "samples" if ax is axes[0] else "", legend_columns=1).set_title(name, pad=36)
    figure.savefig(FIGURES / "budget.png", dpi=110)
    fill(DOCS / "budget.md", "laws", table(rows, (2, 3, 4)))


def when_to_correct() -> None:
    mission = ocp.Mission.from_tables(Case("artemis-2").defaults()).changed({"corrections.choose": "epochs"})
    rows = [["", "Epochs, UTC", "Budget, m/s", "Sampled 99 %, m/s", f"{SAMPLES:,} samples"]]
    for name, each in (("First guess", mission.changed({"corrections.choose": None})), ("Chosen", mission)):
        design = each.solve()
        result = ocp.monte_carlo(each.problem(), design, SAMPLES)
        summary = each.summary(design, result)
        dates = ", ".join(date[5:16].replace("T", " ") for date in summary["correction_epochs"])
        budgets = (f"{summary[key]:.2f}" for key in ("dv99_m_s", "mc_dv99_m_s"))
        rows.append([name, dates, *budgets, verdict(result.verdict)])
    fill(DOCS / "when-to-correct.md", "choice", table(rows, (2, 3)))

    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    (panel,) = mission._figures(design, None)["When to correct"]
    panel(ax=ax)
    figure.savefig(FIGURES / "when-to-correct.png", dpi=110)


def shooting() -> None:
    """A rough guess, whose segments do not join, beside the transfer that it leads to."""
    dynamics = ocp.models.two_body(1.0, dimensions=2)
    times = np.linspace(0.0, 6.0, 9)
    radii = np.linspace(1.0, 1.6, len(times))
    angles = np.linspace(0.0, 4.2, len(times))
    outward = np.column_stack([np.cos(angles), np.sin(angles)])
    states = np.hstack([radii[:, None] * outward, 0.8 * outward[:, ::-1] * [-1, 1] / radii[:, None] ** 0.5])
    arrival = states[-1] / [1, 1, 0.8, 0.8]
    problem = ocp.Problem(dynamics, ocp.Horizon(times=times), initial=[1, 0, 0, 1], target=arrival, cost=ocp.DeltaV())
    design = ocp.solve(problem, ocp.MultipleShooting(), guess=ocp.Guess(states))

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.8), sharex=True, sharey=True, layout="constrained")
    paths = {"The guess": (states, 0 * design.controls), "The solution": (design.states, design.controls)}
    for ax, (title, (nodes, controls)) in zip(axes, paths.items(), strict=True):
        for k, control in enumerate(controls):
            arc = ocp.propagate(dynamics, nodes[k], np.linspace(*times[k : k + 2], 20), control)
            ax.plot(*arc[:, :2].T, color=NOMINAL, label=None if k else "segment, flown from its node")
            ax.plot(*np.array([arc[-1], nodes[k + 1]])[:, :2].T, color=PREDICTED, label=None if k else "defect")
        ax.plot(*nodes[:, :2].T, "o", color="black", markersize=4)
        ax.set_aspect("equal")
        finish(ax, "x", "y").set_title(title, pad=24)
    figure.savefig(FIGURES / "shooting.png", dpi=110)


def pages() -> None:
    """What each page's own code prints, and the pictures that it saves."""
    for page in sorted(DOCS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), plt.rc_context(PAGE_STYLE):
            for number, printed in enumerate(run_code(page), 1):
                if f"generated: printed {number} " in page.read_text(encoding="utf-8"):
                    fill(page, f"printed {number}", as_printed(printed))
            for picture in Path().glob("*.png"):
                shutil.copyfile(picture, FIGURES / picture.name)
        plt.close("all")


def first_mission() -> None:
    """The file of mission.md with its result, there and in the README."""
    (text,) = code_blocks(DOCS / "mission.md", "toml")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("my-mission.toml").write_text(text, encoding="utf-8")
        command = [sys.executable, "-m", "ocp", "run", "my-mission.toml"]
        summary, *sampled = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split("\n\n")
        shutil.copyfile("results/my-mission/figure-knowledge-and-dispersion.png", FIGURES / "mission.png")
    fill(DOCS / "mission.md", "result", as_printed("\n\n".join(sampled[:2])))

    lines = [line for line in summary.splitlines() if line.startswith(IN_README)]
    shown = as_printed("\n".join(["$ ocp run my-mission.toml", *lines]))
    picture = '<img src="docs/figures/mission.png" width="400" alt="The dispersion and the estimation error">'
    cells = f"```toml\n{text}```", f"{shown}\n\n{picture}\n\nThe state is NASA's, and the errors are chosen."
    row = "".join(f'<td valign="top">\n\n{cell}\n\n</td>' for cell in cells)
    fill(DOCS.parent / "README.md", "mission", f"<table><tr>{row}</tr></table>")


if __name__ == "__main__":
    three_laws()
    when_to_correct()
    shooting()
    first_mission()
    pages()
