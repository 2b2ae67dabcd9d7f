"""The code in the README, the manual and the notebooks runs."""

import re
from pathlib import Path

import matplotlib
import pytest

from tests.compilations import UNOPTIMIZED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
SHORT = "JAXDA_SHORT_NOTEBOOKS"


def named(paths):
    """The manual's pages are slow to compile, so they run under `-m extended`."""
    for path in paths:
        mark = pytest.mark.slow if path.name == "subspace.md" else pytest.mark.extended  # it tunes
        yield pytest.param(path, id=path.stem, marks=[mark] * (path.parent.name == "docs"))


@pytest.mark.parametrize(
    "page", list(named(p for p in PAGES if BLOCK.search(p.read_text("utf-8"))))
)
def test_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "page"}
    for block in BLOCK.finditer(text):
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]  # keeps the line numbers
        exec(compile(code, str(page), "exec"), namespace)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(
            r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text("utf-8"))
        ):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.notebook
@pytest.mark.parametrize("path", list(named(sorted(ROOT.glob("notebooks/*.ipynb")))))
def test_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    if SHORT in path.read_text("utf-8"):
        monkeypatch.setenv(SHORT, "1")
        monkeypatch.setenv("XLA_FLAGS", UNOPTIMIZED)
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=str(tmp_path), timeout=600)
    for version in (notebook, nbformat.read(path, 4)):
        outputs = [output for cell in version.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
