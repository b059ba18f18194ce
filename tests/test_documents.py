"""Everything that a reader is shown runs: pages, notebooks and benchmarks."""

import inspect
import itertools
import json
import os
import re

import nbformat
import pytest
from nbclient import NotebookClient

import jaxuis as uis
from tests.support import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
BENCHMARKS = [
    path
    for path in sorted((ROOT / "benchmarks").glob("*.py"))
    if "def main(" in path.read_text(encoding="utf-8")
]


def by_stem(path):
    return path.stem


@pytest.mark.parametrize("page", PAGES, ids=by_stem)
@pytest.mark.slow
def test_a_pages_code_runs_and_its_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", prose):
        assert (page.parent / target).exists(), target
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, {})


MODULES = [uis, uis.proposals, uis.diagnostics, uis.robust, uis.plots, uis.examples]
MODULES += [getattr(uis.integrations, name) for name in uis.integrations.__all__]
PUBLIC = [(module, name) for module in MODULES for name in module.__all__]


def test_the_interface_page_lists_every_public_name():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for _, name in PUBLIC if f"`{name}" not in text] == []


def test_every_public_function_has_an_example():
    functions = [f for f in itertools.starmap(getattr, PUBLIC) if inspect.isfunction(f)]
    assert len(functions) > 50
    assert [f.__name__ for f in functions if ">>>" not in f.__doc__] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=by_stem)
@pytest.mark.slow
def test_a_notebook_runs_and_is_stored_with_its_figures(
    path, quick_children, monkeypatch
):
    def num_figures(notebook):
        outputs = [
            output for cell in notebook.cells for output in cell.get("outputs", [])
        ]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = num_figures(notebook)
    assert num_figures(NotebookClient(notebook, timeout=300).execute()) == stored > 0


@pytest.mark.parametrize("path", BENCHMARKS, ids=by_stem)
@pytest.mark.slow
def test_a_benchmark_runs_quickly_and_writes_its_results(
    path, quick_children, tmp_path
):
    quick = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    run_python(
        "-m", f"benchmarks.{path.stem}", "--quick", "--output", tmp_path, env=quick
    )
    results = json.loads((tmp_path / f"{path.stem}.json").read_text())
    assert results.pop("setting")["quick"]
    assert results and all(results.values())
