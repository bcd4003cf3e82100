"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import make_gallery
import make_reference
import nbformat
import pytest
from _blocks import code_blocks, filled, run_code
from _exhibits import CASES, EXAMPLES
from nbclient import NotebookClient

from ocp.cli._cases import case_names

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def words_of(printed):
    """Figures may differ by rounding, from one machine to the next."""
    return sorted(set(re.findall(r"[a-z]{3,}", printed)) - {"met", "consistent"})


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, printed in enumerate(run_code(page), 1):
        text = page.read_text(encoding="utf-8")
        if shown := re.search(rf"generated: printed {number} -->\s*```text\n(.*?)```", text, re.DOTALL):
            assert words_of(printed) == words_of(shown[1]), "run docs/make_figures.py"


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "docs" / "gallery").glob("*.md"))], ids=lambda page: page.name
)
def test_the_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_tables_are_current():
    for (page, name), content in make_reference.blocks().items():
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        assert filled(text, name, content) == text, "run docs/make_reference.py"


def test_the_gallery_has_every_case_and_example():
    files = [path.stem for path in (ROOT / "examples" / "gallery").glob("*.py")]
    assert sorted(exhibit.name for exhibit in (*CASES, *EXAMPLES)) == sorted([*case_names(), *files])


@pytest.mark.parametrize("exhibit", [*CASES, *EXAMPLES], ids=lambda exhibit: exhibit.name)
def test_a_gallery_page_shows_the_present_code(exhibit):
    text = (ROOT / "docs" / "gallery" / f"{exhibit.name}.md").read_text(encoding="utf-8")
    assert filled(text, "code", make_gallery.code_of(exhibit)) == text, "run ./dev gallery --reuse"


def test_the_notebook_runs_and_shows_tables(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs" / "mission.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assessment, design, result, study = (data["text/html"] for data in shown if "text/html" in data)
    assert "FAILS distance from the halo" in assessment
    assert "CovarianceSteering: verified" in design
    assert "seed 0: passed" in result
    assert "3 trials, 0 failed" in study
    assert any("image/png" in data for data in shown)
    assert (tmp_path / "guidance" / "guidance.c").exists()
