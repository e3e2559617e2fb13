"""Every example in the README, the docs, the docstrings and the notebooks runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import kshape as ks

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    exec("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), namespace)
    assert "ks" in namespace


def test_docstring_examples():
    names = [
        module.name
        for module in pkgutil.walk_packages(ks.__path__, "kshape.")
        if "__main__" not in module.name
    ]
    results = [doctest.testmod(importlib.import_module(name), extraglobs={"np": np}) for name in names]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


def test_links_lead_somewhere_and_the_api_page_is_complete():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))
    for module in (ks, ks.kernels, ks.tuning, ks.studies, ks.options, ks.tables):
        assert set(module.__all__) <= words


def figures_in(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_keep_their_figures(path, monkeypatch):
    """A kernel is slow to start, so only two get one: the first, and the one that sets the devices."""
    notebook = nbformat.read(path, as_version=4)
    committed = figures_in(notebook)
    if path.stem[0] in "14":
        monkeypatch.delenv("MPLBACKEND")
        drawn = figures_in(NotebookClient(notebook, timeout=300).execute())
    else:
        monkeypatch.setattr(plt, "show", lambda: None)
        namespace, drawn = {"__name__": __name__}, 0
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            plt.close("all")
            exec(cell.source, namespace)
            drawn += len(plt.get_fignums())
    assert drawn == committed > 0
