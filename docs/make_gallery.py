"""Run the cases and the examples, and write the pictures and tables of the gallery, and its results on other pages."""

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
from _blocks import DOCS, as_printed, fill, table, verdict
from _exhibits import CASES, CERTIFIED, EXAMPLES, IN_README, Exhibit

from ocp.cli._folder import figure_name
from ocp.cli._labels import in_words
from ocp.cli._parameters import read_parameters
from ocp.cli._reproduce import cells
from ocp.studies._study import Trial
from ocp.validation._result import cell

ROOT = DOCS.parent
GALLERY = DOCS / "gallery"
RUNS = ROOT / "build" / "gallery"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OCP_CORES"), "1")
COLUMNS = 3  # of the front page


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
    figures = {key: cell(run.summary[key], 5) for key in keys}
    return in_words(case, case.module.problem(parameters), figures)


def code_of(exhibit: Exhibit) -> str:
    """The site shows the whole of an example or a form's file; of any other case, the function that states it."""
    case, parameters = read_parameters(source_of(exhibit))
    path = Path(source_of(exhibit)) if exhibit in EXAMPLES else ROOT / "examples" / f"{exhibit.name}.toml"
    place = path.relative_to(ROOT).as_posix()
    included = f"../../{place}\n:language: {'python' if exhibit in EXAMPLES else 'toml'}"
    if exhibit in CASES and parameters["case"] == exhibit.name:
        included = f"../../examples/{Path(inspect.getfile(case.module.problem)).name}\n:pyobject: problem"
    command = place if exhibit in EXAMPLES else exhibit.name
    return f"`ocp run {command}` reads [`{path.name}`](../../{place}).\n\n```{{literalinclude}} {included}\n```"


def published_rows(exhibit: Exhibit, runner: Runner) -> list[tuple[Mapping[str, Any], Future[Run]]]:
    rows = getattr(read_parameters(source_of(exhibit))[0].module, "PUBLISHED", [])
    return [(row, runner.start(exhibit, row.get("set"))) for row in rows if row.get("paper") is not None]


def published(runner: Runner) -> str:
    rows = [["Case", "Figure", "Paper", "Ours", "Note"]]
    for exhibit in CASES:
        for row, run in published_rows(exhibit, runner):
            case, figure, paper, _, ours, _, _, note = cells(
                exhibit.name, row, Trial(settings={}, figures=run.result().summary)
            )
            rows.append([case, figure, paper, ours, note])
    return table(rows, (2, 3))


def headline(exhibit: Exhibit, run: Run) -> str:
    """A cost may be a mass with its sign changed, so the words give the size."""
    return exhibit.result.format(abs(run.summary[exhibit.key]))


def result_of(exhibit: Exhibit, runner: Runner) -> str:
    run = runner.start(exhibit).result()
    sentences = [f"**{headline(exhibit, run)}.** Fitted inputs: {exhibit.fitted}."]
    if exhibit.published:
        sentences.append("{1} publishes {0:g}.".format(*exhibit.published))
    elif exhibit in CASES and published_rows(exhibit, runner):
        sentences.append("See also [the paper's figures](../results.md).")
    return f"{' '.join(sentences)}\n\n{as_printed(run.monte_carlo)}"


def variants_of(exhibit: Exhibit, runner: Runner) -> str:
    assert exhibit.variants is not None
    rows = []
    for name, settings in exhibit.variants.settings.items():
        run = runner.start(exhibit, settings).result()
        figures = in_its_words(exhibit, run, *exhibit.variants.keys)
        rows.append([name, *figures.values(), verdict(run.summary["mc_verdict"])])
    return table([["", *figures, "Monte Carlo"], *rows], range(1, len(figures) + 1))


def picture_name(exhibit: Exhibit, title: str) -> str:
    return figure_name(title).replace("figure", exhibit.name, 1)


def write_page(exhibit: Exhibit, runner: Runner) -> None:
    page = GALLERY / f"{exhibit.name}.md"
    pictures = []
    for title in exhibit.figures:
        name = picture_name(exhibit, title)
        shutil.copyfile(runner.start(exhibit).result().folder / figure_name(title), DOCS / "figures" / name)
        pictures.append(f"![{title}](../figures/{name})")
    fill(page, "pictures", "\n\n".join(pictures))
    fill(page, "result", result_of(exhibit, runner))
    fill(page, "code", code_of(exhibit))
    if exhibit.variants:
        fill(page, "variants", variants_of(exhibit, runner))


def cards(exhibits: list[Exhibit], runner: Runner) -> str:
    """Each exhibit's first picture above its result, in a grid."""
    texts = []
    for exhibit in exhibits:
        run, page = runner.start(exhibit).result(), f"{exhibit.name}.md"
        picture = f"[![](../figures/{picture_name(exhibit, exhibit.figures[0])})]({page})"
        judged = f"Monte Carlo: {verdict(run.summary['mc_verdict'])}. Fitted: {exhibit.fitted}."
        texts.append("<br>".join([picture, f"**[{exhibit.subject}]({page})**", f"{headline(exhibit, run)}.", judged]))
    texts = [""] * COLUMNS + texts + [""] * (-len(texts) % COLUMNS)
    return table([texts[first : first + COLUMNS] for first in range(0, len(texts), COLUMNS)])


def overview(exhibits: list[Exhibit], runner: Runner) -> str:
    rows = [["Case", "Result", "Monte Carlo", "Fitted inputs"]]
    for exhibit in exhibits:
        run = runner.start(exhibit).result()
        link = f"[{exhibit.subject}](docs/gallery/{exhibit.name}.md)"
        rows.append([link, headline(exhibit, run), verdict(run.summary["mc_verdict"]), exhibit.fitted])
    return table(rows)


def certified(runner: Runner) -> str:
    rows = [["Case", "Result", "Monte Carlo", "Back-offs other than 1", "Fitted inputs"]]
    for exhibit in CERTIFIED:
        run = runner.start(exhibit, certify=True).result()
        listed = re.search(r"Margins: (.*)\. They", run.monte_carlo)
        margins = ", ".join(each for each in listed[1].split(", ") if not each.endswith(" 1")) if listed else ""
        rows.append(
            [f"`{exhibit.name}`", headline(exhibit, run), verdict(run.summary["mc_verdict"]), margins, exhibit.fitted]
        )
    return table(rows)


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
    fill(GALLERY / "index.md", "overview", cards(exhibits, runner))
    headlines = [exhibit for exhibit in exhibits if exhibit.name in IN_README]
    fill(ROOT / "README.md", "overview", overview(headlines, runner))
    fill(DOCS / "results.md", "published", published(runner))
    fill(DOCS / "certify.md", "certified", certified(runner))


if __name__ == "__main__":
    main()
