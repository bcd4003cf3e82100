"""Run the cases and the examples, and write the pictures and tables of the gallery, results.md and the README."""

from __future__ import annotations

import argparse
import hashlib
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w
from _blocks import DOCS, fill, table, verdict
from _exhibits import CASES, CERTIFIED, EXAMPLES, IN_README, Exhibit

from ocp.cli._folder import figure_name
from ocp.cli._labels import in_words
from ocp.cli._parameters import read_parameters
from ocp.cli._reproduce import HEADER, cells
from ocp.studies._study import Trial
from ocp.validation._result import cell

ROOT = DOCS.parent
GALLERY = DOCS / "gallery"
RUNS = ROOT / "build" / "gallery"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class Run(NamedTuple):
    folder: Path
    summary: dict[str, Any]
    monte_carlo: str  # as `ocp run` prints it, down to the table of requirements


def source_of(exhibit: Exhibit) -> str:
    return str(ROOT / "examples" / "gallery" / f"{exhibit.name}.py") if exhibit in EXAMPLES else exhibit.name


class Runner:
    """Each distinct run is made once, by the `ocp` command."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(os.cpu_count())
        self._runs: dict[Path, Future[Run]] = {}

    def start(
        self, exhibit: Exhibit, settings: Mapping[str, Any] | None = None, *, certify: bool = False
    ) -> Future[Run]:
        source = source_of(exhibit)
        defaults = read_parameters(source)[1]
        parameters = read_parameters(source, settings or {})[1]
        flags = ["--certify"] * certify
        name = exhibit.name + "-certified" * certify
        if parameters != defaults:
            text = tomli_w.dumps(parameters)
            name += "-" + hashlib.sha256(text.encode()).hexdigest()[:8]
            source = str(RUNS / f"{name}.toml")
            Path(source).write_text(text, encoding="utf-8")
        flags += ["--no-plots"] * (name != exhibit.name)
        if RUNS / name not in self._runs:
            self._runs[RUNS / name] = self._pool.submit(_run, source, RUNS / name, flags)
        return self._runs[RUNS / name]


def _run(source: str, folder: Path, flags: list[str]) -> Run:
    printed = folder / "printed.txt"
    if not printed.exists():
        command = [sys.executable, "-m", "ocp", "run", source, "--out", str(folder), *flags]
        done = subprocess.run(command, env=os.environ | ONE_THREAD, capture_output=True, text=True)
        if not (folder / "summary.json").exists():
            raise RuntimeError(f"{folder.name}: {done.stderr}")
        printed.write_text(done.stdout, encoding="utf-8")
        print(folder.name, flush=True)
    paragraphs = printed.read_text(encoding="utf-8").split("\n\n")
    shown = [text for text in paragraphs if text.startswith(("Monte Carlo of", "requirement "))]
    return Run(folder, json.loads((folder / "summary.json").read_text(encoding="utf-8")), "\n\n".join(shown))


def in_its_words(exhibit: Exhibit, run: Run, *keys: str) -> dict[str, str]:
    case, parameters = read_parameters(source_of(exhibit))
    figures = {key: cell(run.summary[key], 6 if exhibit in EXAMPLES else 5) for key in keys}
    return in_words(case, case.module.problem(parameters), figures)


def code_of(exhibit: Exhibit) -> str:
    """The whole of an example or a form's file; of any other case, the function that states its problem."""
    case, parameters = read_parameters(source_of(exhibit))
    path, language = ROOT / "examples" / f"{exhibit.name}.toml", "toml"
    command, sentence = exhibit.name, "Its whole statement is"
    if exhibit in EXAMPLES:
        path, language = Path(source_of(exhibit)), "python"
        command = path.relative_to(ROOT).as_posix()
    code = path.read_text(encoding="utf-8")
    if exhibit in CASES and parameters["case"] == exhibit.name:
        code, language = inspect.getsource(case.module.problem), "python"
        sentence = "This function states the problem from"
    link = f"[`{path.name}`](../../{path.relative_to(ROOT).as_posix()})"
    return f"Run it with `ocp run {command}`. {sentence} {link}.\n\n```{language}\n{code}```"


def published_rows(exhibit: Exhibit, runner: Runner) -> list[tuple[Mapping[str, Any], Future[Run]]]:
    rows = getattr(read_parameters(source_of(exhibit))[0].module, "PUBLISHED", [])
    return [(row, runner.start(exhibit, row.get("set"))) for row in rows]


def published_cells(exhibit: Exhibit, runner: Runner) -> list[list[str]]:
    rows = published_rows(exhibit, runner)
    return [cells(exhibit.name, row, Trial(settings={}, figures=run.result().summary)) for row, run in rows]


def result_of(exhibit: Exhibit, runner: Runner) -> str:
    run = runner.start(exhibit).result()
    ((label, value),) = in_its_words(exhibit, run, exhibit.key).items()
    parts = [f"{label}: **{value}**. Fitted inputs: {exhibit.fitted}.", f"```text\n{run.monte_carlo}\n```"]
    rows = [
        [figure, paper, ours, note]
        for _, figure, paper, _, ours, _, _, note in published_cells(exhibit, runner)
        if paper
    ]
    if exhibit.published:
        figure, origin = exhibit.published
        rows = [[label, cell(figure, 6), value, f"The published figure is that of {origin}."]]
    parts.append(
        table([["Figure", "Published", "Ours", "Note"], *rows], (1, 2)) if rows else "No figure is published for it."
    )
    return "\n\n".join(parts)


def variants_of(exhibit: Exhibit, runner: Runner) -> str:
    assert exhibit.variants is not None
    rows = []
    for name, settings in exhibit.variants.settings.items():
        run = runner.start(exhibit, settings).result()
        figures = in_its_words(exhibit, run, *exhibit.variants.keys)
        rows.append([name, *figures.values(), verdict(run.summary["mc_verdict"])])
    return table([["", *figures, "Monte Carlo"], *rows], range(1, len(figures) + 1))


def write_page(exhibit: Exhibit, runner: Runner) -> None:
    page = GALLERY / f"{exhibit.name}.md"
    pictures = []
    for title in exhibit.figures:
        name = figure_name(title).replace("figure", exhibit.name, 1)
        shutil.copyfile(runner.start(exhibit).result().folder / figure_name(title), DOCS / "figures" / name)
        pictures.append(f"![{title}](../figures/{name})")
    fill(page, "pictures", "\n\n".join(pictures))
    fill(page, "result", result_of(exhibit, runner))
    fill(page, "code", code_of(exhibit))
    if exhibit.variants:
        fill(page, "variants", variants_of(exhibit, runner))


def overview(exhibits: list[Exhibit], runner: Runner, folder: str) -> str:
    rows = [["Case", "Figure", "Value", "Monte Carlo", "Fitted inputs"]]
    for exhibit in exhibits:
        run = runner.start(exhibit).result()
        (figure,) = in_its_words(exhibit, run, exhibit.key).items()
        link = f"[{exhibit.subject}]({folder}{exhibit.name}.md)"
        rows.append([link, *figure, verdict(run.summary["mc_verdict"]), exhibit.fitted])
    return table(rows, (2,))


def certified(runner: Runner) -> str:
    rows = [["Case", "Figure", "Certified", "Monte Carlo", "Margins other than 1", "Fitted inputs"]]
    for exhibit in CERTIFIED:
        run = runner.start(exhibit, certify=True).result()
        (figure,) = in_its_words(exhibit, run, exhibit.key).items()
        listed = re.search(r"Margins: (.*)\. They", run.monte_carlo)
        margins = ", ".join(each for each in listed[1].split(", ") if not each.endswith(" 1")) if listed else ""
        rows.append([f"`{exhibit.name}`", *figure, verdict(run.summary["mc_verdict"]), margins, exhibit.fitted])
    return table(rows, (2,))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reuse", action="store_true", help="keep the runs in build/gallery; delete any to repeat it")
    if not parser.parse_args().reuse:
        shutil.rmtree(RUNS, ignore_errors=True)
    RUNS.mkdir(parents=True, exist_ok=True)

    runner = Runner()
    exhibits = [*CASES, *EXAMPLES]
    for exhibit in exhibits:
        runner.start(exhibit)
    for exhibit in CASES:
        published_rows(exhibit, runner)
        for settings in exhibit.variants.settings.values() if exhibit.variants else ():
            runner.start(exhibit, settings)
    for exhibit in CERTIFIED:
        runner.start(exhibit, certify=True)

    for exhibit in exhibits:
        write_page(exhibit, runner)
    fill(GALLERY / "index.md", "overview", overview(exhibits, runner, ""))
    headlines = [exhibit for exhibit in exhibits if exhibit.name in IN_README]
    fill(ROOT / "README.md", "overview", overview(headlines, runner, "docs/gallery/"))
    rows = [HEADER, *(row for exhibit in CASES for row in published_cells(exhibit, runner))]
    fill(DOCS / "results.md", "published", table([[*row[:5], row[-1]] for row in rows], (2, 3, 4)))
    fill(DOCS / "results.md", "certified", certified(runner))


if __name__ == "__main__":
    main()
